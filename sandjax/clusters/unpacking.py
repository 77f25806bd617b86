"""From buckets back to rows."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..numerics.trees import is_traced
from .packed import Packed
from .view import Stack

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("y", "x", "weights", "offset", "covariates", "features")


def unpack(clusters: Packed, stacks: list[Stack]) -> dict[str, Any]:
    """The real rows of the clusters that have weight, by cluster and time."""
    parts = []
    for bucket, (ids, real, time, _) in zip(jax.device_get(clusters.buckets), stacks, strict=True):
        own = {name: a for name in _COLUMNS if (a := getattr(bucket, name)) is not None}
        own |= {"ids": np.broadcast_to(ids[:, None], real.shape), "time": time}
        own["cluster_weights"] = np.broadcast_to(bucket.frequency[:, None], real.shape)
        parts.append(jax.tree.map(lambda a, real=real: a[real], own))
    rows = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
    order = np.argsort(rows["ids"], kind="stable")
    rows = jax.tree.map(lambda a: a[order], rows)
    if (rows["cluster_weights"] == 1).all():
        del rows["cluster_weights"]
    return rows


def as_frame(rows: dict[str, Any]) -> "pd.DataFrame":
    """A column for each of the arrays' columns."""
    import pandas as pd

    columns = {"id": rows["ids"], "time": rows["time"], "y": rows["y"]}
    for name in filter(rows.__contains__, ("x", "covariates")):
        columns |= {f"{name}{j}": column for j, column in enumerate(rows[name].T)}
    columns |= {n: rows[n] for n in ("weights", "offset", "cluster_weights") if n in rows}
    for feature, values in rows["features"].items():
        for j, column in enumerate(values.T):
            name = feature if values.shape[1] == 1 else f"{feature}[{j}]"
            columns[f"feature:{name}" if name in columns else name] = column
    return pd.DataFrame(columns)


def outline(clusters: Packed) -> str:
    """The sizes and the columns, as far as they are known."""
    first = clusters.buckets[0]
    if is_traced(clusters) or not isinstance(first.y, jax.Array | np.ndarray) or first.y.ndim != 2:
        shapes = " and ".join(str(getattr(b.y, "shape", b.y)) for b in clusters.buckets)
        return f"traced or batched, with y of shape {shapes}"
    stacks = [bucket.stack(np.arange(len(bucket.y))) for bucket in clusters.buckets]
    sizes = np.concatenate([stack.real.sum(1) for stack in stacks])
    used = sizes[sizes > 0]
    span = " to ".join(f"{size:,}" for size in np.unique(used)[[0, -1]]) if len(used) else "0"
    span = f"{used[0]:,}" if len(np.unique(used)) == 1 else span
    facts = [f"{sizes.sum():,} rows in {len(used):,} clusters of {span}"]
    facts += [f"{len(sizes) - len(used):,} more without weight"] * (len(used) < len(sizes))
    facts += [f"p={first.x.shape[-1]}", str(first.y.dtype)]
    facts += [name for name in ("weights", "offset") if getattr(first, name) is not None]
    return ", ".join(facts + [f"features={list(first.features)}"] * bool(first.features))

"""From buckets back to rows."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.arrays import Either
from ..numerics.linalg import with_rank
from ..numerics.trees import is_traced, replace, select
from .blocks import join
from .bucket import Bucket
from .packed import Packed
from .view import Stack

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("y", "x", "weights", "offset", "covariates", "features")

P = TypeVar("P", bound=Packed)


def padded(clusters: Packed, read: Callable[[Bucket], Any]) -> Array:
    """One field of every bucket as a single array, by id, with zeros where there is no row."""
    width = clusters.buckets[0].y.shape[1]
    whole = join(bucket.resized(width) for bucket in clusters.buckets)
    real, values = whole.mask, read(whole)
    real = real if clusters.occupied is None else real & clusters.occupied[:, None]
    zeros = jnp.zeros_like(values)
    if clusters.position is None and whole.rows is not None:
        places = jnp.where(real, whole.rows, real.size)
        flat = zeros.reshape(real.size, *values.shape[2:])
        return flat.at[places].set(values, mode="drop").reshape(values.shape)
    return clusters.by_id(select(with_rank(real, values.ndim), values, zeros))


def with_response(clusters: P, y: Either) -> P:
    """The data with a response that is laid out as by `padded`, or as the long rows were."""
    buckets, long = clusters.buckets, clusters.position is not None
    shape, known = (len(clusters.slot_sizes), buckets[0].y.shape[1]), buckets[0].rows is not None
    if y.shape == shape and (long or not known):

        def by_time(bucket: Bucket, own: Either) -> Bucket:
            steps = jnp.minimum(jnp.arange(bucket.y.shape[1])[None, :], bucket.sizes[:, None] - 1)
            return replace(bucket, y=jnp.take_along_axis(jnp.asarray(own), steps, axis=1))

        if clusters.occupied is not None:  # an empty cluster keeps the row that it has borrowed
            old = clusters.by_id(join(bucket.y[:, :1] for bucket in buckets))
            y = jnp.where(clusters.occupied[:, None], y, old)
        return clusters.with_buckets(by_time, clusters.by_slot(y))
    rows = [bucket.rows for bucket in buckets]
    fits = known and (y.ndim == 1 if long else y.shape == shape)
    if not fits or (long and not is_traced(rows) and len(y) != 1 + _last(rows)):
        other = ", or one value for each row given to from_long" * (long and known)
        raise ValueError(f"The new response has shape {y.shape}. Give shape {shape}{other}.")
    flat = jnp.ravel(y)
    return clusters.with_buckets(lambda b: replace(b, y=flat.at[b.rows].get(mode="fill")))


def unpack(clusters: Packed, stacks: list[Stack]) -> dict[str, Any]:
    """The real rows of the clusters that have weight, by cluster and time."""
    parts = []
    for bucket, (ids, real, time, _) in zip(jax.device_get(clusters.buckets), stacks, strict=True):
        own = {name: a for name in _COLUMNS if (a := getattr(bucket, name)) is not None}
        own |= {"ids": np.broadcast_to(ids[:, None], real.shape), "time": time}
        own["cluster_weights"] = np.broadcast_to(bucket.cluster_weights[:, None], real.shape)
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


def _last(rows: list) -> int:
    return max(np.asarray(own).max() for own in rows)

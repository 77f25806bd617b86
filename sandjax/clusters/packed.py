"""The library's own view of a data set, and its other forms: rows, a subset, or shards."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..numerics.arrays import Either, Scalar, is_traced, namespace, replace, select
from ..numerics.linalg import cross, weighted_sum, with_rank
from .bucket import Bucket, blockwise, join, split
from .packing import usual_pair_columns
from .view import Cluster, Stack, Timing

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
Rows = Float[Array, "n ..."]

_COLUMNS = ("y", "x", "weights", "offset", "covariates", "features", "pair_columns")


class Packed(eqx.Module):
    """Clusters in buckets. Per-cluster arrays run through the buckets in turn: "slot order".

    Attributes:
        position: each cluster's slot, in the order of the ids; None if the two orders agree.
        occupied: for masked data, which clusters have a row.
        most_real: where spare slots were added, a bound on the number of real clusters.
    """

    buckets: tuple[Bucket, ...]
    position: Int[Array, " clusters"] | None
    timing: Timing = eqx.field(static=True)
    occupied: Bool[Array, " clusters"] | None = None
    most_real: int | None = eqx.field(static=True, default=None)

    @property
    def size_class(self) -> int:
        """A count on the same side of each of `packing.LANDMARKS` as that of the real clusters."""
        slots = sum(bucket.y.shape[-2] for bucket in self.buckets)
        return min(slots, self.most_real or slots)

    @property
    def slot_weights(self) -> Float[Array, " clusters"]:
        """The cluster weights ω, by slot."""
        return join(bucket.cluster_weights for bucket in self.buckets)

    @property
    def slot_sizes(self) -> Int[Array, " clusters"]:
        """The rows in each slot."""
        return join(bucket.sizes for bucket in self.buckets)

    @property
    def mean_response(self) -> Scalar:
        """The mean of y over the rows that have weight."""
        real = [bucket.row_weights > 0 for bucket in self.buckets]
        total = sum((b.y * inside).sum() for b, inside in zip(self.buckets, real, strict=True))
        return jnp.asarray(total / sum(inside.sum() for inside in real))

    def map_slots(self, function: Callable[..., T], *per_slot: object) -> T:
        """`function(y, cluster, *per_slot)` for each slot."""
        parts = zip(self.buckets, self.split(per_slot), strict=True)
        return join(
            blockwise(lambda block, rest: block.map(function, *rest), *part) for part in parts
        )

    def cross(self, function: Callable[[Rows, Cluster], tuple[Rows, ...]]) -> Array:
        """Σ ωᵢ aᵢᵀbᵢ over the real rows, where `a, b = function(y, cluster)`.

        `a` is a matrix with a row for each of the cluster's, and `b` is a matrix or a vector.
        """

        def total(bucket: Bucket) -> Array:
            a, b = (
                factor.reshape(bucket.y.size, *factor.shape[2:]) for factor in bucket.map(function)
            )
            weights = bucket.row_weights.ravel()
            b = with_rank(weights, b.ndim) * b
            return (weighted_sum(b, a) if b.ndim == 1 else cross(a, b))[None]

        return join(blockwise(total, bucket) for bucket in self.buckets).sum(0)

    def by_id(self, values: Shaped[Array, "clusters *rest"]) -> Shaped[Array, "clusters *rest"]:
        """Per-slot values in the order of the ids."""
        return values if self.position is None else values[self.position]

    def by_slot(self, values: Shaped[Either, "clusters *rest"]) -> Shaped[Either, "clusters *rest"]:
        """The inverse of `by_id`."""
        if self.position is None:
            return values
        xp = namespace(values, self.position)
        return xp.asarray(values)[xp.argsort(xp.asarray(self.position))]

    def split(self, values: T) -> list[T]:
        """Each bucket's part of some per-slot arrays."""
        return split(values, self.buckets)

    def with_slot_weights(self, weights: Float[Either, " clusters"]) -> Self:
        """The same data under other weights, given by slot."""
        return self.with_buckets(
            lambda bucket, share: replace(bucket, cluster_weights=jax.device_put(share)), weights
        )

    def with_buckets(self, function: Callable[..., Bucket], *per_slot: object) -> Self:
        """With `function(bucket, *per_slot)` in place of each bucket."""
        parts = zip(self.buckets, self.split(per_slot), strict=True)
        return replace(self, buckets=tuple(function(bucket, *share) for bucket, share in parts))

    def example(self) -> Cluster:
        """That of the widest bucket, without a grid."""
        return replace(self.buckets[0].example(), grid=None)

    def paired(self, names: Sequence[str]) -> Self:
        """With these features as square matrices of pairs of rows."""
        return self.with_buckets(lambda bucket: bucket.paired(names)) if names else self

    def stripped(self, keep_grid: bool) -> Self:
        """Without what a fit does not read, which would only cause recompilation."""

        def strip(bucket: Bucket) -> Bucket:
            spare = "time" if keep_grid else "grid"
            both = bucket.time is not None and bucket.grid is not None
            return replace(bucket, rows=None, pair_columns={}, **({spare: None} if both else {}))

        return replace(self.with_buckets(strip), timing=Timing(), most_real=None)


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

        def by_time(bucket: Bucket, values: Either) -> Bucket:
            steps = jnp.minimum(jnp.arange(bucket.y.shape[1])[None, :], bucket.sizes[:, None] - 1)
            return replace(bucket, y=jnp.take_along_axis(jnp.asarray(values), steps, axis=1))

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
        fields = {name: a for name in _COLUMNS if (a := getattr(bucket, name)) is not None}
        fields |= {"ids": np.broadcast_to(ids[:, None], real.shape), "time": time}
        fields["cluster_weights"] = np.broadcast_to(bucket.cluster_weights[:, None], real.shape)
        parts.append(jax.tree.map(lambda a, real=real: a[real], fields))
    rows = jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
    order = np.argsort(rows["ids"], kind="stable")
    rows = jax.tree.map(lambda a: a[order], rows)
    if (rows["cluster_weights"] == 1).all():
        del rows["cluster_weights"]
    # Once they are sorted and some are gone, the rows need not be in the order of their columns.
    in_turn = np.arange(len(order)) - np.searchsorted(rows["ids"], rows["ids"])
    widths = {name: a.shape[1] for name, a in rows["features"].items()}
    square = (name for name in widths if widths[name] == stacks[0].real.shape[1])
    columns = dict.fromkeys(square, in_turn) | rows.pop("pair_columns")
    usual = usual_pair_columns(rows["ids"], widths)
    if unusual := {n: a for n, a in columns.items() if not np.array_equal(a, usual.get(n, ()))}:
        rows["pair_columns"] = unusual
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
    return max(np.asarray(rows_here).max() for rows_here in rows)


def take(clusters: P, indices: Either) -> P:
    """One new bucket holds those taken, unless a few large clusters would make it far too wide.

    Their buckets are then kept whole, with each cluster weighted by how often it was taken.
    """
    clusters = replace(clusters, most_real=None)
    count, buckets = len(clusters.slot_sizes), clusters.buckets
    indices = _checked(indices, count)
    slots = clusters.by_id(jnp.arange(count))[indices]
    weights = clusters.slot_weights[slots]
    weights = jnp.where((indices >= -count) & (indices < count), weights, jnp.nan)
    whole, starts = _kept_whole(buckets, len(indices)), np.cumsum([0, *(len(b.y) for b in buckets)])
    first, taken = int(starts[whole]), None
    for bucket, start in zip(buckets[whole:], starts[whole:], strict=False):
        part = _gather(bucket, slots - start)
        part = part if len(buckets) == 1 else part.resized(buckets[whole].y.shape[1])
        taken = part if taken is None else _where(slots >= start, part, taken)
    taken = replace(taken, cluster_weights=jnp.where(slots >= first, weights, 0))
    occupied = None if clusters.occupied is None else clusters.occupied[indices]
    if not whole:
        return replace(clusters, buckets=(taken,), position=None, occupied=occupied)

    # A large cluster's first appearance has its slot, and the slots left over come last.
    order = jnp.arange(len(slots))
    earliest = jnp.full(first, len(slots)).at[slots].min(order, mode="drop")
    leads = (slots < first) & (earliest[slots] == order)
    position, real = jnp.where(leads, slots, first + order), leads | (slots >= first)
    occupied = jnp.pad(real if occupied is None else real & occupied, (0, first))
    unused = jnp.argsort(jnp.zeros(first + len(slots), bool).at[position].set(True))[:first]
    totals = jnp.zeros(first, weights.dtype).at[slots].add(weights, mode="drop")
    large = replace(clusters, buckets=buckets[:whole]).with_slot_weights(totals).buckets
    buckets = (*(replace(bucket, rows=None) for bucket in large), taken)
    position = jnp.concatenate([position, unused])
    return replace(clusters, buckets=buckets, position=position, occupied=occupied)


def _checked(indices: Either, count: int) -> Array:
    if indices.dtype == bool and not is_traced(indices) and indices.shape == (count,):
        indices = np.flatnonzero(indices)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not len(indices):
        raise ValueError(
            f"take needs a vector of whole numbers, not {indices.dtype} of shape {indices.shape}. "
            "To keep clusters by a traced condition, use reweight."
        )
    if not is_traced(indices) and not -count <= indices.min() <= indices.max() < count:
        raise IndexError(f"There are {count} clusters, numbered from 0, and take asks for others.")
    return jnp.asarray(indices, jnp.int32)


def _kept_whole(buckets: tuple[Bucket, ...], count: int) -> int:
    """How many of the widest buckets to keep, if that at least halves the rows."""
    kept = np.cumsum([0, *(bucket.y.size for bucket in buckets[:-1])])
    rows = kept + count * np.array([bucket.y.shape[1] for bucket in buckets])
    return int(rows.argmin()) if 2 * rows.min() <= rows[0] else 0


def _gather(bucket: Bucket, places: Array) -> Bucket:
    bare = replace(bucket, grid=None, rows=None)
    part = jax.tree.map(lambda a: jnp.take(a, places, axis=0, mode="clip"), bare)
    return replace(part, grid=bucket.grid)


def _where(chosen: Array, new: Bucket, old: Bucket) -> Bucket:
    return jax.tree.map(lambda a, b: jnp.where(with_rank(chosen, a.ndim), a, b), new, old)


def shard(clusters: P, devices: Sequence[Any]) -> P:
    """Divide each bucket evenly. Every device gets a copy of the few clusters left over."""
    if not len(devices):
        raise ValueError("devices is empty. Leave it out to use every device.")
    mesh = Mesh(np.array(devices), ("clusters",))
    divided, copied = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["clusters"], []))

    def parts(bucket: Bucket) -> Iterator[Bucket]:
        count, bare = len(bucket.y), replace(bucket, grid=None, sharded=True)
        even, grid = count - count % len(devices), jax.device_put(bucket.grid, copied)
        for piece, place in ((slice(0, even), divided), (slice(even, count), copied)):
            if piece.stop > piece.start:
                part = jax.device_put(jax.tree.map(lambda a, piece=piece: a[piece], bare), place)
                yield replace(part, grid=grid)

    buckets = tuple(part for bucket in clusters.buckets for part in parts(bucket))
    return replace(jax.device_put(replace(clusters, buckets=()), copied), buckets=buckets)

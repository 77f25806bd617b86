"""Clusters of similar size in arrays of one shape, and working through many of them in blocks."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..numerics.arrays import Either, namespace, replace
from ..numerics.loops import batch_bytes
from .view import Cluster, Grid, Stack

T = TypeVar("T")
# A bucket with this many clusters is worked through in blocks of at most `BLOCK`.
MANY_CLUSTERS = 2048
BLOCK = 256
# With more coefficients than this, a block's matrices would leave the cache, so it is a quarter.
_FEW_COEFFICIENTS = 5


class Bucket(eqx.Module):
    """m clusters padded to n rows with copies of their last row.

    `size` is None when nothing is padded, and `time` when all clusters follow `grid`. Neither
    then varies under vmap, so whatever depends on them alone is computed once. `rows`
    has each row's position in the arrays that the user gave, unless they are the bucket's own.
    `pair_columns` has each row's column in any feature that may turn out to be of pairs of rows.
    """

    y: Float[Array, "m n"]
    x: Float[Array, "m n p"]
    cluster_weights: Float[Array, " m"]
    features: dict[str, Float[Array, "m n _"]]
    size: Int[Array, " m"] | None = None
    time: Float[Array, "m n"] | None = None
    grid: Grid | None = None
    weights: Float[Array, "m n"] | None = None
    offset: Float[Array, "m n"] | None = None
    covariates: Float[Array, "m n _"] | None = None
    rows: Int[Array, "m n"] | None = None
    pair_columns: dict[str, Int[Array, "m n"]] = eqx.field(default_factory=dict)
    sharded: bool = eqx.field(static=True, default=False)

    @property
    def sizes(self) -> Int[Array, " m"]:
        count, width = self.y.shape
        return jnp.full(count, width, jnp.int32) if self.size is None else self.size

    @property
    def mask(self) -> Bool[Array, "m n"]:
        return jnp.arange(self.y.shape[1])[None, :] < self.sizes[:, None]

    @property
    def row_weights(self) -> Float[Array, "m n"]:
        """The weight of each row's cluster, and zero in the padding."""
        return jnp.where(self.mask, self.cluster_weights[:, None], 0)

    def stack(self, ids: Int[Either, " m"]) -> Stack:
        """The bucket as a covariance's hooks see it."""
        xp, (count, width) = namespace(self), self.y.shape
        sizes = xp.full(count, width) if self.size is None else xp.asarray(self.size)
        sizes = xp.where(xp.asarray(self.cluster_weights) > 0, sizes, 0)
        time = self.grid.time if self.time is None and self.grid is not None else self.time
        return Stack(
            ids,
            xp.arange(width)[None, :] < sizes[:, None],
            xp.broadcast_to(xp.asarray(time), self.y.shape),
            {name: xp.asarray(values) for name, values in self.features.items()},
        )

    def map(self, function: Callable[..., T], *per_cluster: object, out_axes: int = 0) -> T:
        """Vmap `function(y, cluster, *per_cluster)`."""

        def visit(one: Bucket, rest: tuple) -> T:
            time = jnp.asarray(self.grid.time if one.time is None and self.grid else one.time)
            size = jnp.asarray(len(time), jnp.int32) if one.size is None else one.size
            unknown = jnp.full_like(time, jnp.nan)
            known = (one.features, size, self.grid, one.weights, one.offset, one.covariates)
            return function(one.y, Cluster(one.x, time, unknown, unknown, *known), *rest)

        return jax.vmap(visit, out_axes=out_axes)(replace(self, grid=None), per_cluster)

    def example(self) -> Cluster:
        """A cluster of ones with these shapes, for tracing."""
        one = jax.tree.map(lambda a: np.ones(a.shape[1:], a.dtype), replace(self, grid=None))
        size: Any = np.ones((), np.int32)
        known = (one.features, size, self.grid, one.weights, one.offset, one.covariates)
        return Cluster(one.x, one.y, one.y, one.y, *known)

    def paired(self, names: Iterable[str]) -> "Bucket":
        """With these features square, and their columns sorted, masked and padded like the rows."""
        features, columns = dict(self.features), dict(self.pair_columns)
        for name in filter(features.__contains__, names):
            if (places := columns.pop(name, None)) is not None:
                xp = namespace(features[name], places)
                values, places = xp.asarray(features[name]), xp.asarray(places)
                features[name] = xp.take_along_axis(values, places[:, None, :], axis=2)
            elif (width := features[name].shape[2]) != self.y.shape[1]:
                raise ValueError(
                    f"The feature {name!r} is of pairs, but has {width} columns. Give it one for "
                    "each row of the largest cluster, or in from_long one for each of all the rows."
                )
        return replace(self, features=features, pair_columns=columns)

    def resized(self, width: int) -> "Bucket":
        """Cut or filled to another number of rows, with its own sizes and times."""
        xp, times = namespace(self), self.stack(self.cluster_weights.astype(int)).time
        size = xp.full(len(self.y), self.y.shape[1], np.int32) if self.size is None else self.size
        steps = np.minimum(np.arange(width), self.y.shape[1] - 1)
        full = replace(self, size=size, time=times, grid=None)
        return jax.tree.map(lambda a: a[:, steps] if a.ndim > 1 else a, full)


def block_size(bucket: Bucket) -> int | None:
    """A divisor of a large bucket's count, or None to take the bucket whole."""
    count, rows, columns = bucket.x.shape
    most = BLOCK if columns <= _FEW_COEFFICIENTS else BLOCK // 4
    most = max(most, batch_bytes() // (8 * (columns + 1) * max(rows, columns + 1)))
    whole = bucket.sharded or count < MANY_CLUSTERS or count <= most
    sizes = () if whole else range(most, most // 8, -1)
    return next((size for size in sizes if count % size == 0), None)


def spare_slots(count: int) -> int:
    """How many more clusters would make whole blocks, if there are enough for blocks."""
    return -count % BLOCK if count >= MANY_CLUSTERS else 0


def lengthened(a: Array, extra: int, mode: str = "edge") -> Array:
    """With more entries along the leading axis."""
    return jnp.pad(a, [(0, extra), *[(0, 0)] * (a.ndim - 1)], mode) if extra else a


def blockwise(function: Callable[..., T], bucket: Bucket, *per_cluster: object) -> T:
    """`function(bucket, *per_cluster)`, joined over blocks of clusters along the leading axis.

    Intermediate arrays, and those of derivatives, then have the size of a block.
    """
    if (size := block_size(bucket)) is None:
        return function(bucket, *per_cluster)

    @partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def one(block: tuple) -> T:
        return function(replace(block[0], grid=bucket.grid), *block[1:])

    arrays = (replace(bucket, grid=None), *per_cluster)
    count = len(bucket.y) // size
    blocks = jax.tree.map(lambda a: a.reshape(count, len(a) // count, *a.shape[1:]), arrays)
    results = jax.lax.map(one, blocks)
    return jax.tree.map(lambda a: a.reshape(len(a) * a.shape[1], *a.shape[2:]), results)


class Stream:
    """`function(y, cluster, stored)` for every cluster, with the clusters along the last axis.

    The values of few clusters are formed once and kept. Those of many are formed again for each
    `map`, block by block, which is faster than holding them all in memory.

    Args:
        stored: for each bucket, arrays laid out by `by_blocks`.
        count: how many of the clusters are wanted, if not all.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        buckets: Sequence[Bucket],
        stored: Sequence[PyTree] | None = None,
        count: int | None = None,
    ) -> None:
        self._function, self._buckets, self._count = function, buckets, count
        self._stored = stored or [None] * len(buckets)

    def then(self, function: Callable[[PyTree], PyTree]) -> "Stream":
        """With each cluster's value passed through another function."""
        first = self._function
        return Stream(lambda *a: function(first(*a)), self._buckets, self._stored, self._count)

    def map(self, function: Callable[..., T], *per_cluster: object) -> T:
        """`function(values, *per_cluster)`. Its other arguments and results have clusters first."""
        if not any(map(block_size, self._buckets)):
            return function(self._kept, *per_cluster)

        def one(block: Bucket, stored: PyTree, rest: tuple) -> T:
            return function(self._values(block, stored), *rest)

        slots = sum(len(bucket.y) for bucket in self._buckets)
        filled = jax.tree.map(lambda a: lengthened(a, slots - len(a), "constant"), per_cluster)
        parts = zip(self._buckets, self._stored, split(filled, self._buckets), strict=True)
        return jax.tree.map(lambda a: a[: self._count], join(blockwise(one, *a) for a in parts))

    @cached_property
    def _kept(self) -> PyTree:
        values = join(map(self._values, self._buckets, self._stored), axis=-1)
        return jax.tree.map(lambda a: a[..., : self._count], values) if self._count else values

    def _values(self, bucket: Bucket, stored: PyTree) -> PyTree:
        return bucket.map(self._function, from_blocks(stored), out_axes=-1)


def by_blocks(values: PyTree, blocks: int) -> PyTree:
    """With blocks along the first axis and their clusters along the last, for fast reading."""
    return jax.tree.map(
        lambda a: jnp.moveaxis(a.reshape(blocks, len(a) // blocks, *a.shape[1:]), 1, -1), values
    )


def from_blocks(values: PyTree) -> PyTree:
    """The inverse of `by_blocks`."""
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, -1, 1).reshape(len(a) * a.shape[-1], *a.shape[1:-1]), values
    )


def split(values: T, buckets: Sequence[Bucket]) -> list[T]:
    """Each bucket's part of some arrays that run through all the clusters."""
    ends = np.cumsum([len(bucket.y) for bucket in buckets]).tolist()
    pieces = map(slice, [0, *ends], ends)
    return [jax.tree.map(lambda a, piece=piece: a[piece], values) for piece in pieces]


def join(parts: Iterable[T], axis: int = 0) -> T:
    """The inverse of `split`."""
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis), *parts)


def thinned(bucket: Bucket) -> Bucket:
    """An evenly spaced sample of a large bucket, weighted to stand for all of it."""
    stride = -(-len(bucket.y) // (MANY_CLUSTERS - 1))
    sample = jax.tree.map(lambda a: a[::stride], replace(bucket, grid=None))
    return replace(sample, grid=bucket.grid, cluster_weights=sample.cluster_weights * stride)

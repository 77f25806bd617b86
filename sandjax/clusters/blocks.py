"""Working through many clusters in blocks that fit a CPU's cache, or an accelerator's batch."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..numerics.loops import batch_bytes
from ..numerics.trees import replace
from .bucket import Bucket

T = TypeVar("T")

# A bucket with this many clusters is worked through in blocks of at most `BLOCK`.
MANY_CLUSTERS = 2048
BLOCK = 256
# With more coefficients than this, a block's matrices would leave the cache, so it is a quarter.
_FEW_COEFFICIENTS = 5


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

        def one(block: Bucket, stored: PyTree, own: tuple) -> T:
            return function(self._values(block, stored), *own)

        slots = sum(len(bucket.y) for bucket in self._buckets)
        filled = jax.tree.map(lambda a: lengthened(a, slots - len(a), "constant"), per_cluster)
        parts = zip(self._buckets, self._stored, split(filled, self._buckets), strict=True)
        return jax.tree.map(lambda a: a[: self._count], join(blockwise(one, *a) for a in parts))

    @cached_property
    def _kept(self) -> PyTree:
        return join(map(self._values, self._buckets, self._stored), axis=-1)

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

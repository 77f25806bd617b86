"""Working through many clusters in blocks that fit the CPU's cache."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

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
    count, most = len(bucket.y), BLOCK if bucket.x.shape[-1] <= _FEW_COEFFICIENTS else BLOCK // 4
    sizes = range(most, most // 8, -1) if count >= MANY_CLUSTERS else ()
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


def thinned(bucket: Bucket) -> Bucket:
    """An evenly spaced sample of a large bucket, weighted to stand for all of it."""
    stride = -(-len(bucket.y) // (MANY_CLUSTERS - 1))
    sample = jax.tree.map(lambda a: a[::stride], replace(bucket, grid=None))
    return replace(sample, grid=bucket.grid, frequency=sample.frequency * stride)

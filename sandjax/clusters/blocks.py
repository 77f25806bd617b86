"""Working through many clusters in blocks that fit the CPU's cache."""

from collections.abc import Callable
from typing import TypeVar

import jax

from ..numerics.trees import replace
from .bucket import Bucket

T = TypeVar("T")

# A bucket with this many clusters is worked through in blocks of at most `BLOCK`.
MANY_CLUSTERS = 2048
BLOCK = 256


def block_size(bucket: Bucket) -> int | None:
    """A divisor of a large bucket's count, or None to take the bucket whole."""
    count = len(bucket.y)
    sizes = range(BLOCK, BLOCK // 8, -1) if count >= MANY_CLUSTERS else ()
    return next((size for size in sizes if count % size == 0), None)


def blockwise(function: Callable[..., T], bucket: Bucket, *per_cluster: object) -> T:
    """`function(bucket, *per_cluster)`, joined over blocks of clusters along the leading axis.

    Intermediate arrays, and those of derivatives, then have the size of a block.
    """
    if (size := block_size(bucket)) is None:
        return function(bucket, *per_cluster)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def one(block: tuple) -> T:
        return function(replace(block[0], grid=bucket.grid), *block[1:])

    arrays = (replace(bucket, grid=None), *per_cluster)
    blocks = jax.tree.map(lambda a: a.reshape(len(a) // size, size, *a.shape[1:]), arrays)
    results = jax.lax.map(one, blocks)
    return jax.tree.map(lambda a: a.reshape(len(a) * a.shape[1], *a.shape[2:]), results)


def thinned(bucket: Bucket, *per_cluster: object) -> tuple:
    """An evenly spaced sample of a large bucket, weighted to stand for all of it."""
    stride = -(-len(bucket.y) // (MANY_CLUSTERS - 1))
    sample, *rest = jax.tree.map(lambda a: a[::stride], (replace(bucket, grid=None), *per_cluster))
    return replace(sample, grid=bucket.grid, frequency=sample.frequency * stride), *rest

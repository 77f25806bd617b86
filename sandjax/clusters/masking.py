"""Balanced arrays of which only some rows exist, when even their number may be traced."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..numerics.arrays import Either
from ..numerics.trees import namespace, replace
from .bucket import Bucket
from .timing import Timing

_MOST_COMPARED = 32


def read_mask(mask: object, shape: tuple[int, ...]) -> Bool[Either, "m n"]:
    """The mask as an array, if it is one."""
    flags = namespace(mask).asarray(mask)
    if flags.shape != shape:
        raise ValueError(f"mask has shape {flags.shape}, but y calls for {shape}.")
    if flags.dtype != bool:
        raise ValueError(f"mask must be Boolean, true for the rows that exist, not {flags.dtype}.")
    return flags


def keep_rows(bucket: Bucket, mask: Bool[Either, "m n"], timing: Timing) -> tuple[Bucket, Timing]:
    """Move each cluster's rows to the front, so that the others become ordinary filler.

    No value of a masked row survives. An empty cluster borrows a row, and has weight zero.
    """
    xp, (count, width) = namespace(bucket, mask), mask.shape
    sizes = mask.sum(1).astype(np.int32)
    before = xp.minimum(xp.arange(width)[None, :], sizes[:, None] - 1)
    rows = xp.arange(count)[:, None] * width + _places(xp.cumsum(mask, axis=1), before)
    rows = xp.where(sizes[:, None] > 0, rows, mask.argmax())
    time = bucket.time if bucket.grid is None else xp.tile(bucket.grid.time, (count, 1))
    taken = jax.tree.map(
        lambda a: xp.asarray(a).reshape(count * width, *a.shape[2:])[rows],
        replace(bucket, time=time, grid=None, cluster_weights=None),
    )
    cluster_weights = (sizes > 0).astype(bucket.y.dtype)
    bucket = replace(taken, size=xp.maximum(sizes, 1), cluster_weights=cluster_weights)
    return bucket, dataclasses.replace(timing, gapless=False)


def _places(counts: Int[Either, "m n"], before: Int[Either, "m n"]) -> Int[Either, "m n"]:
    """Where the running count of a cluster's rows first exceeds each number."""
    if counts.shape[1] <= _MOST_COMPARED:
        return (counts[:, None, :] <= before[:, :, None]).sum(2)
    if namespace(counts) is np:
        pairs = zip(counts, before, strict=True)
        return np.stack([np.searchsorted(own, wanted, "right") for own, wanted in pairs])

    def search(own: Array, wanted: Array) -> Array:
        return jnp.searchsorted(own, wanted, "right")

    return jax.vmap(search)(jnp.asarray(counts), jnp.asarray(before))

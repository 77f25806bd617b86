"""A subset of the clusters, in shapes that depend only on how many are taken."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.arrays import Either
from ..numerics.linalg import with_rank
from ..numerics.trees import is_traced, replace
from .bucket import Bucket
from .packed import Packed

P = TypeVar("P", bound=Packed)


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
        own = _gather(bucket, slots - start)
        own = own if len(buckets) == 1 else own.resized(buckets[whole].y.shape[1])
        taken = own if taken is None else _where(slots >= start, own, taken)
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
    own = jax.tree.map(lambda a: jnp.take(a, places, axis=0, mode="clip"), bare)
    return replace(own, grid=bucket.grid)


def _where(chosen: Array, new: Bucket, old: Bucket) -> Bucket:
    return jax.tree.map(lambda a, b: jnp.where(with_rank(chosen, a.ndim), a, b), new, old)

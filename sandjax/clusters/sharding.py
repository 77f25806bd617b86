"""One data set on several devices. XLA divides the work to follow the data."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..numerics.trees import replace
from .bucket import Bucket
from .packed import Packed

P = TypeVar("P", bound=Packed)


def shard(clusters: P, devices: Sequence[Any]) -> P:
    """Divide each bucket evenly. Every device gets a copy of the few clusters left over."""
    if not len(devices):
        raise ValueError("devices is empty. Leave it out to use every device.")
    mesh = Mesh(np.array(devices), ("clusters",))
    divided, copied = (NamedSharding(mesh, PartitionSpec(*own)) for own in (["clusters"], []))

    def parts(bucket: Bucket) -> Iterator[Bucket]:
        count, bare = len(bucket.y), replace(bucket, grid=None, sharded=True)
        even, grid = count - count % len(devices), jax.device_put(bucket.grid, copied)
        for own, place in ((slice(0, even), divided), (slice(even, count), copied)):
            if own.stop > own.start:
                part = jax.device_put(jax.tree.map(lambda a, own=own: a[own], bare), place)
                yield replace(part, grid=grid)

    buckets = tuple(part for bucket in clusters.buckets for part in parts(bucket))
    return replace(jax.device_put(replace(clusters, buckets=()), copied), buckets=buckets)

"""A few coarse classes of size, in which small data sets and their subsets share one program."""

import jax
import numpy as np

from ..numerics.trees import replace
from .bucket import Bucket
from .clusters import Clusters
from .layout import Shape

Shapes = tuple[Shape, ...]

# From the smallest up. Each step in width is fourfold, so that most subsets keep their class.
CLASSES: tuple[Shapes, ...] = (
    *((Shape(count, width),) for width in (8, 32) for count in (64, 128, 256)),
    (Shape(8, 128), Shape(56, 64)),
)


def in_class(clusters: Clusters) -> Clusters | None:
    """Data packed as "reusable", in the first class that holds them, if one does."""
    buckets = jax.device_get([(bucket.size, bucket.cluster_weights) for bucket in clusters.buckets])
    sizes = np.concatenate([size[cluster_weights > 0] for size, cluster_weights in buckets])
    for shapes in CLASSES:
        room = np.concatenate([np.full(count, width) for count, width in shapes])
        if len(sizes) <= len(room) and (sizes <= room[: len(sizes)]).all():
            return _repacked(clusters, shapes)
    return None


def _repacked(clusters: Clusters, shapes: Shapes) -> Clusters:
    """In NumPy, with each cluster's own times in place of a shared grid."""
    buckets = [bucket.resized(shapes[0].width) for bucket in jax.device_get(clusters.buckets)]
    whole = jax.tree.map(lambda *parts: np.concatenate(parts), *buckets)
    real, slots = np.count_nonzero(whole.cluster_weights), np.arange(sum(s.count for s in shapes))
    whole = jax.tree.map(lambda a: a[np.minimum(slots, real - 1)], whole)
    whole = replace(whole, cluster_weights=whole.cluster_weights * (slots < real))

    def part(first: int, shape: Shape) -> Bucket:
        own = slice(first, first + shape.count)
        return jax.tree.map(lambda a: a[own, : shape.width] if a.ndim > 1 else a[own], whole)

    firsts = np.cumsum([0, *(shape.count for shape in shapes[:-1])]).tolist()
    position = np.concatenate([np.asarray(clusters.position)[:real], slots[real:]], dtype=np.int32)
    return replace(clusters, buckets=tuple(map(part, firsts, shapes)), position=position)

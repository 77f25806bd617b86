"""Which clusters share a padded array. Everything here runs in NumPy, before any tracing."""

from collections import deque
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .blocks import BLOCK, MANY_CLUSTERS

_MOST_PADDING = 2.0
_MOST_REUSED_PADDING = 2.6
_FEW_CELLS = 4096
_MANY_CELLS = 100_000

Sizes = Int[np.ndarray, " clusters"]


class Shape(NamedTuple):
    """A bucket's capacity: `count` clusters of up to `width` rows."""

    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    width: int


_recent: deque[tuple[Shape, ...]] = deque(maxlen=64)


def plan(sizes: Sizes, padding: str) -> tuple[Shape, ...]:
    """The buckets' shapes, widest first, to be filled with the clusters from largest to least."""
    if padding == "none":
        widths, counts = np.unique(sizes, return_counts=True)
        return tuple(Shape(int(c), int(w)) for c, w in zip(counts[::-1], widths[::-1], strict=True))
    if padding == "compact":
        return _compact(sizes)
    if padding == "reusable":
        return _reusable(sizes)
    raise ValueError(f'padding must be "compact", "reusable" or "none", not {padding!r}.')


def _cells(shapes: tuple[Shape, ...]) -> int:
    return sum(count * width for count, width in shapes)


def _compact(sizes: Sizes) -> tuple[Shape, ...]:
    """The fewest buckets that at most double the rows, since each bucket is compiled anew.

    A dynamic programme over the distinct sizes finds the best split for each number of buckets.
    """
    widths, counts = np.unique(sizes, return_counts=True)
    before = np.concatenate([[0], np.cumsum(counts)])
    members = before[None, 1:] - before[:-1, None]  # in a bucket of the sizes from i to j
    cost = np.where(members > 0, members * widths[None, :], np.inf)
    best, splits = cost[0], [np.zeros(len(widths), int)]
    while best[-1] > _MOST_PADDING * sizes.sum():
        total = np.concatenate([[0], best[:-1]])[:, None] + cost
        best = total.min(0)
        splits.append(total.argmin(0))
    shapes, last = [], len(widths) - 1
    while last >= 0:
        first = splits.pop()[last]
        shapes.append(Shape(int(members[first, last]), int(widths[last])))
        last = first - 1
    return tuple(shapes)


def _reusable(sizes: Sizes) -> tuple[Shape, ...]:
    """A recent layout that holds these clusters without much waste, or a new one with headroom."""
    descending = np.sort(sizes)[::-1]
    for shapes in tuple(_recent):
        if _suits(shapes, descending):
            return shapes
    spare_rows = 2 if sizes.sum() < _MANY_CELLS else 1
    shapes = tuple(
        Shape(
            _in_blocks(count + count // 64 + (2 if width * 16 < sizes.sum() or count > 4 else 0)),
            width + width // 32 + (spare_rows if descending[0] > 1 else 0),
        )
        for count, width in _compact(sizes)
    )
    _recent.append(shapes)
    return shapes


def _in_blocks(count: int) -> int:
    return count if count < MANY_CLUSTERS else -(-count // BLOCK) * BLOCK


def _suits(shapes: tuple[Shape, ...], descending: Sizes) -> bool:
    capacity = np.repeat([shape.width for shape in shapes], [shape.count for shape in shapes])
    if not len(descending) <= len(capacity) <= 1.15 * len(descending) + 4 * len(shapes) + 4:
        return False
    tight = _cells(_compact(descending))
    allowed = min(1.25 * tight, _MOST_REUSED_PADDING * descending.sum()) + _FEW_CELLS
    fits = (descending <= capacity[: len(descending)]).all()
    return bool(fits and _cells(shapes) <= allowed + len(capacity) * (descending[0] > 1))

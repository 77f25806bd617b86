"""Which clusters share a padded array. Everything here runs in NumPy, before any tracing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .bucket import spare_slots

_MOST_PADDING = 2.0
_MANY_ROWS = 100_000
# Large data of very unequal sizes take more padding rather than more buckets than this.
_FEW_BUCKETS, _MOST_SKEWED_PADDING = 4, 3.0
# The numbers of clusters at which an algorithm gives way to a quicker one. Spare slots must not
# carry a data set past any of them.
LANDMARKS = (30, 50, 300)
# The kinds of padding that round the shapes up. `sj.fit` takes the second for small models.
ROUNDED = ("reusable", "coarse")

Sizes = Int[np.ndarray, " clusters"]
# The one size, in (count, width) of each bucket, to which "coarse" padding takes small data: the
# first that holds them. Each step in width is fourfold, so that most subsets keep their size.
_COARSE = [[(count, width)] for width in (8, 32) for count in (64, 128, 256)]
_COARSE += [[(8, 128), (56, 64)]]


class Shape(NamedTuple):
    """A bucket's capacity: `count` clusters of up to `width` rows."""

    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    width: int


def plan(sizes: Sizes, padding: str) -> tuple[Shape, ...]:
    """The buckets' shapes, widest first, to be filled with the clusters from largest to least."""
    if padding == "none":
        widths, counts = np.unique(sizes, return_counts=True)
        return tuple(Shape(int(c), int(w)) for c, w in zip(counts[::-1], widths[::-1], strict=True))
    if padding == "compact":
        return _compact(sizes)
    if padding == "coarse":
        for buckets in _COARSE:
            room = np.concatenate([np.full(count, width) for count, width in buckets])
            if len(sizes) <= len(room) and (np.sort(sizes)[::-1] <= room[: len(sizes)]).all():
                return tuple(Shape(*bucket) for bucket in buckets)
    if padding in ROUNDED:
        return _reusable(sizes)
    raise ValueError(f'padding must be "compact", "reusable" or "none", not {padding!r}.')


def _compact(sizes: Sizes, most: float = _MOST_PADDING) -> tuple[Shape, ...]:
    """The fewest buckets that hold at `most` this multiple of the rows, as each is compiled anew.

    A dynamic programme over the distinct sizes finds the best split for each number of buckets.
    """
    widths, counts = np.unique(sizes, return_counts=True)
    before = np.concatenate([[0], np.cumsum(counts)])
    members = before[None, 1:] - before[:-1, None]  # in a bucket of the sizes from i to j
    cost = np.where(members > 0, members * widths[None, :], np.inf)
    best, splits = cost[0], [np.zeros(len(widths), int)]
    while best[-1] > most * sizes.sum():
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
    """Shapes from fixed classes, which depend on nothing but these sizes.

    Small data have coarse classes, since compiling costs them far more than padding does.
    """
    steps, least = (8, 4) if sizes.sum() < _MANY_ROWS else (32, 1)
    shapes, spare, compact = [], 0, _compact(sizes)
    if len(compact) > _FEW_BUCKETS and sizes.sum() >= _MANY_ROWS:
        compact = _compact(sizes, _MOST_SKEWED_PADDING)
    for count, width in compact:
        if (count := count - spare) > 0:
            lone = count <= 4 and width * 16 >= sizes.sum()
            room = count if lone else _round_up(count, steps, 8 if count > 16 else 4)
            room += spare_slots(room)
            shapes.append(Shape(room, _round_up(width, steps, least) if width > 1 else 1))
            count -= room
        spare = -count
    return tuple(shapes)


def _round_up(size: int, steps: int, least: int) -> int:
    """The next of `steps` even steps between powers of two, or of steps of `least` if longer."""
    step = max(2 ** (size.bit_length() - 1) // steps, least)
    return -(-size // step) * step

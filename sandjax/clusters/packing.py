"""From the user's arrays to buckets: which clusters share a padded array, and filling it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..numerics.arrays import Either, is_traced, namespace, replace
from .bucket import Bucket, spare_slots
from .view import Grid, Timing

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

Parts = tuple[tuple[Bucket, ...], Int[np.ndarray, " clusters"] | None, Timing]
# The arrays of a data set by the names of a bucket's fields, with the features in a dict.
Fields = dict[str, Any]
# Below this size, one program for data with and without gaps is worth more than their shortcuts.
_MOST_ROWS_WITHOUT_SHORTCUTS = 50_000
_MOST_COMPARED = 32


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


def gather_columns(
    y: object, x: object, features: Mapping[str, object] | None, rank: int, **optional: object
) -> Fields:
    """The data as arrays of one floating dtype, whose first `rank` axes match the response's."""
    given = {"y": y, "x": x} | {name: a for name, a in optional.items() if a is not None}
    columns = {name: namespace(a).asarray(a) for name, a in given.items()}
    floats = [a.dtype for a in (columns["y"], columns["x"]) if a.dtype.kind == "f"]
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*floats or [np.float64], np.float32))
    shape = columns["y"].shape
    if len(shape) != rank or 0 in shape:
        raise ValueError(f"y must be a non-empty array with {rank} axes, not of shape {shape}.")

    def checked(name: str, a: Either, matrix: bool) -> Either:
        if a.shape[:rank] != shape or a.ndim != rank + matrix:
            wanted = f"{shape} followed by an axis of columns" if matrix else shape
            raise ValueError(f"{name} has shape {a.shape}, but y calls for {wanted}.")
        return a if a.dtype == dtype else a.astype(dtype)

    columns = {name: checked(name, a, name in ("x", "covariates")) for name, a in columns.items()}
    extra = {name: namespace(a).asarray(a) for name, a in (features or {}).items()}
    features = {
        name: checked(f"Feature {name!r}", a[..., None] if a.ndim == rank else a, True)
        for name, a in extra.items()
    }
    return {**columns, "features": features}


def pack(columns: Fields, ids: object, padding: str, pair_columns: Mapping[str, Any]) -> Parts:
    """Sort long data by cluster and time, and deal the clusters into padded buckets."""
    time = columns.get("time")
    if is_traced((ids, time)):
        raise TypeError(
            "from_long sorts by ids and time, so they cannot be traced. Pass them as NumPy "
            "arrays, or use from_balanced."
        )
    codes = _codes(ids, len(columns["y"]))
    order = np.argsort(codes, kind="stable") if time is None else np.lexsort((time, codes))
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    shapes = plan(sizes, padding)
    widths = {name: a.shape[1] for name, a in columns["features"].items()}
    known = {name: np.asarray(a, np.int32) for name, a in pair_columns.items()}
    columns = columns | {"pair_columns": usual_pair_columns(codes, widths) | known}

    # Spare slots repeat the smallest cluster, which fits every bucket, at weight zero.
    ranked = np.argsort(-sizes, kind="stable")
    slots = sum(shape.count for shape in shapes)
    members = np.concatenate([ranked, np.full(slots - len(sizes), ranked[-1])])
    position = np.concatenate([np.argsort(ranked), np.arange(len(sizes), slots)])

    buckets, first = [], 0
    for shape in shapes:
        inside = members[first : first + shape.count]
        steps = np.minimum(np.arange(shape.width)[None, :], sizes[inside, None] - 1)
        real = np.arange(first, first + shape.count) < len(sizes)
        rows = order[starts[inside, None] + steps]
        buckets.append(_fill(columns, rows, sizes[inside], real, shape, padding))
        first += shape.count

    if time is None:
        timing = dataclasses.replace(Timing.counting(int(sizes.max())), given=False)
    else:
        timing = Timing.of(time[order], np.diff(codes[order], prepend=-1) > 0)
        if padding in ROUNDED and len(time) <= _MOST_ROWS_WITHOUT_SHORTCUTS:
            timing = dataclasses.replace(timing, gapless=False)
    return tuple(buckets), position.astype(np.int32), timing


def usual_pair_columns(codes: Int[np.ndarray, " rows"], widths: Mapping[str, int]) -> Fields:
    """Each row's column in those features that are as wide as all the rows, or as a cluster."""
    sizes, found = np.bincount(codes), {}
    for name, width in widths.items():
        if width in (len(codes), sizes.max()):
            places = found[name] = np.arange(len(codes), dtype=np.int32)
            if width < len(codes):
                places[np.argsort(codes, kind="stable")] = places - (sizes.cumsum() - sizes).repeat(
                    sizes
                )
    return found


def per_cluster(weights: object, ids: object) -> Either:
    """Each cluster's weight, from those of its rows."""
    values = namespace(weights).asarray(weights)
    _, first, codes = np.unique(np.asarray(ids), return_index=True, return_inverse=True)
    if values.shape != codes.shape or not (
        is_traced(values) or (values[first][codes] == values).all()
    ):
        raise ValueError("cluster_weights takes a value for each row, constant within a cluster.")
    return values[first]


def _codes(labels: object, rows: int) -> Int[np.ndarray, " rows"]:
    ids = np.asarray(labels)
    if ids.shape != (rows,):
        raise ValueError(f"ids has shape {ids.shape}, but y calls for {(rows,)}.")
    if (ids != ids).any():
        raise ValueError(f"ids is missing in row {np.argmax(ids != ids)}. Drop or label that row.")
    return np.unique(ids, return_inverse=True)[1]


def _fill(
    columns: Fields,
    rows: Int[np.ndarray, "m n"],
    sizes: Int[np.ndarray, " m"],
    real: np.ndarray,
    shape: Shape,
    padding: str,
) -> Bucket:
    """One bucket. A reusable one keeps every array that slightly different data could need."""
    fields = jax.tree.map(lambda a: a.take(rows, axis=0), columns)
    dtype, mask = fields["y"].dtype, np.arange(shape.width)[None, :] < sizes[:, None]
    time = fields.pop("time", None)
    longest = np.minimum(np.arange(shape.width), sizes[0] - 1) if time is None else time[0]
    shared = time is None or bool((time == longest[None, :])[mask].all())
    if padding == "coarse":  # whose program must serve data with and without shared times
        time, shared = (
            np.tile(longest, (shape.count, 1)).astype(dtype) if time is None else time,
            False,
        )
    reusable = padding in ROUNDED
    fields |= {
        "rows": rows.astype(np.int32),
        "cluster_weights": real.astype(dtype),
        "size": None if mask.all() and not reusable else sizes.astype(np.int32),
        "time": None if shared and not reusable else time,
        "grid": Grid(longest.astype(dtype), np.asarray(sizes[0], np.int32)) if shared else None,
    }
    return Bucket(**fields)


def stack(columns: Fields, time: Any, mask: Bool[Either, "m n"] | None) -> Parts:
    """Balanced data as one bucket, sorted by time."""
    (count, width), dtype = columns["y"].shape, columns["y"].dtype
    xp = namespace(time)
    time = xp.arange(width, dtype=dtype) if time is None else xp.asarray(time).astype(dtype)
    if time.shape not in ((width,), (count, width)):
        raise ValueError(f"time has shape {time.shape}, not {(width,)} or {(count, width)}.")
    ordered = not is_traced(time) and (np.diff(time) >= 0).all()
    if mask is not None or not ordered:
        columns = columns | {"rows": np.arange(count * width, dtype=np.int32).reshape(count, width)}
        square = (name for name, a in columns["features"].items() if a.shape[2] == width)
        columns["pair_columns"] = dict.fromkeys(square, columns["rows"] % width)
    if not ordered:
        order = xp.broadcast_to(xp.argsort(time, axis=-1, stable=True), (count, width))
        rows = (np.arange(count)[:, None], order)
        columns, mask = jax.tree.map(
            lambda a: namespace(a, order).asarray(a)[rows], (columns, mask)
        )
        time = xp.sort(time, axis=-1)
    first = np.arange(time.size) % width == 0
    timed = {"time": time} if time.ndim == 2 else {"grid": Grid(time, np.asarray(width, np.int32))}
    fields: Fields = columns | timed | {"cluster_weights": np.ones(count, dtype)}
    bucket, timing = (
        Bucket(**fields),
        Timing() if is_traced(time) else Timing.of(time.ravel(), first),
    )
    if mask is not None:
        bucket, timing = keep_rows(bucket, mask, timing)
    return (bucket,), None, timing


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
        return np.stack([np.searchsorted(running, wanted, "right") for running, wanted in pairs])

    def search(running: Array, wanted: Array) -> Array:
        return jnp.searchsorted(running, wanted, "right")

    return jax.vmap(search)(jnp.asarray(counts), jnp.asarray(before))

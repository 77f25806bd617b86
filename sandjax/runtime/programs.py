"""Keeping compiled programs for reuse, in bounded memory."""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

from .jax_internals import release_dropped_programs

T = TypeVar("T")

MOST_PROGRAMS = 256
# A compiled program holds hundreds of memory maps, and XLA crashes when Linux allows no more.
_MOST_MAPS = 30_000
_FATAL_MAPS = 65_530

_programs: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()
_maps_left = 0


def kept(key: Hashable, make: Callable[[], T]) -> T:
    """The program under a key, made if it is not among those used most recently."""
    with _lock:
        if (program := _programs.get(key)) is not None:
            _programs.move_to_end(key)
            return program
        _make_room()
    program = make()
    with _lock:
        return _programs.setdefault(key, program)


def clear_caches() -> None:
    """Drop every compiled program that the library holds in memory.

    Your own covariances, equations and objectives never need this. It frees memory, and makes a
    change to the library's own code take effect.

    >>> sj.clear_caches()
    """
    with _lock:
        _keep(0)


def _make_room() -> None:
    global _maps_left
    _keep(MOST_PROGRAMS - 1)
    # The maps that the last clearing left may be the user's. Without room above them, a loop over
    # a few programs would drop each one before its next turn.
    if _count_maps() > max(_MOST_MAPS, _maps_left + (_FATAL_MAPS - _maps_left) // 3):
        while (_maps_left := _count_maps()) > _MOST_MAPS and _programs:
            _keep(len(_programs) // 2)
            gc.collect()


def _keep(count: int) -> None:
    """Drop all but the programs used last."""
    if len(_programs) <= count:
        return
    while len(_programs) > count:
        _programs.popitem(last=False)
    release_dropped_programs()


def _count_maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0

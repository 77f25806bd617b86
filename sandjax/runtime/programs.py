"""Keeping compiled programs for reuse, in bounded memory."""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

MOST_PROGRAMS = 256
# A compiled program holds hundreds of memory maps. Linux allows 65,530, and XLA crashes there.
_MOST_MAPS = 30_000

_programs: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()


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


def _make_room() -> None:
    crowded = _count_maps() > _MOST_MAPS
    room = len(_programs) * 3 // 4 if crowded else MOST_PROGRAMS - 1
    while len(_programs) > room:
        _programs.popitem(last=False)
    if crowded:
        gc.collect()


def _count_maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0

"""Running many calls of one compiled program on all of a CPU's cores.

Our programs are loops over small arrays, which XLA runs on a single core. JAX releases the
interpreter lock while one runs, so threads are enough to run several at once.
"""

import contextlib
import functools
import math
import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401 (it loads the BLAS that jaxlib calls)
from jaxtyping import PyTree
from threadpoolctl import ThreadpoolController

from ..numerics.arrays import Either
from ..numerics.loops import batch_width, map_in_batches
from ..numerics.trees import select
from .jax_internals import applied, are_available, current_settings, is_eager

T = TypeVar("T")
R = TypeVar("R")
Progress = Callable[[int, int], None] | None

_MOST_THREADS = 8
_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_local = threading.local()
_blas_lock, _blas_limit, _blas_users = threading.Lock(), contextlib.ExitStack(), set()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread until the last of our programs ends.

    Its threads wait for each other by spinning, so beside other work a small solve can take ten
    thousand times as long.
    """
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1))
        _blas_users.add(user := object())
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users.remove(user)
            if not _blas_users:
                _blas_limit.close()


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def count_threads() -> int:
    """SANDJAX_THREADS if it is set, or else the cores that this process may use, up to 8."""
    if getattr(_local, "busy", False) or jax.default_backend() != "cpu" or not are_available():
        return 1
    if given := os.environ.get("SANDJAX_THREADS"):
        if not given.isdigit() or int(given) < 1:
            raise ValueError(f"SANDJAX_THREADS must be a whole number from 1 up, not {given!r}.")
        return int(given)
    return min(count_cores(), _MOST_THREADS)


def count_cores() -> int:
    """Those that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, _QUOTA.read_text("ascii").split())
        return min(cores or 1, math.ceil(quota / period))
    return cores or 1


def for_each(
    function: Callable[..., PyTree],
    items: Either,
    wanted: Either | None = None,
    filler: PyTree = None,
    progress: Progress = None,
) -> PyTree:
    """Stack a function's results over some items. Those that are not `wanted` get `filler`.

    Eagerly this is a loop over compiled programs, which can report progress and be interrupted.
    """
    if not is_eager():
        results = map_in_batches(function, items, wanted)
        return (
            results if wanted is None else jax.vmap(select, (0, 0, None))(wanted, results, filler)
        )
    items, wanted, filler = jax.device_get((items, wanted, filler))
    chosen = np.arange(len(items)) if wanted is None else np.flatnonzero(wanted)
    results = [filler] * len(items)
    for done, result in enumerate(_each(function, items[chosen], batch_width(function, items)), 1):
        results[chosen[done - 1]] = result
        if progress is not None:
            progress(done, len(chosen))
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


def _each(function: Callable[..., PyTree], items: Either, width: int) -> Iterator[PyTree]:
    if width == 1:
        # Programs that span several devices would deadlock if two started at once.
        yield from (threaded_map if jax.device_count() == 1 else map)(function, list(items))
        return
    for start in range(0, len(items), width):
        batch = items[start : start + width]
        found = jax.device_get(jax.vmap(function)(np.resize(batch, (width, *batch.shape[1:]))))
        yield from (jax.tree.map(operator.itemgetter(j), found) for j in range(len(batch)))


def threaded_map(function: Callable[[T], R], items: Sequence[T]) -> Generator[R, None, None]:
    """The results in order, as NumPy. Only a few calls run ahead, so stopping early is quick."""
    threads = count_threads()
    # The first call runs alone, so that the program is compiled only once.
    alone = len(items) if threads == 1 else 1
    yield from (jax.device_get(function(item)) for item in items[:alone])
    settings = current_settings()

    def call(item: T) -> R:
        _local.busy = True
        with applied(settings):
            return jax.device_get(function(item))

    pending: deque[Future[R]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="sandjax")
    try:
        for item in items[alone:]:
            pending.append(pool.submit(call, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)

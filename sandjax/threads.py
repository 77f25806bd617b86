"""Running many calls of one compiled program on all of a CPU's cores.

Our programs are loops over small arrays, which XLA runs on a single core. JAX releases the
interpreter lock while one runs, so threads are enough to run several at once.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8
_local = threading.local()


def count_threads() -> int:
    """SANDJAX_THREADS if it is set, or else the cores that this process may use, up to 8."""
    if getattr(_local, "busy", False) or jax.default_backend() != "cpu":
        return 1
    if given := os.environ.get("SANDJAX_THREADS"):
        if not given.isdigit() or int(given) < 1:
            raise ValueError(f"SANDJAX_THREADS must be a whole number from 1 up, not {given!r}.")
        return int(given)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def threaded_map(function: Callable[[T], R], items: Sequence[T]) -> Generator[R, None, None]:
    """The results in order, as NumPy. Only a few calls run ahead, so stopping early is quick."""
    threads = count_threads()
    # The first call runs alone, so that the program is compiled only once.
    alone = len(items) if threads == 1 else 1
    yield from (jax.device_get(function(item)) for item in items[:alone])
    # These settings belong to a thread, and decide which compiled program a call uses.
    settings = (jax.enable_x64, jax.default_device, jax.numpy_rank_promotion)
    x64, device, promotion = (setting.value for setting in settings)

    def call(item: T) -> R:
        _local.busy = True
        with jax.enable_x64(x64), jax.default_device(device), jax.numpy_rank_promotion(promotion):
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

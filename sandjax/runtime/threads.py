"""Running many calls of one compiled program on all of a CPU's cores, and showing their progress.

Our programs are loops over small arrays, which XLA runs on a single core. JAX releases the
interpreter lock while one runs, so threads are enough to run several at once.
"""

import contextlib
import functools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax
import scipy.linalg  # noqa: F401 (it loads the BLAS that jaxlib calls)
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from ..numerics.loops import platform_in_use

T = TypeVar("T")
R = TypeVar("R")
Progress = Callable[[int, int], None] | None
Settings = tuple[tuple[str, Hashable], ...]

_MOST_THREADS = 8
_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_PROGRESS_DELAY = 2.0
# JAX's settings that belong to a thread, and that can change what a program computes or allows.
_SETTINGS = ["enable_x64", "default_device", "default_matmul_precision", "debug_nans", "debug_infs"]
_SETTINGS += ["numpy_rank_promotion", "numpy_dtype_promotion", "disable_jit"]
_SETTINGS += ["threefry_partitionable", "default_prng_impl"]

_local = threading.local()
_blas_lock, _blas_limit, _blas_users = threading.Lock(), contextlib.ExitStack(), set()


def current_settings() -> Settings:
    """Those of this thread."""
    return tuple((name, getattr(jax.config, f"jax_{name}")) for name in _SETTINGS)


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    """Give this thread another's settings."""
    with contextlib.ExitStack() as stack:
        for name, value in set(settings) - set(current_settings()):
            stack.enter_context(getattr(jax, name)(value))
        yield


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


def count_threads(compiling: bool = False) -> int:
    """SANDJAX_THREADS if it is set, or else the cores that this process may use, up to 8.

    An accelerator runs one program at a time, though several can be compiled for it at once.
    """
    if getattr(_local, "busy", False) or not (compiling or platform_in_use() == "cpu"):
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


def threaded_map(
    function: Callable[[T], R], items: Sequence[T], sample: T | None = None
) -> Generator[R, None, None]:
    """The results in order, as NumPy. Only a few calls run ahead, so stopping early is quick.

    One call runs alone, so that the program is compiled only once. It is on the first item, unless
    there is a `sample` that is quicker.
    """
    threads = count_threads()
    alone = len(items) if threads == 1 else 1
    if sample is not None and alone < len(items):
        function(sample)
        alone = 0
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


class Meter(tqdm):
    """tqdm's bar would leave a thread running, and fix multiprocessing's start method."""

    monitor_interval, _lock = 0, threading.RLock()


@contextlib.contextmanager
def progress_bar(label: str, enabled: bool) -> Iterator[Progress]:
    """A callback for (done, total), which shows a bar for each pass that proves to be long."""
    with contextlib.ExitStack() as bars:
        bar: Any = None

        def report(done: int, total: int) -> None:
            nonlocal bar
            if done == 1:  # by when the pass has compiled
                bars.close()
                look = {"desc": label, "total": total, "leave": False, "delay": _PROGRESS_DELAY}
                bar = bars.enter_context(Meter(**look))
            bar.update(done - bar.n)

        yield report if enabled else None

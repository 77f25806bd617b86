"""Compiling the programs of one fit side by side, which saves about a third of a first call.

A fit that finds a program missing is rehearsed on shapes alone. Each program that the rehearsal
traces compiles on another core while the next is traced, and the fit then starts again.
"""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax

from .threads import applied, count_threads, current_settings

R = TypeVar("R")

# A fit that has run for longer than this is not worth starting again.
_MOST_REPEATED_SECONDS = 2.0
# The time until which a fit may start again, or during a rehearsal the pool that compiles.
_stage: ContextVar[float | ThreadPoolExecutor] = ContextVar("stage", default=0.0)


class _Missing(BaseException):
    """A program must be compiled. This passes any handler of errors."""


class _Pending(NamedTuple):
    out_info: Any
    future: Future

    def __call__(self, *arguments: object) -> Any:
        return self.future.result()(*arguments)


def rehearsed(compute: Callable[[], R], finish: Callable[[R], object]) -> R:
    """`compute()`, which must be pure. The rehearsal also covers what `finish` does with it."""
    if _stage.get() or (threads := count_threads(compiling=True)) == 1 or jax.device_count() > 1:
        return compute()
    with contextlib.suppress(_Missing), _at(time.monotonic() + _MOST_REPEATED_SECONDS):
        return compute()
    pool = ThreadPoolExecutor(threads, "sandjax-compile")
    # The fit itself will raise any error again, with concrete values for its message.
    with contextlib.suppress(Exception), _at(pool):
        jax.eval_shape(lambda: finish(compute()) and None)
    pool.shutdown(wait=False)
    return compute()


def is_rehearsing() -> bool:
    """Whether programs are to be compiled and not run."""
    return isinstance(_stage.get(), ThreadPoolExecutor)


def start_compiling(lower: Callable[[], Any], build: Callable[[Any], Callable]) -> Callable:
    """The program `build(lower())`, which in a rehearsal is built in the background."""
    if not isinstance(stage := _stage.get(), ThreadPoolExecutor):
        if time.monotonic() < stage:
            raise _Missing
        return build(lower())
    with _at(0.0):
        lowered = lower()
    return _Pending(lowered.out_info, stage.submit(applied(current_settings())(build), lowered))


@contextlib.contextmanager
def _at(stage: float | ThreadPoolExecutor) -> Iterator[None]:
    token = _stage.set(stage)
    try:
        yield
    finally:
        _stage.reset(token)

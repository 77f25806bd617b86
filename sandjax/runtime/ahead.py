"""Compiling the programs of one computation side by side.

When a computation finds a program missing, it is given up and traced for its shapes alone. That
sets every program compiling in the background, and the computation then starts again.
"""

import contextlib
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
from jax.stages import Compiled

from .jax_internals import applied, current_settings, is_eager
from .threads import count_threads

T = TypeVar("T")

# A computation that has run for longer than this is not worth starting again.
_MOST_REPEATED_SECONDS = 2.0


class _State(threading.local):
    deadline: float = 0.0
    pool: ThreadPoolExecutor | None = None


class _MissingProgram(Exception):
    pass


class Pending(NamedTuple):
    """A program that may still be compiling."""

    out_info: Any
    future: Future[Compiled]

    def __call__(self, *arguments: object) -> Any:
        return self.future.result()(*arguments)


state = _State()


def side_by_side(compute: Callable[[], T]) -> T:
    """The result of a pure computation, which must also work under `jax.jit`."""
    if not is_eager() or count_threads() == 1 or jax.device_count() > 1:
        return compute()
    with (
        contextlib.suppress(_MissingProgram),
        _with(deadline=time.monotonic() + _MOST_REPEATED_SECONDS),
    ):
        return compute()
    with ThreadPoolExecutor(count_threads(), "sandjax-compile") as pool:
        # The real run will raise any error again, with concrete values for its message.
        with contextlib.suppress(Exception), _with(pool=pool):
            jax.eval_shape(lambda: compute() and None)
        return compute()


def make_program(make: Callable[[Callable], T]) -> T:
    """Call `make(start)`, where `start(finish, out_info)` compiles here or in the background."""
    if time.monotonic() < state.deadline:
        raise _MissingProgram
    pool, here = state.pool, applied(current_settings())
    with _with(pool=None):
        return make(
            lambda finish, info: Pending(info, pool.submit(here(finish))) if pool else finish()
        )


@contextlib.contextmanager
def _with(**values: object) -> Any:
    before = dict(vars(state))
    vars(state).update(values)
    try:
        yield
    finally:
        vars(state).clear()
        vars(state).update(before)

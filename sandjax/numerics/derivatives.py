"""Giving a search a derivative other than that of its own steps.

A custom rule sees only its arguments. So if a user's method closes over a traced value, the
function that calls it is first converted to one that holds the value as a leaf. That costs a trace,
and is done only where such a closure has been found.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from .arrays import detach
from .linalg import full_precision

R = TypeVar("R")

_has_closures = ContextVar("has_closures", default=False)


@contextlib.contextmanager
def converting_closures() -> Iterator[None]:
    """Say that the functions which are traced here may close over traced values."""
    token = _has_closures.set(True)
    try:
        yield
    finally:
        _has_closures.reset(token)


def explicit(function: Callable[..., R], *args: object) -> Callable[..., R]:
    """The function, as a pytree whose leaves include every traced value that it closes over."""
    if not _has_closures.get():
        return function
    return eqx.filter_closure_convert(partial(function), *args)


def constant(function: Callable[..., R], *args: object) -> R:
    """`function(*args)`, with no derivative. Its steps are never differentiated."""
    function, args = detach((explicit(function, *args), args))
    return function(*args)


def differentiable_as(function: Callable[..., R], value: R, *args: object) -> R:
    """A value that `function(*args)` would give more slowly, with that function's derivatives."""
    return _known(explicit(function, *args), args, value)


def push(function: Callable[[PyTree], R], primals: PyTree, tangents: PyTree) -> tuple[R, R]:
    """`jax.jvp`, for a pytree in which the leaves that do not move have the tangent None."""

    def is_none(leaf: object) -> bool:
        return leaf is None

    moving = jax.tree.map(lambda _, t: t is not None, primals, tangents, is_leaf=is_none)
    varied, held = eqx.partition(primals, moving, is_leaf=is_none)
    return jax.jvp(lambda a: function(eqx.combine(a, held)), (varied,), (tangents,))


@eqx.filter_custom_jvp
def _known(function: Callable[..., R], args: tuple, value: R) -> R:
    return value


@_known.def_jvp
def _known_jvp(primals: tuple, tangents: tuple) -> Any:
    with full_precision(primals):
        return push(lambda call: call[0](*call[1]), primals[:2], tangents[:2])

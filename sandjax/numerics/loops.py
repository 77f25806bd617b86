"""JAX's loops, in forms that suit any device.

Under `jax.shard_map` a loop's state must be marked as varying over the devices from the start, so
the library uses the loops here in place of those in `jax.lax`.

Independent pieces of work, such as the jackknife's deletions, run as vmapped batches. An
accelerator is idle unless they are wide. A CPU is fastest with one piece at a time on each core.
"""

import contextlib
import math
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .arrays import Either, namespace
from .jaxprs import largest_array

S = TypeVar("S")

_ACCELERATOR_MEGABYTES = 2048
# About how many arrays as large as its largest a piece of work holds at once.
_LIVE_ARRAYS = 16
_share = ContextVar("share", default=1.0)


def platform_in_use() -> str:
    """Such as "cpu": that of the default device, which each entry sets to that of its arrays."""
    chosen = jax.default_device.value or jax.default_backend()
    return getattr(chosen, "platform", chosen)


def batch_bytes() -> int:
    """The memory for one batch's largest array: from SANDJAX_BATCH_MB, or none on a CPU."""
    usual = 0 if platform_in_use() == "cpu" else _ACCELERATOR_MEGABYTES
    if not (given := os.environ.get("SANDJAX_BATCH_MB") or str(usual)).isdigit():
        raise ValueError(f"SANDJAX_BATCH_MB must be a whole number of megabytes, not {given!r}.")
    return int(int(given) * 2**20 // _LIVE_ARRAYS * _share.get())


@contextlib.contextmanager
def batch_share(share: float) -> Iterator[None]:
    """Give what is traced here only a share of that memory, as when it is one of a batch itself."""
    token = _share.set(share)
    try:
        yield
    finally:
        _share.reset(token)


def batch_width(function: Callable[..., PyTree], items: Either) -> int:
    """How many items to take at once, in batches of about equal size that fit the memory."""
    if not (room := batch_bytes()):
        return 1
    most = max(room // largest_array(jax.make_jaxpr(function)(items[0])), 1)
    return -(-len(items) // -(-len(items) // most))


def map_in_batches(
    function: Callable[..., PyTree], items: Either, wanted: Either | None = None
) -> PyTree:
    """`jax.lax.map` in batches. Those with no item that is `wanted` are skipped, and give zeros."""
    width, count = batch_width(function := jax.jit(function), items), len(items)
    each = function if width == 1 else jax.vmap(function)

    def visit(pair: tuple[Array, Array | None]) -> PyTree:
        if pair[1] is None:
            return each(pair[0])
        axes = _varying_axes((shapes := jax.eval_shape(each, pair[0]), pair))
        zeros = _mark(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes), axes)
        return jax.lax.cond(pair[1].any(), _marked(each, axes), lambda _: zeros, pair[0])

    if width == 1:
        return jax.lax.map(visit, (items, wanted))
    batches = jnp.minimum(jnp.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    results = jax.lax.map(visit, jax.tree.map(lambda a: jnp.asarray(a)[batches], (items, wanted)))
    return jax.tree.map(lambda a: a.reshape(batches.size, *a.shape[2:])[:count], results)


def while_loop(condition: Callable[[S], Any], step: Callable[[S], S], state: S) -> S:
    """`jax.lax.while_loop`."""
    axes = _axes_read(lambda state: (condition(state), step(state)), state)
    return jax.lax.while_loop(condition, _marked(step, axes), _mark(state, axes))


def checkpointed_loop(
    condition: Callable[[S], Any], step: Callable[[S], S], state: S, most: int
) -> S:
    """A `while_loop` of at `most` so many steps, whose gradient keeps only 2√most states."""

    def repeated(function: Callable[[S], S]) -> Callable[[S], S]:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def unless_done(state: S, _: Array) -> tuple[S, None]:
            return jax.lax.cond(condition(state), function, lambda state: state, state), None

        return lambda state: scan(unless_done, state, np.arange(math.isqrt(most) + 1))[0]

    return repeated(repeated(step))(state)


def scan(step: Callable[..., tuple], state: PyTree, rows: PyTree, reverse: bool = False) -> Any:
    """`jax.lax.scan`."""
    axes = _axes_read(lambda state: jax.lax.map(partial(step, state), rows), state)
    return jax.lax.scan(_marked(step, axes), _mark(state, axes), rows, reverse=reverse)


def fori_loop(count: int | Array, step: Callable[[Any, S], S], state: S) -> S:
    """`jax.lax.fori_loop` from zero. Its index is unsigned, and so needs no test of its sign."""
    axes = _axes_read(partial(step, first := np.uint32(0)), state)
    last = namespace(count).uint32(count)
    return jax.lax.fori_loop(first, last, _marked(step, axes), _mark(state, axes))


def varying_like(tree: S, other: PyTree) -> S:
    """Marked as varying over the devices wherever `other` does."""
    inside = jax.sharding.get_abstract_mesh().manual_axes
    return _mark(tree, _varying_axes(other)) if inside else tree


def _axes_read(function: Callable[[S], object], state: S) -> frozenset:
    """The mesh's axes over which the state varies, or anything that a function of it returns."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return _varying_axes((state, jax.eval_shape(function, state)))


def _varying_axes(tree: PyTree) -> frozenset:
    types: Any = [
        a if isinstance(a, jax.ShapeDtypeStruct) else jax.typeof(a) for a in jax.tree.leaves(tree)
    ]
    # JAX 0.12 has renamed this.
    found = (
        a.vma if hasattr(a, "vma") else getattr(a.manual_axis_type, "varying", ()) for a in types
    )
    return frozenset().union(*filter(None, found))


def _mark(tree: S, axes: frozenset) -> S:
    def mark(a: Array) -> Array:
        missing = axes - _varying_axes(a)
        return jax.lax.pcast(a, tuple(missing), to="varying") if missing else a

    return jax.tree.map(mark, tree) if axes else tree


def _marked(function: Callable[..., S], axes: frozenset) -> Callable[..., S]:
    return lambda *arguments: _mark(function(*arguments), axes)

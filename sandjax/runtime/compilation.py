"""Compiling a function of pytrees once, for all its callers."""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, is_dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..numerics.jaxprs import fingerprint, trace
from ..numerics.loops import batch_bytes
from . import ahead
from .cache_key import is_library
from .executables import load_or_compile
from .jax_internals import is_eager, settings_key
from .programs import kept
from .threads import count_cores, one_blas_thread

R = TypeVar("R")

# XLA's YNNPACK fusions are several times slower than its own loops on arrays as small as ours.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
_UNWANTED_PASSES: list[str] = []
if jax.__version_info__ < (0, 10):
    # The older code generator takes far less time and memory, and its code is as fast.
    _CPU_OPTIONS |= {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 2,
        "xla_cpu_parallel_codegen_split_count": count_cores(),
    }
    # The first would drop the barriers of `materialised` too soon, and the second fails on one.
    _UNWANTED_PASSES += ["cse_barrier_expander", "small-while-loop-hoisting"]
# With fewer numbers than this in the arguments, splitting operations among threads only adds work.
_SMALL = 2**17
_SPLITTING_PASSES = ["tree_reduction_rewriter", "cpu-parallel-task-assigner"]


def cached_jit(function: Callable[..., R], code: Hashable | None = None) -> Callable[..., R]:
    """Jit a function of pytrees, treating every leaf but the arrays as static.

    Called eagerly, it is a program of its own, kept in memory and on disk. Under a transformation
    it becomes part of the caller's program.

    Args:
        code: a hash of all that the user's code in the arguments computes. Without one, such code
            is traced at every call, since it may read a global or a file that has changed.
    """

    def call(*args: object) -> R:
        (arrays, frame), eager = _separate(args, {}), is_eager() or ahead.state.pool is not None
        flat, own = _flat(function, frame), code
        if code is None and has_user_code(args):
            if not eager:
                return _join(flat(arrays), arrays)
            own = fingerprint(trace(flat, arrays)).key
        types = tuple((a.shape, a.dtype, getattr(a, "weak_type", False)) for a in arrays)
        types = (batch_bytes(), *types)
        if not eager:
            return _join(kept((function, frame, types, own), lambda: jax.jit(flat))(arrays), arrays)

        def make(start: Callable) -> Callable:
            options = compiler_options(small=sum(a.size for a in arrays) < _SMALL)
            shapes = [jax.ShapeDtypeStruct(*own[:2], weak_type=own[2]) for own in types[1:]]
            return load_or_compile(flat, (shapes,), options, (function, frame, repr(types)), start)

        with jax.transfer_guard_host_to_device("allow"):
            key = (function, frame, types, own, settings_key())
            program: Any = kept(key, lambda: ahead.make_program(make))
            if ahead.state.pool is not None:
                return _join(jax.tree.map(_zeros, program.out_info), arrays)
            with one_blas_thread():
                return _join(jax.block_until_ready(program(arrays)), arrays)

    return call


def memoized(function: Callable[..., R], *args: object) -> R:
    """A result that depends only on the arguments' structure, unless they hold a user's code."""
    if has_user_code(args):
        return function(*args)
    arrays, frame = _separate(args, {})
    key = (function, frame, jax.enable_x64.value, *((a.shape, a.dtype) for a in arrays))
    return kept(key, lambda: (function(*args),))[0]


def has_user_code(tree: object) -> bool:
    """Whether a pytree holds a class or function that may read something which can change."""
    nodes: list[object] = []
    jax.tree.leaves(tree, is_leaf=lambda node: bool(nodes.append(node)))
    functions = any(callable(node) and not is_dataclass(node) for node in nodes)
    return functions or not all(map(is_library, {type(node).__module__ for node in nodes}))


@contextlib.contextmanager
def usual_rules() -> Iterator[None]:
    """Suspend the strict modes that a user may want for their code, which ours would not pass."""
    with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
        yield


def with_automatic_sharding(function: Callable[..., R], *args: object) -> R:
    """Call a function of pytrees, and let XLA divide its work even on a mesh of explicit axes."""
    arrays, frame = _separate(args, {})
    meshes = [jax.typeof(a).sharding.mesh for a in arrays if isinstance(a, jax.Array)]
    if not (mesh := next((own for own in meshes if own.explicit_axes), None)):
        return function(*args)

    def flat(arrays: list[Array]) -> tuple[list[Array], _Frame]:
        return _separate(function(*_join((arrays, frame), [])), {})

    copied = NamedSharding(mesh, PartitionSpec())
    automatic: Callable = jax.sharding.auto_axes(flat, out_sharding=copied)
    return _join(automatic(arrays), [])


def compiler_options(serial: bool = False, small: bool = False) -> dict[str, Any]:
    """The options for a top-level `jax.jit`, less any that XLA_FLAGS sets or XLA does not know.

    Args:
        serial: whether a copy of the program runs on every core.
        small: whether its arguments hold few numbers.
    """
    if jax.default_backend() != "cpu":
        return {}
    passes = _UNWANTED_PASSES + (_SPLITTING_PASSES if serial or small else [])
    options = _CPU_OPTIONS | ({"xla_disable_hlo_passes": ",".join(passes)} if passes else {})
    options |= {"xla_cpu_multi_thread_eigen": False} if serial else {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {
        name: own for name, own in options.items() if name not in flags and _is_known(name, own)
    }


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def full_precision(single: bool) -> contextlib.AbstractContextManager:
    """Unless the user has chosen, keep an accelerator from rounding a float32 product's terms."""
    if single and jax.default_matmul_precision.value is None:
        return jax.default_matmul_precision("highest")
    return contextlib.nullcontext()


class _Input(NamedTuple):
    """Marks an output that is the input at this position, and so need not be copied."""

    position: int


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Frame:
    """A pytree without its arrays, which are None in `leaves`."""

    structure: Any
    leaves: tuple[Hashable, ...]

    def __hash__(self) -> int:
        return hash((self.structure, self.leaves))

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, _Frame) and vars(self) == vars(other)
        except ValueError:  # two arrays in a static field
            return False


def _flat(function: Callable[..., object], frame: _Frame) -> Callable:
    def flat(arrays: list[Array]) -> tuple[list[Array], _Frame]:
        inputs = {id(array): _Input(position) for position, array in enumerate(arrays)}
        with usual_rules(), full_precision(any(array.dtype == "float32" for array in arrays)):
            return _separate(with_automatic_sharding(function, *_join((arrays, frame), [])), inputs)

    flat.__name__ = flat.__qualname__ = function.__name__
    return flat


def _zeros(like: jax.ShapeDtypeStruct) -> Array:
    zero = np.zeros((), like.dtype)
    return jnp.broadcast_to(zero.item() if like.weak_type else zero, like.shape)


def _separate(tree: PyTree, inputs: dict[int, _Input]) -> tuple[list[Array], _Frame]:
    leaves, structure = jax.tree.flatten(tree)
    arrays, rest = [], []
    for leaf in leaves:
        if id(leaf) not in inputs and isinstance(leaf, jax.Array | np.ndarray | np.generic):
            arrays.append(leaf)
            rest.append(None)
        else:
            rest.append(inputs.get(id(leaf), leaf))
    return arrays, _Frame(structure, tuple(rest))


def _join(outputs: tuple[list[Array], _Frame], inputs: list[Array]) -> PyTree:
    arrays, frame = outputs
    remaining = iter(arrays)
    leaves = [
        next(remaining) if leaf is None else inputs[leaf.position] if type(leaf) is _Input else leaf
        for leaf in frame.leaves
    ]
    return jax.tree.unflatten(frame.structure, leaves)

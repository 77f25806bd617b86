"""How the library's programs are compiled and cached."""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass, is_dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from . import executables
from .labels import FIXED_CODE
from .programs import kept
from .rehearsal import perform
from .settings import settings_key
from .threads import count_cores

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


def enable_compilation_cache(directory: str | os.PathLike[str] = "~/.cache/sandjax") -> None:
    """Turn on JAX's persistent cache for the whole process, in place of the library's own.

    That helps on a GPU, and for programs that you jit yourself. On a CPU the library's cache is on
    by default, and is faster. Call this before the first fit. The directory holds executable code,
    so it should be writable only by you.
    """
    jax.config.update("jax_compilation_cache_dir", os.path.expanduser(directory))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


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


def is_eager() -> bool:
    """Whether we are outside every JAX transformation."""
    with jax.extend.core.take_current_trace() as trace:
        return type(trace).__name__ == "EvalTrace"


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


def stage(function: Callable[..., R]) -> Callable[..., R]:
    """Jit a function of pytrees, treating every leaf but the arrays as static.

    Called eagerly, a stage is a program of its own, compiled once with our options and shared
    by all its callers. Under a transformation it becomes part of the caller's program. NumPy
    arguments arrive as JAX arrays.
    """

    @functools.wraps(function)
    def staged(*args: object, **kwargs: object) -> R:
        (arrays, frame), eager = _separate((args, kwargs), {}), is_eager()

        def make() -> Callable:
            if not eager:
                return jax.jit(_flat(function, frame))
            options = compiler_options(small=sum(a.size for a in arrays) < _SMALL)
            if not executables.are_usable():
                return jax.jit(_flat(function, frame), compiler_options=options)
            jitted = jax.jit(_flat(function, frame), compiler_options=options, keep_unused=True)
            name = (staged, frame, repr(types))
            return executables.obtain(lambda: jitted.trace(arrays), options, name)

        types = tuple((a.shape, a.dtype, getattr(a, "weak_type", False)) for a in arrays)
        program = kept((function, frame, types, eager and settings_key()), make)
        if not eager:
            return _join(program(arrays), arrays)
        return _join(perform(program, arrays), arrays)

    return staged


def trace(function: Callable[..., object], *args: object) -> ClosedJaxpr:
    """The jaxpr of a function of pytrees. A user's code is traced afresh every time."""
    arrays, frame = _separate((args, {}), {})

    def make() -> ClosedJaxpr:
        return jax.make_jaxpr(_flat(function, frame))(arrays)

    if has_users_code(args):
        return make()
    types = ((a.shape, a.dtype) for a in arrays)
    return kept((function, trace, jax.enable_x64.value, frame, *types), make)


def has_users_code(tree: object) -> bool:
    """Whether a pytree holds a class or function that may read something which can change."""
    nodes: list[object] = []
    jax.tree.leaves(tree, is_leaf=lambda node: bool(nodes.append(node)))
    functions = any(callable(node) and not is_dataclass(node) for node in nodes)
    packages = {type(node).__module__.partition(".")[0] for node in nodes}
    return functions or not packages <= FIXED_CODE


def _flat(function: Callable[..., object], frame: _Frame) -> Callable:
    def flat(arrays: list[Array]) -> tuple[list[Array], _Frame]:
        args, kwargs = _join((arrays, frame), [])
        inputs = {id(array): _Input(position) for position, array in enumerate(arrays)}
        with full_precision(any(array.dtype == "float32" for array in arrays)):
            return _separate(function(*args, **kwargs), inputs)

    flat.__name__ = flat.__qualname__ = function.__name__
    return flat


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

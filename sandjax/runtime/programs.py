"""Compiling a function of pytrees once, for all its callers."""

import contextlib
import functools
import operator
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, is_dataclass
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..numerics.arrays import Either, is_traced, select
from ..numerics.derivatives import converting_closures
from ..numerics.jaxprs import CLOSES_OVER_TRACER, Code, fingerprint, trace
from ..numerics.linalg import full_precision
from ..numerics.loops import batch_bytes, batch_width, map_in_batches, platform_in_use
from .disk import load_or_compile
from .rehearsal import is_rehearsing
from .threads import Progress, count_cores, current_settings, one_blas_thread, threaded_map

R = TypeVar("R")

# A compiled program holds hundreds of memory maps, and XLA crashes when Linux allows no more.
MOST_PROGRAMS = 96
# The packages whose classes read nothing that a user can change.
_LIBRARIES = ("sandjax", "builtins", "equinox", "numpy", "jax", "jaxlib")
# XLA's YNNPACK fusions are several times slower than its loops on arrays as small as ours.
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
# In the `Code` of a program that is seldom run twice. With tiny arguments it is not optimised,
# which halves the time to compile it and doubles that to run it.
DRAFT, _TINY = "draft", 2**15
_SPLITTING_PASSES = ["tree_reduction_rewriter", "cpu-parallel-task-assigner"]

_programs: OrderedDict[Hashable, Any] = OrderedDict()
_lock, _callback_lock = threading.RLock(), threading.Lock()


def compiled(function: Callable[..., R], code: Code | None = None) -> Callable[..., R]:
    """Jit a function of pytrees, treating every leaf but the arrays as static.

    Called eagerly it is one program, kept in memory and on disk. Under a transformation it becomes
    part of the caller's.

    Args:
        code: what all the user's code in the arguments computes. By default, if there is any, the
            whole function is traced at every call to find that.
    """

    def call(*args: object) -> R:
        leaves, structure = jax.tree.flatten(args)
        arrays, flat = list(filter(_is_array, leaves)), _flat(function, leaves, structure)
        eager, identity = is_rehearsing() or is_eager(), code or ()
        if code is None and has_user_code(args):
            identity = fingerprint(trace(flat, arrays)) if eager else (CLOSES_OVER_TRACER,)
        if CLOSES_OVER_TRACER in identity:
            with converting_closures():
                return _joined(jax.jit(flat)(arrays), leaves)
        # A compiled program is never traced again, so in it a function is only what it computes.
        static = (None if _is_array(a) or (eager and callable(a)) else a for a in leaves)
        name = function, _Frame(structure, tuple(static))
        if eager:
            with where_held(arrays):
                return _joined(run_program(flat, arrays, name, identity), leaves)
        jitted = _kept((name, identity, batch_bytes()), lambda: jax.jit(flat))
        return _joined(jitted(arrays), leaves)

    return call


def run_program(
    function: Callable[[PyTree], R],
    arrays: PyTree,
    name: Hashable,
    code: Code,
    serial: bool = False,
) -> R:
    """Call a function of arrays, which its `name` and `code` determine, as a compiled program.

    `serial` says that a copy of it runs on every core.
    """
    leaves = jax.tree.leaves(arrays)
    key = name, code, repr((list(map(_type_of, leaves)), batch_bytes()))
    has_callbacks = not all(isinstance(part, str) for part in code)

    def make() -> Callable:
        size = sum(a.size for a in leaves)
        options = compiler_options(serial, size < _SMALL, size < _TINY and DRAFT in code)
        jitted = jax.jit(function, compiler_options=options)
        return jitted if has_callbacks else load_or_compile(jitted, arrays, (key, serial))

    with jax.transfer_guard_host_to_device("allow"):
        program: Any = _kept((key, current_settings()), make)
        if is_rehearsing():  # in which a result is only its shape and type
            return jax.tree.map(jnp.zeros_like, program.out_info)
        with one_blas_thread(), _global_precision() if has_callbacks else contextlib.nullcontext():
            return jax.block_until_ready(program(arrays))


def by_structure(function: Callable[..., R], *args: object, name: Hashable = None) -> R:
    """A result that depends only on the arguments' structure, unless they hold a user's code.

    A function that is made anew for each call needs a `name`.
    """
    if has_user_code(args):
        return function(*args)
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(_type_of(a) if _is_array(a) else a for a in leaves)
    key = name or function, _Frame(structure, shapes), current_settings()
    return _kept(key, lambda: function(*args))


def clear_caches() -> None:
    """Drop every compiled program that the library, or JAX, holds in memory.

    It frees memory. Your own covariances, equations and objectives never need it.

    >>> sj.clear_caches()
    """
    _keep_latest(0)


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


def is_eager() -> bool:
    """Whether we are outside every JAX transformation."""
    with (
        jax.extend.core.take_current_trace() as current,
        jax.core.eval_context(),  # pyright: ignore[reportAttributeAccessIssue]
        jax.extend.core.take_current_trace() as outermost,
    ):
        return current is outermost


def has_user_code(tree: object) -> bool:
    """Whether a pytree holds a class or function that may read something which can change."""
    nodes: list[object] = []
    jax.tree.leaves(tree, is_leaf=lambda node: bool(nodes.append(node)))
    packages = {type(node).__module__.partition(".")[0] for node in nodes}
    functions = any(callable(node) and not is_dataclass(node) for node in nodes)
    return functions or not packages <= set(_LIBRARIES)


@contextlib.contextmanager
def usual_rules() -> Iterator[None]:
    """Suspend the strict modes that a user may want for their code, which ours would not pass."""
    with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
        yield


def where_held(tree: PyTree) -> contextlib.AbstractContextManager:
    """Make the default device that of some arrays, if they are bound to one of another kind."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a))
    device = next((next(iter(a.devices())) for a in arrays if a.committed), None)
    if device is None or device.platform == platform_in_use():
        return contextlib.nullcontext()
    return jax.default_device(device)


def with_automatic_sharding(function: Callable[..., R], *args: object) -> R:
    """Call a function of pytrees, and let XLA divide its work even on a mesh of explicit axes."""
    arrays, rest = eqx.partition(args, _is_array)
    leaves = jax.tree.leaves(arrays)
    meshes = [jax.typeof(a).sharding.mesh for a in leaves if isinstance(a, jax.Array)]
    if not (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)):
        return function(*args)
    automatic: Callable = jax.sharding.auto_axes(
        lambda arrays: _separated(function(*eqx.combine(arrays, rest)), {}),
        out_sharding=NamedSharding(mesh, PartitionSpec()),
    )
    return _joined(automatic(arrays), [])


def compiler_options(
    serial: bool = False, small: bool = False, draft: bool = False
) -> dict[str, Any]:
    """The options for a top-level `jax.jit`, less any that XLA_FLAGS sets or XLA does not know."""
    if platform_in_use() != "cpu":
        return {}
    passes = _UNWANTED_PASSES + (_SPLITTING_PASSES if serial or small else [])
    options = _CPU_OPTIONS | ({"xla_disable_hlo_passes": ",".join(passes)} if passes else {})
    options |= {"xla_cpu_multi_thread_eigen": False} if serial else {}
    options |= {"xla_backend_optimization_level": 0} if draft else {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: a for name, a in options.items() if name not in flags and _is_known(name, a)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _kept(key: Hashable, make: Callable[[], R]) -> R:
    """The program under a key, made if it is not among those used most recently."""
    with _lock:
        if (program := _programs.get(key)) is not None:
            _programs.move_to_end(key)
            return program
        if len(_programs) >= MOST_PROGRAMS:
            _keep_latest(MOST_PROGRAMS // 2)
    program = make()
    with _lock:
        return _programs.setdefault(key, program)


def _keep_latest(count: int) -> None:
    with _lock:
        while len(_programs) > count:
            _programs.popitem(last=False)
        jax.clear_caches()  # in which a dropped program's executable can live on


@contextlib.contextmanager
def _global_precision() -> Iterator[None]:
    """XLA runs a callback on another thread, which sees only the global `jax_enable_x64`."""
    with _callback_lock, ThreadPoolExecutor(1) as thread:
        before = thread.submit(lambda: jax.enable_x64.value).result()
        jax.config.update("jax_enable_x64", jax.enable_x64.value)
        try:
            yield
        finally:
            jax.config.update("jax_enable_x64", before)


def _each(function: Callable[..., PyTree], items: Either, width: int) -> Iterator[PyTree]:
    if width == 1:
        # Programs that span several devices would deadlock if two started at once.
        yield from (threaded_map if jax.device_count() == 1 else map)(function, list(items))
        return
    for start in range(0, len(items), width):
        batch = items[start : start + width]
        found = jax.device_get(jax.vmap(function)(np.resize(batch, (width, *batch.shape[1:]))))
        yield from (jax.tree.map(operator.itemgetter(j), found) for j in range(len(batch)))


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


def _flat(function: Callable[..., object], leaves: list[Any], structure: Any) -> Callable:
    """The function as one from a list of arrays to another, with a frame for the result."""
    static = [None if _is_array(leaf) else leaf for leaf in leaves]

    def flat(arrays: list[Array]) -> tuple[list[Array], _Frame]:
        remaining = iter(arrays)
        given = [next(remaining) if leaf is None else leaf for leaf in static]
        inputs = {id(a): _Input(j) for j, a in enumerate(given) if _is_array(a) or callable(a)}
        with usual_rules(), full_precision(arrays):
            result = with_automatic_sharding(function, *structure.unflatten(given))
        return _separated(result, inputs)

    flat.__name__ = flat.__qualname__ = function.__name__
    return flat


def _separated(tree: PyTree, inputs: dict[int, Any]) -> tuple[list[Array], _Frame]:
    leaves, structure = jax.tree.flatten(tree)
    leaves = [inputs.get(id(leaf), leaf) for leaf in leaves]
    rest = tuple(None if _is_array(leaf) else leaf for leaf in leaves)
    return list(filter(_is_array, leaves)), _Frame(structure, rest)


def _joined(outputs: tuple[list[Array], _Frame], inputs: list[Any]) -> PyTree:
    remaining, frame = iter(outputs[0]), outputs[1]
    leaves = [
        next(remaining) if leaf is None else inputs[leaf.position] if type(leaf) is _Input else leaf
        for leaf in frame.leaves
    ]
    return frame.structure.unflatten(leaves)


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _type_of(array: Either) -> tuple[tuple[int, ...], str, bool]:
    return array.shape, str(array.dtype), getattr(array, "weak_type", False)

"""Trace a task, and compile it into one program that generates and fits many replicates.

Each device loops over small vmapped batches. A batch's loops run as long as its slowest replicate
needs, and a large batch leaves the CPU's cache, so many small batches beat one large one. The
number of batches is an argument: one compilation serves every chunk, seed and study length.
"""

import contextlib
import functools
import inspect
import pickle
import random
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from ..algorithms.equation import Equation
from ..clusters import Clusters
from ..equations import GLM
from ..errors import StudyError, require_integer
from ..families import Family
from ..numerics.jaxprs import Code, fingerprint
from ..numerics.linalg import full_precision
from ..numerics.loops import batch_share
from ..runtime.programs import by_structure, has_user_code, run_program
from ..runtime.threads import one_blas_thread
from .outcomes import Chunk, merge, outcomes_of, record, split
from .task import OnHost, Task, data_of, key_of

GENERATOR = "the generator"
_MOST_NAMED = 100
_REMEDY = (
    "Draw from the key with jax.random, as in jax.random.t(key, 5, shape). Draw what is meant to "
    "be fixed once, outside the function. Or wrap it in sj.on_host, which runs it as it is."
)

_AXIS = "replicates"
_BATCHES_PER_CALL = 32

# The most replicates in a batch, and the most numbers in their data.
_CPU_BATCH = (32, 2**15)
# Outside the linear model every step of γ has its own loop for β, and batches wait at each.
_CPU_BATCH_ITERATIVE = (32, 2**9)
_ACCELERATOR_BATCH = (4096, 2**22)


class Part(NamedTuple):
    """A generator or an estimator, as `function(arrays, given)`.

    Parts with one `code` share a compiled program, though their `arrays` may differ, and
    the structure of their `result`. The trace is taken after every derivative, so the code
    covers any custom derivative rule that is used.
    """

    function: Callable[[list[Any], Any], PyTree]
    arrays: list[Any]
    code: Code
    result: PyTree


def trace(
    label: str, run: Callable[..., PyTree], part: object, given: PyTree, axes: Sequence[Any]
) -> Part:
    """Trace `run(part, given)`. The library's own code need not be traced for a second study."""
    arrays, function = _split(run, part)
    traced = functools.partial(_traced, run, label, axes)
    return Part(function, arrays, *by_structure(traced, part, given, name=(run, tuple(axes))))


def _split(run: Callable[..., PyTree], part: object) -> tuple[list[Any], Callable[..., PyTree]]:
    dynamic, static = eqx.partition(part, eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)

    def function(arrays: list[Any], given: PyTree) -> PyTree:
        return run(eqx.combine(structure.unflatten(arrays), static), given)

    return arrays, function


def _traced(
    run: Callable[..., PyTree], label: str, axes: Sequence[Any], part: object, given: PyTree
) -> tuple[Code, PyTree]:
    """The code and the result. A user's code is traced twice, to see that it does not draw."""
    arrays, function = _split(run, part)

    def once() -> tuple[ClosedJaxpr, PyTree]:
        afresh = functools.partial(function)  # JAX would reuse its trace of one that it has seen
        try:
            return jax.make_jaxpr(afresh, axis_env=axes, return_shape=True)(arrays, given)
        except Exception as error:
            untraceable = isinstance(error, jax.errors.JAXTypeError)
            advice = f" In a study it must be written in JAX. {_REMEDY}" * untraceable
            error.add_note(f"This was raised by {label}.{advice}")
            raise

    before = _random_states(named := _named_by(part))
    closed, result = once()
    code = fingerprint(closed)
    if not has_user_code(part):
        return code, result
    between, again = _random_states(named), fingerprint(once()[0])
    # Another thread may draw during one trace, and seeding leaves the same state after each.
    drew = any(a != b != c for a, b, c in zip(before, between, _random_states(named), strict=True))
    keyless = label == GENERATOR and _ignores_key(closed)
    names = {name for a in named if inspect.isfunction(a) for name in a.__code__.co_names}
    if drew or again[0] != code[0] or (keyless and {"random", "default_rng", "rvs"} & names):
        raise StudyError(
            f"While it is being traced, {label} draws from NumPy, SciPy or random, or otherwise "
            f"changes. That code runs once, so all replicates would share its numbers. {_REMEDY}"
        )
    if keyless:
        message = f"The generator never uses its key, so all replicates are the same. {_REMEDY}"
        warnings.warn(message, stacklevel=2)
    return code, result


def _ignores_key(closed: ClosedJaxpr) -> bool:
    key = closed.jaxpr.invars[-1]
    return not any(atom is key for equation in closed.jaxpr.eqns for atom in equation.invars)


def _named_by(part: object) -> list[Any]:
    """The variables that a function reads, and those of the functions among them."""
    named = [part]
    for function in (a for a in named if inspect.isfunction(a) and len(named) < _MOST_NAMED):
        nonlocals, found, *_ = inspect.getclosurevars(function)
        named += [a for a in (*nonlocals.values(), *found.values()) if id(a) not in map(id, named)]
    return named


def _random_states(named: list[Any]) -> list[bytes]:
    """NumPy's global state, and those that the code names. Dask draws from Python's global one."""
    numpy = [a for a in named if isinstance(a, np.random.Generator | np.random.RandomState)]
    python = [a.getstate() for a in named if a is random or type(a) is random.Random]
    return list(map(pickle.dumps, [np.random.get_state(legacy=False), *numpy, *python]))


class Program:
    """Runs any range of a task's replicates. It compiles when first called."""

    def __init__(self, task: Task, batch_size: int | None, devices: Sequence[Any] | None) -> None:
        self.task = task
        self.requested_batch_size: int | None = batch_size
        devices = _default_devices() if devices is None else devices
        self.devices: tuple[Any, ...] = tuple(devices)[: 1 if task.needs_host else None]
        if not self.devices:
            raise StudyError("devices is empty. Leave it out to use every local device.")
        platform = self.devices[0].platform

        self.data_size = sum(leaf.size for leaf in jax.tree.leaves(self.example))
        usual = usual_batch_size(task, self.data_size, platform)
        chosen = usual if batch_size is None else batch_size
        self.batch_size = require_integer("batch_size", chosen)

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        """The precision and the device under which the study's code runs."""
        single, device = self.task.dtype == "float32", self.devices[0]
        with (
            jax.enable_x64(not single),
            full_precision(np.zeros((), self.task.dtype)),
            jax.default_device(device),
        ):
            yield

    @functools.cached_property
    def example(self) -> Clusters:
        """A data set, or at least its shapes."""
        return self.generator.result

    @functools.cached_property
    def generator(self) -> Part:
        return self._trace(GENERATOR, data_of, self.task.generate, self._key)

    @property
    def _key(self) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(key_of, self.task.seed_words, 0)

    @functools.cached_property
    def parts(self) -> dict[str, Part]:
        """All that is written in JAX, under its name in messages."""
        generator = {} if isinstance(self.task.generate, OnHost) else {GENERATOR: self.generator}
        return generator | self.trace_estimators(self.example)

    def trace_estimators(self, clusters: Clusters) -> dict[str, Part]:
        in_jax = {f"estimator {name!r}": each for name, each in self.task.estimators.items()}
        in_jax = {label: each for label, each in in_jax.items() if not isinstance(each, OnHost)}
        given = clusters, self._key
        return {label: self._trace(label, record, each, given) for label, each in in_jax.items()}

    def _trace(self, label: str, run: Callable[..., PyTree], part: object, given: PyTree) -> Part:
        axes = [(_AXIS, len(self.devices))] * (len(self.devices) > 1)
        # With no batches, a design has the same trace on every device.
        with self.context(), batch_share(0):
            return trace(label, run, part, given, axes)

    def data(self, replicate: int) -> Clusters:
        """One replicate's data, generated outside jit, so that its checks can raise."""
        with self.context():
            return data_of(self.task.generate, key_of(self.task.seed_words, replicate))

    @property
    def capacity(self) -> int:
        """The most replicates that one call of the compiled program runs."""
        return _BATCHES_PER_CALL * self.batch_size * len(self.devices)

    def __call__(self, replicates: range) -> Chunk:
        with self.context(), one_blas_thread():
            calls = [self._call(span) for span in split([replicates], self.capacity)]
        return merge(calls, replicates.stop)

    def _call(self, span: range) -> Chunk:
        generator, *estimators = self.parts.values()
        shape = (_BATCHES_PER_CALL, self.batch_size)
        fits = self.map(generator, estimators, (np.array(span, np.uint32), None), shape)
        return Chunk(np.array(span), tuple(map(outcomes_of, fits)))

    def map(
        self, generator: Part | None, estimators: list[Part], inputs: PyTree, shape: tuple[int, int]
    ) -> list[PyTree]:
        """Each estimator's stacked results, or with no estimator the generator's, in NumPy.

        Args:
            inputs: the replicates' indices and, with no generator, their stacked data.
            shape: the most batches on each device, and their size.
        """
        count, n_devices = len(jax.tree.leaves(inputs)[0]), len(self.devices)
        batches = -(-count // (n_devices * shape[1]))
        share = batches * shape[1]
        # Each device has a run of the inputs, and the last input fills what is left over.
        places = np.add.outer(share * np.arange(n_devices), np.arange(shape[0] * shape[1]))
        inputs = jax.tree.map(lambda a: a[places.clip(max=count - 1).reshape(-1, shape[1])], inputs)
        parts = ([generator] if generator else []) + estimators
        arrays = [part.arrays for part in parts]
        arguments = arrays, self.task.seed_words, np.uint32(batches), inputs

        def run(arrays: list[Any], seed: Array, batches: Array, inputs: PyTree) -> PyTree:
            def replicate(given: PyTree) -> PyTree:
                pairs = zip(parts, arrays, strict=True)
                functions = [functools.partial(part.function, values) for part, values in pairs]
                key = key_of(seed, given[0])
                data = functions.pop(0)(key) if generator else given[1]
                return list(map(jax.tree.leaves, [fit((data, key)) for fit in functions] or [data]))

            with batch_share(1 / shape[1]):
                return _map_batches(replicate, batches, inputs)

        def unpadded(buffer: np.ndarray) -> np.ndarray:
            by_device = buffer.reshape(*places.shape, *buffer.shape[2:])
            return np.concatenate(by_device[:, :share])[:count]

        if n_devices > 1:  # which never wait for one another
            shared, each = PartitionSpec(), PartitionSpec(_AXIS)
            mesh, specs = Mesh(np.array(self.devices), (_AXIS,)), (shared, shared, shared, each)
            run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=each, check_vma=False)
        name = shape, generator is None, str(jax.tree.structure(arguments)), str(self.devices)
        code = tuple(piece for part in parts for piece in part.code)
        results = jax.device_get(run_program(lambda a: run(*a), arguments, name, code, serial=True))
        pairs = zip(estimators or parts, results, strict=True)
        return [
            jax.tree.structure(p.result).unflatten(map(unpadded, leaves)) for p, leaves in pairs
        ]


def _default_devices() -> list[Any]:
    """The one that `jax.default_device` names, or else every local one."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]


def _map_batches(function: Callable[[PyTree], PyTree], count: Array, batches: PyTree) -> PyTree:
    """`function` on each member of the first `count` batches. The other results are zero."""
    rows, size = jax.tree.leaves(batches)[0].shape[:2]

    @jax.jit  # so that finding the shapes and building the loop share a trace
    def batch(inputs: PyTree) -> PyTree:
        if size > 1:
            return jax.vmap(function)(inputs)
        # One replicate is spared vmap's cost of taking both sides of each branch.
        return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], inputs)))

    def fill(at: Array, results: PyTree) -> PyTree:
        new = batch(jax.tree.map(lambda a: a[at], batches))
        return jax.tree.map(lambda old, new: old.at[at].set(new), results, new)

    shapes = jax.eval_shape(batch, jax.tree.map(lambda a: a[0], batches))
    empty = jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(jnp.zeros_like(count), count, fill, empty)


def usual_batch_size(task: Task, size: int, platform: str) -> int:
    """The largest power of two within the limits for this device, equations and size of data."""
    parts = jax.tree.leaves(dict(task.estimators), lambda part: isinstance(part, Family | Equation))
    parts = [GLM(part) if isinstance(part, Family) else part for part in parts]
    linear = all(part.linear for part in parts if isinstance(part, Equation))
    on_cpu = _CPU_BATCH if linear else _CPU_BATCH_ITERATIVE
    most, numbers = on_cpu if platform == "cpu" else _ACCELERATOR_BATCH
    return min(most, 2 ** (max(numbers // size, 1).bit_length() - 1))

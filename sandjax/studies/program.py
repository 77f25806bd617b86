"""Compile a task into one program that generates and fits many replicates.

Each device loops over small vmapped batches. A batch's loops run as long as its slowest replicate
needs, and a large batch leaves the CPU's cache, so many small batches beat one large one. The
number of batches is an argument: one compilation serves every chunk, seed and study length.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree, UInt32

from ..families import Family, Gaussian
from ..runtime.compilation import compiler_options
from ..runtime.programs import kept
from ..runtime.settings import compile_with_settings, current_settings
from ..runtime.threads import one_blas_thread
from .chunks import Chunk, Outcomes, merge, split
from .errors import StudyError, require_integer
from .identity import summarise
from .task import Task, data_size, draw, record
from .tracing import Part, trace_task

_AXIS = "replicates"
_BATCHES_PER_CALL = 32
# The most replicates in a batch, and the most numbers in their data.
_CPU_BATCH = (32, 2**15)
# Outside the linear model every step of γ has its own loop for β, and batches wait at each.
_CPU_BATCH_ITERATIVE = (32, 2**9)
_ACCELERATOR_BATCH = (1024, 2**21)


class Program:
    """Runs any range of a task's replicates. It compiles when first called."""

    def __init__(
        self, task: Task, batch_size: int | None = None, devices: Sequence[Any] | None = None
    ) -> None:
        self.task = task
        self.requested_batch_size = batch_size
        self.devices = tuple(jax.local_devices() if devices is None else devices)
        if not self.devices:
            raise StudyError("devices is empty. Leave it out to use every local device.")
        with task.precision():
            default = _default_batch_size(task, self.devices[0].platform)
        self.batch_size = require_integer(
            "batch_size", default if batch_size is None else batch_size
        )
        functions = (task.generate, tuple(task.estimators.values()))
        self._arrays, self._static = eqx.partition(functions, eqx.is_array)

    @functools.cached_property
    def parts(self) -> dict[str, Part]:
        """What the generator and the estimators computed when they were first traced."""
        with self.task.precision():
            return trace_task(self.task, [(_AXIS, len(self.devices))] * (len(self.devices) > 1))

    def identity(self) -> dict[str, Any]:
        """All that is stored to tell this study from others."""
        return self.task.identity() | {"program": summarise(self.parts)}

    @property
    def capacity(self) -> int:
        """The most replicates that one call of the compiled program runs."""
        return _BATCHES_PER_CALL * self.batch_size * len(self.devices)

    def __call__(self, replicates: range) -> Chunk:
        calls = [self._call(span) for span in split([replicates], self.capacity)]
        return merge(calls, replicates.stop)

    def _call(self, span: range) -> Chunk:
        """Share `span` among the devices, rounding it up to whole batches."""
        n_devices = len(self.devices)
        batches = -(-len(span) // (n_devices * self.batch_size))
        share = batches * self.batch_size
        starts = (span.start + share * np.arange(n_devices)).astype(np.uint32)
        seed = np.array(divmod(int(self.task.seed), 2**32), np.uint32)
        arguments = (jax.tree.leaves(self._arrays), seed, np.uint32(batches), starts)
        parts = tuple(part.program.key for part in self.parts.values())
        with self.task.precision(), jax.default_device(self.devices[0]), one_blas_thread():
            key = (parts, self.batch_size, self.devices, repr(current_settings()))
            results = jax.device_get(kept(key, lambda: self._compile(arguments))(*arguments))

        def filled(buffer: np.ndarray) -> np.ndarray:
            by_device = buffer.reshape(n_devices, -1, *buffer.shape[2:])
            return np.concatenate(by_device[:, :share])[: len(span)]

        outcomes = tuple(
            Outcomes(
                *map(
                    filled, (estimate, np.full_like(estimate, np.nan) if se is None else se, *rest)
                )
            )
            for estimate, se, *rest in results
        )
        return Chunk(np.arange(span.start, span.stop), outcomes)

    def _compile(self, arguments: tuple[Any, ...]) -> jax.stages.Compiled:
        structure, size = jax.tree.structure(self._arrays), self.batch_size

        def run(
            arrays: list[Array],
            seed: UInt32[Array, "2"],
            batches: UInt32[Array, ""],
            start: UInt32[Array, "1"],
        ) -> PyTree:
            generate, estimators = eqx.combine(structure.unflatten(arrays), self._static)
            root = jax.random.wrap_key_data(seed, impl="threefry2x32")

            def replicate(index: UInt32[Array, ""]) -> PyTree:
                clusters = draw(generate, jax.random.fold_in(root, index))
                return [record(estimator, clusters) for estimator in estimators]

            offsets = jnp.arange(_BATCHES_PER_CALL * size, dtype=jnp.uint32)
            return _map_first(batches, _batched(replicate), (start + offsets).reshape(-1, size))

        options = compiler_options(serial=True) if self.devices[0].platform == "cpu" else None
        jitted = jax.jit(_sharded(run, self.devices), compiler_options=options)
        return compile_with_settings(jitted.lower(*arguments))


def _default_batch_size(task: Task, platform: str) -> int:
    """The largest power of two within the limits for this device and these families."""
    parts = jax.tree.leaves(dict(task.estimators), is_leaf=lambda part: isinstance(part, Family))
    linear = all(isinstance(part, Gaussian) for part in parts if isinstance(part, Family))
    on_cpu = _CPU_BATCH if linear else _CPU_BATCH_ITERATIVE
    most, numbers = on_cpu if platform == "cpu" else _ACCELERATOR_BATCH
    return min(most, 2 ** (max(numbers // data_size(task.generate), 1).bit_length() - 1))


def _batched(function: Callable[[Array], PyTree]) -> Callable[[Array], PyTree]:
    """`vmap`, except that a batch of one is spared its cost of taking both sides of each branch."""

    def run(batch: Array) -> PyTree:
        if len(batch) > 1:
            return jax.vmap(function)(batch)
        return jax.tree.map(lambda leaf: leaf[None], function(batch[0]))

    return run


def _map_first(count: Array, function: Callable[[Array], PyTree], rows: Array) -> PyTree:
    """`lax.map` over the first `count` rows. The results of the other rows are zero."""
    function = jax.jit(function)  # so that finding the shapes and building the loop share a trace
    shapes = jax.eval_shape(function, rows[0])
    empty = jax.tree.map(lambda leaf: jnp.zeros((len(rows), *leaf.shape), leaf.dtype), shapes)

    def fill(at: Array, results: PyTree) -> PyTree:
        return jax.tree.map(lambda old, new: old.at[at].set(new), results, function(rows[at]))

    return jax.lax.fori_loop(jnp.zeros_like(count), count, fill, empty)


def _sharded(run: Callable[..., PyTree], devices: tuple[Any, ...]) -> Callable[..., PyTree]:
    """Give each device its own first replicate. The devices never wait for one another."""
    if len(devices) == 1:
        return run
    shared, each = PartitionSpec(), PartitionSpec(_AXIS)
    return jax.shard_map(
        run,
        mesh=Mesh(np.array(devices), (_AXIS,)),
        in_specs=(shared, shared, shared, each),
        out_specs=each,
        check_vma=False,
    )

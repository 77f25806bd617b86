"""Running a study of which some parts are ordinary Python.

Each replicate's data come to the host, so that every estimator sees the very same numbers. Those
written in JAX then fit them in compiled batches.
"""

import functools
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from ..clusters import Clusters
from ..clusters.view import Timing
from ..errors import StudyError
from ..numerics.arrays import replace
from ..runtime.threads import threaded_map
from ..status import Status
from .outcomes import Chunk, Outcomes, check_targets, join, outcomes_of, read_result
from .program import Part, Program
from .task import OnHost, Task, apply, data_of, key_of, seeded

# How many data sets are held at once, and the most numbers in them.
_HELD_REPLICATES, _HELD_NUMBERS = 64, 2**24
_LONGEST_MESSAGE = 500


def program_for(
    task: Task, batch_size: int | None, devices: Sequence[Any] | None = None
) -> Program:
    """The program that can run a task."""
    return (HostProgram if task.needs_host else Program)(task, batch_size, devices)


class HostProgram(Program):
    """A `Program` that uses one device, and Python."""

    def __init__(self, task: Task, batch_size: int | None, devices: Sequence[Any] | None) -> None:
        self._traces: dict[Timing, dict[str, Part]] = {}
        self._targets: dict[str, int] = {}
        super().__init__(task, batch_size, devices)

    @functools.cached_property
    def example(self) -> Clusters:
        if not isinstance(self.task.generate, OnHost):
            return self.generator.result
        first, again = jax.tree.leaves(data := self.data(0)), jax.tree.leaves(self.data(0))
        same = functools.partial(np.array_equal, equal_nan=True)
        if len(first) != len(again) or not all(map(same, first, again)):
            raise StudyError(
                "The generator gave two different data sets for one replicate, so the study could "
                "not be repeated or resumed. Draw only from the NumPy Generator that it is given."
            )
        return data

    def data(self, replicate: int) -> Clusters:
        if not isinstance(self.task.generate, OnHost):
            return super().data(replicate)
        rng = np.random.default_rng([self.task.seed, replicate])
        try:
            with self.context(), seeded(self.task.seed, replicate, 0):
                return data_of(self.task.generate, rng)
        except Exception as error:
            error.add_note(f"The generator raised this on replicate {replicate}.")
            raise

    def trace_estimators(self, clusters: Clusters) -> dict[str, Part]:
        if clusters.timing not in self._traces:
            self._traces[clusters.timing] = super().trace_estimators(clusters)
        return self._traces[clusters.timing]

    @property
    def capacity(self) -> int:
        return max(min(_HELD_REPLICATES, _HELD_NUMBERS // self.data_size), self.batch_size)

    def _call(self, span: range) -> Chunk:
        data, found = dict(zip(span, self._generate(span), strict=True)), {}
        for name, estimator in self.task.estimators.items():
            if isinstance(estimator, OnHost):
                found[name] = join([self._compete(name, *item) for item in data.items()])
        if names := [name for name in self.task.estimators if name not in found]:
            alike = [self._like_the_first(*item) for item in data.items()]
            found |= dict(zip(names, self._fit(span, alike), strict=True))
        return Chunk(np.array(span), tuple(found[name] for name in self.task.estimators))

    def _generate(self, span: range) -> list[Clusters]:
        if isinstance(self.task.generate, OnHost):
            return list(map(self.data, span))
        inputs = np.array(span, np.uint32), None
        (stack,) = self.map(self.generator, [], inputs, (self.capacity, 1))
        leaves, structure = jax.tree.flatten(stack)
        return jax.device_put(
            [structure.unflatten(replicate) for replicate in zip(*leaves, strict=True)]
        )

    def _fit(self, span: range, data: list[Clusters]) -> list[Outcomes]:
        """The outcomes of the estimators that are written in JAX. A batch has one `timing`."""
        batches, size = [], self.batch_size
        for timing in dict.fromkeys(clusters.timing for clusters in data):
            alike = [j for j, clusters in enumerate(data) if clusters.timing == timing]
            self.trace_estimators(data[alike[0]])
            batches += [alike[start : start + size] for start in range(0, len(alike), size)]

        def fit(batch: list[int]) -> list[Outcomes]:
            parts = list(self.trace_estimators(data[batch[0]]).values())
            stack = jax.tree.map(lambda *a: np.stack(a), *(data[j] for j in batch))
            inputs = np.array(span, np.uint32)[batch], stack
            return list(map(outcomes_of, self.map(None, parts, inputs, (1, size))))

        order = np.argsort(np.concatenate(batches))
        return [join(parts, order) for parts in zip(*threaded_map(fit, batches), strict=True)]

    def _like_the_first(self, replicate: int, clusters: Clusters) -> Clusters:
        """The data, if they suit the compiled program. Other times are treated as traced ones."""
        first, now = _shapes(self.example), _shapes(clusters)
        if changed := [name for name in first | now if first.get(name) != now.get(name)]:
            name = next((name for name in changed if name.endswith((".y", ".x"))), changed[0])
            before, after = first.get(name, "absent"), now.get(name, "absent")
            raise StudyError(
                f"The generator changed shape on replicate {replicate}: {name.rpartition('.')[2]} "
                f"was {before} on replicate 0, and is {after}. For random sizes, draw arrays of "
                "the largest shape and pass mask= to Clusters.from_balanced."
            )
        same = clusters.timing == self.example.timing
        return clusters if same else replace(clusters, timing=Timing())

    def _compete(self, name: str, replicate: int, clusters: Clusters) -> Outcomes:
        """One fit on the host. An exception is a failure, but an unreadable result an error."""
        try:
            with seeded(self.task.seed, replicate, 1):
                key = functools.partial(key_of, self.task.seed_words, replicate)
                result = apply(self.task.estimators[name], clusters, key)
        except Exception as error:
            message = np.array([f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE]])
            status, none = np.array([Status.RAISED], np.int32), np.zeros((1, 0))
            return Outcomes(none, none, none, status, np.array([True]), message, {})
        fit = read_result(_with_target(name, result), np)
        outcomes = outcomes_of(jax.tree.map(lambda a: np.asarray(a)[None], fit))
        check_targets(name, outcomes, replicate, self._targets)
        return outcomes


def _shapes(clusters: Clusters) -> dict[str, tuple[int, ...]]:
    return {jax.tree_util.keystr(path): a.shape for path, a in jax.tree.leaves_with_path(clusters)}


def _with_target(name: str, result: object) -> object:
    if isinstance(result, Mapping):
        result = SimpleNamespace(**{str(key): value for key, value in result.items()})
    if hasattr(result, "target"):
        return result
    # A pair is as likely to be an estimate and its standard error as two estimates.
    values = np.asarray(None if isinstance(result, tuple) else result)
    if values.dtype.kind not in "fiu" or not values.size:
        raise StudyError(
            f"Estimator {name!r} returned {type(result).__name__}. Return an array of estimates, "
            'or a dict such as {"target": estimates, "se": standard_errors}.'
        )
    return SimpleNamespace(target=result)

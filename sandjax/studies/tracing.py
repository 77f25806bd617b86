"""What a study's generator and estimators compute, found by tracing them before every run."""

import pickle
import random
import types
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from ..runtime.compilation import has_users_code
from ..runtime.fingerprints import Fingerprint, fingerprint
from .description import reachable
from .errors import StudyError
from .task import Task, draw, record

Axes = list[tuple[str, int]]

_REMEDY = (
    "Draw from the key with jax.random, as in jax.random.t(key, 5, shape). Draw what is meant to "
    "be fixed once, outside the function."
)


class Part(NamedTuple):
    """A generator or an estimator, as it now computes. Its `arrays` are arguments of that."""

    program: Fingerprint
    arrays: list[jax.Array | np.ndarray]


def trace_task(task: Task, axes: Axes) -> dict[str, Part]:
    """Each part, under its name in messages. `axes` are those over which devices are spread."""
    key = jax.eval_shape(jax.random.key, 0)
    generator, clusters = _trace_part("the generator", draw, task.generate, key, axes)
    parts = {"the generator": generator}
    for name, estimator in task.estimators.items():
        label = f"estimator {name!r}"
        parts[label] = _trace_part(label, record, estimator, clusters, axes)[0]
    return parts


def _trace_part(
    label: str, run: Callable[..., object], part: object, given: object, axes: Axes
) -> tuple[Part, object]:
    """Trace `run(part, given)`. A user's code is traced twice, to see that it does not draw."""
    arrays, rest = eqx.partition(part, eqx.is_array)

    def once() -> tuple[ClosedJaxpr, object]:
        def function(arrays: object, given: object) -> object:
            return run(eqx.combine(arrays, rest), given)

        try:
            return jax.make_jaxpr(function, axis_env=axes, return_shape=True)(arrays, given)
        except jax.errors.JAXTypeError as error:
            error.add_note(f"In a study, {label} must be written in JAX. {_REMEDY}")
            raise

    if not has_users_code(part):
        closed, result = once()
        return Part(fingerprint(closed), jax.tree.leaves(arrays)), result
    nearby = list(reachable(part))
    before = _random_states(nearby)
    first, between = fingerprint(once()[0]), _random_states(nearby)
    closed, result = once()
    second = fingerprint(closed)
    # Another thread may draw during one trace, and seeding leaves the same state after each.
    drew = any(a != b != c for a, b, c in zip(before, between, _random_states(nearby), strict=True))
    if drew or first.digest != second.digest or (run is draw and _ignores_key(closed, nearby)):
        raise StudyError(
            f"While it is being traced, {label} draws from NumPy, SciPy or random, or otherwise "
            f"changes. That code runs once, so all replicates would share its numbers. {_REMEDY}"
        )
    return Part(second, jax.tree.leaves(arrays)), result


def _random_states(nearby: list[object]) -> list[bytes]:
    """NumPy's global state, and those within reach. Dask's threads draw from `random` too."""
    states: list[object] = [np.random.get_state(legacy=False)]
    for value in nearby:
        if isinstance(value, np.random.Generator):
            states.append(value.bit_generator.state)
        elif isinstance(value, np.random.RandomState):
            states.append(value.get_state(legacy=False))
        elif value is random or type(value) is random.Random:
            states.append(value.getstate())  # pyright: ignore[reportAttributeAccessIssue]
    return list(map(pickle.dumps, states))


def _ignores_key(closed: ClosedJaxpr, nearby: list[object]) -> bool:
    """Whether a generator speaks of random numbers, and yet never uses its key."""
    key = closed.jaxpr.invars[-1]
    names = (code.co_names for code in nearby if isinstance(code, types.CodeType))
    unused = not any(atom is key for equation in closed.jaxpr.eqns for atom in equation.invars)
    return unused and any({"random", "default_rng", "rvs"} & set(own) for own in names)

"""What a study's generator and estimators compute, found by tracing them before every run."""

import dis
import pickle
import random
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from ..runtime.compilation import has_users_code
from ..runtime.fingerprints import Fingerprint, fingerprint
from .description import reachable
from .errors import StudyError
from .host import OnHost
from .recording import record
from .task import Task, data_of

Axes = list[tuple[str, int]]

GENERATOR = "the generator"
_REMEDY = (
    "Draw from the key with jax.random, as in jax.random.t(key, 5, shape). Draw what is meant to "
    "be fixed once, outside the function. Or wrap it in sj.on_host, which runs it as it is."
)


class Part(NamedTuple):
    """A generator or an estimator, as it now computes. Its `arrays` are arguments of that.

    `result` is the structure of what it returns, which two parts that compute alike need not share.
    """

    program: Fingerprint
    arrays: list[jax.Array | np.ndarray]
    result: Any


def trace_generator(task: Task, axes: Axes) -> tuple[Part, object]:
    """The generator and the shapes of its data. `axes` are those over which devices are spread."""
    return _trace_part(GENERATOR, data_of, task.generate, jax.eval_shape(jax.random.key, 0), axes)


def trace_estimators(task: Task, clusters: object, axes: Axes) -> dict[str, Part]:
    """Those written in JAX, under their names in messages."""
    own = {f"estimator {n!r}": e for n, e in task.estimators.items() if not isinstance(e, OnHost)}
    return {label: _trace_part(label, record, e, clusters, axes)[0] for label, e in own.items()}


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
        return Part(
            fingerprint(closed), jax.tree.leaves(arrays), jax.tree.structure(result)
        ), result
    nearby = list(reachable(part))
    before = _random_states(nearby)
    first, between = fingerprint(once()[0]), _random_states(nearby)
    closed, result = once()
    second = fingerprint(closed)
    # Another thread may draw during one trace, and seeding leaves the same state after each.
    drew = any(a != b != c for a, b, c in zip(before, between, _random_states(nearby), strict=True))
    if drew or first.digest != second.digest or (run is data_of and _ignores_key(closed, nearby)):
        raise StudyError(
            f"While it is being traced, {label} draws from NumPy, SciPy or random, or otherwise "
            f"changes. That code runs once, so all replicates would share its numbers. {_REMEDY}"
        )
    return Part(second, jax.tree.leaves(arrays), jax.tree.structure(result)), result


def _random_states(nearby: list[object]) -> list[bytes]:
    """NumPy's global state, and those within reach."""
    states: list[object] = [np.random.get_state(legacy=False)]
    for value in nearby:
        if isinstance(value, np.random.Generator):
            states.append(value.bit_generator.state)
        elif isinstance(value, np.random.RandomState):
            states.append(value.get_state(legacy=False))
        elif (value is random and _names_random(nearby)) or type(value) is random.Random:
            states.append(value.getstate())  # pyright: ignore[reportAttributeAccessIssue]
    return list(map(pickle.dumps, states))


def _names_random(nearby: list[object]) -> bool:
    """Whether the code itself uses Python's `random`. Dask and type checkers draw from it too."""
    codes = (code for code in nearby if isinstance(code, types.CodeType))
    names = {s.argval for c in codes for s in dis.get_instructions(c) if s.opname == "LOAD_GLOBAL"}
    functions = (own for own in nearby if isinstance(own, types.FunctionType))
    return any(own.__globals__.get(name) is random for own in functions for name in names)


def _ignores_key(closed: ClosedJaxpr, nearby: list[object]) -> bool:
    """Whether a generator speaks of random numbers, and yet never uses its key."""
    key = closed.jaxpr.invars[-1]
    names = (code.co_names for code in nearby if isinstance(code, types.CodeType))
    unused = not any(atom is key for equation in closed.jaxpr.eqns for atom in equation.invars)
    return unused and any({"random", "default_rng", "rvs"} & set(own) for own in names)

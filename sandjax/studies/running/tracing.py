"""What a study's generator and estimators compute, found by tracing them before every run."""

import ast
import functools
import inspect
import pickle
import random
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from ...numerics.jaxprs import Fingerprint, fingerprint
from ..errors import StudyError
from .description import describe, is_library, is_ours, source_of

GENERATOR = "the generator"
_REMEDY = (
    "Draw from the key with jax.random, as in jax.random.t(key, 5, shape). Draw what is meant to "
    "be fixed once, outside the function. Or wrap it in sj.on_host, which runs it as it is."
)


class Part(NamedTuple):
    """A generator or an estimator, as `function(arrays, given)`.

    Parts with one `fingerprint` share a compiled program, though their `arrays` may differ, and
    the structure of their `result`. The trace is taken after every derivative, so the fingerprint
    covers any custom derivative rule that is used.
    """

    function: Callable[[list[Any], Any], PyTree]
    arrays: list[Any]
    fingerprint: Fingerprint
    result: PyTree


def trace(
    label: str, run: Callable[..., PyTree], part: object, given: PyTree, axes: Sequence[Any]
) -> Part:
    """Trace `run(part, given)`. A user's code is traced twice, to see that it does not draw."""
    dynamic, static = eqx.partition(part, eqx.is_array)
    arrays, structure = jax.tree.flatten(dynamic)

    def function(arrays: list[Any], given: PyTree) -> PyTree:
        return run(eqx.combine(structure.unflatten(arrays), static), given)

    def once() -> tuple[ClosedJaxpr, PyTree]:
        afresh = functools.partial(function)  # JAX would reuse its trace of one that it has seen
        try:
            return jax.make_jaxpr(afresh, axis_env=axes, return_shape=True)(arrays, given)
        except Exception as error:
            untraceable = isinstance(error, jax.errors.JAXTypeError)
            advice = f" In a study it must be written in JAX. {_REMEDY}" * untraceable
            error.add_note(f"This was raised by {label}.{advice}")
            raise

    describe(part, nearby := [])
    before = _random_states(nearby)
    closed, result = once()
    traced = Part(function, arrays, fingerprint(closed), result)
    if all(is_ours(own) for own in nearby if callable(own)):
        return traced
    between, again = _random_states(nearby), fingerprint(once()[0])
    # Another thread may draw during one trace, and seeding leaves the same state after each.
    drew = any(a != b != c for a, b, c in zip(before, between, _random_states(nearby), strict=True))
    keyless = label == GENERATOR and _ignores_key(closed)
    if drew or again.digest != traced.fingerprint.digest or (keyless and _mentions_random(nearby)):
        raise StudyError(
            f"While it is being traced, {label} draws from NumPy, SciPy or random, or otherwise "
            f"changes. That code runs once, so all replicates would share its numbers. {_REMEDY}"
        )
    if keyless:
        message = f"The generator never uses its key, so all replicates are the same. {_REMEDY}"
        warnings.warn(message, stacklevel=2)
    return traced


def _random_states(nearby: list[Any]) -> list[bytes]:
    """NumPy's global state, and those that the code names. Dask draws from Python's own."""
    numpy = [own for own in nearby if isinstance(own, np.random.Generator | np.random.RandomState)]
    python = [own.getstate() for own in nearby if own is random or type(own) is random.Random]
    return list(map(pickle.dumps, [np.random.get_state(legacy=False), *numpy, *python]))


def _ignores_key(closed: ClosedJaxpr) -> bool:
    key = closed.jaxpr.invars[-1]
    return not any(atom is key for equation in closed.jaxpr.eqns for atom in equation.invars)


def _mentions_random(nearby: list[Any]) -> bool:
    functions = (f for f in nearby if inspect.isfunction(f) and not is_library(f.__module__))
    sources = (ast.unparse(tree) for own in functions for tree in source_of(own))
    return any(re.search(r"\b(random|default_rng|rvs)\b", source) for source in sources)

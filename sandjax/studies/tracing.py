"""What a study's generator and estimators compute, found by tracing them before a run."""

import functools
import inspect
import pickle
import random
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from ..numerics.jaxprs import Code, fingerprint
from ..runtime.programs import by_structure, has_user_code
from .errors import StudyError

GENERATOR = "the generator"
_MOST_NAMED = 100
_REMEDY = (
    "Draw from the key with jax.random, as in jax.random.t(key, 5, shape). Draw what is meant to "
    "be fixed once, outside the function. Or wrap it in sj.on_host, which runs it as it is."
)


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

"""Build generators and estimators from a config's tables."""

import functools
import inspect
import operator
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import optax

from ... import estimation
from ...covariances import COVARIANCES, Product
from ...equations import Dropout, Instrumented, Nonlinear, Ordinal
from ...families import FAMILIES
from .. import designs
from ..errors import StudyError
from ..host import OnHost
from ..running.task import Fitter, Generator
from .reading import OPTIONS, SELECTOR_OPTIONS, Settings, located
from .references import bind, call, resolve

_GENERATORS = {
    "linear": designs.Linear,
    "binomial_exchangeable": designs.BinomialExchangeable,
    "binomial_arma": designs.BinomialARMA,
    "longitudinal": designs.Longitudinal,
    "divergent": designs.Divergent,
    "panel": designs.Panel,
    "stepped_wedge": designs.SteppedWedge,
}
_EQUATIONS = {own.__name__.lower(): own for own in (Nonlinear, Instrumented, Ordinal, Dropout)}
_OPTIMIZERS = {name: getattr(optax, name) for name in ("adam", "adamw", "lbfgs", "rmsprop", "sgd")}


def build_generator(name: str, arguments: Settings, root: Path) -> Generator:
    """A class is built from the arguments. A function receives them after the key."""
    found = resolve(name, _GENERATORS, "generator", root)
    if name in _GENERATORS:
        objects = {key: arguments[key] for key in arguments.keys() & {"covariance", "family"}}
        arguments = arguments | _build_options(objects, root)
    return call(found, [], arguments) if isinstance(found, type) else _given(found, arguments)


def _given(function: Any, arguments: Settings) -> Any:
    """A function of one argument, the others being these."""
    if isinstance(function, OnHost):
        return OnHost(_given(function.function, arguments))
    _, arguments = bind(function, ["first"], arguments)
    return functools.partial(function, **arguments) if arguments else function


def build_estimator(own: Settings, inherited: Settings, root: Path) -> Fitter:
    """An `Estimator`, a `Selector` among `candidates`, or whatever a `factory` returns."""
    options = {key: value for key, value in (inherited | own).items() if key in OPTIONS}
    if "factory" in own:
        _forbid(own, ["candidates", *SELECTOR_OPTIONS], "does not go with factory")
        return _from_factory(own, options, root)
    _forbid(own, ["arguments"], "needs a factory")
    if "candidates" in own:
        return _selector(own, options, root)
    _forbid(own, list(SELECTOR_OPTIONS), "needs candidates")
    return estimation.Estimator(**_build_options(options, root))


def _forbid(table: Settings, keys: list[str], reason: str) -> None:
    for key in filter(table.__contains__, keys):
        raise StudyError(f"{key} {reason}.")


def _from_factory(own: Settings, options: Settings, root: Path) -> Fitter:
    """The factory gets its own options, and those inherited ones that its signature names."""
    factory = resolve(own["factory"], {}, "factory", root)
    named = inspect.signature(
        factory.function if isinstance(factory, OnHost) else factory
    ).parameters
    wanted = {key: value for key, value in options.items() if key in named or key in own}
    arguments = _build_options(wanted, root) | own.get("arguments", {})
    return (
        _given(factory, arguments) if isinstance(factory, OnHost) else call(factory, [], arguments)
    )


def _selector(own: Settings, options: Settings, root: Path) -> Fitter:
    candidates = {}
    for name, table in own["candidates"].items():
        with located(f"candidate {name}"):
            candidates[name] = build_estimator(table, options, root)
    keywords = {key: own[key] for key in SELECTOR_OPTIONS if key in own}
    return estimation.Selector(candidates, **keywords)


def _build_options(options: Settings, root: Path) -> Settings:
    built = {}
    for key, value in options.items():
        with located(key):
            built[key] = _build_option(key, value, root)
    return built


def _build_option(key: str, value: Any, root: Path) -> Any:
    match key, value:
        case _, "none":
            return None
        case "family", _:
            return _build(value, FAMILIES | {"ordinal": Ordinal}, key, root)
        case "covariance", _:
            return _covariance(value, root)
        case "equation", _:
            return _equation(value, root)
        case "tuner", str():
            return resolve(value, {}, key, root)
        case "optimizer", _:
            return _build(value, _OPTIMIZERS, key, root)
        case "target", str():
            return resolve(value, {}, key, root)
        case "target", list():
            return np.array(value, float)
        case "target", int() | float():
            raise StudyError(f"Give one weight for each coefficient, such as [1, 0], not {value}.")
        case ("method" | "target", dict()):
            return _build(value, {}, key, root)
        case "method", str() if ":" in value:
            return _build(value, {}, key, root)
    return value


def _equation(value: Any, root: Path) -> Any:
    """Among the arguments, a `mean` names a function and an `inner` is a family or an equation."""
    if isinstance(value, dict):
        value = dict(value)
        for key in value.keys() & {"mean", "family", "inner"}:
            own = value[key]
            value[key] = resolve(own, {}, key, root) if key == "mean" else _equation(own, root)
    return _build(value, FAMILIES | _EQUATIONS, "equation", root)


def _covariance(value: Any, root: Path) -> Any:
    """A list is a sum. A table or a `correlation` among the arguments is a covariance too."""
    if isinstance(value, list) and value:
        return functools.reduce(operator.add, (_covariance(term, root) for term in value))
    if isinstance(value, dict) and "hold" in value:
        rest = {key: part for key, part in value.items() if key != "hold"}
        return _covariance(rest, root).hold(*_held(value["hold"]))
    if (
        isinstance(value, dict)
        and value.keys() == {"product"}
        and isinstance(value["product"], list)
    ):
        return Product(*(_covariance(factor, root) for factor in value["product"]))
    if isinstance(value, dict):
        inner = (key for key, part in value.items() if key == "correlation" or _is_named(part))
        value = value | {key: _covariance(value[key], root) for key in inner}
    return _build(value, COVARIANCES, "covariance", root)


def _held(names: Any) -> list[str]:
    if names is not True and not (isinstance(names, list) and names):
        raise StudyError(f"hold must be true or a list of parameters' names, not {names!r}.")
    return [] if names is True else names


def _is_named(value: Any) -> bool:
    return isinstance(value, dict) and "name" in value


def _build(value: Any, built_in: Mapping[str, Any], what: str, root: Path) -> Any:
    """From a name, or a table of a `name`, keyword arguments and positional `args`."""
    keywords = dict(value) if isinstance(value, dict) else {"name": value}
    name, args = keywords.pop("name", None), keywords.pop("args", [])
    if not isinstance(name, str) or not isinstance(args, list):
        raise StudyError(f'Give a name, or a table such as {{ name = "...", ... }}, not {value!r}.')
    found = resolve(name, built_in, what, root)
    is_maker = isinstance(found, type | functools.partial) or inspect.isfunction(found)
    return call(found, args, keywords) if is_maker or args or keywords else found

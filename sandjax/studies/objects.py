"""Finding what a config names, and building generators and estimators from its tables."""

import contextlib
import functools
import importlib
import inspect
import operator
import re
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import optax

from ..covariances import COVARIANCES, Covariance, Product
from ..equations import Dropout, Instrumented, Nonlinear, Ordinal
from ..estimators.estimator import Estimator
from ..estimators.selection import Selector
from ..families import FAMILIES
from . import designs
from .errors import StudyError, require_known
from .identity import short_hash
from .task import Fitter, Generator, OnHost
from .workers import FILE_PREFIX

Settings = dict[str, Any]

OPTIONS = tuple(inspect.signature(Estimator).parameters)
SELECTOR_OPTIONS = ("criterion", "post_selection")
_GENERATORS = {
    "linear": designs.Linear,
    "binomial_exchangeable": designs.BinomialExchangeable,
    "binomial_arma": designs.BinomialARMA,
    "longitudinal": designs.Longitudinal,
    "divergent": designs.Divergent,
    "panel": designs.Panel,
    "stepped_wedge": designs.SteppedWedge,
}
_EQUATIONS = {cls.__name__.lower(): cls for cls in (Nonlinear, Instrumented, Ordinal, Dropout)}
_OPTIMIZERS = {name: getattr(optax, name) for name in ("adam", "adamw", "lbfgs", "rmsprop", "sgd")}
Arguments = tuple[list[Any], dict[str, Any]]

_TAKES_LISTS = re.compile(r"\b(list|sequence|tuple)\b")


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Begin the message of a bad value with the place in the config that it came from."""
    try:
        yield
    except (ValueError, TypeError) as error:
        message = "\n".join([str(error), *getattr(error, "__notes__", ())])
        raise StudyError(f"{place}: {message}") from error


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


def build_estimator(table: Settings, inherited: Settings, root: Path) -> Fitter:
    """An `Estimator`, a `Selector` among `candidates`, or whatever a `factory` returns."""
    options = {key: value for key, value in (inherited | table).items() if key in OPTIONS}
    if "factory" in table:
        _forbid(table, ["candidates", *SELECTOR_OPTIONS], "does not go with factory")
        return _from_factory(table, options, root)
    _forbid(table, ["arguments"], "needs a factory")
    if "candidates" in table:
        return _selector(table, options, root)
    _forbid(table, list(SELECTOR_OPTIONS), "needs candidates")
    return Estimator(**_build_options(options, root))


def _forbid(table: Settings, keys: list[str], reason: str) -> None:
    for key in filter(table.__contains__, keys):
        raise StudyError(f"{key} {reason}.")


def _from_factory(table: Settings, options: Settings, root: Path) -> Fitter:
    """The factory gets its own options, and those inherited ones that its signature names."""
    factory = resolve(table["factory"], {}, "factory", root)
    named = inspect.signature(
        factory.function if isinstance(factory, OnHost) else factory
    ).parameters
    wanted = {key: value for key, value in options.items() if key in named or key in table}
    arguments = _build_options(wanted, root) | table.get("arguments", {})
    return (
        _given(factory, arguments) if isinstance(factory, OnHost) else call(factory, [], arguments)
    )


def _selector(spec: Settings, options: Settings, root: Path) -> Fitter:
    candidates = {}
    for name, table in spec["candidates"].items():
        with located(f"candidate {name}"):
            candidates[name] = build_estimator(table, options, root)
    keywords = {key: spec[key] for key in SELECTOR_OPTIONS if key in spec}
    return Selector(candidates, **keywords)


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
        case ("method" | "variance" | "target", dict()):
            return _build(value, {}, key, root)
        case (("method" | "variance"), str()) if ":" in value:
            return _build(value, {}, key, root)
    return value


def _equation(value: Any, root: Path) -> Any:
    """Among the arguments, a `mean` names a function and an `inner` is a family or an equation."""
    if isinstance(value, dict):
        value = dict(value)
        for key in value.keys() & {"mean", "family", "inner"}:
            argument = value[key]
            value[key] = (
                resolve(argument, {}, key, root) if key == "mean" else _equation(argument, root)
            )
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


def resolve(name: str, built_in: Mapping[str, Any], what: str, root: Path) -> Any:
    """One of `built_in`, or "file.py:name" with the file relative to `root`, or "module:name"."""
    where, colon, attribute = name.rpartition(":")
    if not colon:
        try:
            require_known([name], built_in, what)
        except StudyError as error:
            raise StudyError(f'{error} Name your own as "file.py:name".') from None
        return built_in[name]
    module = _load(root / where.replace("\\", "/")) if where.endswith(".py") else _import(where)
    if not hasattr(module, attribute):
        public = (known for known in vars(module) if not known.startswith("_"))
        require_known([attribute], public, f"name in {where}")
    return getattr(module, attribute)


def bind(function: Callable[..., Any], args: list[Any], keywords: Mapping[str, Any]) -> Arguments:
    """The arguments for a call, checked without making it. Lists become the arrays asked for."""
    signature = inspect.signature(function)
    parameters = signature.parameters
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters.values()):
        require_known(keywords, parameters, "argument")
    given = signature.bind(*args, **keywords).arguments
    # A covariance would not tune an array of whole numbers.
    tuned = isinstance(function, type) and issubclass(function, Covariance)
    arrays = {}
    for name, value in given.items():
        declared = str(parameters[name].annotation).lower()
        if isinstance(value, list) and "array" in declared and not _TAKES_LISTS.search(declared):
            whole = re.search(r"\b(u?int|bool)", declared)
            with located(name):
                arrays[id(value)] = np.array(value, float if tuned and not whole else None)
    args = [arrays.get(id(value), value) for value in args]
    return args, {name: arrays.get(id(value), value) for name, value in keywords.items()}


def call(function: Callable[..., Any], args: list[Any], keywords: Mapping[str, Any]) -> Any:
    """Call `function`, naming any keyword that it does not take."""
    args, keywords = bind(function, args, keywords)
    return function(*args, **keywords)


def _load(path: Path) -> Any:
    if not path.is_file():
        raise StudyError(f"There is no file {path}. Paths start from the config's directory.")
    return _run_file(path.resolve())


def _import(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        hint = f'For a file beside the config, write "{name}.py:name".'
        raise StudyError(f"Cannot import {name}: {error}. {hint}") from error


def _run_file(path: Path) -> types.ModuleType:
    """Run a Python file as a module, once for each content that it has had."""
    content = path.read_bytes()
    name = f"{FILE_PREFIX}{short_hash(bytes(path) + content)}"
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(content, path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]

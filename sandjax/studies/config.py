"""Reading a config: checking every key, building what it names, and a study for each cell."""

import contextlib
import dataclasses
import fnmatch
import functools
import importlib
import inspect
import itertools
import json
import operator
import re
import sys
import tomllib
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jax
import numpy as np
import optax

from ..covariances import COVARIANCES, Covariance, Product
from ..equations import Dropout, Instrumented, Nonlinear, Ordinal
from ..errors import StudyError, require_integer, require_known
from ..estimators.estimator import Estimator
from ..estimators.selection import Selector
from ..families import FAMILIES
from . import designs
from .hosted import program_for
from .identity import short_hash
from .program import Program
from .task import Fitter, Generator, OnHost, Task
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

# Each key, and the types that it may hold. `object` leaves the check to whatever receives it.
_SHARED = dict.fromkeys(OPTIONS, object) | dict.fromkeys(
    ("truth", "null"), int | float | list | str
)
_ESTIMATOR = _SHARED | {"factory": str, "arguments": dict, "candidates": dict}
_ESTIMATOR |= {"criterion": str, "post_selection": bool}
_DESIGN = _SHARED | {"generator": str, "arguments": dict, "grid": dict}
_DESIGN |= {"estimators": dict, "exclude": list, "baseline": str, "level": float, "dtype": str}
_DESIGN |= dict.fromkeys(("seed", "replicates", "chunk_size", "batch_size"), int)
_TOP = _DESIGN | {"designs": dict, "quick": dict, "figures": list}
_QUICK = {"replicates": int, "only": list}

_TYPE_NAMES = {
    dict: "a table",
    list: "a list",
    str: "a string",
    int: "an integer",
    float: "a number such as 0.95",
    bool: "true or false",
    int | float | list | str: "a number, a list of numbers, or the name of an argument",
}
_DEFAULTS = {"seed": 0, "replicates": 1000, "dtype": "float64", "level": 0.95}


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


def read_config(path: Path) -> Settings:
    """The file's contents, with every key known and of the right type."""
    try:
        config = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except UnicodeDecodeError as error:
        raise StudyError(f"This is not UTF-8 ({error}). Save the file as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise StudyError(f"This is not valid TOML: {error}") from error
    _check_keys(config, _TOP)
    _check_estimators(config, "estimators")
    with located("[quick]"):
        _check_keys(config.get("quick", {}), _QUICK)
    if not config.get("designs"):
        raise StudyError("There is no design. Add a table such as [designs.linear].")
    for name, design in config["designs"].items():
        with located(f"[designs.{name}]"):
            _check_keys(design, _DESIGN)
        _check_estimators(design, f"designs.{name}.estimators")
    return config


def _check_estimators(owner: Settings, path: str) -> None:
    for name, estimator in owner.get("estimators", {}).items():
        with located(f"[{path}.{name}]"):
            _check_keys(estimator, _ESTIMATOR)
        for label, candidate in estimator.get("candidates", {}).items():
            with located(f"[{path}.{name}.candidates.{label}]"):
                _check_keys(candidate, dict.fromkeys(OPTIONS, object))


def _check_keys(table: Any, types: dict[str, Any]) -> None:
    if not isinstance(table, dict):
        raise StudyError(f"This must be a table, not {table!r}.")
    require_known(table, types, "key")
    for key, value in table.items():
        if not isinstance(value, types[key]):
            raise StudyError(f"{key} must be {_TYPE_NAMES[types[key]]}, not {value!r}.")


@dataclasses.dataclass(frozen=True)
class Cell:
    """One design at one point of its grid. `settings` includes all that the design inherits."""

    design: str
    point: Settings
    settings: Settings
    task: Task

    @property
    def label(self) -> str:
        """The cell's name, which also selects it: "linear,n_clusters=20"."""
        return ",".join([self.design, *self._assignments()])

    @property
    def truth(self) -> dict[str, Any]:
        """The true value of each estimator's target."""
        return self._by_estimator("truth")

    @property
    def null(self) -> dict[str, Any] | None:
        """The hypothesis that each estimator tests, if the cell has one."""
        values = self._by_estimator("null")
        return None if all(value is None for value in values.values()) else values

    def _by_estimator(self, key: str) -> dict[str, Any]:
        """A setting for each estimator. Text stands for the generator's argument of that name."""
        tables, arguments = self.settings["estimators"].items(), self.settings["arguments"]
        given = {name: table.get(key, self.settings.get(key)) for name, table in tables}
        require_known(
            [v for v in given.values() if isinstance(v, str)], arguments, f"{key} argument"
        )
        return {name: arguments[v] if isinstance(v, str) else v for name, v in given.items()}

    def directory(self, out: Path) -> Path:
        """Where the cell's study is stored: under its label, with a hash if that is no name.

        Where names that differ only in case are one, the second cell is refused as another study.
        """
        name = quote(self.label, safe=",=").replace("..", ".%2E")
        hashed = (
            out / "cells" / f"{name.replace('.', '%2E')[:200]}~{short_hash(self.label.encode())}"
        )
        is_name = len(name.strip(".")) > 0 and len(name) < 256 and not hashed.exists()
        return hashed.with_name(name) if is_name else hashed

    def program(self) -> Program:
        """The cell's program, not yet compiled."""
        return program_for(self.task, self.settings.get("batch_size"))

    def matches(self, pattern: str) -> bool:
        """Whether every part of a pattern such as "linear*,n_clusters=20" is true of the cell."""
        parts = [self.design, *self._assignments()]
        terms = (term.strip() for term in pattern.split(","))
        return pattern == self.label or all(fnmatch.filter(parts, term) for term in terms)

    def _assignments(self) -> list[str]:
        return [f"{name}={spell(value)}" for name, value in self.point.items()]


def spell(value: Any) -> str:
    """A grid value, as it appears in a label."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def expand(config: Settings, root: Path) -> list[Cell]:
    """Every cell of a config, with its generator and estimators built. Files start at `root`."""
    cells = []
    for name, design in config["designs"].items():
        with located(f"[designs.{name}]"), jax.enable_x64(True):
            cells += _design_cells(name, _inherit(config, design), root)
    return cells


def select(cells: Sequence[Cell], patterns: Sequence[str]) -> list[Cell]:
    """The cells that match any pattern. A pattern that matches none is a mistake."""
    for pattern in patterns:
        if not any(cell.matches(str(pattern)) for cell in cells):
            require_known([pattern], (cell.label for cell in cells), "cell")
    return [cell for cell in cells if any(map(cell.matches, patterns))]


def _inherit(config: Settings, design: Settings) -> Settings:
    """Lay a design over the top level. It may fix what that varies, or vary what that fixes."""
    shared = {k: v for k, v in config.items() if k not in ("designs", "quick", "figures")}
    settings = _DEFAULTS | shared | design
    for key, rival in (("arguments", "grid"), ("grid", "arguments")):
        kept = {k: v for k, v in shared.get(key, {}).items() if k not in design.get(rival, {})}
        settings[key] = kept | design.get(key, {})
    common, particular = shared.get("estimators", {}), design.get("estimators", {})
    excluded = settings.pop("exclude", [])
    require_known(excluded, common | particular, "estimator to exclude")
    names = (name for name in common | particular if name not in excluded)
    settings["estimators"] = {
        name: common.get(name, {}) | particular.get(name, {}) for name in names
    }
    return settings


def _design_cells(name: str, settings: Settings, root: Path) -> Iterator[Cell]:
    _check(settings)
    estimators = {}
    for label, table in settings["estimators"].items():
        with located(f"estimator {label}"):
            estimators[label] = build_estimator(table, settings, root)
    grid = settings.pop("grid")
    for values in itertools.product(*grid.values()):
        point = dict(zip(grid, values, strict=True))
        arguments = settings["arguments"] | point
        generate = build_generator(settings["generator"], arguments, root)
        task = Task(generate, estimators, settings["seed"], settings["dtype"])
        cell = Cell(name, point, settings | {"arguments": arguments}, task)
        for label, estimator in estimators.items():
            with located(f"estimator {label}"):
                _check_value("truth", cell.truth[label], estimator)
                if cell.null is not None:
                    _check_value("null", cell.null[label], estimator)
        yield cell


def _check(settings: Settings) -> None:
    if "generator" not in settings:
        raise StudyError('Name a generator, such as generator = "linear".')
    if not settings["estimators"]:
        raise StudyError("There is no estimator. Add a table such as [estimators.sandwich].")
    if "baseline" in settings:
        require_known([settings["baseline"]], settings["estimators"], "baseline")
    if not 0 < settings["level"] < 1:
        raise StudyError(f"level must lie between 0 and 1, not {settings['level']}.")
    for key in ("replicates", "chunk_size", "batch_size"):
        require_integer(key, settings.get(key, 1))
    for axis, values in settings["grid"].items():
        if not isinstance(values, list) or not values or len(set(map(spell, values))) < len(values):
            raise StudyError(f"grid.{axis} must be a list of distinct values, not {values!r}.")
        if axis in settings["arguments"]:
            raise StudyError(f"{axis} is in both arguments and grid. Keep one.")


def _check_value(key: str, truth: Any, estimator: Fitter) -> None:
    if truth is None:
        what = "true value" if key == "truth" else "value under the hypothesis"
        raise StudyError(f"Give the target's {what}, such as {key} = 1.0.")
    values = np.asarray(truth, float)
    if values.ndim > 1 or not np.isfinite(values).all():
        raise StudyError(f"{key} must be a finite number or a list of them, not {truth}.")
    target = getattr(estimator, "target", None)
    if values.ndim and isinstance(target, np.ndarray | jax.Array):
        targets = len(np.atleast_2d(target))
        if len(values) != targets:
            raise StudyError(f"{key} has {len(values)} values, for {targets} target(s).")

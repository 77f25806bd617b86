"""Reading a config, checking every key, and expanding it into a study for each of its cells."""

import dataclasses
import fnmatch
import itertools
import json
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jax
import numpy as np

from .errors import StudyError, require_integer, require_known
from .hosted import program_for
from .identity import short_hash
from .objects import OPTIONS, Settings, build_estimator, build_generator, located
from .program import Program
from .task import Fitter, Task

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

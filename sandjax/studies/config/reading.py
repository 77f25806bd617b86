"""Read a config file, and check every key in it."""

import codecs
import contextlib
import inspect
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...estimation import Estimator
from ..errors import StudyError, require_known

Settings = dict[str, Any]

OPTIONS = tuple(inspect.signature(Estimator).parameters)
SELECTOR_OPTIONS = ("criterion", "post_selection")

# Each key, and the types that it may hold. `object` leaves the check to whatever receives it.
_SHARED = dict.fromkeys(OPTIONS, object) | dict.fromkeys(
    ("truth", "null"), int | float | list | str
)
_ESTIMATOR = _SHARED | {"factory": str, "arguments": dict, "candidates": dict}
_ESTIMATOR |= {"criterion": str, "post_selection": bool}
_DESIGN = _SHARED | {"generator": str, "arguments": dict, "grid": dict}
_DESIGN |= {"estimators": dict, "exclude": list, "baseline": str, "level": float, "dtype": str}
_DESIGN |= dict.fromkeys(("seed", "replicates", "chunk_size"), int) | {"batch_size": int | str}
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
    int | str: 'an integer or "trial"',
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_config(path: Path) -> Settings:
    """The file's contents, with every key known and of the right type."""
    try:
        config = tomllib.loads(_decode(path.read_bytes()))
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


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Begin the message of a bad value with the place in the config that it came from."""
    try:
        yield
    except (ValueError, TypeError) as error:
        message = "\n".join([str(error), *getattr(error, "__notes__", ())])
        raise StudyError(f"{place}: {message}") from error


def _decode(content: bytes) -> str:
    marked = (encoding for mark, encoding in _MARKS.items() if content.startswith(mark))
    try:
        text = content.decode(next(marked, "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise StudyError(f"Line {line} is not UTF-8. Save the file as UTF-8.") from error
    if "\0" in text:
        raise StudyError("This looks like UTF-16 with no byte-order mark. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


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

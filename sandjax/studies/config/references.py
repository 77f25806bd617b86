"""Find what a config names, and call it with the config's arguments."""

import importlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import StudyError, require_known
from ..sources import load_file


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


def call(function: Callable[..., Any], args: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
    """Call `function`, naming any keyword that it does not take."""
    check_arguments(function, args, keywords)
    return function(*args, **keywords)


def check_arguments(
    function: Callable[..., Any], args: Sequence[Any], keywords: Mapping[str, Any]
) -> None:
    """Reject a call that `function` would, without making it."""
    signature = inspect.signature(function)
    parameters = signature.parameters.values()
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters):
        require_known(keywords, signature.parameters, "argument")
    signature.bind(*args, **keywords)


def _load(path: Path) -> Any:
    if not path.is_file():
        raise StudyError(f"There is no file {path}. Paths start from the config's directory.")
    return load_file(path.resolve())


def _import(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        hint = f'For a file beside the config, write "{name}.py:name".'
        raise StudyError(f"Cannot import {name}: {error}. {hint}") from error

"""Find what a config names, and call it with the config's arguments."""

import importlib
import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...covariances import Covariance
from ..errors import StudyError, require_known
from ..remote.sources import load_file
from .reading import located

Arguments = tuple[list[Any], dict[str, Any]]

_TAKES_LISTS = re.compile(r"\b(list|sequence|tuple)\b")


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
    return load_file(path.resolve())


def _import(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        hint = f'For a file beside the config, write "{name}.py:name".'
        raise StudyError(f"Cannot import {name}: {error}. {hint}") from error

"""A box that lets a fit be pickled although it holds a lambda or a module."""

import importlib
import pickle
from collections.abc import Callable
from types import ModuleType
from typing import Any, Generic, TypeVar

from .errors import InputError

T = TypeVar("T")


class Portable(Generic[T]):
    """Holds a value that is left behind if it cannot be pickled, and says so when it is needed."""

    def __init__(self, name: str, *value: T) -> None:
        self._name = name
        self._value = value

    def get(self) -> T:
        """The value, unless pickling left it behind."""
        if not self._value:
            raise InputError(
                f"This needs {self._name}, which could not be pickled with the fit. Define its "
                "functions and classes at the top level of a module, or fit again."
            )
        return self._value[0]

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        if self._value and isinstance(self._value[0], ModuleType):
            return _import, (self._name, self._value[0].__name__)
        try:
            pickle.dumps(self._value)
        except (pickle.PicklingError, AttributeError, TypeError):
            return Portable, (self._name,)
        return Portable, (self._name, *self._value)


def _import(name: str, module: str) -> Portable[ModuleType]:
    return Portable(name, importlib.import_module(module))

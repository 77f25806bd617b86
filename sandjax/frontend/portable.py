"""A box that lets a fit be pickled although it holds a lambda or a module."""

from typing import Generic, TypeVar

from .errors import InputError

T = TypeVar("T")


class Portable(Generic[T]):
    """Holds a value that is left behind if it cannot be pickled, and says so when it is needed."""

    def __init__(self, name: str, *value: T) -> None:
        self.name, self.contents = name, value

    def get(self) -> T:
        """The value, unless pickling left it behind."""
        if not self.contents:
            raise InputError(
                f"This needs {self.name}, which could not be pickled with the fit. Define its "
                "functions and classes at the top level of a module, or fit again."
            )
        return self.contents[0]

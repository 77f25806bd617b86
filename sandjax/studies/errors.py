"""Errors that a user can put right, and the checks that raise them."""

import numbers
from collections.abc import Iterable
from typing import Any

from ..names import suggestion


class StudyError(ValueError):
    """A study cannot run or load as asked. The message says what to change."""


def require_integer(name: str, value: Any, least: int = 1, below: int = 2**31) -> int:
    """Return `value` as an int, if it is a whole number in [least, below)."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise StudyError(f"{name} must be an integer, not {value!r}.")
    if not least <= int(value) < below:
        raise StudyError(f"{name} must lie between {least} and {below - 1}, not {value}.")
    return int(value)


def require_known(names: Iterable[object], known: Iterable[str], what: str) -> None:
    """Reject the first of `names` that is not `known`, and suggest the nearest that is."""
    known = list(known)
    for name in names:
        if name not in known:
            hint = suggestion(name, known)
            choices = ", ".join(known) or "none"
            raise StudyError(f"Unknown {what} {name!r}.{hint} Choices: {choices}.")

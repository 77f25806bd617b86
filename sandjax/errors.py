"""Errors and warnings, the checks of names and numbers that raise them, and their phrases."""

import difflib
import inspect
import math
import numbers
import os
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeVar

_PACKAGE = f"{Path(__file__).parent}{os.sep}"

T = TypeVar("T")


class InputError(ValueError):
    """The data, formula or options cannot be used as they are. The message says what to change.

    >>> try:
    ...     sj.fit("Reaction ~ Days", sj.datasets.sleepstudy(), cluster="subject")
    ... except sj.InputError as error:
    ...     print("'Subject'" in str(error))
    True
    """


class FitError(RuntimeError):
    """The input is well formed, but no estimate could be found.

    >>> issubclass(sj.FitError, RuntimeError), issubclass(sj.FitError, sj.InputError)
    (True, False)
    """


class StudyError(ValueError):
    """A study cannot run or load as asked. The message says what to change."""


class SandjaxWarning(UserWarning):
    """The base of every warning from sandjax.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sj.SandjaxWarning)  # fits in this block raise it
    """


class DataWarning(SandjaxWarning):
    """The data were used as given, but look like a mistake.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sj.DataWarning)  # fits in this block raise it
    """


class ConvergenceWarning(SandjaxWarning):
    """The coefficients are valid, but tuning or the variance did not finish.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sj.ConvergenceWarning)  # fits in this block raise it
    """


class InferenceWarning(SandjaxWarning):
    """The clusters cannot support some of the standard errors.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sj.InferenceWarning)  # fits in this block raise it
    """


def warn(message: str, category: type[SandjaxWarning]) -> None:
    """Warn, from the first line on the stack that is the user's."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def quote(value: object) -> str:
    """A name or label as the user would type it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(quote, value))})"
    return repr(str(value)) if isinstance(value, str) else str(value)


def listing(values: Iterable[object], most: int = 5) -> str:
    """The first few values, and how many more there are."""
    values = list(values)
    shown = ", ".join(map(quote, values[:most]))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class LeftBehind:
    """In a pickled fit, what stands for a lambda or a local class. Any use of it says so."""

    def __init__(self, what: str) -> None:
        self.what = what

    def __call__(self, *_: object, **__: object) -> NoReturn:
        raise InputError(
            f"This needs {self.what}, which could not be pickled with the fit. Define its "
            "functions and classes at the top level of a module, or fit again."
        )

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise self()


def available(value: T) -> T:
    """The value, unless pickling left it behind."""
    return value() if isinstance(value, LeftBehind) else value


@contextmanager
def as_input_error() -> Iterator[None]:
    """Turn the core's objections to its arguments into those of `sj.fit`."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from None


def number(value: float, digits: int = 4) -> str:
    """A number to some significant digits, or a dash where there is none."""
    if math.isnan(value):
        return "-"
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}"


def unknown(kind: str, name: object, choices: Iterable[object], hint: str = "") -> InputError:
    """The error for a name that is not among the choices, which suggests the nearest."""
    choices = list(choices)
    folded = {str(choice).casefold(): choice for choice in choices}
    wanted = str(name).casefold()
    near = [key for key in folded if key == wanted or key.startswith(f"{wanted}[")]
    near = near or difflib.get_close_matches(wanted, folded, n=1, cutoff=0.5)
    suggestion = f" Did you mean {listing(folded[key] for key in near)}?" if near else ""
    known = f"The choices are {listing(choices, 24)}." if choices else "There are none."
    return InputError(f"Unknown {kind} {quote(name)}.{suggestion} {known}{hint}")


def choose(name: object, known: Collection[str], what: str) -> str:
    """`name`, if it is known."""
    if isinstance(name, str) and name in known:
        return name
    raise unknown(what, name, known)


def require_known(names: Iterable[object], known: Iterable[str], what: str) -> None:
    """Refuse a study for the first of `names` that is not `known`."""
    known = list(known)
    for name in (name for name in names if name not in known):
        raise StudyError(*unknown(what, name, known).args)


def instance(given: object, base: type[T], known: Mapping[str, type[T]], what: str) -> T:
    """`given` if it is a `base`, and otherwise the default of the class that it names."""
    if isinstance(given, base):
        return given
    if isinstance(given, type):
        raise TypeError(f"Pass the {what} itself, not its class: {given.__name__}().")
    joined = {name.replace("_", ""): name for name in known}
    return known[choose(joined.get(str(given), given), known, what)]()


def snake_case(cls: type) -> str:
    """The lower-case name of a class."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", cls.__name__).lower()


def require_integer(name: str, value: Any, least: int = 1, below: int = 2**31) -> int:
    """Return `value` as an int, if it is a whole number in [least, below)."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise StudyError(f"{name} must be an integer, not {value!r}.")
    if not least <= int(value) < below:
        raise StudyError(f"{name} must lie between {least} and {below - 1}, not {value}.")
    return int(value)

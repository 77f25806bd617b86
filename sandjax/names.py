"""Looking up the built-in things that strings can name."""

import difflib
import re
from collections.abc import Collection, Mapping
from typing import TypeVar

T = TypeVar("T")


def suggestion(name: object, known: Collection[str]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    lower = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), lower, n=1)
    return f" Did you mean {lower[nearest[0]]!r}?" if nearest else ""


def choose(name: object, known: Collection[str], what: str) -> str:
    """Return `name` if it is known, and otherwise raise an error that suggests the nearest."""
    if isinstance(name, str) and name in known:
        return name
    hint = suggestion(name, known)
    raise ValueError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(known)}.")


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

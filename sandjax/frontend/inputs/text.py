"""Text that is probably a mistake: numbers that were not parsed, and labels typed two ways."""

import re
from collections.abc import Sequence

import pandas as pd

from ..errors import DataWarning, InputError, listing, quote, warn

_NUMBER = re.compile(r"[<>≤≥]?\s*[-+−(]?\s*[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£)]?")
_MISSING = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "missing"}
_FEW_LEVELS = 10


def check_factor(factor: pd.Series) -> None:
    """Refuse numbers read as text, and warn of the doubtful cases."""
    levels = [str(level) for level in factor.cat.categories]
    numeric = sum(map(_is_number, levels))
    blanks = [level for level in levels if level.strip().casefold() in _MISSING]
    deliberate = f"If it is a factor, write C({_as_code(factor.name)}) in the formula."
    if len(levels) > _FEW_LEVELS and is_numeric(factor):
        raise InputError(f"{refuse_text(factor)} {deliberate}")
    if numeric and numeric + len(blanks) == len(levels):
        warn(f"{refuse_text(factor)} It was used as a factor. {deliberate}", DataWarning)
    elif blanks:
        warn(
            f"{quote(factor.name)} has the level {listing(blanks)}, which was not treated as "
            f"missing. Replace it by None if it is. {deliberate}",
            DataWarning,
        )
    warn_of_lookalikes(levels, f"The levels of {quote(factor.name)}")


def is_numeric(factor: pd.Series) -> bool:
    """Whether most of a factor's levels are numbers written as text."""
    levels = factor.cat.categories
    return sum(isinstance(level, str) and _is_number(level) for level in levels) > len(levels) / 2


def refuse_text(factor: pd.Series) -> InputError:
    """The error for text where numbers are needed, which shows the values that do not parse."""
    levels = pd.Series(factor.cat.categories.astype(str))
    unparsed = levels[pd.isna(pd.to_numeric(levels, errors="coerce"))]
    return InputError(
        f"{quote(factor.name)} holds text, not numbers, such as "
        f"{listing(unparsed if len(unparsed) else levels, 3)}. Convert it with pd.to_numeric, or "
        "read the file with decimal=, thousands= or na_values=."
    )


def warn_of_lookalikes(labels: Sequence[str], subject: str) -> None:
    """Warn if two distinct labels differ only in case or spaces."""
    seen: dict[str, str] = {}
    for label in labels:
        twin = seen.setdefault("".join(label.split()).casefold(), label)
        if twin != label:
            warn(
                f"{subject} include {twin!r} and {label!r}, which differ only in case or spaces "
                "and were kept apart. If they are the same, clean the column with "
                ".str.strip().str.lower().",
                DataWarning,
            )
            return


def _is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


def _as_code(name: object) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"

"""Text that is probably a mistake: numbers that were not parsed, and labels that mislead."""

import re
import string
import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..errors import DataWarning, InputError, listing, quote, warn

_NUMBER = re.compile(r"[<>≤≥]?\s*[-+−(]?\s*[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£)]?")
_MISSING = {"", "-", "--", ".", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "missing"}
_MISSING |= {"<na>", "nat", "._", *(f".{letter}" for letter in string.ascii_lowercase)}
_NEGATIVE = re.compile(r"0|0\.0|-1|n|f|false|neg|negative|absent|none|never|control|no[nt]?\b.*")
_POSITIVE = re.compile(r"y|yes|true|pos|positive|present|case|event|success")
_FEW_LEVELS = 10


def check_factor(factor: pd.Series) -> None:
    """Refuse numbers read as text, and warn of the doubtful cases."""
    levels = [str(decoded(level)) for level in factor.cat.categories]
    numeric = sum(map(_is_number, levels))
    blanks = [level for level in levels if level.strip().casefold() in _MISSING]
    deliberate = f"If it is a factor, write C({_as_code(factor.name)}) in the formula."
    if len(levels) > _FEW_LEVELS and is_numeric_text(factor):
        raise InputError(f"{refuse_text(factor)} {deliberate}")
    # Among numbers, a lone letter is how pyreadstat gives a missing code of Stata or SAS.
    letters = sum(len(level) == 1 and level.isalpha() for level in levels)
    if numeric > letters and numeric + letters + len(blanks) == len(levels):
        warn(f"{refuse_text(factor)} It was used as a factor. {deliberate}", DataWarning)
    elif blanks:
        warn(
            f"{quote(factor.name)} has the level {listing(blanks)}, which was not treated as "
            f"missing. Replace it by None if it is. {deliberate}",
            DataWarning,
        )
    _warn_of_lookalikes(levels, f"The levels of {quote(factor.name)}")


def is_numeric_text(column: pd.Series) -> bool:
    """Whether most of a column's distinct values are numbers written as text."""
    if column.dtype.kind != "O":
        return False
    levels = [decoded(level) for level in pd.Series(column).dropna().unique()]
    text = any(isinstance(level, str) for level in levels)
    return text and sum(_is_number(str(level)) for level in levels) > len(levels) / 2


def refuse_text(factor: pd.Series) -> InputError:
    """The error for text where numbers are needed, which shows the values that do not parse."""
    levels = pd.Series(sorted(str(decoded(level)) for level in factor.dropna().unique()))
    unparsed = levels[pd.isna(pd.to_numeric(levels, errors="coerce"))]
    return InputError(
        f"{quote(factor.name)} holds text, not numbers, such as "
        f"{listing(unparsed if len(unparsed) else levels, 3)}. Convert it with pd.to_numeric, or "
        "read the file with decimal=, thousands= or na_values=."
    )


def check_ids(labels: Sequence[str], subject: str) -> None:
    """Warn of ids that stand for a missing one, or that look alike."""
    if marks := [label for label in labels if label.strip().casefold() in _MISSING | {"none"}]:
        warn(
            f"{subject} include {listing(marks)}, which was not treated as missing: its rows were "
            "taken to belong together. Fill in those ids or drop the rows; if it is a real id, "
            "rename it.",
            DataWarning,
        )
    _warn_of_lookalikes(labels, subject)


def check_event(name: str, other: object, event: object) -> None:
    """Warn if the level that counts as 1 reads as the absence of the event."""
    first, second = (str(level).strip().casefold().replace("_", " ") for level in (other, event))
    numbers = pd.Series(pd.to_numeric([first, second], errors="coerce"))
    negative = _NEGATIVE.fullmatch(second) and not _NEGATIVE.fullmatch(first)
    positive = _POSITIVE.fullmatch(first) and not _POSITIVE.fullmatch(second)
    if numbers.iloc[0] > numbers.iloc[1] if numbers.notna().all() else negative or positive:
        warn(
            f"The response {name!r} has the levels {listing([other, event])} in that order, so "
            f"{quote(event)} counts as 1 and {quote(other)} as 0. To choose the event, write "
            f"I({_as_code(name)} == {quote(other)}) or I({_as_code(name)} == {quote(event)}).",
            DataWarning,
        )


def check_spacing(name: str, levels: Sequence[object]) -> None:
    """Warn if ordered levels, which count as equal steps, are mostly numbers that do not."""
    found = [re.findall(r"(?<!\w)-\d+(?:\.\d+)?|\d+(?:\.\d+)?", str(level)) for level in levels]
    steps = [step for step, numbers in enumerate(found) if len(numbers) == 1]
    rates = np.diff([float(found[step][0]) for step in steps]) / np.diff(steps)
    if len(steps) > max(len(levels) / 2, 2) and not np.allclose(rates, rates[0]):
        warn(
            f"The time {name!r} is an ordered categorical, so its levels {listing(levels, 8)} "
            "count as equal steps, though their numbers are unevenly spaced. Convert it to "
            "numbers, as pd.read_stata(convert_categoricals=False) keeps them; for equal steps "
            "pass its .cat.codes.",
            DataWarning,
        )


def _warn_of_lookalikes(labels: Sequence[str], subject: str) -> None:
    """Warn if two distinct labels differ only in case, in spaces, or in what cannot be seen."""
    seen: dict[str, str] = {}
    for label in labels:
        shown = label if label.isascii() else unicodedata.normalize("NFKC", label)
        shown = shown if shown.isprintable() else "".join(filter(str.isprintable, shown))
        if (twin := seen.setdefault(shown.replace(" ", "").casefold(), label)) != label:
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


def decoded(label: Hashable) -> Hashable:
    """Bytes as text, and text with its accents composed. Anything else passes through."""
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label

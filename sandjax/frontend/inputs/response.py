"""The response as numbers that the family supports."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...families import Binomial, Family
from ..errors import InputError, listing, quote
from ..formulas.design import Draft
from ..formulas.syntax import as_code
from ..frames.dtypes import plain
from ..frames.table import numbers, refuse_rows
from ..frames.text import check_event, check_factor

_MOST_CATEGORIES = 30


def read_response(
    draft: Draft, labels: pd.Index, family: Family
) -> tuple[Float[np.ndarray, " rows"], str | None]:
    """The response, and the level that counts as 1 if it is Boolean or two-level text."""
    parsed = draft.design.parsed
    data = draft.values[0].data if parsed.terms == ((0,),) else None
    if isinstance(data, pd.Series) and (parsed.factors[0].is_column or data.dtype.kind == "O"):
        y, event = _coded(plain(data.rename(parsed.text)), labels, family)
    else:
        y, event = _computed(draft), None
    _check(y, parsed.text, labels, family)
    return y, event


def read_categories(draft: Draft) -> tuple[Float[np.ndarray, " rows"], pd.Index]:
    """An ordinal response as 0, 1, 2, …, and the categories that those stand for."""
    name, column = draft.design.parsed.text, draft.values[0].data
    if draft.design.parsed.terms != ((0,),) or not isinstance(column, pd.Series):
        raise InputError(f"The ordinal response {name!r} must be one column.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if empty := [level for level in levels if not (column == level).any()]:
            raise InputError(
                f"The category {listing(empty)} of {name!r} is empty in the rows used, so it has "
                "no cut. Merge it with a neighbour, or call .cat.remove_unused_categories()."
            )
        ordered = column.cat.ordered or levels.dtype.kind in "biuf"
        column = column if column.cat.ordered or not ordered else column.astype(levels.dtype)
    else:
        ordered = column.dtype.kind in "biuf"
    if not ordered:
        raise InputError(
            f"The order of the categories of {name!r} is not known. Give it, from the lowest, with "
            "pd.Categorical(values, categories=[...], ordered=True)."
        )
    codes, levels = pd.factorize(column, sort=True)
    if not 2 <= len(levels) <= _MOST_CATEGORIES:
        raise InputError(
            f"An ordinal response has 2 to {_MOST_CATEGORIES} categories, and {name!r} has "
            f"{len(levels):,}. Merge some, or choose another family."
        )
    return codes * 1.0, pd.Index([*levels])


def _computed(draft: Draft) -> Float[np.ndarray, " rows"]:
    draft.measure()
    design, matrix = draft.finish()
    if matrix.shape[1] != 1:
        raise InputError(
            f"The response {design.parsed.text!r} gives the columns {listing(design.names)}, and "
            'one is needed. For a binary response write a comparison, such as I(y == "yes").'
        )
    return matrix[:, 0]


def _coded(
    column: pd.Series, labels: pd.Index, family: Family
) -> tuple[Float[np.ndarray, " rows"], str | None]:
    if column.dtype.kind == "b":
        return column.to_numpy(dtype=np.float64), "True"
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        numeric = pd.Series(pd.to_numeric(levels.astype(str), errors="coerce")).notna()
        if len(levels) == 2 and (isinstance(family, Binomial) or not numeric.any()):
            if not numeric.all():
                check_factor(column)
            check_event(str(column.name), *levels)
            return column.cat.codes.to_numpy(dtype=np.float64), quote(levels[1])
        if len(levels) <= 10 and not numeric.any():
            raise InputError(
                f"The response {quote(column.name)} has the levels {listing(levels)}, and text "
                "must have exactly two. Recode it, or write a comparison such as "
                f"I({column.name} == {quote(levels[-1])})."
            )
    return numbers(column, labels), None


def _check(y: Float[np.ndarray, " rows"], name: str, labels: pd.Index, family: Family) -> None:
    outside = ~np.asarray(family.supports(y))
    remedy = "Correct these values or choose another family."
    if isinstance(family, Binomial):
        remedy = "For counts, use the proportion as the response and the trials as weights=."
        if outside.any() and len(values := np.unique(y)) == 2:
            codes = f"It has only the values {values[0]:g} and {values[1]:g}"
            remedy = f"{codes}: name the event, as in I({as_code(name)} == {values[1]:g})."
    fault = (
        f"The {family.name} family needs {family.support}, but the response {name!r} has "
        f"values such as {y[outside.argmax()]:g}"
    )
    refuse_rows(outside, labels, fault, remedy)
    if y.min() == y.max():
        raise InputError(
            f"The response {name!r} is {y[0]:g} in every row, so nothing can be fitted."
        )

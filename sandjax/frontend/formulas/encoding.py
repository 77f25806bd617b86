"""From factors' values to the columns of a design, and how many those will be."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor, Term
from jaxtyping import Float

from .. import limits
from ..errors import InputError, listing
from .evaluation import Values
from .expansion import spell
from .syntax import Parsed


class Matrix(NamedTuple):
    """A design, the names of its columns, and the columns that belong to each term."""

    values: Float[np.ndarray, "rows k"]
    names: list[str]
    members: dict[str, list[int]]


def count_columns(
    parsed: Parsed, widths: Mapping[int, int], levels: Mapping[int, int], rows: int
) -> int:
    """The design's width, given numeric factors' columns and the others' levels.

    A term spans each subset of its categorical factors, with one level fewer of each.
    """
    labels, spanned, total = [factor.label for factor in parsed.factors], set(), 0
    for term in parsed.terms:
        numeric = frozenset(j for j in term if j in widths)
        coded = sorted(int(j) for j in term if j in levels)
        limits.check_levels(spell(term, labels), math.prod(levels[j] for j in coded), rows)
        coded = [j for j in coded if levels[j] > 1]
        for size in range(len(coded) + 1):
            for subset in itertools.combinations(coded, size):
                if (key := numeric.union(subset)) not in spanned:
                    spanned.add(key)
                    own = math.prod(widths[int(j)] for j in numeric)
                    total += own * math.prod(levels[j] - 1 for j in subset)
        limits.check_design(rows, total)
    return total


def encode(parsed: Parsed, values: Mapping[int, Values], rows: int) -> Matrix:
    """The design for values without a missing one, whose categories are the levels."""
    terms = [Term(map(_placeholder, term)) for term in parsed.terms]
    spec = ModelSpec(SimpleFormula(terms), output="numpy", na_action="ignore")  # pyright: ignore[reportArgumentType]
    context = {f"\0{j}\0": _coded(own) for j, own in values.items()}
    try:
        with np.errstate(all="ignore"):
            empty = pd.DataFrame(index=pd.RangeIndex(rows))
            result: Any = PandasMaterializer(empty, context).get_model_matrix(spec)
    except (FormulaicError, TypeError, ValueError) as error:
        raise InputError(f"Cannot evaluate {parsed.text!r}: {error}") from None
    names, labels = _names(parsed, result.model_spec.column_names)
    places = result.model_spec.term_indices.values()
    members = {spell(term, labels): list(at) for term, at in zip(parsed.terms, places, strict=True)}
    return Matrix(np.asarray(result, dtype=np.float64), names, members)


def _placeholder(part: int | str) -> Factor:
    if isinstance(part, str):
        return Factor(part, eval_method="literal")
    return Factor(f"\0{part}\0", eval_method="lookup")


def _coded(values: Values) -> object:
    data = values.data
    columns = data if data.ndim == 1 else {name: np.asarray(data[name]) for name in data}
    return columns if values.coding is None else FactorValues(columns, values.coding)


def _names(parsed: Parsed, placeheld: list[str]) -> tuple[list[str], list[str]]:
    """The columns' names and the factors' labels. A column such as `a:b` is quoted if need be."""
    labels = [factor.label for factor in parsed.factors]
    quoted = [
        f"`{label}`"
        if f.is_column and (label == "Intercept" or not label.isidentifier())
        else label
        for f, label in zip(parsed.factors, labels, strict=True)
    ]
    for own in (labels, quoted):
        names = [re.sub("\0(\\d+)\0", lambda m, own=own: own[int(m[1])], n) for n in placeheld]
        if len(set(names)) == len(names):
            return names, own
    twice = listing(name for name in dict.fromkeys(names) if names.count(name) > 1)
    raise InputError(f"Two terms of {parsed.text!r} would both be named {twice}. Rename a column.")

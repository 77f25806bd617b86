"""The parts of a model beside its terms: the response, weights, offsets and features."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from .. import limits
from ..clusters.view import MOST_VISITS
from ..errors import InputError, listing, quote
from ..families import Binomial, Family
from .design import ClusterCodes, Design, Draft
from .evaluation import rows_of
from .grouping import Codes, positions
from .scope import Scope
from .syntax import as_code, parse_column, parse_expression, parse_terms
from .table import Column, Mask, Table, absent, numbers, plain, refuse_rows
from .text import check_event, check_factor, check_ids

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


class Argument:
    """One value for each row: a column, an expression such as "log(exposure)", or an array.

    Attributes:
        source: the column's name or the expression, for new data; None for an array.
    """

    def __init__(self, value: Column, role: str, table: Table, scope: Scope | None) -> None:
        """Without a scope, text can only name a column."""
        self._draft: Draft | None = None
        self._index, self.source = table.index, None
        text = value if isinstance(value, str) and table.find(value) is None else ""
        if scope is not None and re.search(r"[-+*/(`<>=%.\[]", text):
            self._draft = Draft(parse_expression(text), table, scope)
            self.column = one_column(self._draft.values[0].data, text)
            self.source = self._draft.design
        else:
            self.column = table.argument(value, role)
            self.source = self.column.name if isinstance(value, str | int) else None

    def missing(self) -> dict[Hashable, Mask]:
        """The rows without a value, by their cause."""
        return self._draft.missing() if self._draft else {self.column.name: absent(self.column)}

    def undefined(self) -> dict[str, Mask]:
        """The rows in which the expression's arithmetic has no answer."""
        return self._draft.undefined() if self._draft else {}

    def rows(self, keep: Mask) -> pd.Series:
        """The values in the rows that are used."""
        if self._draft is not None:
            self._draft.select(keep)
        return pd.Series(rows_of(self.column, keep))

    def numbers(self, keep: Mask) -> Float[np.ndarray, " rows"]:
        """The same, as finite floats."""
        column, labels = self.rows(keep), self._index[keep]
        if self._draft is not None and column.dtype.kind == "f":
            fault, remedy = f"{quote(column.name)} is not finite", "Drop or correct those rows."
            refuse_rows(np.isinf(column.to_numpy()), labels, fault, remedy)
        return numbers(column, labels)


def source_name(source: Design | Hashable | None) -> str | None:
    """An argument's column or expression as it was typed, or None for an array."""
    if isinstance(source, Design):
        return source.parsed.text
    return None if source is None else str(source)


def read_again(source: Design | Hashable, table: Table) -> pd.Series:
    """An argument's column or expression, on new data."""
    if isinstance(source, Design):
        return one_column(source.read(table)[0].data, source.parsed.text)
    return table.column(source)


def one_column(data: pd.Series | pd.DataFrame, text: str) -> pd.Series:
    """An expression's values, under its text."""
    if isinstance(data, pd.DataFrame) and data.shape[1] != 1:
        raise InputError(f"{text!r} must give one number for each row.")
    return (data.iloc[:, 0] if isinstance(data, pd.DataFrame) else data).rename(text)


class Feature(Draft):
    """An array that a covariance asks for by name.

    Its kind is "design" for a formula, "columns" for a formula without the implicit intercept,
    "coordinates" for columns that must be numbers, or "groups" for the integer codes of a column.
    """

    def __init__(
        self,
        name: str,
        kind: str,
        table: Table,
        scope: Scope,
        codes: ClusterCodes,
        functions: Scope | None = None,
    ) -> None:
        self.name, self.kind = name, kind
        if kind == "groups":
            parsed = parse_column(name)
        else:
            parsed = parse_terms(f"`{name}`" if name in table.names else name)
        super().__init__(parsed, table, scope, codes, functions)

    def check_size(self, clusters: int) -> None:
        """Refuse a feature that is too wide, before it is formed."""
        for j, factor in self.design.parsed.used.items() if self.kind == "coordinates" else ():
            if factor.is_column:
                values = self.values[j]
                self.values[j] = values._replace(data=pd.Series(numbers(values.data, self._index)))  # pyright: ignore[reportArgumentType]
        width = 1 if self.kind == "groups" else self.measure()
        if self.kind == "design":
            what, remedy = f"The covariance of {self.name!r}", "Use fewer columns, or Nested."
            limits.check_memory(5 * clusters * width**2, what, remedy)

    def array(self) -> tuple[np.ndarray, list[str]]:
        """The values in the rows used, and the names of their columns, or of a few groups."""
        if self.kind == "groups":
            codes, groups = pd.factorize(plain(pd.Series(self.values[0].data)), sort=True)
            text = [group for group in groups if isinstance(group, str)]
            check_ids(text, f"The groups in {quote(self.name)}")
            return codes, list(map(str, groups)) if len(groups) <= MOST_VISITS else [self.name]
        design, matrix = self.finish()
        written = re.search(r"(^|\+)\s*1\s*($|\+)", self.name)
        first = int(self.kind != "design" and not written and "1" in design.members)
        return matrix[:, first:], design.names[first:]


class Pairs:
    """The frame for one feature, and each row's place in it.

    Labels are matched as text, since a file's header is read as text and its index as numbers.
    """

    def __init__(self, name: str, frames: Mapping[str, pd.DataFrame] | None, table: Table) -> None:
        frame = frames.get(name) if isinstance(frames, Mapping) else None
        if not isinstance(frame, pd.DataFrame):
            raise InputError(
                f"The feature {name!r} is of pairs of rows. Give pairs={{{name!r}: frame}}, with a "
                "square pandas frame whose index and columns are ids."
            )
        column = name if frame.index.name is None else frame.index.name
        if table.find(column) is None:
            raise InputError(
                f"The index of pairs[{name!r}] must be named after the data's column of ids, as "
                f'by frame.rename_axis("id"). The data have no column {quote(column)}.'
            )
        self.name, self.ids, self.labels = name, table.column(column), _as_text(frame.index)
        across = _as_text(frame.columns)
        if odd := {*self.labels.symmetric_difference(across), *across[across.duplicated()]}.union(
            self.labels[self.labels.duplicated()]
        ):
            raise InputError(
                f"pairs[{name!r}] must have each id once in its index and once in its columns, "
                f"which is not so for {listing(sorted(odd))}."
            )
        try:
            self.matrix = frame.to_numpy(np.float64)[:, across.get_indexer(self.labels)]
        except (TypeError, ValueError) as error:
            raise InputError(f"pairs[{name!r}] must hold numbers: {error}.") from None

    def missing(self) -> dict[Hashable, Mask]:
        """The rows without an id."""
        return {self.ids.name: absent(self.ids)}

    def undefined(self) -> dict[str, Mask]:
        return {}

    def array(self, keep: Mask, codes: Codes) -> Float[np.ndarray, "rows largest"]:
        """Each row's entries for the rows of its cluster, in the order in which those come."""
        numbers, distinct = pd.factorize(self.ids[keep])
        found = self.labels.get_indexer(texts := _as_text(distinct))
        if (found < 0).any():
            raise InputError(
                f"pairs[{self.name!r}] has no row for {listing(texts[found < 0])} of "
                f"{quote(self.ids.name)}. Add them to it, or drop those rows."
            )
        places, within = found[numbers], positions(codes).astype(int)
        what, remedy = f"The feature {self.name!r}", "Use smaller clusters."
        limits.check_memory(5 * len(codes) * (int(within.max()) + 1), what, remedy)
        # A cluster's spare columns repeat one of its rows.
        members = np.zeros((codes.max() + 1, within.max() + 1), int)
        members[codes[within == 0]] = places[within == 0, None]
        members[codes, within] = places
        values = self.matrix[places[:, None], members[codes]]
        for row, column in np.argwhere(~np.isfinite(values))[:1]:
            pair = listing(self.labels[[places[row], members[codes[row], column]]])
            raise InputError(f"pairs[{self.name!r}] has no finite value for {pair}. Give it one.")
        return values


def _as_text(labels: pd.Index | np.ndarray) -> pd.Index:
    whole = (int(a) if isinstance(a, float) and a.is_integer() else a for a in labels)
    return pd.Index([str(label).strip() for label in whole], dtype=object)

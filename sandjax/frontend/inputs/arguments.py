"""The parts of a model beside its formula that read columns: weights, offsets and features."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...clusters.timing import MOST_VISITS
from .. import limits
from ..errors import InputError, quote
from ..formulas.design import Codes, Design, Draft, rows_of
from ..formulas.missing import Mask, absent
from ..formulas.scope import Scope
from ..formulas.syntax import parse_column, parse_expression, parse_terms
from ..frames.dtypes import plain
from ..frames.table import Table, numbers, refuse_rows
from ..frames.text import check_ids
from ..types import Column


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
        codes: Codes,
        own: Scope | None = None,
    ) -> None:
        self.name, self.kind = name, kind
        if kind == "groups":
            parsed = parse_column(name)
        else:
            parsed = parse_terms(f"`{name}`" if name in table.names else name)
        super().__init__(parsed, table, scope, codes, own)

    def check_size(self, clusters: int) -> None:
        """Refuse a feature that is too wide, before it is formed."""
        for j, factor in self.design.parsed.used.items() if self.kind == "coordinates" else ():
            if factor.is_column:
                own = self.values[j]
                self.values[j] = own._replace(data=pd.Series(numbers(own.data, self._index)))  # pyright: ignore[reportArgumentType]
        width = 1 if self.kind == "groups" else self.measure()
        if self.kind == "design":
            limits.check_effects(self.name, width, clusters)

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

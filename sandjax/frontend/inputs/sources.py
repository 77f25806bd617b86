"""The parts of a model beside its formula that read columns: weights, offsets and features."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..errors import InputError, quote
from .scope import Scope
from .syntax import parse_terms
from .table import Table, numbers, plain
from .terms import Columns, Terms
from .text import warn_of_lookalikes


class Numeric:
    """One number for each row: a column, an expression such as "log(exposure)", or an array."""

    def __init__(self, value: Any, role: str, table: Table, scope: Scope) -> None:
        named = isinstance(value, (str, int))
        self.name = str(value) if named else role
        self.terms: Terms | None = None
        self.array: pd.Series | None = None
        if isinstance(value, str) and table.find(value) is None and re.search(r"[(*/+]", value):
            self.terms = Terms(parse_terms(f"0 + I({value})"), table, scope)
            self.keys: list[Hashable] = self.terms.keys
        else:
            column = table.argument(value, role)
            self.keys = [column.name if named else ("argument", role)]
            self.array = None if named else column

    @classmethod
    def of(cls, value: Any, role: str, table: Table, scope: Scope) -> "Numeric | None":
        """The source for an argument, or None if it was not given."""
        return None if value is None else cls(value, role, table, scope)

    def learn(self, columns: Columns, labels: pd.Index) -> Float[np.ndarray, " rows"]:
        """The values for the rows of a fit."""
        if self.terms is None:
            return numbers(columns[self.keys[0]], labels)
        matrix = self.terms.learn(columns, labels)
        if matrix.shape[1] != 1:
            raise InputError(f"{self.name!r} must give one number for each row.")
        return matrix[:, 0]

    def apply(self, columns: Columns, labels: pd.Index) -> Float[np.ndarray, " rows"]:
        """The values for rows of new data."""
        if self.terms is None:
            return self.learn(columns, labels)
        return self.terms.apply(columns, labels)[:, 0]


class Feature:
    """An array that a covariance asks for by name.

    Its kind is "design" for a formula, "columns" for a formula without the implicit intercept,
    or "groups" for the integer codes of a column.
    """

    def __init__(self, name: str, kind: str, table: Table, scope: Scope) -> None:
        self.name = name
        self.labels = [name]
        self._drops_intercept = kind == "columns" and not re.search(r"(^|\+)\s*1\s*($|\+)", name)
        if kind == "groups":
            self._terms, self.keys = None, [table.column(name).name]
        else:
            text = f"`{name}`" if name in table.names else name
            self._terms = Terms(parse_terms(text), table, scope)
            self.keys = self._terms.keys

    def learn(self, columns: Columns, labels: pd.Index) -> np.ndarray:
        """The values for the rows of a fit. Afterwards `labels` names their columns."""
        if self._terms is None:
            codes, groups = pd.factorize(plain(columns[self.keys[0]]), sort=True)
            text = [group for group in groups if isinstance(group, str)]
            warn_of_lookalikes(text, f"The groups in {quote(self.name)}")
            return codes
        matrix, self.labels = self._terms.learn(columns, labels), self._terms.names
        if self._drops_intercept and self.labels[:1] == ["Intercept"]:
            matrix, self.labels = matrix[:, 1:], self.labels[1:]
        return matrix


def read_columns(
    table: Table, sources: Iterable[Terms | Numeric | Feature | None]
) -> dict[Hashable, pd.Series]:
    """Every column that the sources read, once."""
    columns: dict[Hashable, pd.Series] = {}
    for source in filter(None, sources):
        if isinstance(source, Numeric) and source.array is not None:
            columns[source.keys[0]] = source.array
        else:
            columns |= {key: table.column(key) for key in source.keys if key not in columns}
    return columns


def complete_rows(
    columns: Columns, rows: int
) -> tuple[Bool[np.ndarray, " rows"], dict[Hashable, int]]:
    """Which rows have every value, and how many values each incomplete column lacks."""
    complete, missing = np.ones(rows, dtype=bool), {}
    for column in columns.values():
        absent = np.asarray(pd.isna(column.array))
        if absent.any():
            complete &= ~absent
            missing[column.name] = int(absent.sum())
    return complete, missing


def select(
    columns: Columns, keep: Bool[np.ndarray, " rows"], index: pd.Index
) -> tuple[Columns, pd.Index]:
    """The kept rows of the columns, and their labels in the user's index."""
    if keep.all():
        return columns, index
    return {key: c.loc[keep].reset_index(drop=True) for key, c in columns.items()}, index[keep]

"""Evaluating one side of a formula, on the data of a fit and later on new data."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from jaxtyping import Float

from .. import limits
from ..errors import InputError, listing, quote
from .scope import Scope, resolve
from .syntax import Parsed
from .table import FINITE_REMEDY, Table, numbers, plain, refuse_dates, refuse_rows
from .text import check_factor, is_numeric, refuse_text

Columns = Mapping[Hashable, pd.Series]


class Terms:
    """A formula bound to its columns. `learn` fixes its levels and knots; `apply` reuses them."""

    def __init__(self, parsed: Parsed, table: Table, scope: Scope) -> None:
        self.text = parsed.text
        self.columns, self._borrowed = resolve(parsed, table, scope)
        self._bare = {name for name, role in parsed.uses if role == "term"}
        self._coded = {name for name, role in parsed.uses if role == "factor"}
        self._levels: dict[str, pd.Index] = {}
        self._spec = ModelSpec(formula=parsed.formula, output="numpy", na_action="ignore")  # pyright: ignore[reportArgumentType]

    @property
    def keys(self) -> list[Hashable]:
        """The columns of the data that the formula reads."""
        return list(self.columns.values())

    @property
    def names(self) -> list[str]:
        """The names of the columns of the matrix."""
        return list(self._spec.column_names)

    @property
    def members(self) -> dict[str, list[int]]:
        """The columns of the matrix that belong to each term."""
        return {str(term): list(where) for term, where in self._spec.term_indices.items()}

    def learn(self, columns: Columns, labels: pd.Index) -> Float[np.ndarray, "rows k"]:
        """The matrix for the complete rows of a fit, whose index is `labels`."""
        frame = {
            name: self._learn(name, columns[key], labels) for name, key in self.columns.items()
        }
        self._check_width(frame, len(labels))
        matrix, self._spec = self._evaluate(frame, labels)
        for term, where in self.members.items():
            if not where:
                raise InputError(
                    f"The term {term!r} has a factor with one level in the rows used. Remove it."
                )
        return matrix

    def apply(self, columns: Columns, labels: pd.Index) -> Float[np.ndarray, "rows k"]:
        """The matrix for complete rows of new data."""
        frame = {
            name: self._match(name, columns[key], labels) for name, key in self.columns.items()
        }
        return self._evaluate(frame, labels)[0]

    def _learn(self, name: str, raw: pd.Series, labels: pd.Index) -> pd.Series:
        column = plain(raw)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return self._numeric(name, column, labels)
        self._levels[name] = column.cat.categories
        if name in self._bare and not isinstance(raw.dtype, pd.CategoricalDtype):
            check_factor(column)
        return column

    def _match(self, name: str, raw: pd.Series, labels: pd.Index) -> pd.Series:
        column = plain(raw)
        if name not in self._levels:
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = pd.Series(numbers(column, labels), name=column.name)
            return self._numeric(name, column, labels)
        levels = self._levels[name]
        codes = levels.get_indexer(pd.Index(np.asarray(column)))
        if (codes < 0).any():
            raise InputError(
                f"{quote(raw.name)} has levels that the fit did not see: "
                f"{listing(column.loc[codes < 0].unique())}. Its levels are {listing(levels, 12)}."
            )
        return pd.Series(pd.Categorical.from_codes(codes, levels))

    def _numeric(self, name: str, column: pd.Series, labels: pd.Index) -> pd.Series:
        """Floats, whose powers cannot overflow, unless the values name levels or are Boolean."""
        if column.dtype.kind in "mM" and name not in self._bare:
            return column
        if column.dtype.kind not in "bfiu":
            raise refuse_dates(column)
        values = numbers(column, labels)
        keep = name in self._coded or column.dtype.kind == "b"
        return column if keep else pd.Series(values, copy=False)

    def _check_width(self, frame: dict[str, pd.Series], rows: int) -> None:
        """Refuse huge factors, and products of factors, before their dummies are formed."""
        counts = {name: len(levels) for name, levels in self._levels.items() if name in self._bare}
        for factor in (factor for term in self._spec.formula for factor in term.factors):
            for name in self._coded & frame.keys():
                if factor.expr.replace("`", "").startswith((f"C({name})", f"C({name},")):
                    counts[factor.expr] = frame[name].nunique()
        for term in self._spec.formula:
            levels = np.prod([counts.get(factor.expr, 1) for factor in term.factors], dtype=float)
            limits.check_levels(str(term), int(levels), rows)

    def _evaluate(self, frame: dict[str, pd.Series], labels: pd.Index) -> tuple[np.ndarray, Any]:
        data = pd.DataFrame(frame, index=pd.RangeIndex(len(labels)), copy=False)
        context = {name: value.get() for name, value in self._borrowed.items()}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                result: Any = PandasMaterializer(data, context).get_model_matrix(self._spec)
            matrix = np.asarray(result, dtype=np.float64)
        except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
            raise self._explain(error, frame) from None
        if not np.isfinite(matrix.sum()):
            for name, values in zip(result.model_spec.column_names, matrix.T, strict=True):
                refuse_rows(~np.isfinite(values), labels, f"{name!r} is not finite", FINITE_REMEDY)
        return matrix, result.model_spec

    def _explain(self, error: Exception, frame: dict[str, pd.Series]) -> InputError:
        reason = str(error).split(" They are being")[0]
        computed = [name for name in self._levels if name not in self._bare | self._coded]
        text = [str(refuse_text(frame[name])) for name in computed if is_numeric(frame[name])]
        return InputError(" ".join([f"Cannot evaluate {self.text!r}: {reason}", *text]))

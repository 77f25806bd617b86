"""The design as it would be if some variables had other values."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..data.data import Data
from ..data.evaluation import Values, rows_of
from ..data.scope import Inputs, inputs_of
from ..data.syntax import spell
from ..data.table import conform, plain, wide
from ..errors import InputError, unknown

Matrix = Float[np.ndarray, "rows p"]

_STEP = 1e-5
_REFINEMENTS = 6
_MOST_GROUPS = 50


class Scenarios:
    """A fit's rows with variables changed. The means of `between` stay as they were observed."""

    def __init__(self, data: Data) -> None:
        design = data.design
        self._data, self._columns = data, dict(data.inputs or {})
        for name in design.sources.keys() - self._columns.keys():
            if name not in design.names:
                raise InputError(f"This fit was stored without the column {name!r}. Fit it again.")
            full = np.full(len(data.keep), np.nan)
            full[data.keep] = data.x[:, design.names.index(name)]
            self._columns[name] = conform(pd.Series(full, name=name), design.templates.get(name))
        if not np.allclose(self._design({}), data.x, 1e-9, 0):
            raise InputError(
                f"{data.formula!r} no longer gives the fit's design: something that it reads has "
                "changed since. Fit it again."
            )

    def observed(self, name: str) -> pd.Series:
        """A variable in the rows that were used."""
        if name not in list(sources := self._data.design.sources):
            raise unknown("variable", name, sources, " Name a column of the formula.")
        return wide(self._columns[name].loc[self._data.keep])

    def readers(self, name: str) -> list[int]:
        """The formula's factors that read a variable."""
        factors = self._data.design.parsed.used.items()
        return [j for j, factor in factors if name in inputs_of(factor, self._columns)]

    def levels(self, name: str) -> list[Hashable] | None:
        """The values of a factor or of a number that has just two, in order; otherwise None."""
        column, design = plain(self.observed(name)), self._data.design
        if isinstance(column.dtype, pd.CategoricalDtype):
            return list(column.cat.categories)
        distinct = np.unique(column)
        coded = any(len(design.levels.get(j, ())) == len(distinct) for j in self.readers(name))
        return distinct.tolist() if coded or len(distinct) <= 2 else None

    def derived_factors(self) -> dict[int, Values]:
        """The terms such as C(visit // 2) and I(age > 60), in the rows that were used."""
        design, keep, found = self._data.design, self._data.keep, {}
        for j, factor in design.evaluate(self._columns, len(keep), ()).items():
            computed = not design.parsed.factors[j].is_column and j not in design.clusterwise
            column = rows_of(factor.data, keep)
            single = computed and isinstance(column, pd.Series)
            if single and (j in design.levels or len(column.drop_duplicates()) == 2):
                found[j] = factor._replace(data=column)
        return found

    def groups(self, name: str) -> list[Hashable]:
        """The same for a variable to split by, which may also be a number with a few values."""
        if (levels := self.levels(name)) is None:
            levels = np.unique(plain(self.observed(name))).tolist()
            if len(levels) > _MOST_GROUPS:
                raise InputError(
                    f"{name!r} is a number with {len(levels):,} values. Choose some, as in "
                    f"at={{{name!r}: [{levels[0]:g}, {levels[-1]:g}]}}."
                )
        return levels

    def at(self, values: Mapping[str, Hashable]) -> Matrix:
        """With each variable at one value in every row."""
        return self._design(self._constant(values))

    def derivative(self, name: str, held: Mapping[str, Hashable]) -> Matrix:
        """The design's derivative in a variable, by differences inside its observed range."""
        column, design, changed = self._columns[name], self._data.design, self.readers(name)
        if column.dtype.kind not in "biuf":
            raise self._no_slope(name, "it is not a number")
        values = design.evaluate(self._columns, len(column), ())
        for j in changed:
            factor, data = design.parsed.factors[j], values[j].data
            is_step = isinstance(data, pd.Series) and data.dtype.kind == "b"
            if j in design.levels or (is_step and not factor.is_column):
                raise self._no_slope(name, f"{factor.label!r} is a factor or a step")
        x, used = column.astype(np.float64), self.observed(name).astype(np.float64)
        step = _STEP * x.abs().clip(1e-3 * used.std(), used.std())
        others = self._constant(held)
        slope, error = self._differences(name, x, step, others)
        # A smaller step is taken only where it helps, as it does for log(x) near zero.
        for _ in range(_REFINEMENTS):
            if not (rough := error > 1e-4 * np.abs(slope)).any():
                break
            finer, its_error = self._differences(name, x, step := step / 100, others)
            better = rough & (its_error * np.abs(slope) < 0.5 * error * np.abs(finer))
            slope, error = np.where(better, finer, slope), np.where(better, its_error, error)
        if (error.sum(0) > 0.01 * np.abs(slope).sum(0)).any():
            raise self._no_slope(name, "the formula jumps at some of its values")
        labels = [factor.label for factor in design.parsed.factors]
        for term in design.parsed.terms:
            moves = set(term) & set(changed) - set(design.clusterwise)
            where = design.members.get(label := spell(term, labels))
            if moves and where and not held and not slope[:, where].any():
                raise self._no_slope(name, f"{label!r} changes only in steps")
        return slope

    def _differences(
        self, name: str, x: pd.Series, step: pd.Series, others: Inputs
    ) -> tuple[Matrix, Matrix]:
        """The slope from secants of two widths, and how far apart those are."""
        used = self.observed(name)
        down, up = x - 2 * step >= used.min(), x + 2 * step <= used.max()

        def secant(step: pd.Series) -> Matrix:
            low, high = x - step * down, x + step * up
            width = (high - low).to_numpy()[self._data.keep, None]
            rise = self._design({**others, name: high}) - self._design({**others, name: low})
            return rise / np.where(width > 0, width, np.inf)

        fine, coarse = secant(step), secant(2 * step)
        # Extrapolation removes the leading error, which is of first order at the range's ends.
        central = (down & up).to_numpy()[self._data.keep, None]
        return fine + (fine - coarse) / np.where(central, 3, 1), np.abs(fine - coarse)

    def _no_slope(self, name: str, reason: str) -> InputError:
        return InputError(
            f"{name!r} has no slope, since {reason}. Compare two of its values, with values=."
        )

    def _constant(self, values: Mapping[str, Hashable]) -> Inputs:
        templates, rows = self._data.design.templates, len(self._data.keep)
        ones = (conform(wide(pd.Series([v], name=n)), templates.get(n)) for n, v in values.items())
        return {
            n: one.repeat(rows).reset_index(drop=True) for n, one in zip(values, ones, strict=True)
        }

    def _design(self, columns: Inputs) -> Matrix:
        design, keep = self._data.design, self._data.keep
        changed = [j for name in columns for j in self.readers(name)]
        values = design.evaluate({**self._columns, **columns}, len(keep), changed)
        return design.matrix(values, keep, self._data.index)


def read_values(values: Any, role: str) -> list[Hashable]:
    """One value of a variable or several, as a list."""
    values = list(values) if np.ndim(values) == 1 else [values]
    if pd.isna(values).any() or len(set(values)) < max(len(values), 1):
        raise InputError(f"{role} takes distinct values of the variable, not {values!r}.")
    return values


def read_conditions(scenarios: Scenarios, by: Any, at: Any) -> tuple[list[str], dict[str, list]]:
    """The variables of `by`, and the values of each variable of `at`."""
    if not isinstance(at, Mapping | None):
        raise InputError(f'at= takes values by variable, such as {{"visit": 8}}, not {at!r}.')
    by = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    for name in (*by, *(at or {})):
        scenarios.observed(name)
    return list(dict.fromkeys(by)), {n: read_values(v, "at=") for n, v in (at or {}).items()}

"""The design as it would be if one variable had other values."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..errors import InputError, unknown
from ..formulas.expansion import spell
from ..formulas.scope import inputs_of
from ..frames.dtypes import conform, plain, wide
from ..inputs.sample import Sample

Matrix = Float[np.ndarray, "rows p"]

_STEP = 1e-5
_REFINEMENTS = 6


class Scenarios:
    """A fit's rows with a variable changed. The means of `between` stay as they were observed."""

    def __init__(self, sample: Sample, variable: str) -> None:
        design = sample.design
        if variable not in design.sources:
            raise unknown("variable", variable, design.sources, " Name a column of the formula.")
        self._sample, self._name, self._columns = sample, variable, dict(sample.inputs or {})
        for name in design.sources.keys() - self._columns.keys():
            if name not in design.names:
                raise InputError(f"This fit was stored without the column {name!r}. Fit it again.")
            full = np.full(len(sample.keep), np.nan)
            full[sample.keep] = sample.x[:, design.names.index(name)]
            self._columns[name] = conform(pd.Series(full, name=name), design.templates.get(name))
        factors = design.parsed.used.items()
        self._changed = [j for j, f in factors if variable in inputs_of(f, self._columns)]
        self.observed = wide(self._columns[variable].loc[sample.keep])
        if not np.allclose(self._design(self._columns[variable]), sample.x, 1e-9, 0):
            raise InputError(
                f"{sample.formula!r} no longer gives the fit's design: something that it reads has "
                "changed since. Fit it again."
            )

    def levels(self) -> list[Hashable] | None:
        """The values of a factor or of a number that has just two, in order; otherwise None."""
        column, design = plain(self.observed), self._sample.design
        if isinstance(column.dtype, pd.CategoricalDtype):
            return list(column.cat.categories)
        distinct = np.unique(column)
        coded = all(len(design.levels.get(j, ())) == len(distinct) for j in self._changed)
        return distinct.tolist() if coded or len(distinct) <= 2 else None

    def at(self, value: Hashable) -> Matrix:
        """With the variable at one value in every row."""
        one = wide(pd.Series([value], name=self._name))
        one = conform(one, self._sample.design.templates.get(self._name))
        return self._design(one.repeat(len(self._sample.keep)).reset_index(drop=True))

    def derivative(self) -> Matrix:
        """The design's derivative in the variable, by differences inside its observed range."""
        column, design = self._columns[self._name], self._sample.design
        if column.dtype.kind not in "biuf":
            raise self._no_slope("it is not a number")
        values = design.evaluate(self._columns, len(column), ())
        for j in self._changed:
            factor, data = design.parsed.factors[j], values[j].data
            is_step = isinstance(data, pd.Series) and data.dtype.kind == "b"
            if j in design.levels or (is_step and not factor.is_column):
                raise self._no_slope(f"{factor.label!r} is a factor or a step")
        x, used = column.astype(np.float64), self.observed.astype(np.float64)
        step = _STEP * x.abs().clip(1e-3 * used.std(), used.std())
        slope, error = self._differences(x, step)
        # A smaller step is taken only where it helps, as it does for log(x) near zero.
        for _ in range(_REFINEMENTS):
            if not (rough := error > 1e-4 * np.abs(slope)).any():
                break
            finer, its_error = self._differences(x, step := step / 100)
            better = rough & (its_error * np.abs(slope) < 0.5 * error * np.abs(finer))
            slope, error = np.where(better, finer, slope), np.where(better, its_error, error)
        if (error.sum(0) > 0.01 * np.abs(slope).sum(0)).any():
            raise self._no_slope("the formula jumps at some of its values")
        labels = [factor.label for factor in design.parsed.factors]
        for term in design.parsed.terms:
            changed = set(term) & set(self._changed) - set(design.clusterwise)
            where = design.members.get(name := spell(term, labels))
            if changed and where and not slope[:, where].any():
                raise self._no_slope(f"{name!r} changes only in steps")
        return slope

    def _differences(self, x: pd.Series, step: pd.Series) -> tuple[Matrix, Matrix]:
        """The slope from secants of two widths, and how far apart those are."""
        down, up = x - 2 * step >= self.observed.min(), x + 2 * step <= self.observed.max()

        def secant(step: pd.Series) -> Matrix:
            low, high = x - step * down, x + step * up
            width = (high - low).to_numpy()[self._sample.keep, None]
            return (self._design(high) - self._design(low)) / np.where(width > 0, width, np.inf)

        fine, coarse = secant(step), secant(2 * step)
        # Extrapolation removes the leading error, which is of first order at the range's ends.
        central = (down & up).to_numpy()[self._sample.keep, None]
        return fine + (fine - coarse) / np.where(central, 3, 1), np.abs(fine - coarse)

    def _no_slope(self, reason: str) -> InputError:
        return InputError(
            f"{self._name!r} has no slope, since {reason}. Compare two of its values, with values=."
        )

    def _design(self, column: pd.Series) -> Matrix:
        design, keep = self._sample.design, self._sample.keep
        values = design.evaluate(self._columns | {self._name: column}, len(keep), self._changed)
        return design.matrix(values, keep, self._sample.index)

"""Score tests of the mean model: whether other columns are correlated with its residuals."""

from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import sparse

from ...equations.absorbed import ABSORBED
from ...families import Family
from ..inputs.sample import Sample
from ..results.inference import two_sided
from ..results.rowwise import moments

Columns = Float[np.ndarray, "rows _"]


class Residuals:
    """The Pearson residuals of the unweighted fit, to first order from any estimate θ."""

    def __init__(self, sample: Sample, family: Family, theta: Float[np.ndarray, " p"]) -> None:
        self.sample, count = sample, len(sample.y)
        mean, slope, variance = moments(family, sample.predictor(theta))
        precision = np.sqrt((1 if sample.weights is None else sample.weights) / variance)
        self.slope = (slope * precision)[:, None]
        self._design = self.slope * sample.z
        self._members = sparse.csc_array((np.ones(count), sample.codes, np.arange(count + 1)))
        self.values = self.unexplained(((sample.y - mean) * precision)[:, None])

    @cached_property
    def sizes(self) -> Float[np.ndarray, " clusters"]:
        """The rows of each cluster."""
        return np.bincount(self.sample.codes).astype(np.float64)

    def totals(self, columns: Columns) -> Float[np.ndarray, "clusters _"]:
        """Sums within the clusters."""
        return self._members @ columns

    def unexplained(self, columns: Columns) -> Columns:
        """What is left of some columns, on the residuals' scale, beside the model's own."""
        for own in self.sample.features.get(ABSORBED, columns[:, :0]).T:
            basis = self.slope * own[:, None]
            columns = columns - basis * self.totals(basis * columns)[self.sample.codes]
        gram = self._design.T @ self._design
        return columns - self._design @ np.linalg.solve(gram, self._design.T @ columns)

    def admit(self, column: Float[np.ndarray, " rows"]) -> None:
        """Take a further column into the model."""
        added = self.unexplained(self.slope * column[:, None])
        self._design = np.column_stack([self._design, added / added.std()])
        self.values = self.unexplained(self.values)

    def p_values(self, columns: Columns) -> Float[np.ndarray, " k"]:
        """For adding each column to the model, with a cluster-robust variance; NaN if it is in."""
        added = self.unexplained(scaled := self.slope * columns)
        scores = self.totals(added * self.values)
        new = (added**2).sum(0) > 1e-12 * (scaled**2).sum(0)
        spread = np.where(new, scores.std(0, ddof=1) * np.sqrt(len(scores)), np.nan)
        return two_sided(scores.sum(0) / np.where(spread > 0, spread, np.nan), len(scores) - 1)

"""The numbers that a fit holds, under the user's names."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...covariances import Covariance
from ...numerics.trees import replace
from ...estimation import Estimate
from ...estimation.tuning.crossfit import CrossFitted
from ...families import Family
from ...status import Status
from ..errors import InputError
from ..inputs.quantities import Linear, coefficients
from ..specification import Model
from ..portable import Portable
from ..handover import Problem
from .inference import Inference


class Record:
    """The attributes of a `Fit`."""

    def __init__(
        self,
        problem: Problem,
        model: Model,
        target: Linear,
        estimate: Estimate,
        inference: Inference,
        notes: list[str],
    ) -> None:
        sample = problem.sample
        self._problem, self._sample, self._model = problem, sample, model
        self._target, self._inference, self._notes = target, inference, notes
        self._covariance = Portable("the working covariance", estimate.covariance)
        self._estimate = replace(estimate, covariance=None)
        self._coefficients = coefficients(sample.names)
        self._names = pd.Index(sample.names, name="term")

        self.formula: str = sample.formula
        self.method: str = model.method
        self.variance: str | None = estimate.variance
        self.status: Status = Status(int(estimate.status))
        self.converged: bool = self.status.ok
        self.n_rows: int = len(sample.y)
        self.n_clusters: int = len(sample.labels)
        self.n_dropped: int = len(sample.keep) - len(sample.y)
        self.scale: float = float(estimate.scale)
        self.dispersion: dict[str, Any] = estimate.covariance.dispersion(sample.feature_labels)
        self.history: np.ndarray | None = _optional(estimate.history)
        lost = sample.identification.lost(target.in_basis(sample.transform)).any()
        self.loss: float = np.nan if lost else float(estimate.loss)
        self.loglik: float | None = None if estimate.loglik is None else float(estimate.loglik)
        if self.loglik is not None and model.method == "reml":
            # The restricted likelihood holds log det XᵀWX, which the core saw in another basis.
            self.loglik += float(np.linalg.slogdet(sample.transform).logabsdet)

    @property
    def family(self) -> Family:
        """The family, with its link."""
        return self._model.family.get()

    @property
    def covariance(self) -> Covariance:
        """The working covariance at the chosen γ."""
        return self._covariance.get()

    @cached_property
    def coef(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(self._inference.beta, self._names, name="estimate")

    @cached_property
    def se(self) -> pd.Series:
        """Their standard errors; NaN for those that one cluster alone identifies."""
        return pd.Series(self._inference.se(self._sample.transform), self._names, name="se")

    @cached_property
    def df(self) -> pd.Series:
        """Their degrees of freedom: clusters − 1, or Satterthwaite's under CR2."""
        return pd.Series(self._inference.df(self._sample.transform), self._names, name="df")

    @cached_property
    def vcov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return pd.DataFrame(self._inference.vcov(self._coefficients), self._names, self._names)

    @cached_property
    def target(self) -> pd.DataFrame:
        """The target's rows of `tidy`, and the unweighted fit's estimate and standard error."""
        table = self._inference.table(self._target, 0.95, exponentiate=False)
        estimate = self._estimate
        if estimate.baseline_vcov is None:
            return table
        baseline = dataclasses.replace(
            self._inference, theta=estimate.baseline_beta, covariance=estimate.baseline_vcov
        )
        return table.assign(
            unweighted_estimate=baseline.value(self._target),
            unweighted_se=baseline.se(self._target.in_basis(baseline.transform)),
        )

    @cached_property
    def leave_one_out(self) -> pd.DataFrame:
        """The coefficients without each cluster: the jackknife's, or else one step at fixed γ."""
        return pd.DataFrame(self._without(self._coefficients), self._sample.labels, self._names)

    def _one_covariance(self) -> Covariance:
        if isinstance(self.covariance, CrossFitted):
            raise InputError(
                "This plot shows one gamma, and a fit with folds= has one for each fold."
            )
        return self.covariance

    def _without(self, quantities: Linear) -> np.ndarray:
        """The quantities without each cluster, NaN where that cluster alone identifies them."""
        rows, identification = (
            quantities.in_basis(self._sample.transform),
            self._sample.identification,
        )
        thetas = np.asarray(self._estimate.leave_one_out)[: self.n_clusters]
        values = thetas @ rows.T + quantities.constant
        quantity, direction = np.nonzero(identification.needs(rows))
        values[identification.owners[direction], quantity] = np.nan
        return values


def _optional(array: Any) -> np.ndarray | None:
    return None if array is None else np.asarray(array)

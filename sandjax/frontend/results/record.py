"""The numbers that a fit holds, under the user's names."""

from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ...covariances import Covariance
from ...families import Family
from ...numerics.arrays import Dispersion
from ...status import Status
from ..estimands.leave_one_out import linear_without
from . import dropout
from .averages import target_table
from .outcome import Outcome


class Record:
    """The attributes of a `Fit`."""

    def __init__(self, outcome: Outcome) -> None:
        sample, model, estimate = outcome.sample, outcome.model, outcome.estimate
        self._outcome, self._sample, self._inference = outcome, sample, outcome.inference
        self._coefficients = sample.shown
        self._rows = self._coefficients.in_basis(sample.transform)
        self._names = pd.Index(self._coefficients.names, name="term")

        self.formula: str = sample.formula
        self.method: str = model.method
        self.variance: str | None = estimate.variance
        self.status: Status = Status(int(estimate.status))
        self.converged: bool = self.status.ok
        self.n_rows: int = int(sample.seen.sum())
        self.n_clusters: int = len(sample.labels)
        self.n_dropped: int = int((~sample.keep[: sample.n_input]).sum())
        self.scale: float = float(estimate.scale)
        self.dispersion: Dispersion = outcome.dispersion
        self.history = None if estimate.history is None else np.asarray(estimate.history)
        self.loss: float = outcome.loss
        self.loglik: float | None = None if estimate.loglik is None else float(estimate.loglik)
        self.guard_weight = None if estimate.guard_weight is None else float(estimate.guard_weight)
        if self.loglik is not None and model.method == "reml":
            # The restricted likelihood holds log det XᵀWX, which the core saw in another basis.
            self.loglik += float(np.linalg.slogdet(sample.transform).logabsdet)
            self.loglik -= 0 if sample.absorption is None else sample.absorption.logdet / 2

    @property
    def family(self) -> Family:
        """The family, with its link; or the equation, if that has none."""
        model = self._outcome.model
        if model.family_name in ("", "ordinal"):
            return model.estimator.get().equation  # pyright: ignore[reportReturnType]
        return model.family.get()

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """For each instrumented column, the first stage's effective F and partial R²."""
        return self._sample.first_stage and self._sample.first_stage.table.copy()

    @property
    def dropout_model(self) -> pd.DataFrame | None:
        """The columns of `tidy` for the log odds of being seen, given seen at the visit before."""
        return self._sample.dropout and dropout.model_table(self._outcome)

    @property
    def dropout_weights(self) -> pd.Series | None:
        """Each response's weight on the input's index, and zero at a missed visit."""
        return self._sample.dropout and self._by_row(dropout.weights(self._outcome), "weight")

    @property
    def covariance(self) -> Covariance:
        """The working covariance at the chosen γ."""
        return self._outcome.covariance.get()

    @cached_property
    def coef(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(
            self._coefficients.matrix @ self._inference.beta, self._names, name="estimate"
        )

    @cached_property
    def se(self) -> pd.Series:
        """Their standard errors; NaN for those that one cluster alone identifies."""
        return pd.Series(self._inference.se(self._rows), self._names, name="se")

    @cached_property
    def df(self) -> pd.Series:
        """Their degrees of freedom: Satterthwaite's, or clusters − 1."""
        return pd.Series(self._inference.df(self._rows), self._names, name="df")

    @cached_property
    def vcov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return pd.DataFrame(self._inference.vcov(self._coefficients), self._names, self._names)

    @cached_property
    def target(self) -> pd.DataFrame:
        """The target's rows of `tidy`, and the unweighted fit's estimate and standard error."""
        table = target_table(self._outcome, 0.95, exponentiate=False)
        plain = self._outcome.on_natural_scale()[1]
        if plain is None:
            return table
        return table.assign(unweighted_estimate=plain.value, unweighted_se=plain.se)

    @cached_property
    def absorbed(self) -> pd.DataFrame | None:
        """The absorbed effects of each cluster or cell, NaN where its rows do not determine one."""
        if (absorption := self._sample.absorption) is None:
            return None
        names, labels = absorption.design.names, self._sample.cells.labels
        codes = np.arange(len(labels))
        units = (np.tile(unit, (len(codes), 1)) for unit in np.eye(len(names)))
        known = np.column_stack([absorption.identifies(unit, codes) for unit in units])
        effects = np.where(known, self._outcome.effects, np.nan)
        return pd.DataFrame(effects, labels, pd.Index(names, name="term"))

    @cached_property
    def leave_one_out(self) -> pd.DataFrame:
        """The coefficients without each cluster: the jackknife's, or else one step at fixed γ."""
        thetas = self._outcome.estimate.leave_one_out
        values = linear_without(self._coefficients, self._sample, thetas)
        return pd.DataFrame(values, self._sample.labels, self._names)

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series:
        full = np.full(len(self._sample.keep), np.nan)
        full[self._sample.keep] = values
        return pd.Series(full, self._sample.index, name=name).iloc[: self._sample.n_input]

    def __copy__(self) -> Self:
        """A shallow copy, which unlike a pickle leaves nothing behind."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

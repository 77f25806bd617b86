"""Intracluster correlations by REML, with intervals from the profile likelihood.

Each structure is written in shares θ between 0 and 1, so that a correlation of zero is an ordinary
point, and an estimate there still has an interval. A GLM is made linear about its unweighted fit.
"""

import dataclasses
from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ...algorithms.loss import WorkingFit
from ...algorithms.root import Model
from ...covariances import (
    Covariance,
    Exchangeable,
    ExponentialDecay,
    Nested,
    NestedExchangeable,
    as_covariance,
)
from ...covariances.parameters import descendants
from ...equations.linearised import linearised
from ...estimation.faults import find_fault
from ...estimation.preparation import set_up
from ...families import Binomial
from ...numerics.trees import replace
from ...tuning.objectives import REML
from ..errors import FitError, InputError
from ..results.inference import interval, two_sided
from ..results.outcome import Outcome

Structure = Nested | NestedExchangeable | ExponentialDecay
Shares = Float[Array, " q"]

_EDGE = 1e-9
_PERIOD_NAMES = ["icc", "cac", "icc_between", "iac", "within_person"]


def icc(outcome: Outcome, covariance: str | Covariance | None, level: float) -> pd.DataFrame:
    """The table of `Fit.icc`."""
    structure, df = _read_structure(outcome, covariance), float(outcome.inference.residual_df)
    inputs = dataclasses.replace(outcome.inputs, dtype=np.dtype(np.float64))
    critical = float(interval(np.zeros(1), np.ones(1), np.array([df]), level)[1][0])
    with inputs.clusters() as clusters:
        try:
            setup = set_up(inputs.equation(outcome.model), structure, clusters)
        except ValueError as error:
            raise InputError(f"{error} Fit the model with that covariance, and then ask.") from None
        if (fault := find_fault(structure, clusters)) is not None:
            raise InputError(fault.message)
        model = setup.run(linearised, setup.model, setup.covariance)

        @cache
        def at(shares: tuple[float, ...]) -> list[np.ndarray]:
            return jax.device_get(setup.run(_expand, model, setup.covariance, np.array(shares)))

        if isinstance(structure, Nested):
            names = ["icc", *(f"icc[{group}]" for group in structure.groups)]
            start = np.full(len(names), 0.1)
        else:
            names = _PERIOD_NAMES[: 3 if structure.person is None else 5]
            start = np.array([0.05, 0.7, 0.3][: 2 if structure.person is None else 3])
        profile = _Profile(lambda shares: at(tuple(shares)), start)
        hessian, scores = jax.device_get(setup.run(_scores, model, setup.covariance, profile.best))
        scores = scores[:, np.asarray(model.weights) > 0]
        rows = [
            profile.row(k, critical, own)
            for k, own in enumerate(profile.inflation(hessian, scores))
        ]
    estimate, se, t, lower, upper = np.transpose(rows)
    columns = {"estimate": estimate, "se": se, "t": t, "df": df, "p_value": two_sided(t, df)}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, pd.Index(names, name="term"))


class _Profile:
    """The deviance D over the shares. `at` gives D, the correlations, and the gradients of both."""

    def __init__(self, at: Callable[[np.ndarray], list[np.ndarray]], start: np.ndarray) -> None:
        self._at = at
        self._scale = 1 + np.abs(at(start)[2]).max()
        self.best = self._minimise(
            lambda x: (at(x)[0] / self._scale, at(x)[2] / self._scale), start
        )
        if not np.isfinite(at(self.best)[0]):
            raise FitError("The restricted likelihood has no value, so there is no ICC.")

    def inflation(self, hessian: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Each correlation's cluster-robust variance over the likelihood's, or at least 1."""
        free = (self.best > 100 * _EDGE) & (self.best < 1 - 100 * _EDGE)
        slopes = self._at(self.best)[3][:, free]
        steps = slopes @ np.linalg.pinv(hessian[np.ix_(free, free)])
        robust = scores.shape[1] * (steps @ scores[free]).var(1, ddof=1)
        own = 2 * (steps * slopes).sum(1)
        return np.maximum(robust / np.where(own > 0, own, np.inf), 1)

    def row(self, k: int, critical: float, inflation: float) -> list[float]:
        """Correlation k's estimate, se, t and limits, all from the rise in the deviance."""
        at, (least, values, *_) = self._at, self._at(self.best)

        def limits(rise: float) -> np.ndarray:
            within = lambda x: (1 - (at(x)[0] - least) / rise, -at(x)[2] / rise)  # noqa: E731
            ends = [
                self._minimise(
                    lambda x, s=sign: (s * at(x)[1][k], s * at(x)[3][k]), self.best, within
                )
                for sign in (1, -1)
            ]
            return np.array([at(end)[1][k] for end in ends]).round(8)

        zero = lambda x: (_EDGE - at(x)[1][k], -at(x)[3][k])  # noqa: E731
        null = self._minimise(
            lambda x: (at(x)[0] / self._scale, at(x)[2] / self._scale), self.best, zero
        )
        t = np.sqrt(max(at(null)[0] - least, 0) / inflation)
        return [
            values[k].round(8),
            np.ptp(limits(inflation)) / 2,
            t,
            *limits(inflation * critical**2),
        ]

    def _minimise(
        self, function: Callable, start: np.ndarray, positive: Callable | None = None
    ) -> np.ndarray:
        from scipy import optimize  # which is slow to import

        constraints = (
            []
            if positive is None
            else [
                {"type": "ineq", "fun": lambda x: positive(x)[0], "jac": lambda x: positive(x)[1]}
            ]
        )
        bounds, options = [(_EDGE, 1 - _EDGE)] * len(start), {"ftol": 1e-13, "maxiter": 300}
        return optimize.minimize(
            function,
            start,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options=options,
        ).x


def _read_structure(outcome: Outcome, given: str | Covariance | None) -> Structure:
    sample, model = outcome.sample, outcome.model
    refusals = {
        "Absorbed effects take up what the rows of a cluster share. Fit the model without them.": (
            sample.absorption is not None
        ),
        "The ICC needs a family's mean and variance. Fit the model to the rows that were seen, "
        "without instruments or dropout=, and treat an ordinal response as a number.": (
            model.family_name in ("", "ordinal") or bool(sample.first_stage or sample.dropout)
        ),
        "These rows are proportions, whose correlation is not that of two people. Fit the model "
        "with a row for each person.": (
            isinstance(model.family.get(), Binomial) and not np.isin(sample.y, (0, 1)).all()
        ),
        "No cluster has two rows, so there is no ICC. Check cluster=.": (
            len(sample.labels) == len(sample.y)
        ),
    }
    for message in filter(refusals.get, refusals):
        raise InputError(message)
    try:
        own = model.estimator.get().covariance if given is None else as_covariance(given)
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from None
    found = next((part for part in descendants(own) if isinstance(part, Structure)), None)
    if found is None and given is not None and not isinstance(own, Exchangeable):
        raise InputError(
            "icc takes Exchangeable, Nested, NestedExchangeable or ExponentialDecay. For the "
            'parameters of another covariance, fit it with method="reml".'
        )
    return found or Nested()


def _with_shares(structure: Structure, shares: Shares) -> tuple[Covariance, Float[Array, " k"]]:
    """The covariance and its correlations."""
    if isinstance(structure, Nested):
        rest = jnp.cumprod(1 - shares)
        return replace(
            structure, raw_sigma=jnp.sqrt(shares / (1 - shares) * rest / rest[-1])
        ), 1 - rest
    icc, cac, *iac = shares
    if isinstance(structure, ExponentialDecay):  # whose share is for neighbouring periods
        cac **= 1 / np.median(np.diff(structure.periods or ()))
    odds = jnp.sqrt(shares / (1 - shares))
    structure = replace(structure, raw_icc=odds[0], raw_cac=jax.scipy.special.logit(cac))
    if not iac:
        return structure, jnp.stack([icc, cac, icc * cac])
    correlations = [icc, cac, icc * cac, iac[0], icc * cac + (1 - icc) * iac[0]]
    return replace(structure, raw_iac=odds[2]), jnp.stack(correlations)


def _deviance(shares: Shares, model: Model, structure: Structure) -> Array:
    return model.n_rows * REML().value(WorkingFit(model, _with_shares(structure, shares)[0]))


def _expand(model: Model, structure: Structure, shares: Shares) -> list[Array]:
    def both(shares: Shares) -> list[list[Array]]:
        return [[_deviance(shares, model, structure), _with_shares(structure, shares)[1]]] * 2

    slopes, values = jax.jacfwd(both, has_aux=True)(shares)
    return [*values, *slopes]


def _scores(model: Model, structure: Structure, shares: Shares) -> tuple[Array, Array]:
    """The Hessian of D, and each cluster's part in its gradient."""

    def gradient(shares: Shares, weights: Array) -> Shares:
        return jax.jacfwd(_deviance)(shares, model.reweighted(weights), structure)

    return jax.jacrev(gradient, (0, 1))(shares, model.weights)

"""Intracluster correlations by REML, with intervals from the profile likelihood.

Each structure is written in shares θ between 0 and 1, so that a correlation of zero is an ordinary
point, and an estimate there still has an interval. A GLM is made linear about its unweighted fit.
"""

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..algorithms.loss import WorkingFit
from ..algorithms.root import Model
from ..covariances import (
    Covariance,
    Exchangeable,
    ExponentialDecay,
    Nested,
    NestedExchangeable,
    as_covariance,
)
from ..covariances.parameters import descendants
from ..equations.linearised import linearised
from ..errors import FitError, InputError, as_input_error, available
from ..estimators.checking import find_fault
from ..estimators.runs import set_up
from ..families import Binomial
from ..numerics.arrays import replace
from ..tuning.objectives import REML
from .inference import critical_value, two_sided, with_scale
from .result import Result

_LEAST, _MOST = 1e-10, 1 - 1e-6
Structure = Nested | NestedExchangeable | ExponentialDecay
Shares = Any  # q of them, in NumPy for SciPy or in JAX

_PERIOD_NAMES = ["icc", "cac", "icc_between", "iac", "within_person"]


class Expansion(NamedTuple):
    """D and g at some shares, with their gradients."""

    deviance: Any
    values: Any
    gradient: Any
    jacobian: Any


class ProfileLikelihood:
    """The shares that minimise D, and how D rises when one of the functions is held elsewhere."""

    def __init__(self, expand: Callable[[Shares], Expansion], start: Shares) -> None:
        remembered = cache(lambda shares: expand(np.array(shares)))
        self._at = lambda shares: remembered(tuple(shares))
        self._scale = 1 + np.abs(self._at(start).gradient).max()
        self.best = self._minimise(start, [])
        self.optimum: Expansion = self._at(self.best)
        self._ends = [self._at(np.full_like(start, end)).values for end in (_LEAST, _MOST)]

    def inflation(self, hessian: np.ndarray, scores: np.ndarray) -> Float[np.ndarray, " k"]:
        """Each function's cluster-robust variance over the likelihood's, or at least 1."""
        free = (self.best > 100 * _LEAST) & (self.best < _MOST - 100 * _LEAST)
        slopes = self.optimum.jacobian[:, free]
        steps = slopes @ np.linalg.pinv(hessian[np.ix_(free, free)])
        robust = scores.shape[1] * (steps @ scores[free]).var(1, ddof=1)
        model_based = 2 * (steps * slopes).sum(1)
        return np.maximum(robust / np.where(model_based > 0, model_based, np.inf), 1)

    def summarise(self, k: int, critical: float, inflation: float) -> list[float]:
        """Function k's estimate, standard error, t at its least value, and limits."""
        from scipy import optimize  # which is slow to import

        estimate, (least, most) = self.optimum.values[k], (ends[k] for ends in self._ends)

        @cache
        def t(value: float) -> float:
            held = {"fun": lambda x: self._at(x).values[k] - max(value, least + 1e-8), "type": "eq"}
            held |= {"jac": lambda x: self._at(x).jacobian[k]}
            # A product of shares vanishes with either of them, so each is tried. It is held just
            # above its least value, which only both together reach.
            starts = np.where(np.eye(len(self.best)), _LEAST, self.best)
            found = [
                self._minimise(start, [held])
                for start in (starts if value == least else [self.best])
            ]
            rise = min(self._at(point).deviance for point in found) - self.optimum.deviance
            return np.sqrt(max(rise, 0) / inflation)

        def limit(end: float, size: float) -> float:
            # D is steep toward the end, so the bracket is found from the estimate outward.
            for far in estimate + (end - estimate) * np.array([1 / 16, 1 / 4, 3 / 4, 1]):
                if t(far) > size:
                    return optimize.brentq(lambda v: t(v) - size, estimate, far, xtol=1e-8)  # pyright: ignore
            return end

        se = (limit(most, 1) - limit(least, 1)) / 2
        numbers = np.array([estimate, limit(least, critical), limit(most, critical)])
        near = np.isclose(numbers[:, None], [least, most], 0, 1e-8)
        estimate, lower, upper = np.where(near.any(1), near[:, 1], numbers)
        return [estimate, se, t(least) * (estimate > 0), lower, upper]

    def _minimise(self, start: Shares, constraints: list[dict]) -> Shares:
        from scipy import optimize

        def scaled(shares: Shares) -> tuple[float, Shares]:
            return (
                expansion := self._at(shares)
            ).deviance / self._scale, expansion.gradient / self._scale

        limits = {"bounds": [(_LEAST, _MOST)] * len(start), "constraints": constraints}
        options = {"ftol": 1e-13, "maxiter": 100}
        return optimize.minimize(
            scaled, start, jac=True, method="SLSQP", options=options, **limits
        ).x


def icc(result: Result, covariance: str | Covariance | None, level: float) -> pd.DataFrame:
    """The table of `Fit.icc`."""
    structure, df = _read_structure(result, covariance), float(result.inference.residual_df)
    data = dataclasses.replace(result.data, dtype=np.dtype(np.float64))
    critical = float(critical_value(df, level))
    if isinstance(structure, Nested):
        names = ["icc", *(f"icc[{group}]" for group in structure.groups)]
        start = np.full(len(names), 0.1)
    else:
        names = _PERIOD_NAMES[: 3 if structure.person is None else 5]
        start = np.array([0.05, 0.7, 0.3][: 2 if structure.person is None else 3])
    with data.clusters() as clusters:
        try:
            setup = set_up(data.core_equation, structure, clusters)
        except ValueError as error:
            raise InputError(f"{error} Fit the model with that covariance, and then ask.") from None
        if (fault := find_fault(structure, clusters)) is not None:
            raise InputError(fault.message)
        given = setup.run(linearised, setup.model, setup.covariance), setup.covariance
        profile = ProfileLikelihood(
            lambda point: jax.device_get(setup.run(_expand, *given, point)), start
        )
        if not np.isfinite(profile.optimum.deviance):
            raise FitError("The restricted likelihood has no value, so there is no ICC.")
        hessian, scores = jax.device_get(setup.run(_scores, *given, profile.best))
        inflation = profile.inflation(hessian, scores[:, np.asarray(setup.model.weights) > 0])
        rows = [profile.summarise(k, critical, factor) for k, factor in enumerate(inflation)]
    estimate, se, t, lower, upper = np.transpose(rows)
    columns = {"estimate": estimate, "se": se, "t": t, "df": df, "p_value": two_sided(t, df)}
    table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, pd.Index(names, name="term"))
    return with_scale(table, "share")


def _read_structure(result: Result, given: str | Covariance | None) -> Structure:
    data = result.data
    refusals = {
        "Absorbed effects take up what the rows of a cluster share. Fit the model without them.": (
            data.absorption is not None
        ),
        "The ICC needs a family's mean and variance. Fit the model to the rows that were seen, "
        "without instruments or dropout=, and treat an ordinal response as a number.": (
            data.family_name in ("", "ordinal") or bool(data.first_stage or data.dropout)
        ),
        "These rows are proportions, whose correlation is not that of two people. Fit the model "
        "with a row for each person.": (
            isinstance(data.family, Binomial) and not np.isin(data.y, (0, 1)).all()
        ),
        "No cluster has two rows, so there is no ICC. Check cluster=.": (
            len(data.labels) == len(data.y)
        ),
    }
    for message in filter(refusals.get, refusals):
        raise InputError(message)
    with as_input_error():
        structure = as_covariance(
            available(result.options["covariance"]) if given is None else given
        )
    found = next((part for part in descendants(structure) if isinstance(part, Structure)), None)
    if found is None and given is not None and not isinstance(structure, Exchangeable):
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


def _expand(model: Model, structure: Structure, shares: Shares) -> Expansion:
    def both(shares: Shares) -> list[list[Array]]:
        return [[_deviance(shares, model, structure), _with_shares(structure, shares)[1]]] * 2

    slopes, values = jax.jacfwd(both, has_aux=True)(shares)
    return Expansion(*values, *slopes)


def _scores(model: Model, structure: Structure, shares: Shares) -> tuple[Array, Array]:
    """The Hessian of D, and each cluster's part in its gradient."""

    def gradient(shares: Shares, weights: Array) -> Shares:
        return jax.jacfwd(_deviance)(shares, model.reweighted(weights), structure)

    return jax.jacrev(gradient, (0, 1))(shares, model.weights)

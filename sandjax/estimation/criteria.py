"""Criteria for choosing among working covariances."""

import jax.numpy as jnp

from ..algorithms.jackknife import sum_of_squares
from ..algorithms.loss import WorkingFit
from ..algorithms.problem import Optimum, Problem
from ..algorithms.targets import Target
from ..clusters import Cluster
from ..covariances import Independence
from ..equations.linearised import without_summaries
from ..numerics.arrays import Scalar, Series
from ..numerics.trees import nan_unless, replace
from ..status import is_ok
from ..tuning.objectives import EQML, log_likelihood
from .estimate import Estimate

CRITERIA = ("variance", "AIC", "QIC", "CIC")


def estimated_variance(estimate: Estimate, target: Target) -> dict[str, Scalar]:
    """cᵀV̂c, or its geometric mean over several targets."""
    value = jnp.nan * estimate.loss if estimate.se is None else target.mean(jnp.log(estimate.se**2))
    return {"variance": jnp.exp(value) * nan_unless(estimate.ok)}


def akaike(problem: Problem, optimum: Optimum) -> dict[str, Scalar]:
    """−2 log-likelihood + 2(p + q + 1), at a maximum of the Gaussian likelihood."""
    fit = problem.fit(optimum.z, optimum.beta)
    aic = 2 * (fit.rank + problem.space.size + 1 - log_likelihood(EQML(), fit))
    return {"AIC": aic * nan_unless(is_ok(optimum.status))}


def quasi_criteria(problem: Problem, optimum: Optimum) -> dict[str, Scalar]:
    """CIC = tr(Ω V_CR0) and QIC = 2 CIC − 2Q(β̂)/φ, where Q is the quasi-likelihood.

    The information Ω and the dispersion φ = Σr²/N are those of the unweighted fit, so they are
    the same for every candidate.
    """
    fit, equation = problem.fit(optimum.z, optimum.beta), without_summaries(problem.model.equation)
    model = replace(problem.model, equation=equation).refitted()
    plain = WorkingFit(model, Independence(), model.unweighted.beta).terms.total
    scale = plain.quadratic / fit.n_rows
    cic = (plain.information * sum_of_squares(fit.weights, fit.score @ fit.bread)).sum() / scale

    def quasi_loglik(y: Series, cluster: Cluster) -> Scalar:
        mean = equation.moments(fit.beta, cluster)[0]
        return cluster.root_weights**2 @ equation.family.quasi_loglik(y, mean)

    quasi = fit.total(model.held(fit.beta, fit.covariance).clusters.map_slots(quasi_loglik))
    spoilt = nan_unless(is_ok(optimum.status))
    return {"QIC": (2 * cic - 2 * quasi / scale) * spoilt, "CIC": cic * spoilt}

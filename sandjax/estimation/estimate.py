"""The result of an estimator, and the variances that go into it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..covariances import Covariance
from ..numerics.arrays import Square
from ..numerics.trees import all_finite, nan_unless
from ..runtime.compilation import stage
from ..status import Status, first_of, is_ok
from .equation import absorption
from .loss.objectives import Likelihood, log_likelihood
from .loss.working_fit import WorkingFit
from .tuning.newton import Optimum
from .tuning.problem import Problem
from .variance.deletion import Deletions
from .variance.sandwiches import vcov_and_df


class Estimate(eqx.Module):
    """What an `Estimator` returns. Whatever a failure has spoilt is NaN.

    Attributes:
        beta, vcov: the coefficients and their covariance matrix, None without a variance.
        target, se, df: each target's estimate, standard error and degrees of freedom.
        covariance: the working covariance at the chosen γ.
        loss: the sandwich loss L there, whichever method chose it.
        status: a `Status` code.
        variance: the variance estimator that was used.
        scale: the dispersion φ = Σ rᵀP⁻¹r / (N − p).
        model_vcov: φ(ΣM)⁻¹, which is right only if the working covariance is.
        leverage: each cluster's tr((ΣM)⁻¹Mᵢ); they sum to p.
        leave_one_out: β̂ without each cluster, from the jackknife or else to first order.
        loglik: the Gaussian log-likelihood, for "eqml" and "reml".
        history: the objective at each step of an optax optimiser, NaN after the last.
        baseline_beta, baseline_vcov, baseline_leave_one_out: on request, the same for the
            unweighted estimate, with its jackknife variance beside a jackknife and CR3 otherwise.
        absorbed: for the front door, the coordinates of each cluster's absorbed effects.
    """

    beta: Float[Array, "*batch p"]
    vcov: Float[Array, "*batch p p"] | None
    target: Float[Array, "*batch k"]
    se: Float[Array, "*batch k"] | None
    df: Float[Array, "*batch k"]
    covariance: Covariance
    loss: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    variance: str | None = eqx.field(static=True)
    scale: Float[Array, "*batch"]
    model_vcov: Float[Array, "*batch p p"]
    leverage: Float[Array, "*batch clusters"]
    leave_one_out: Float[Array, "*batch clusters p"]
    loglik: Float[Array, "*batch"] | None = None
    history: Float[Array, "*batch steps"] | None = None
    baseline_beta: Float[Array, "*batch p"] | None = None
    baseline_vcov: Float[Array, "*batch p p"] | None = None
    baseline_leave_one_out: Float[Array, "*batch clusters p"] | None = None
    absorbed: Float[Array, "*batch clusters a"] | None = None

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the status is an ordinary outcome."""
        return is_ok(self.status)


@stage
def assemble(
    problem: Problem, optimum: Optimum, variance: str | None, deletions: Deletions | None
) -> Estimate:
    """The estimate at an optimum."""
    model, clusters = problem.model, problem.model.clusters
    # Evaluated at the pilot, a failed fit can still tell a bad covariance from a bad solve.
    solved = all_finite(optimum.beta)
    fit = problem.fit(optimum.z, jnp.where(solved, optimum.beta, model.pilot))
    changes = -fit.influence if deletions is None else deletions.beta - fit.relative_beta[None, :]
    scale = fit.total_quadratic / (fit.n_rows - fit.rank)
    vcov, df = vcov_and_df(fit, variance, changes, scale)
    status = _status(fit, optimum, vcov, deletions)

    estimable = True if model.estimable is None else model.estimable.targets_without.all(0)
    se = None if vcov is None else model.goal.se(fit.beta, vcov, -changes)
    objective = problem.objective
    numbers = {
        "beta": fit.beta,
        "vcov": vcov,
        "target": model.goal.value(fit.beta),
        "se": None if se is None else jnp.where(estimable, se, jnp.nan),
        "df": df,
        "loss": jnp.where(jnp.all(estimable), jnp.exp(fit.log_loss), jnp.nan),
        "scale": scale,
        "model_vcov": scale * fit.bread,
        "leverage": clusters.by_id(fit.leverage),
        "leave_one_out": clusters.by_id(fit.beta[None, :] + changes),
        "loglik": log_likelihood(objective, fit) if isinstance(objective, Likelihood) else None,
    }
    if absorption.count(clusters.buckets[0]):
        effects = absorption.effects(clusters, fit.covariance, model.family, fit.relative_beta)
        numbers["absorbed"] = clusters.by_id(effects)
    spoilt = nan_unless(status <= Status.VARIANCE_FAILED)
    numbers: Any = {name: None if a is None else a * spoilt for name, a in numbers.items()}
    return Estimate(**numbers, covariance=fit.covariance, status=status, variance=variance)


def _status(
    fit: WorkingFit, optimum: Optimum, vcov: Square | None, deletions: Deletions | None
) -> Int[Array, ""]:
    model, solved = fit.model, all_finite(optimum.beta)
    unsettled = False if deletions is None else (deletions.status == Status.TUNING_FAILED).any()
    fragile = ~all_finite(fit.influence) & ~jnp.isfinite(optimum.value)
    return first_of(
        (model.status != Status.CONVERGED, model.status),
        (~all_finite(fit.total_gram), Status.INVALID_COVARIANCE),
        (fragile, Status.SINGULAR),
        (~solved, Status.BETA_FAILED),
        (vcov is not None and ~all_finite(vcov) | (fit.n_clusters <= 1), Status.VARIANCE_FAILED),
        (unsettled, Status.TUNING_FAILED),
        otherwise=optimum.status,
    )

"""The result of an estimator, and the variances that go into it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..algorithms.equation import Gram
from ..algorithms.jackknife import changes_per_copy, jackknife_variance, sum_of_squares
from ..algorithms.loss import PerCluster, WorkingFit
from ..algorithms.problem import Optimum, Problem
from ..algorithms.root import Model
from ..algorithms.targets import Changes, Targets
from ..clusters import Cluster
from ..covariances import Covariance, Independence
from ..covariances.hooks import is_dense
from ..equations.absorbed import Absorbed
from ..equations.restricted import Estimable
from ..numerics.arrays import Scalar, Series, Square, Vector
from ..numerics.linalg import epsilon
from ..numerics.trees import all_finite, is_traced, nan_unless, replace
from ..runtime.compilation import full_precision, usual_rules
from ..status import Status, first_of, is_ok
from ..tuning.objectives import Likelihood, log_likelihood
from ..tuning.restraint import Restrained
from .cr2 import cr2, cr3
from .satterthwaite import Blend, Grams, Satterthwaite

# The rows of a cluster from which the mean of P's diagonal is taken, unless P is formed anyway.
_DIAGONAL_ROWS = 64


class Estimate(eqx.Module):
    """What an `Estimator` returns. Whatever a failure has spoilt is NaN.

    Attributes:
        beta, vcov: the coefficients and their covariance matrix, None without a variance.
        target, se, df: each target's estimate, standard error and degrees of freedom.
        covariance: the working covariance at the chosen γ.
        loss: the sandwich loss L there, whichever method chose it.
        status: a `Status` code.
        variance: the variance estimator that was used.
        scale: the dispersion φ, which makes the mean of φP's diagonal Σr² / (N − p). For a
            likelihood it is that method's own, Σ rᵀP⁻¹r / (N − p).
        model_vcov: (ΣM)⁻¹ Σ rᵀP⁻¹r / (N − p), which is right only if the working covariance is.
        leverage: each cluster's tr((ΣM)⁻¹Mᵢ); they sum to p.
        leave_one_out: β̂ without each cluster, from the jackknife or else to first order.
        loglik: the Gaussian log-likelihood, for "eqml" and "reml".
        history: the objective at each step of an optax optimiser, NaN after the last.
        baseline_beta, baseline_vcov, baseline_leave_one_out: on request or under the guard, the
            same for the unweighted estimate, with the same kind of variance. Beside "model" or
            None it is CR3.
        absorbed: for `sj.fit`, the coordinates of each cluster's absorbed effects.
        n_informative: the number of clusters that carry information about β.
        n_effective: for each target, the number of equal clusters that they are worth.
        nuisance: the equation's nuisance parameters, if it has any. `beta` is without them.
        restrained: whether the objective's own minimiser spoilt the fit, so that γ minimises it
            with a penalty on leaving the unweighted estimate.
        adjustment: under Satterthwaite's degrees of freedom, `adjustment.df(contrasts)` gives them.
        influence: each cluster's dᵢ, by which β falls without it, in one step at the chosen γ.
        guard_weight: under `guard=True`, the share of tuning's change that `beta` keeps.
            `leave_one_out` keeps the same share, and the leverages are the tuned fit's.
        tuned_beta, tuned_vcov, tuned_leave_one_out: under `guard=True`, those before the guard.

    >>> clusters = sj.Clusters.from_balanced([[1.0], [2.0], [6.0]], jnp.ones((3, 1, 1)))
    >>> estimate = sj.Estimator(covariance="independence", variance="CR3")(clusters)
    >>> round(float(estimate.beta[0]), 3), round(float(estimate.se[0]) ** 2, 3)
    (3.0, 3.5)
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
    n_informative: Float[Array, "*batch"] | None = None
    n_effective: Float[Array, "*batch k"] | None = None
    restrained: Bool[Array, "*batch"] | None = None
    nuisance: Float[Array, "*batch nuisance"] | None = None
    adjustment: Satterthwaite | Blend | Grams | None = None
    influence: Float[Array, "*batch clusters p"] | None = None
    guard_weight: Float[Array, "*batch"] | None = None
    tuned_beta: Float[Array, "*batch p"] | None = None
    tuned_vcov: Float[Array, "*batch p p"] | None = None
    tuned_leave_one_out: Float[Array, "*batch clusters p"] | None = None

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the status is an ordinary outcome."""
        return is_ok(self.status)


class Unweighted(NamedTuple):
    """The fit under independence, in the terms of an `Estimate`."""

    beta: Vector
    nuisance: Float[Array, " nuisance"] | None
    vcov: Square
    leave_one_out: Changes
    influence: Changes
    adjustment: Satterthwaite | Grams | None

    def beside(self, estimate: Estimate) -> Estimate:
        """An estimate with this for its baseline."""
        names = ("beta", "vcov", "leave_one_out")
        return replace(estimate, **{f"baseline_{name}": getattr(self, name) for name in names})


class Deletions(NamedTuple):
    """β̂ and the search's status without each cluster, or without those `wanted` among `indices`.

    The other clusters' changes are `first_order`, or by default −dᵢ. `unsettled` says that those
    do not allow for tuning.
    """

    betas: Float[Array, "_ p"] | None = None
    statuses: Int[Array, " _"] | None = None
    indices: Int[Array, " _"] | None = None
    wanted: Bool[Array, " _"] | None = None
    first_order: Changes | None = None
    unsettled: Bool[Array, ""] | bool = False

    def changes(self, fit: WorkingFit) -> Changes:
        """β̂₋ᵢ − β̂, for a deletion of weight 1."""
        shares = fit.model.shares
        if self.betas is None:
            return -fit.influence
        if self.first_order is None:
            return changes_per_copy(shares, fit.beta, self.betas)
        exact = changes_per_copy(shares[self.indices], fit.beta, self.betas)
        places = jnp.where(self.wanted, self.indices, len(shares))  # pyright: ignore
        return self.first_order.at[places].set(exact, mode="drop")


def assemble(
    problem: Problem, optimum: Optimum, variance: str | None, deletions: Deletions, df: str | None
) -> tuple[Estimate, Float[Array, "k p"]]:
    """The estimate at an optimum, before `with_df`, and the targets' gradients."""
    model, objective, solved = problem.model, problem.objective, all_finite(optimum.beta)
    # Evaluated at the unweighted estimate, a failed fit can still tell a bad P from a bad solve.
    fit = problem.fit(optimum.z, jnp.where(solved, optimum.beta, model.unweighted.beta))
    changes, (leverage, informative, effective) = deletions.changes(fit), leverages(fit)
    vcov, adjustment = variance_of(fit, variance, changes, informative, df)
    beta, kept = fit.beta, slice(count := model.n_coefficients)
    se = None if vcov is None else fit.target.se(beta, vcov, -changes)
    unsettled = deletions.unsettled
    if deletions.statuses is not None:
        unsettled |= (deletions.statuses == Status.TUNING_FAILED).any()
    too_few = informative < 2 - epsilon(leverage, 0.5)
    status = first_of(
        (model.status != Status.CONVERGED, model.status),
        (~all_finite(fit.terms.total.matrix), Status.INVALID_COVARIANCE),
        (~all_finite(fit.influence) & ~all_finite((optimum.value, beta)), Status.SINGULAR),
        (~solved | ~all_finite(beta), Status.BETA_FAILED),
        (vcov is not None and ~all_finite(vcov) | too_few, Status.VARIANCE_FAILED),
        (unsettled, Status.TUNING_FAILED),
        otherwise=optimum.status,
    )
    estimable = jnp.atleast_2d(model.equation.estimable()).all(0)
    likelihood, enough = isinstance(objective, Likelihood), nan_unless(~too_few)
    numbers = {
        "beta": beta[kept],
        "nuisance": beta[count:] if len(beta) > count else None,
        "vcov": None if vcov is None else vcov[kept, kept] * enough,
        "target": fit.target.value(beta),
        "se": None if se is None else se * nan_unless(estimable & ~too_few),
        "df": jnp.full(len(fit.contrasts), informative - 1) * enough,
        "loss": jnp.where(estimable.all(), jnp.exp(fit.log_loss), jnp.nan),
        "scale": _weighted_scale(fit) if likelihood else _pearson_scale(fit),
        "model_vcov": _model_vcov(fit)[kept, kept],
        "leverage": model.clusters.by_id(leverage),
        "leave_one_out": leave_one_out(model, beta, changes),
        "influence": model.clusters.by_id(fit.influence)[:, kept],
        "loglik": log_likelihood(objective, fit) if isinstance(objective, Likelihood) else None,
        "n_informative": informative,
        "n_effective": effective,
    }
    equation = model.equation.inner if isinstance(model.equation, Estimable) else model.equation
    if isinstance(equation, Absorbed):
        effects = equation.effects(beta, fit.covariance, model.clusters)
        numbers["absorbed"] = model.clusters.by_id(effects)
    spoilt = nan_unless(status <= Status.VARIANCE_FAILED)
    numbers: Any = {name: None if a is None else a * spoilt for name, a in numbers.items()}
    numbers["restrained"] = jnp.any(isinstance(objective, Restrained) and objective.active)
    numbers["adjustment"] = adjustment
    estimate = Estimate(**numbers, covariance=fit.covariance, status=status, variance=variance)
    return estimate, fit.contrasts[:, kept]


def with_df(estimate: Estimate, contrasts: Array, plain: Unweighted | None = None) -> Estimate:
    """With Satterthwaite's degrees of freedom, if it has what they need; or with the guard's."""
    if estimate.adjustment is None:
        return estimate
    given: Any = estimate.adjustment, plain and plain.adjustment, estimate.guard_weight
    given += estimate.df, contrasts
    tuned, other, weight, usual, contrasts = given if is_traced(given) else jax.device_get(given)
    with np.errstate(all="ignore"), usual_rules(), full_precision(usual.dtype == np.float32):
        tuned, other = (own.adjusted() if isinstance(own, Grams) else own for own in (tuned, other))
        adjustment = tuned if other is None else Blend(other, tuned, weight)
        return replace(estimate, adjustment=adjustment, df=adjustment.df(contrasts) + 0 * usual)


def unweighted(
    model: Model, variance: str, deletions: Deletions, n_clusters: Scalar, df: str | None
) -> Unweighted:
    """The fit under independence."""
    beta = model.with_implicit_gradient(Independence(), model.unweighted.beta)
    changes = deletions.changes(fit := WorkingFit(model, Independence(), beta))
    vcov, adjustment = variance_of(fit, variance, changes, n_clusters, df)
    assert vcov is not None
    kept = slice(count := model.n_coefficients)
    return Unweighted(
        beta=beta[kept],
        nuisance=beta[count:] if len(beta) > count else None,
        vcov=vcov[kept, kept],
        leave_one_out=leave_one_out(model, beta, changes),
        influence=model.clusters.by_id(fit.influence)[:, kept],
        adjustment=adjustment,
    )


def leave_one_out(model: Model, beta: Array, changes: Changes) -> Float[Array, "clusters _"]:
    """β̂₋ᵢ by id, from the changes for a deletion of weight 1."""
    moved = jnp.where(model.shares[:, None] > 0, model.shares[:, None] * changes, 0)
    return model.clusters.by_id(beta[None, :] + moved)[:, : model.n_coefficients]


def leverages(fit: WorkingFit) -> tuple[PerCluster, Scalar, Targets]:
    """Each cluster's leverage, how many clusters have any, and each target's effective number.

    That number is (Σg)² / Σg², where gᵢ is the target's variance from cluster i if P is right
    (Carter, Schnepel and Steigerwald, 2017).
    """
    bread, directions, equation = fit.bread, fit.contrasts @ fit.bread, fit.model.equation
    forms = (directions[:, :, None] * directions[:, None, :]).reshape(len(directions), -1)

    def parts(own: Gram) -> tuple[PerCluster, Float[Array, "clusters k"]]:
        meat = own.matrix[: own.p, : own.p].reshape(own.p**2, -1)
        return (own.information * bread.T[:, :, None]).sum((0, 1)), (forms @ meat).T

    leverage, g = fit.terms.map(parts)
    spare = leverage
    if isinstance(equation, Estimable) and equation.solved_without is not None:
        # A cluster has leverage 1 on each coefficient that it alone identifies.
        spare -= equation.solved.sum() - equation.solved_without.sum(1)
    informs = ~(jnp.abs(spare) * fit.n_clusters < epsilon(spare, 0.5))
    return leverage, fit.total(informs.astype(spare.dtype)), fit.total(g) ** 2 / fit.total(g**2)


def variance_of(
    fit: WorkingFit, variance: str | None, changes: Changes, n_clusters: Scalar, df: str | None
) -> tuple[Square | None, Satterthwaite | Grams | None]:
    """The covariance of the named kind, and what Satterthwaite's degrees of freedom need."""
    if variance is None:
        return None, None
    if variance == "model":
        return _model_vcov(fit), None
    if variance == "CR0":
        return sum_of_squares(fit.weights, fit.score @ fit.bread.T), None
    if variance == "CR2":
        vcov, adjustment = cr2(fit.beta, fit.covariance, fit.model.clusters, fit.model.equation)
        return vcov, None if df == "clusters" else adjustment
    adjustment = cr3(fit) if df == "satterthwaite" else None
    if variance == "CR3":
        return sum_of_squares(fit.weights, changes), adjustment
    return jackknife_variance(fit.weights, changes, n_clusters), adjustment


def _weighted_scale(fit: WorkingFit) -> Scalar:
    return fit.total_quadratic / (fit.n_rows - fit.rank)


def _model_vcov(fit: WorkingFit) -> Square:
    total = fit.terms.total
    return _weighted_scale(fit) * fit.bread @ total.matrix[: total.p, : total.p] @ fit.bread.T


def _pearson_scale(fit: WorkingFit) -> Scalar:
    """A tuned P is a weight and need not fit the residuals, so Σ rᵀP⁻¹r can be of any size."""
    model, covariance = fit.model.held(fit.beta, fit.covariance), fit.covariance

    def sums(y: Series, cluster: Cluster) -> Array:
        r = model.equation.weighted_residuals(fit.beta, y, cluster)
        own = replace(model.equation.fitted(fit.beta, cluster), grid=None)
        rows = None if is_dense(covariance) else _DIAGONAL_ROWS
        own = jax.tree.map(lambda a: a[:rows] if a.ndim else a, own)
        real = own.mask.astype(r.dtype)
        trace = (real * jnp.diagonal(covariance.matrix(own))).sum().astype(r.dtype)
        return jnp.stack([(r**2).sum(), trace, real.sum()])

    try:
        squares, trace, rows = fit.total(model.clusters.map_slots(sums))
    except NotImplementedError:  # a covariance with fast paths alone
        return _weighted_scale(fit)
    return squares / (fit.n_rows - fit.rank) * rows / trace

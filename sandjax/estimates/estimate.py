"""The result of an estimator: at the chosen γ, without weights, and joined by the guard."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..algorithms.guard import Guard
from ..algorithms.jackknife import changes_per_copy, sum_of_squares
from ..algorithms.loss import WorkingFit
from ..algorithms.problem import Optimum, Problem
from ..algorithms.root import Model
from ..algorithms.targets import Changes
from ..clusters import Cluster
from ..covariances import Covariance, Independence
from ..covariances.base import is_dense, pairs_in
from ..covariances.parameters import descendants, leaves
from ..equations.absorbed import Absorbed
from ..equations.wrappers import Estimable, layers
from ..numerics.arrays import (
    Coordinates,
    Scalar,
    Series,
    Square,
    Vector,
    all_finite,
    is_traced,
    namespace,
    nan_unless,
    replace,
)
from ..numerics.linalg import epsilon
from ..status import Status, first_of, is_ok
from ..tuning.objectives import Likelihood, log_likelihood
from ..tuning.restraint import Restrained
from .cr2 import Blend, Grams, Satterthwaite
from .variances import Deletions, FinalFit, ModelBased, Variance

# The rows of a cluster from which the mean of P's diagonal is taken, unless P is formed anyway.
_DIAGONAL_ROWS = 64
# A fit has collapsed if a target has under so many effective clusters, and under this share of the
# unweighted fit's. experiments/methods/collapse.py shows how the intervals of such fits cover.
_FEWEST_EFFECTIVE, _LEAST_KEPT = 3.0, 0.25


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
        leave_one_out_gamma: the tuned leaves of `leave_one_out_covariance`.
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
    history: Float[Array, "..."] | None = None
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
    leave_one_out_gamma: list[Float[Array, "..."]] | None = None

    @property
    def leave_one_out_covariance(self) -> Covariance | None:
        """γ̂ without each cluster, as a batch of covariances. None if it was not tuned again."""
        if (tuned := self.leave_one_out_gamma) is None:
            return None
        batch, moving, xp = self.leverage.shape, iter(tuned), namespace(self.covariance)

        def batched(leaf: Any, is_tuned: bool) -> Any:
            if is_tuned or not eqx.is_array(leaf):
                return next(moving) if is_tuned else leaf
            leaf = xp.expand_dims(leaf, len(batch) - 1)
            return xp.broadcast_to(leaf, batch + leaf.shape[len(batch) :])

        return jax.tree.map(batched, self.covariance, self.covariance.is_tuned())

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


def conclude(
    problem: Problem, optimum: Optimum, variance: Variance | None, deletions: Deletions
) -> tuple[Estimate, Float[Array, "k p"]]:
    """The estimate at an optimum, before `with_df`, and the targets' gradients."""
    model, objective = problem.model, problem.objective
    # Evaluated at the unweighted estimate, a failed fit can still tell a bad P from a bad solve.
    beta = jnp.where(all_finite(optimum.beta), optimum.beta, model.unweighted.beta)
    fit = FinalFit(model, problem.space.covariance(optimum.z), beta, deletions)
    vcov, adjustment = (None, None) if variance is None else variance.with_adjustment(fit)
    enough = fit.n_informative >= 2 - epsilon(beta, 0.5)
    collapsed = bool(problem.space.size) and _has_collapsed(fit)
    status = _status(fit, optimum, deletions, collapsed, vcov is None or all_finite(vcov) & enough)
    enough &= jnp.logical_not(collapsed)

    beta, kept, by_id = fit.beta, slice(count := model.n_coefficients), model.clusters.by_id
    estimable = jnp.atleast_2d(model.equation.estimable()).all(0)
    se = None if vcov is None else fit.target.se(beta, vcov, -fit.changes)
    absorbed = next((a for a in layers(model.equation) if isinstance(a, Absorbed)), None)
    numbers: Any = {
        "beta": beta[kept],
        "nuisance": beta[count:] if len(beta) > count else None,
        "vcov": None if vcov is None else vcov[kept, kept] * nan_unless(enough),
        "target": fit.target.value(beta),
        "se": None if se is None else se * nan_unless(estimable & enough),
        "df": jnp.full(len(fit.contrasts), fit.n_informative - 1) * nan_unless(enough),
        "loss": jnp.where(estimable.all(), jnp.exp(fit.log_loss), jnp.nan),
        "scale": fit.weighted_scale if isinstance(objective, Likelihood) else _pearson_scale(fit),
        "model_vcov": ModelBased().vcov(fit)[kept, kept],
        "leverage": by_id(fit.leverage),
        "leave_one_out": leave_one_out(model, beta, fit.changes),
        "influence": by_id(fit.influence)[:, kept],
        "loglik": log_likelihood(objective, fit) if isinstance(objective, Likelihood) else None,
        "absorbed": absorbed and by_id(absorbed.effects(beta, fit.covariance, model.clusters)),
        "n_informative": fit.n_informative,
        "n_effective": fit.n_effective,
        "leave_one_out_gamma": _gamma(problem, deletions.coordinates(optimum.z)),
    }
    spoilt = nan_unless((status <= Status.VARIANCE_FAILED) | (status == Status.DEGENERATE))
    estimate = Estimate(
        **jax.tree.map(lambda a: a * spoilt, numbers),
        covariance=fit.covariance,
        status=status,
        variance=None if variance is None else variance.name,
        restrained=jnp.any(isinstance(objective, Restrained) and objective.active),
        adjustment=adjustment,
    )
    return estimate, fit.contrasts[:, kept]


def _gamma(problem: Problem, z: Float[Array, "clusters q"] | None) -> list[Array] | None:
    """The leaves that are tuned, at each cluster's z. The constants can be too large to repeat."""

    def tuned(z: Coordinates) -> list[Array]:
        return [leaf.value for leaf in leaves(problem.space.covariance(z)) if leaf.tuned]

    if z is None or not z.size:
        return None
    return jax.vmap(tuned)(problem.model.clusters.by_id(z))


def with_df(estimate: Estimate, contrasts: Array, plain: Unweighted | None = None) -> Estimate:
    """With Satterthwaite's degrees of freedom, if it has what they need; or with the guard's."""
    if estimate.adjustment is None:
        return estimate
    given: Any = estimate.adjustment, plain and plain.adjustment, estimate.guard_weight
    given += estimate.df, contrasts
    tuned, other, weight, usual, contrasts = given if is_traced(given) else jax.device_get(given)
    with np.errstate(all="ignore"):
        tuned, other = (
            adjustment.adjusted() if isinstance(adjustment, Grams) else adjustment
            for adjustment in (tuned, other)
        )
        adjustment = tuned if other is None else Blend(other, tuned, weight)
        return replace(estimate, adjustment=adjustment, df=adjustment.df(contrasts) + 0 * usual)


def unweighted(
    model: Model, variance: Variance, deletions: Deletions, n_informative: Scalar
) -> Unweighted:
    """The fit under independence, beside one in which so many clusters carry information."""
    beta, kept = model.unweighted.beta, slice(count := model.n_coefficients)
    fit = FinalFit(model, Independence(), beta, deletions)
    fit.n_informative = n_informative
    vcov, adjustment = variance.with_adjustment(fit)
    return Unweighted(
        beta=beta[kept],
        nuisance=beta[count:] if len(beta) > count else None,
        vcov=vcov[kept, kept],
        leave_one_out=leave_one_out(model, beta, fit.changes),
        influence=model.clusters.by_id(fit.influence)[:, kept],
        adjustment=adjustment,
    )


def leave_one_out(model: Model, beta: Array, changes: Changes) -> Float[Array, "clusters _"]:
    """β̂₋ᵢ by id, from the changes for a deletion of weight 1."""
    moved = jnp.where(model.shares[:, None] > 0, model.shares[:, None] * changes, 0)
    return model.clusters.by_id(beta[None, :] + moved)[:, : model.n_coefficients]


def guarded(
    tuned: Estimate,
    plain: Unweighted,
    model: Model,
    estimable: Bool[Array, "clusters k"] | bool,
    dropout: Scalar,
    held: bool,
) -> tuple[Estimate, Float[Array, "k p"]]:
    """The estimate that keeps a safe share of tuning's change, and the targets' gradients there.

    Args:
        dropout: the |z| of a test that dropout follows the response, or zero.
        held: whether the tuned fit's deletions are single steps at a fixed γ.
    """
    by_slot: Callable[..., Any] = model.clusters.by_slot
    target = model.target.on(model)
    influences = by_slot(plain.influence), by_slot(tuned.influence)
    lasting = jnp.diag(jnp.diagonal(tuned.model_vcov) > 0).astype(tuned.beta.dtype)
    if isinstance(model.equation, Estimable):
        lasting = model.equation.lasting(model.weights, len(lasting))
    guard = Guard.of(tuned.beta - plain.beta, *influences, model.weights, tuned.model_vcov, lasting)
    safe = guard.weight(target, plain.beta, estimable)
    weight = safe + (trust := guard.trust(dropout.astype(safe.dtype))) * (1 - safe)
    without = tuned.leave_one_out
    if held:  # the two fits' deletions must pair, so this one takes the error of the other's step
        steps = model.clusters.by_id(model.shares)[:, None] * plain.influence
        without += plain.leave_one_out - plain.beta[None, :] + steps
    beta, nuisance, mixed = jax.tree.map(
        lambda start, end: start + weight * (end - start),
        (plain.beta, plain.nuisance, plain.leave_one_out),
        (tuned.beta, tuned.nuisance, without),
    )
    found = {"beta": beta, "nuisance": nuisance, "leave_one_out": mixed, "guard_weight": weight}
    found |= {"tuned_beta": tuned.beta, "tuned_vcov": tuned.vcov, "tuned_leave_one_out": without}
    found |= {"target": target.value(beta), "absorbed": None}
    if tuned.absorbed is not None:  # the unweighted fit's are zero
        found["absorbed"] = weight * tuned.absorbed
    contrasts, vcov = target.contrasts(beta), None
    if tuned.vcov is not None and tuned.se is not None:
        found["vcov"] = vcov = guard.variance(safe, plain.vcov, tuned.vcov, trust)
        # An average effect takes its standard error from the deletions, which show only part of V̂.
        changes = changes_per_copy(model.shares, beta, by_slot(mixed))
        shown = sum_of_squares(model.weights, changes) * (1 - 1 / model.weights.sum())
        rest = ((contrasts @ (vcov - shown)) * contrasts).sum(1)
        se = jnp.sqrt(target.se(beta, shown, -changes) ** 2 + rest)
        found["se"] = se * nan_unless(~jnp.isnan(tuned.se))
    status = first_of(
        (tuned.status > Status.VARIANCE_FAILED, tuned.status),
        (~all_finite(beta), Status.SINGULAR),
        (vcov is not None and ~all_finite(vcov), Status.VARIANCE_FAILED),
        otherwise=tuned.status,
    )
    return replace(plain.beside(tuned), status=status, **found), contrasts


def _pearson_scale(fit: WorkingFit) -> Scalar:
    """A tuned P is a weight and need not fit the residuals, so Σ rᵀP⁻¹r can be of any size."""
    model, covariance = fit.model.held(fit.beta, fit.covariance), fit.covariance

    def sums(y: Series, cluster: Cluster) -> Array:
        r = model.equation.weighted_residuals(fit.beta, y, cluster)
        rows = slice(None if is_dense(covariance) else _DIAGONAL_ROWS)
        fitted = model.equation.fitted(fit.beta, cluster)
        first_rows = fitted.rows(rows, pairs_in(descendants(covariance)))
        real = first_rows.mask.astype(r.dtype)
        trace = (real * jnp.diagonal(covariance.matrix(first_rows))).sum().astype(r.dtype)
        return jnp.stack([(r**2).sum(), trace, real.sum()])

    squares, trace, rows = fit.total(model.clusters.map_slots(sums))
    return squares / (fit.n_rows - fit.rank) * rows / trace


def _has_collapsed(fit: FinalFit) -> Bool[Array, ""]:
    """Whether the weights leave a target far fewer effective clusters than its design gives it."""
    model, few = fit.model, fit.n_effective < _FEWEST_EFFECTIVE
    directions = fit.contrasts @ model.unweighted.inverse

    def variances(y: Series, cluster: Cluster) -> Float[Array, " k"]:
        z = model.equation.columns(model.unweighted.beta, y, cluster)[:, : len(fit.beta)]
        return ((z @ directions.T) ** 2).sum(0)

    g = model.clusters.map_slots(variances)
    return (few & (fit.n_effective < _LEAST_KEPT * fit.total(g) ** 2 / fit.total(g**2))).any()


def _status(
    fit: WorkingFit, optimum: Optimum, deletions: Deletions, collapsed: Any, has_variance: Any
) -> Array:
    """The first thing that went wrong, or else how the search ended."""
    unsettled = deletions.unsettled
    if deletions.statuses is not None:
        unsettled |= (deletions.statuses == Status.TUNING_FAILED).any()
    return first_of(
        (fit.model.status != Status.CONVERGED, fit.model.status),
        (~all_finite(fit.terms.total.matrix), Status.INVALID_COVARIANCE),
        (~all_finite(fit.influence) & ~all_finite(optimum.value, fit.beta), Status.SINGULAR),
        (~all_finite(optimum.beta, fit.beta), Status.BETA_FAILED),
        (collapsed, Status.DEGENERATE),
        (jnp.logical_not(has_variance), Status.VARIANCE_FAILED),
        (unsettled, Status.TUNING_FAILED),
        otherwise=optimum.status,
    )

"""What γ may be chosen to minimise, other than the sandwich loss."""

import abc

import jax.numpy as jnp

from ..algorithms.loss import Objective, Sandwich, WorkingFit, deletion_changes, target_variances
from ..algorithms.problem import Problem
from ..algorithms.root import Model
from ..clusters import Cluster
from ..covariances.space import Space, count_parameters
from ..errors import choose, instance, snake_case
from ..numerics.arrays import Scalar


class Stabilized(Objective):
    """log L(γ) + strength · q^¼ / √I · ℓ(γ), for q parameters and I clusters.

    The likelihood's objective ℓ keeps a noisy L from sending γ to the edge, and its weight
    vanishes as I grows. This loss is sandjax's own, not the paper's. `method="stabilized"` is
    `Stabilized()`.

    Args:
        strength: multiplies the weight of ℓ.

    >>> sj.Estimator(method=sj.Stabilized(strength=2.0)).objective.name
    'stabilized'
    """

    strength: float = 5.0

    def value(self, fit: WorkingFit) -> Scalar:
        weight = self.strength * count_parameters(fit.covariance) ** 0.25 / jnp.sqrt(fit.n_clusters)
        return fit.log_loss + weight * fit.deviance


class Asymptotic(Objective):
    """log cᵀ(ΣM)⁻¹(Σuuᵀ)(ΣM)⁻¹c at the unweighted estimate: the large-sample sandwich loss."""

    beta = "unweighted"

    def value(self, fit: WorkingFit) -> Scalar:
        directions = fit.contrasts @ fit.bread
        changes = (fit.score[:, None, :] * directions[None, :, :]).sum(-1)
        return fit.mean_log(fit.total(changes**2))


class GEE(Objective):
    """Σ‖rrᵀ − φP‖² with φ = Σrᵀr / Σ tr P, less its constant and free of units."""

    beta = "alternating"

    def value(self, fit: WorkingFit) -> Scalar:
        squares, products, norm, trace = map(fit.total, fit.residual_moments)
        return fit.n_rows / trace * (norm / trace - 2 * products / squares)


class Likelihood(Objective):
    """A Gaussian likelihood. In the linear model β̃(γ) maximises it, so alternating is profiling."""

    beta = "alternating"

    @abc.abstractmethod
    def freedom(self, fit: WorkingFit) -> Scalar:
        """The degrees of freedom of the residuals."""


class EQML(Likelihood):
    """Extended quasi maximum likelihood: log Σ rᵀP⁻¹r + Σ log det P / N."""

    def value(self, fit: WorkingFit) -> Scalar:
        return fit.deviance

    def freedom(self, fit: WorkingFit) -> Scalar:
        return fit.n_rows


class REML(Likelihood):
    """Restricted maximum likelihood: ((N − p) log Σ rᵀP⁻¹r + Σ log det P + log det ΣM) / N."""

    def value(self, fit: WorkingFit) -> Scalar:
        total, equation = fit.terms.total, fit.model.equation
        restriction = equation.information_logdet(total) - fit.rank * jnp.log(total.quadratic)
        return fit.deviance + restriction / fit.n_rows

    def freedom(self, fit: WorkingFit) -> Scalar:
        return fit.n_rows - fit.rank


class Adaptive(Objective):
    """log L(γ) + w · (ℓ(γ) + ridge(γ) / I), with w = strength · (q (90/I)² + 2√(q³/I)).

    With few clusters I for its q parameters this follows REML's objective ℓ, and a ridge draws γ
    toward independence. As I grows it becomes the sandwich loss. It is sandjax's own, not the
    paper's. `method="adaptive"` is `Adaptive()`.

    Args:
        strength: multiplies the weight w.

    >>> sj.Estimator(method=sj.Adaptive(strength=2.0)).objective.name
    'adaptive'
    """

    strength: float = 1.0
    beta = "linearised"

    def value(self, fit: WorkingFit) -> Scalar:
        count, clusters = count_parameters(fit.covariance), fit.n_clusters
        weight = self.strength * (count * (90 / clusters) ** 2 + 2 * (count**3 / clusters) ** 0.5)
        likelihood = REML().value(fit) + fit.ridge / clusters
        # A rare dummy that some deletion loses is no reason to have no γ.
        changes = deletion_changes(fit.model, fit.terms, fill=0.0)
        log_loss = fit.mean_log(target_variances(fit.model, fit.beta, changes))
        return (log_loss + weight * likelihood) / (1 + weight)


def problem_of(model: Model, space: Space, objective: Objective) -> Problem:
    """In a linear model, making it linear changes nothing, and β̃(γ) maximises a likelihood."""
    same = objective.beta == "linearised" or isinstance(objective, Likelihood)
    return Problem(model, space, objective, "profiled" if model.linear and same else objective.beta)


def log_likelihood(objective: Likelihood, fit: WorkingFit) -> Scalar:
    """The Gaussian log-likelihood with the scale profiled out, as nlme and lme4 report it."""
    model, freedom = fit.model, objective.freedom(fit)

    def log_variances(_: object, cluster: Cluster) -> Scalar:
        variance = model.equation.fitted(fit.beta, cluster).variance
        return jnp.where(cluster.mask, jnp.log(variance), 0).sum()

    jacobian = fit.total(model.clusters.map_slots(log_variances))
    constant = freedom * (1 + jnp.log(2 * jnp.pi / freedom))
    return -(fit.n_rows * objective.value(fit) + constant + jacobian) / 2


METHODS: dict[str, type[Objective]] = {
    snake_case(cls): cls for cls in (Sandwich, Stabilized, Adaptive, Asymptotic, GEE, EQML, REML)
}


def as_objective(method: str | Objective) -> Objective | None:
    """An objective from itself or its name. "fixed" has none."""
    if isinstance(method, str) and choose(method, [*METHODS, "fixed"], "method") == "fixed":
        return None
    return instance(method, Objective, METHODS, "method")

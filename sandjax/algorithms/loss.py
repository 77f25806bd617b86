"""Algorithm 1: the sandwich loss at one γ."""

import abc
from functools import cached_property
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..clusters import Cluster
from ..covariances import Covariance
from ..errors import snake_case
from ..numerics.arrays import Scalar, Series, Square, Vector
from ..numerics.linalg import Inverter, solve, weighted_sum
from .equation import Gram, Terms
from .root import Model
from .targets import Changes, Target, Targets

PerCluster = Float[Array, " clusters"]
BetaRule = Literal["profiled", "alternating", "unweighted", "linearised"]


def deletion_changes(model: Model, terms: Terms, fill: float = jnp.nan) -> Changes:
    """dᵢ = (ΣM − Mᵢ)⁻¹uᵢ, by which β falls, to first order, when cluster i is left out.

    If the other clusters cannot identify β, dᵢ is NaN. A `fill` of zero leaves that part out.
    """
    total = terms.total.information

    def change(gram: Gram, share: PerCluster, invert: Inverter) -> Changes:
        others = total[:, :, None] - share[None, None, :] * gram.information
        return solve(others, gram.score, invert(others, total, fill)).T

    return terms.map(change, model.shares, model.equation.inverter(len(model.shares)))


def target_variances(model: Model, beta: Vector, changes: Changes) -> Targets:
    """L = Σ (cᵀdᵢ)² for each target, over the deletions that it survives."""
    projected = model.target.on(model).project(beta, changes)
    return weighted_sum(model.weights, jnp.where(model.equation.estimable(), projected, 0) ** 2)


class WorkingFit:
    """The fit at one γ, as an `Objective` or a `Variance` sees it.

    The per-cluster arrays are `information` (Mᵢ), `score` (uᵢ), `quadratic` (rᵀP⁻¹r), `logdet`
    (log det P) and `influence` (dᵢ). In a GLM, Mᵢ = DᵀWD and uᵢ = DᵀW(y − μ), where D = ∂μ/∂βᵀ and
    W is the inverse working covariance, and r is the Pearson residual. Sum them with `total`, which
    applies the cluster weights through which the jackknife leaves a cluster out. `ridge` is the
    squared distance of γ from independence that `Axis` defines.

    A `Variance` also has `changes` (β̂₋ᵢ − β̂, which is −dᵢ unless it `retunes`) and
    `n_informative`, the number of clusters with any leverage. It has the clusters in the order of
    their ids, and the coefficients that the user named. An objective has them in any order, and in
    `sj.fit` for an orthonormal design.

    >>> class TotalInfluence(sj.Objective):
    ...     def value(self, fit):
    ...         return jnp.log(fit.total((fit.influence**2).sum(1)))
    """

    def __init__(
        self,
        model: Model,
        covariance: Covariance,
        beta: Vector | None = None,
        ridge: Scalar | float = 0.0,
    ) -> None:
        """The default β is that of `Model.terms`."""
        self.model, self.covariance, self.ridge = model, covariance, ridge
        self.terms, self.weights = model.terms(covariance, beta), model.weights

    @cached_property
    def influence(self) -> Changes:
        """dᵢ."""
        return deletion_changes(self.model, self.terms)

    @cached_property
    def target_variances(self) -> Targets:
        """cᵀṼc for each target, where Ṽ = Σ dᵢdᵢᵀ."""
        return target_variances(self.model, self.beta, self.influence)

    @cached_property
    def log_loss(self) -> Scalar:
        """log L, where the sandwich loss L is the geometric mean of `target_variances`."""
        return self.mean_log(self.target_variances)

    @cached_property
    def deviance(self) -> Scalar:
        """ℓ = log Σ rᵀP⁻¹r + Σ log det P / N: −2/N times the profile Gaussian log-likelihood."""
        return jnp.log(self.total_quadratic) + self.terms.total.logdet / self.n_rows

    def total(self, values: Float[Array, "clusters *rest"]) -> Float[Array, "*rest"]:
        """Σ ωᵢ · valuesᵢ."""
        return weighted_sum(self.weights, values)

    def solve(self, vector: Vector) -> Vector:
        """(ΣM)⁻¹ · vector."""
        return self.model.solve(self.total_information, vector)

    def mean_log(self, variances: Targets) -> Scalar:
        """The logarithm of the geometric mean over the targets."""
        return self.target.mean(jnp.log(variances))

    @cached_property
    def total_information(self) -> Square:
        """ΣM."""
        return self.terms.total.information

    @property
    def total_quadratic(self) -> Scalar:
        """Σ rᵀP⁻¹r."""
        return self.terms.total.quadratic

    @cached_property
    def leverage(self) -> PerCluster:
        """tr((ΣM)⁻¹Mᵢ)."""
        bread = self.bread.T[:, :, None]
        return self.terms.map(lambda gram: (gram.information * bread).sum((0, 1)))

    @cached_property
    def bread(self) -> Square:
        """(ΣM)⁻¹."""
        return jax.vmap(self.solve, out_axes=1)(jnp.eye(len(self.beta), dtype=self.beta.dtype))

    @cached_property
    def beta(self) -> Vector:
        """The coefficients."""
        return self.terms.beta

    @cached_property
    def target(self) -> Target:
        return self.model.target.on(self.model)

    @cached_property
    def contrasts(self) -> Float[Array, "k p"]:
        """The gradient of each target with respect to β."""
        return self.target.contrasts(self.beta)

    @cached_property
    def n_clusters(self) -> Scalar:
        """I."""
        return self.weights.sum()

    @cached_property
    def n_rows(self) -> Scalar:
        """N."""
        return self.model.n_rows

    @cached_property
    def rank(self) -> Array | int:
        """How many numbers are fitted."""
        return self.model.equation.rank(self.model.n_coefficients, self.model.clusters)

    @cached_property
    def information(self) -> Float[Array, "clusters p p"]:
        """Mᵢ."""
        return self.terms.map(lambda gram: jnp.moveaxis(gram.information, -1, 0))

    @cached_property
    def score(self) -> Float[Array, "clusters p"]:
        """uᵢ."""
        return self.terms.map(lambda gram: gram.score.T)

    @cached_property
    def quadratic(self) -> PerCluster:
        """rᵀP⁻¹r."""
        return self.terms.map(lambda gram: gram.quadratic)

    @cached_property
    def logdet(self) -> PerCluster:
        """log det P."""
        return self.terms.map(lambda gram: gram.logdet)

    @cached_property
    def residual_moments(self) -> tuple[PerCluster, ...]:
        """rᵀr, rᵀPr, ‖P‖² and tr P."""
        model = self.model.held(self.beta, self.covariance)

        def moments(y: Series, cluster: Cluster) -> tuple[Scalar, ...]:
            r = model.equation.weighted_residuals(self.beta, y, cluster)
            sums = self.covariance.gee_moments(model.equation.fitted(self.beta, cluster), r)
            return tuple(jnp.asarray(a, r.dtype) for a in ((r**2).sum(), *sums))

        return model.clusters.map_slots(moments)


class Objective(eqx.Module):
    """A criterion for γ. A subclass needs only `value`, and gets tuning and the jackknife.

    Tolerances are absolute, so the value should not depend on the data's units: take a logarithm.

    Attributes:
        beta: which β the objective sees. "profiled" is β̃(γ), moving with γ. "alternating" holds
            β fixed while γ is minimised, and solves it again until both settle. "unweighted" is
            the fit at independence. "linearised" is β̃(γ) of the model made linear about that fit.

    >>> class TotalVariance(sj.Objective):
    ...     def value(self, fit):
    ...         return jnp.log(fit.target_variances.sum())
    """

    beta: ClassVar[BetaRule] = "profiled"

    @abc.abstractmethod
    def value(self, fit: WorkingFit) -> Scalar:
        """The number to minimise."""

    @property
    def name(self) -> str:
        """The objective's lower-case name."""
        return snake_case(type(self))


class Sandwich(Objective):
    """log L(γ), the leave-one-cluster-out estimate of the target's variance."""

    def value(self, fit: WorkingFit) -> Scalar:
        return fit.log_loss

"""The estimating equation ψ(β, γ) = Σuᵢ, and each cluster's terms in it.

With residuals r(β), instruments Z, J = −∂r/∂β and the working covariance P(γ),

    uᵢ = ZᵀP⁻¹r        Mᵢ = ZᵀP⁻¹J

are blocks of the Gram matrix BᵀP⁻¹B of B = [Z J r], which is all that a covariance computes.
Auxiliary equations, which P does not weight, add their own rows to uᵢ and Mᵢ.
"""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from ..clusters import Cluster, Clusters
from ..clusters.bucket import Stream
from ..covariances import Covariance
from ..covariances.base import evaluate
from ..numerics.arrays import Columns, Either, Scalar, Series, Square, Vector, replace
from ..numerics.linalg import (
    Inverter,
    beside,
    combine,
    matvec,
    restrict,
    weighted_sum,
    whiten,
    with_rank,
)

T = TypeVar("T")
Design = Float[Array, "n _"]


class Equation(eqx.Module):
    """An estimating equation Σ ZᵀP⁻¹r(β) = 0. A subclass needs only `residuals`.

    It then has a root with every derivative, tuning and the jackknife, under any covariance. Its
    methods see one cluster. The library multiplies each row by the root of its prior weight.

    Attributes:
        features, feature_kinds: the extra columns that it reads, as for a `Covariance`.
        names: the coefficients' names, if they are not those of the design's columns.
        linear: true if r is linear in β and Z is free of it. No root then needs iterating.
        symmetric: true if J is Z, which saves work.
        family: for a symmetric equation, the `Family` of which r is the Pearson residual, if any.
            Likelihoods, CR2 and the model-based variance need one.


    >>> class Instrumented(sj.Equation):
    ...     features, linear = ("z",), True
    ...     def residuals(self, beta, y, cluster):
    ...         return y - cluster.x @ beta
    ...     def instruments(self, beta, cluster):
    ...         return cluster.features["z"]
    """

    features: ClassVar[tuple[str, ...]] = ()
    feature_kinds: ClassVar[Mapping[str, str]] = {}
    names: ClassVar[tuple[str, ...] | None] = None
    linear: ClassVar[bool] = False
    symmetric: ClassVar[bool] = False
    family: ClassVar[Any] = None

    @abc.abstractmethod
    def residuals(self, beta: Vector, y: Series, cluster: Cluster) -> Series:
        """r, which has mean zero given the instruments at the true β."""

    def instruments(self, beta: Vector, cluster: Cluster) -> Design:
        """Z, with a column for each entry of β, less one for each auxiliary equation."""
        return cluster.x

    def auxiliary(self, beta: Vector, y: Series, cluster: Cluster) -> Float[Array, "n a"] | None:
        """Each row's terms in further equations, which neither P nor the prior weights touch."""
        return None

    def jacobian(self, beta: Vector, y: Series, cluster: Cluster) -> Design:
        """J = −∂r/∂β, or its expectation."""
        return -jax.jacfwd(self.residuals)(beta, y, cluster)

    def moments(self, beta: Vector, cluster: Cluster) -> tuple[Series, Series]:
        """The mean and the variance function, for a covariance that reads them."""
        return jnp.zeros_like(cluster.time), jnp.ones_like(cluster.time)

    def predict(self, beta: Vector, x: Design, offset: Series | float) -> Float[Array, "n ..."]:
        """Each row's mean, or a row of several, for predictions and average effects."""
        raise NotImplementedError(f"{type(self).__name__} has no method predict(beta, x, offset).")

    def initialize(self, clusters: Clusters) -> Self:
        """A copy that suits the data. Every fit calls this first."""
        return self

    def supports(self, y: Shaped[Either, "*rows"]) -> Bool[Either, "*rows"]:
        """Whether each response is a possible one."""
        return abs(y) < np.inf

    def initial_beta(self, clusters: Clusters) -> Vector:
        """Where the search for the unweighted root starts."""
        return jnp.zeros(clusters.n_coefficients, clusters.dtype)

    def initial_nuisance(self, clusters: Clusters) -> Vector:
        """The start of any parameters that follow the coefficients in β, and are not reported."""
        return jnp.zeros(0, clusters.dtype)

    def nonlinearity(self, beta: Vector, clusters: Clusters) -> Square:
        """H such that δᵀHδ is the mean squared relative change in the rows' slopes at β + δ.

        A row's slope is its length in J, whose columns are scaled so that units do not matter.
        """
        gram = clusters.cross(lambda *rows: (self.jacobian(beta, *rows).astype(beta.dtype),) * 2)
        sizes = jnp.diagonal(gram)

        def gradients(y: Series, cluster: Cluster) -> tuple[Design, ...]:
            def slopes(beta: Vector) -> Series:
                squares = self.jacobian(beta, y, cluster) ** 2 @ (1 / (sizes + (sizes == 0)))
                return jnp.sqrt(jnp.asarray(jnp.where(squares > 0, squares, 1)))

            return (jax.jacfwd(slopes)(beta).astype(y.dtype),) * 2

        return clusters.cross(gradients) / (sizes > 0).sum().astype(beta.dtype)

    # A subclass overrides the next three only to be faster.

    def columns(self, beta: Vector, y: Series, cluster: Cluster) -> Columns:
        """B = [Z J r], or [Z r] if the equation is symmetric."""
        j = [] if self.symmetric else [self.jacobian(beta, y, cluster)]
        z = self.instruments(beta, cluster)
        z = jnp.pad(z, ((0, 0), (0, len(beta) - z.shape[1])))
        b = beside(z, *j, self.residuals(beta, y, cluster))
        return b.astype(y.dtype) * cluster.root_weights[:, None]

    def score(self, beta: Vector, covariance: Covariance, clusters: Clusters) -> Vector:
        """ψ = Σ ωᵢ ZᵀP⁻¹r."""
        return self._score(beta, beta, covariance, clusters)

    def score_and_slope(
        self, beta: Vector, covariance: Covariance, clusters: Clusters, exact: Bool[Array, ""]
    ) -> tuple[Vector, Square]:
        """ψ and −∂ψ/∂β. Unless that is to be `exact`, Z and P are held, as in Fisher scoring."""

        def score(moved: Vector) -> tuple[Vector, ...]:
            return (self._score(moved, jnp.where(exact, moved, beta), covariance, clusters),) * 2

        jacobian, psi = jax.jacfwd(score, has_aux=True)(beta)
        return psi, -jacobian

    def _score(self, beta: Vector, at: Vector, covariance: Covariance, data: Clusters) -> Vector:
        def factors(y: Series, cluster: Cluster) -> tuple[Array, Series]:
            r = self.weighted_residuals(beta, y, cluster)
            solved = cluster.root_weights * covariance.solve_vector(self.fitted(at, cluster), r)
            return self.instruments(at, cluster).astype(y.dtype), solved.astype(y.dtype)

        psi, rest = data.cross(factors), data.map_slots(partial(self.auxiliary_score, beta))
        return psi if rest is None else jnp.append(psi, weighted_sum(data.slot_weights, rest))

    def __init_subclass__(cls, **kwargs: object) -> None:
        """A subclass that redefines r or Z loses what its parent knew about them."""
        super().__init_subclass__(**kwargs)
        if {"residuals", "instruments", "jacobian", "moments", "auxiliary"} & vars(cls).keys():
            faster = ["columns", "score", "score_and_slope", "linear", "symmetric"]
            for name in {*faster, *["jacobian"] * ("residuals" in vars(cls))} - vars(cls).keys():
                setattr(cls, name, vars(Equation)[name])

    # The rest is the library's own. An equation that wraps another changes some of it.

    def weighted_residuals(self, beta: Vector, y: Series, cluster: Cluster) -> Series:
        """The last column of B."""
        return cluster.root_weights * self.residuals(beta, y, cluster).astype(y.dtype)

    def auxiliary_score(self, beta: Vector, y: Series, cluster: Cluster) -> Array | None:
        """The last entries of uᵢ."""
        if (rows := self.auxiliary(beta, y, cluster)) is None:
            return None
        return jnp.where(cluster.root_weights[:, None] > 0, rows, 0).sum(0).astype(y.dtype)

    def auxiliary_gram(self, beta: Vector, y: Series, cluster: Cluster) -> Array | None:
        """Those and the last rows of Mᵢ, where BᵀP⁻¹B has zeros for them."""
        if (score := self.auxiliary_score(beta, y, cluster)) is None:
            return None
        slope, p = jax.jacfwd(self.auxiliary_score)(beta, y, cluster), len(beta)
        half = jnp.pad(jnp.column_stack([-slope, score]), ((p - len(score), p + 1), (p, 0)))
        return half + half.T

    def fitted(self, beta: Vector, cluster: Cluster) -> Cluster:
        """The cluster as a covariance sees it."""
        return cluster.with_moments(*self.moments(beta, cluster))

    def terms(self, beta: Vector, covariance: Covariance, clusters: Clusters) -> "Terms":
        """Every cluster's Mᵢ and uᵢ at β."""

        def gram(y: Series, cluster: Cluster, _: None) -> Gram:
            b = self.columns(beta, y, cluster)
            gram = Gram(*evaluate(covariance, self.fitted(beta, cluster), b), len(beta))
            return gram.plus(self.auxiliary_gram(beta, y, cluster))

        return Terms(Stream(gram, clusters.buckets), clusters.slot_weights, beta)

    def held(self, beta: Vector, covariance: Covariance, data: Clusters) -> tuple[Self, Clusters]:
        """The equation and the data, with whatever is fitted beside β fixed at this γ's value."""
        return self, data

    def reweighted(self, weights: Float[Array, " clusters"]) -> Self:
        """The equation under other cluster weights."""
        return self

    def inverter(self, each: int | None = None) -> Inverter:
        """What inverts ΣM, or given the number of clusters, `each` ΣM − Mᵢ."""
        return Inverter(self.symmetric)

    def estimable(self) -> Bool[Array, "clusters k"] | bool:
        """Whether each target can be estimated without each cluster."""
        return True

    def rank(self, count: int | Array, clusters: Clusters) -> Array | int:
        """How many numbers are fitted, if β has `count`."""
        return count

    def information_logdet(self, total: "Gram") -> Scalar:
        """log det ΣJᵀP⁻¹J, over all that is fitted and that moves the residuals."""
        curvature = restrict(total.curvature, jnp.diagonal(total.curvature) != 0)
        return whiten(curvature, curvature[:, :0])[1]


class Gram(eqx.Module):
    """BᵀP⁻¹B and log det P, summed or with clusters along a last axis. B has p coefficients."""

    matrix: Float[Array, "k k *clusters"]
    logdet: Float[Array, "*clusters"]
    p: int = eqx.field(static=True)
    step: Float[Array, " _"] | None = None

    @property
    def information(self) -> Float[Array, "p p *clusters"]:
        """M = ZᵀP⁻¹J."""
        return self.matrix[: self.p, -self.p - 1 : -1]

    @property
    def curvature(self) -> Float[Array, "p p *clusters"]:
        """JᵀP⁻¹J."""
        return self.matrix[-self.p - 1 : -1, -self.p - 1 : -1]

    @property
    def score(self) -> Float[Array, "p *clusters"]:
        """u = ZᵀP⁻¹r."""
        return self._with_residuals(slice(self.p))

    @property
    def quadratic(self) -> Float[Array, "*clusters"]:
        """rᵀP⁻¹r."""
        if self.step is None:
            return self.matrix[-1, -1]
        both = self.matrix[-1, -self.p - 1 : -1] + self._with_residuals(slice(-self.p - 1, -1))
        return self.matrix[-1, -1] - (both * with_rank(self.step, both.ndim)).sum(0)

    def plus(self, auxiliary: Array | None) -> Self:
        """With the auxiliary equations' part, if there is any."""
        return self if auxiliary is None else replace(self, matrix=self.matrix + auxiliary)

    def _with_residuals(self, columns: slice) -> Float[Array, "p *clusters"]:
        """Some columns' products with r, or with r − J · step."""
        products, with_jacobian = self.matrix[-1, columns], self.matrix[-self.p - 1 : -1, columns]
        if self.step is None:
            return products
        return products - combine(with_jacobian, with_rank(self.step, products.ndim))


@dataclass(frozen=True, eq=False)
class Terms:
    """Every cluster's `Gram` at one γ. They were formed at `beta` − `step`, and r is moved to β."""

    grams: Stream
    weights: Float[Array, " clusters"]
    beta: Vector
    step: Vector | None = None

    def map(self, function: Callable[..., T], *per_cluster: object) -> T:
        """`function(gram, *per_cluster)`, whose other arguments and results have clusters first."""
        return self.grams.map(
            lambda gram, *rest: function(replace(gram, step=self.step), *rest), *per_cluster
        )

    @property
    def total(self) -> Gram:
        """The weighted sum over the clusters."""
        return replace(self._sum, step=self.step)

    def moved(self, step: Vector) -> "Terms":
        """The terms at β + `step` to first order, which is exact for a linear equation."""
        whole = step if self.step is None else self.step + step
        return replace(self, beta=self.beta + step, step=whole)

    @cached_property
    def _sum(self) -> Gram:
        def add(gram: Gram, weights: Array) -> Gram:
            return jax.tree.map(lambda a: matvec(a[None], weights), gram)

        return jax.tree.map(lambda a: a.sum(0), self.grams.map(add, self.weights))

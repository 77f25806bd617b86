"""Equations that change some of another's methods: rotated, or solved for only some columns."""

from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..algorithms.equation import Design, Equation, Gram
from ..algorithms.root import deleted_shares
from ..clusters import Cluster, Clusters
from ..covariances import Covariance
from ..numerics.arrays import Either, Scalar, Series, Square, Vector, detach, replace
from ..numerics.linalg import Inverter, cross, epsilon, restrict, weighted_sum


def of_inner(name: str) -> Any:
    """A member that is that of the wrapped equation."""
    return property(lambda self: getattr(self.inner, name))


class Wrapper(Equation):
    """`inner`, unchanged."""

    inner: Equation

    features, feature_kinds, family = map(of_inner, ("features", "feature_kinds", "family"))
    linear, symmetric, supports = map(of_inner, ("linear", "symmetric", "supports"))
    residuals, instruments, jacobian = map(of_inner, ("residuals", "instruments", "jacobian"))
    moments, columns, terms = map(of_inner, ("moments", "columns", "terms"))
    initial_beta, nonlinearity = map(of_inner, ("initial_beta", "nonlinearity"))
    score, score_and_slope = map(of_inner, ("score", "score_and_slope"))
    inverter, estimable = map(of_inner, ("inverter", "estimable"))
    auxiliary, predict, initial_nuisance = map(
        of_inner, ("auxiliary", "predict", "initial_nuisance")
    )
    rank, information_logdet = map(of_inner, ("rank", "information_logdet"))

    def held(self, beta: Vector, covariance: Covariance, data: Clusters) -> tuple[Self, Clusters]:
        inner, data = self.inner.held(beta, covariance, data)
        return replace(self, inner=inner), data

    def reweighted(self, weights: Float[Array, " clusters"]) -> Self:
        return replace(self, inner=self.inner.reweighted(weights))


def innermost(equation: Equation) -> Equation:
    """The equation without its wrappers."""
    return innermost(equation.inner) if isinstance(equation, Wrapper) else equation


class Rotated(Equation):
    """`inner` sees its own β and columns, which the data hold as `covariates`."""

    inner: Equation
    transform: Square

    features, family, supports = map(of_inner, ("features", "family", "supports"))
    linear, symmetric = map(of_inner, ("linear", "symmetric"))

    def residuals(self, beta: Vector, y: Series, cluster: Cluster) -> Series:
        return self.inner.residuals(self.transform @ beta, y, _original(cluster))

    def instruments(self, beta: Vector, cluster: Cluster) -> Design:
        return self.inner.instruments(self.transform @ beta, _original(cluster)) @ self.transform

    def jacobian(self, beta: Vector, y: Series, cluster: Cluster) -> Design:
        return self.inner.jacobian(self.transform @ beta, y, _original(cluster)) @ self.transform

    def moments(self, beta: Vector, cluster: Cluster) -> tuple[Series, Series]:
        return self.inner.moments(self.transform @ beta, _original(cluster))

    def predict(self, beta: Vector, x: Design, offset: Series | float) -> Float[Array, "n ..."]:
        return self.inner.predict(self.transform @ beta, x @ jnp.linalg.inv(self.transform), offset)

    def initial_beta(self, clusters: Clusters) -> Vector:
        start = self.inner.initial_beta(clusters.with_buckets(_original))
        return jnp.linalg.solve(self.transform, jnp.asarray(start, clusters.dtype))


def _original(rows: Any) -> Any:
    return replace(rows, x=rows.covariates, covariates=None)


class Restricted(Wrapper):
    """The coefficients that are not `solved` stay at their start, as for columns of padding."""

    solved: Bool[Either, " p"]

    def inverter(self, each: int | None = None) -> Inverter:
        solved = jnp.asarray(self.solved)
        columns = solved if each is None else jnp.broadcast_to(solved, (each, len(solved)))
        return replace(self.inner.inverter(each), columns=columns)

    def rank(self, count: int | Array, clusters: Clusters) -> Array | int:
        return self.inner.rank(jnp.minimum(count, self.solved.sum()), clusters)

    def information_logdet(self, total: Gram) -> Scalar:
        kept = jnp.append(jnp.tile(self.solved, 1 if self.symmetric else 2), True)
        return self.inner.information_logdet(replace(total, matrix=restrict(total.matrix, kept)))


class Estimable(Restricted):
    """Solved for the columns that the remaining clusters identify, after any deletion.

    This depends on the design and the cluster weights alone. A threshold on the weighted
    information would let an extreme γ lower the loss by making a cluster look singular.

    Attributes:
        grams: each cluster's JᵀJ, or ZᵀZ beside the like for any auxiliary equations.
        solved_without, targets_without: the columns, and the targets, that outlast each deletion.
    """

    grams: Float[Array, "clusters p p"]
    contrasts: Float[Array, "k p"]
    solved_without: Bool[Array, "clusters p"] | None = None
    targets_without: Bool[Array, "clusters k"] | None = None

    @classmethod
    def of(cls, equation: Equation, beta: Vector, clusters: Clusters) -> Self:
        """With no target yet."""

        def gram(y: Series, cluster: Cluster) -> Square:
            slope = jax.jacfwd(equation.auxiliary_score)(beta, y, cluster)
            j = equation.jacobian(beta, y, cluster)
            j = j if slope is None else equation.instruments(beta, cluster) * j.any(1)[:, None]
            j = jnp.where(cluster.mask[:, None], j, 0)
            j = j if slope is None else jax.scipy.linalg.block_diag(j, slope[:, j.shape[1] :])
            return cross(j, j).astype(y.dtype)

        blank = cls(equation, beta == 0, clusters.map_slots(gram), jnp.zeros_like(beta)[None, :])
        return blank.reweighted(clusters.slot_weights)

    def reweighted(self, weights: Float[Array, " clusters"]) -> Self:
        weights, c = detach((weights, self.contrasts))
        grams, generalized, scale = self._inverses(weights)
        size, lost = (a**2 @ (1 / scale) for a in (c, c[None] - c[None] @ generalized @ grams))
        columns = jnp.diagonal(generalized, axis1=1, axis2=2) > 0
        targets = lost <= epsilon(grams, 0.7) * size[None, :]
        found = {
            "solved": columns[0],
            "solved_without": columns[1:],
            "targets_without": targets[1:],
        }
        return replace(super().reweighted(weights), **found)

    def lasting(self, weights: Float[Array, " clusters"], count: int) -> Square:
        """The projector on the contrasts, of β's first `count` entries, that no deletion loses."""
        grams, generalized, _ = self._inverses(detach(weights))
        null = (jnp.eye(grams.shape[1], dtype=grams.dtype)[None] - generalized @ grams)[:, :count]
        sizes, vectors = jnp.linalg.eigh(jnp.einsum("ijk,ilk->jl", null, null))
        return (vectors * (sizes < epsilon(sizes, 0.4))[None, :]) @ vectors.T

    def _inverses(self, weights: Float[Array, " clusters"]) -> tuple[Array, Array, Vector]:
        """The total gram and then each deletion's, their generalized inverses, and a scale."""
        grams = detach(self.grams)
        total, scale = weighted_sum(weights, grams), jnp.diagonal(grams.sum(0))
        scale = scale + (scale == 0)
        deleted = jnp.pad(deleted_shares(weights)[:, None, None] * grams, ((1, 0), (0, 0), (0, 0)))
        invert = partial(Inverter(), like=jnp.diag(scale) / epsilon(grams, 0.1), fill=0.0)
        return total[None] - deleted, jax.vmap(invert)(total[None] - deleted), scale

    def inverter(self, each: int | None = None) -> Inverter:
        columns = self.solved if each is None else self.solved_without
        return replace(self.inner.inverter(each), columns=columns)

    def estimable(self) -> Bool[Array, "clusters k"]:
        assert self.targets_without is not None
        return self.targets_without


def given_equation(equation: Equation) -> Equation:
    """The equation as the user gave it, without the library's wrappers or rotation."""
    equation = innermost(equation)
    return equation.inner if isinstance(equation, Rotated) else equation


def name_of(equation: Equation) -> str:
    """The name of that equation's class."""
    return type(given_equation(equation)).__name__


def layers(equation: Equation) -> list[Equation]:
    """The equation and those inside it, as `Dropout` holds one."""
    inner = getattr(equation, "inner", None)
    return [equation, *(layers(inner) if isinstance(inner, Equation) else ())]

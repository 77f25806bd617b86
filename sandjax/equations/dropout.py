"""Weighting an equation by the inverse probability of being seen."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Shaped

from ..algorithms.equation import Design, Equation
from ..clusters import Cluster, Clusters
from ..families import Family
from ..numerics.arrays import Either, Series, Square, Vector
from .glm import GLM

_MOST_STEPS = 50


class Dropout(Equation):
    """Σ ZᵀP⁻¹ diag(seen/π) r = 0, over all planned visits (Robins, Rotnitzky and Zhao, 1995).

    The chance λ of being seen at a visit, given seen at the one before, is logistic. π is the
    product of the λ so far, and the first visit has λ = 1. The logistic coefficients are nuisance
    parameters, so every variance allows for them. A return after a missed visit gives NaN.

    Args:
        inner: the equation for complete data, or the family of a GLM. At a missed visit its
            covariates must be known, and the response may be any value that it supports.
        seen: the name of the feature that is 1 where the response was seen, and 0 elsewhere.
        predictors: that of the logistic model's design, which may hold earlier responses.

    >>> sj.Dropout("binomial", "seen", "history").features
    ('seen', 'history')
    """

    inner: Equation
    seen: str = eqx.field(static=True)
    predictors: str = eqx.field(static=True)

    def __init__(self, inner: Equation | Family | str, seen: str, predictors: str) -> None:
        self.inner = inner if isinstance(inner, Equation) else GLM(inner)
        self.seen, self.predictors = seen, predictors

    @property
    def features(self) -> tuple[str, ...]:
        return (*self.inner.features, self.seen, self.predictors)

    def residuals(self, beta: Vector, y: Series, cluster: Cluster) -> Series:
        inner_beta, alpha = self._split(beta, cluster)
        return self._weights(alpha, cluster) * self.inner.residuals(inner_beta, y, cluster)

    def instruments(self, beta: Vector, cluster: Cluster) -> Design:
        return self.inner.instruments(self._split(beta, cluster)[0], cluster)

    def jacobian(self, beta: Vector, y: Series, cluster: Cluster) -> Design:
        inner_beta, alpha = self._split(beta, cluster)
        direct = self._weights(alpha, cluster)[:, None] * self.inner.jacobian(
            inner_beta, y, cluster
        )
        r = self.inner.residuals(inner_beta, y, cluster)
        return jnp.concatenate([direct, -r[:, None] * jax.jacfwd(self._weights)(alpha, cluster)], 1)

    def auxiliary(self, beta: Vector, y: Series, cluster: Cluster) -> Float[Array, "n a"]:
        inner_beta, alpha = self._split(beta, cluster)
        scores, others = self._scores(alpha, cluster), self.inner.auxiliary(inner_beta, y, cluster)
        if others is None:
            return scores
        return jnp.concatenate([self._weights(alpha, cluster)[:, None] * others, scores], 1)

    def initial_nuisance(self, clusters: Clusters) -> Vector:
        """The logistic regression, by Newton's method."""

        def score(alpha: Vector) -> Vector:
            return clusters.cross(
                lambda y, cluster: (self._scores(alpha, cluster), jnp.ones_like(y))
            )

        def improve(state: tuple[Vector, Array]) -> tuple[Vector, Array]:
            alpha, steps = state
            step = -jnp.linalg.solve(jax.jacfwd(score)(alpha), slope := score(alpha))
            return alpha + step, jnp.where(step @ slope > 1e-3, steps + 1, _MOST_STEPS)

        zero = 0 * clusters.cross(lambda y, cluster: (cluster.features[self.predictors], y))
        # Under `jax.shard_map` the count too must come from the data.
        state = zero, jnp.zeros_like(zero[0], jnp.int32)
        found = jax.lax.while_loop(lambda state: state[1] < _MOST_STEPS, improve, state)
        return jnp.concatenate([self.inner.initial_nuisance(clusters), found[0]])

    def initial_beta(self, clusters: Clusters) -> Vector:
        return self.inner.initial_beta(clusters)

    def initialize(self, clusters: Clusters) -> Self:
        return type(self)(self.inner.initialize(clusters), self.seen, self.predictors)

    def moments(self, beta: Vector, cluster: Cluster) -> tuple[Series, Series]:
        return self.inner.moments(self._split(beta, cluster)[0], cluster)

    def predict(self, beta: Vector, x: Design, offset: Series | float) -> Float[Array, "n ..."]:
        return self.inner.predict(beta, x, offset)

    def supports(self, y: Shaped[Either, "*rows"]) -> Bool[Either, "*rows"]:
        return self.inner.supports(y)

    def nonlinearity(self, beta: Vector, clusters: Clusters) -> Square:
        count = clusters.stacks()[0].features[self.predictors].shape[2]
        return jnp.pad(self.inner.nonlinearity(beta[:-count], clusters), (0, count))

    def _split(self, beta: Vector, cluster: Cluster) -> list[Array]:
        return jnp.split(beta, [len(beta) - cluster.features[self.predictors].shape[1]])

    def _visits(self, cluster: Cluster) -> tuple[Series, Series]:
        """Whether each visit was seen, and whether it came after one that was."""
        seen = cluster.features[self.seen][:, 0]
        possible = (seen == jnp.cumprod(seen).at[0].set(1)) & (seen == seen**2)
        return jnp.where(possible, seen, jnp.nan), jnp.pad(seen[:-1], (1, 0))

    def _weights(self, alpha: Vector, cluster: Cluster) -> Series:
        seen, at_risk = self._visits(cluster)
        logs = at_risk * jax.nn.log_sigmoid(cluster.features[self.predictors] @ alpha)
        return seen * jnp.exp(-jnp.cumsum(seen * cluster.mask * logs))

    def _scores(self, alpha: Vector, cluster: Cluster) -> Float[Array, "n a"]:
        (seen, at_risk), design = self._visits(cluster), cluster.features[self.predictors]
        # Where nobody leaves, as in a deletion of the only one who did, λ is 1 and α is infinite.
        # Counting a visit as all but 2 in 10⁹ of one reaches that limit with a finite α.
        margin = float(jnp.finfo(seen.dtype).eps) ** 0.55
        errors = margin + (1 - 2 * margin) * seen - jax.nn.sigmoid(design @ alpha)
        return (at_risk * errors)[:, None] * design

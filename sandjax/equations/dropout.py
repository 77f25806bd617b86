"""Weighting an equation by the inverse probability of being seen."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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
    parameters, so every variance allows for them.

    With `returns`, people may miss a visit and come back. λ is then the chance of staying, which
    is to be seen at this visit or a later one. A second logistic model gives the chance that
    someone who stays attends, and that one factor joins π. Without it a return gives NaN.

    Args:
        inner: the equation for complete data, or the family of a GLM. At a missed visit its
            covariates must be known, and the response may be any value that it supports.
        seen: the name of the feature that is 1 where the response was seen, and 0 elsewhere.
        predictors: that of the logistic model's design, which may hold earlier responses.
        returns: that of the design of the model of attending.

    >>> sj.Dropout("binomial", "seen", "history").features
    ('seen', 'history')
    """

    inner: Equation
    seen: str = eqx.field(static=True)
    predictors: str = eqx.field(static=True)
    returns: str | None = eqx.field(static=True, default=None)

    def __init__(
        self, inner: Equation | Family | str, seen: str, predictors: str, returns: str | None = None
    ) -> None:
        self.inner = inner if isinstance(inner, Equation) else GLM(inner)
        self.seen, self.predictors, self.returns = seen, predictors, returns

    @property
    def features(self) -> tuple[str, ...]:
        return (*self.inner.features, self.seen, *self._designs)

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
        """The logistic regressions, by Newton's method."""

        def score(alpha: Vector) -> Vector:
            return clusters.cross(
                lambda y, cluster: (self._scores(alpha, cluster), jnp.ones_like(y))
            )

        def improve(state: tuple[Vector, Array]) -> tuple[Vector, Array]:
            alpha, steps = state
            step = -jnp.linalg.solve(jax.jacfwd(score)(alpha), slope := score(alpha))
            return alpha + step, jnp.where(step @ slope > 1e-3, steps + 1, _MOST_STEPS)

        zero = 0 * clusters.cross(lambda y, cluster: (self._design(cluster), y))
        # Under `jax.shard_map` the count too must come from the data.
        state = zero, jnp.zeros_like(zero[0], jnp.int32)
        found = jax.lax.while_loop(lambda state: state[1] < _MOST_STEPS, improve, state)
        return jnp.concatenate([self.inner.initial_nuisance(clusters), found[0]])

    def initial_beta(self, clusters: Clusters) -> Vector:
        return self.inner.initial_beta(clusters)

    def initialize(self, clusters: Clusters) -> Self:
        return type(self)(self.inner.initialize(clusters), self.seen, self.predictors, self.returns)

    def moments(self, beta: Vector, cluster: Cluster) -> tuple[Series, Series]:
        return self.inner.moments(self._split(beta, cluster)[0], cluster)

    def predict(self, beta: Vector, x: Design, offset: Series | float) -> Float[Array, "n ..."]:
        return self.inner.predict(beta, x, offset)

    def supports(self, y: Shaped[Either, "*rows"]) -> Bool[Either, "*rows"]:
        return self.inner.supports(y)

    def nonlinearity(self, beta: Vector, clusters: Clusters) -> Square:
        count = sum(clusters.stacks()[0].features[name].shape[2] for name in self._designs)
        return jnp.pad(self.inner.nonlinearity(beta[:-count], clusters), (0, count))

    def _split(self, beta: Vector, cluster: Cluster) -> list[Array]:
        return jnp.split(beta, [len(beta) - self._design(cluster).shape[1]])

    @property
    def _designs(self) -> tuple[str, ...]:
        return (self.predictors,) if self.returns is None else (self.predictors, self.returns)

    def _design(self, cluster: Cluster) -> Design:
        return jnp.concatenate([cluster.features[name] for name in self._designs], axis=1)

    def _models(self, alpha: Vector, cluster: Cluster) -> list[tuple[Series, ...]]:
        """For staying, and for any attending: the outcome, who is at risk, and the log odds."""
        seen = cluster.features[self.seen][:, 0] * cluster.mask
        monotone = seen == jnp.cumprod(seen).at[0].set(1)
        possible = (seen == seen**2) & (monotone | (self.returns is not None))
        stays, may_leave, may_miss = risk_sets(seen > 0, cluster.size)
        design, spoilt = cluster.features[self.predictors], jnp.where(possible, 1, jnp.nan)
        first, second = jnp.split(alpha, [design.shape[1]])
        models: list = [(stays * spoilt.astype(seen.dtype), may_leave, design @ first)]
        if self.returns is not None:
            models.append((seen, may_miss, cluster.features[self.returns] @ second))
        return models

    def _weights(self, alpha: Vector, cluster: Cluster) -> Series:
        (stays, may_leave, odds), *attending = self._models(alpha, cluster)
        weights = stays * jnp.exp(-jnp.cumsum(stays * may_leave * jax.nn.log_sigmoid(odds)))
        for seen, may_miss, odds in attending:
            weights *= seen * jnp.exp(-seen * may_miss * jax.nn.log_sigmoid(odds))
        return weights

    def _scores(self, alpha: Vector, cluster: Cluster) -> Float[Array, "n a"]:
        # Where nobody leaves, as in a deletion of the only one who did, λ is 1 and α is infinite.
        # Counting a visit as all but 2 in 10⁹ of one reaches that limit with a finite α.
        margin, scores = float(jnp.finfo(alpha.dtype).eps) ** 0.55, []
        for name, (outcome, at_risk, odds) in zip(
            self._designs, self._models(alpha, cluster), strict=True
        ):
            errors = margin + (1 - 2 * margin) * outcome - jax.nn.sigmoid(odds)
            scores.append((at_risk * errors)[:, None] * cluster.features[name])
        return jnp.concatenate(scores, axis=1)


def risk_sets(
    seen: Bool[Either, "*people n"], visits: Array | int
) -> tuple[Bool[Either, "*people n"], ...]:
    """Who is seen now or later, who could have left just now, and who could have missed this visit.

    Someone who has stayed until the last of the `visits` is certain to attend it.
    """
    before = seen.cumsum(-1) - seen
    stays, follows = before < seen.sum(-1, keepdims=True), before > 0
    position = (seen | ~seen).cumsum(-1)
    just_seen = follows & seen[..., np.arange(seen.shape[-1]) - 1]
    return stays, just_seen, stays & follows & (position < visits)

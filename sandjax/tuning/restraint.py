"""Keeping the search from lowering the loss by spoiling the fit.

The loss estimates a variance only while β̃(γ) is near the truth, and it watches only the target.
Two kinds of minimiser exploit that, and each shows in δ, the change from the unweighted estimate:

- In a nonlinear model a strong correlation can carry the root far off, to where the residuals look
  small beside the slope of the mean. The sign is that δ changes the rows' slopes by over a third.
- An exchangeable correlation near its negative edge can fit the other coefficients to the noise in
  the clusters' means. The sign is that δ moves them, although the residuals correlate positively.

After either sign the search runs again, with a penalty on δ. Otherwise the objective is untouched.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..algorithms.loss import Objective, WorkingFit
from ..algorithms.problem import Optimum, Problem
from ..algorithms.root import Model
from ..algorithms.targets import Changes, Target
from ..clusters import Cluster
from ..covariances import Independence
from ..covariances.space import Space
from ..numerics.arrays import Scalar, Series, Square, Vector, replace
from ..numerics.derivatives import differentiable_as
from ..numerics.linalg import Inverter, matvec, solve, weighted_sum

# The root mean square change in the logarithms of the slopes, and the weight of its square. On real
# responses, fits that kept the mean of the data stayed under this, and those that lost it did not.
_MOST_SLOPE_CHANGE, _SLOPE_PENALTY = 1 / 3, 50.0
# The change in the other coefficients, in model-based standard errors. The weight of its square is
# divided by the number of clusters, as is the gain that chance offers.
_MOST_OTHER_CHANGE, _OTHER_PENALTY = 0.5, 4.0


class Restrained(Objective):
    """An objective, plus δᵀKδ for each `active` one of two matrices K.

    Attributes:
        forms, limits: δᵀ · form · δ above its limit is a sign. K is the form times its `weight`.
        beta0, influence: the unweighted estimate is `beta0` + Σ ωᵢ · `influence`ᵢ, to first order.
    """

    objective: Objective
    forms: Float[Array, "2 p p"]
    limits: Float[Array, "2"]
    weights: Float[Array, "2"]
    beta0: Vector
    influence: Changes
    active: Bool[Array, "2"]

    def value(self, fit: WorkingFit) -> Scalar:
        beta = fit.beta
        if self.objective.beta == "unweighted":
            beta += fit.solve(fit.terms.total.score)
        penalties = self.weights * self._sizes(beta, fit.weights)
        return self.objective.value(fit) + jnp.where(self.active, penalties, 0).sum()

    def after(self, problem: Problem, optimum: Optimum) -> Self:
        """With the penalty for each sign that this optimum shows."""
        large = self._sizes(optimum.beta, problem.model.weights) > self.limits
        signs = large & jnp.array([True, problem.space.favours_means(optimum.z)])
        return replace(self, active=self.active | signs)

    def _sizes(self, beta: Vector, weights: Float[Array, " clusters"]) -> Float[Array, "2"]:
        change = beta - self.beta0 - weighted_sum(weights, self.influence)
        return matvec(matvec(self.forms, change), change)


def restrained(objective: Objective, model: Model, space: Space) -> Objective:
    """The objective with its penalties ready but off, or as it is if no sign can appear."""
    p, equation = len(model.unweighted.beta), model.equation
    can_dip = p > 1 and type(model.target) is not Target
    can_dip &= space.favours_means(space.origin) is not False
    if objective.beta == "alternating" or not space.size or (equation.linear and not can_dip):
        return objective
    beta = model.unweighted.beta

    def sums(y: Series, cluster: Cluster) -> tuple[Vector, Scalar]:
        b = equation.columns(beta, y, cluster)
        score, rest = weighted_sum(b[:, -1], b[:, :p]), equation.auxiliary_gram(beta, y, cluster)
        return score if rest is None else score + rest[-1, :p], b[:, -1].sum() ** 2

    scores, squared_sums = model.clusters.map_slots(sums)
    influence = scores @ differentiable_as(_inverse_slope, model.unweighted.inverse, model).T
    zero = jnp.zeros_like(model.metric)
    slopes = zero if equation.linear else equation.nonlinearity(beta, model.clusters)
    positive = model.weights @ squared_sums > model.unweighted.squares
    others = jnp.where(positive, _beside_targets(model, beta), 0) if can_dip else zero
    return Restrained(
        objective,
        forms=jnp.stack([slopes, others]),
        limits=jnp.array([_MOST_SLOPE_CHANGE, _MOST_OTHER_CHANGE], beta.dtype) ** 2,
        weights=jnp.array([_SLOPE_PENALTY, _OTHER_PENALTY / model.weights.sum()], beta.dtype),
        beta0=beta,
        influence=influence,
        active=jnp.zeros(2, bool),
    )


def _inverse_slope(model: Model) -> Square:
    beta, inverse, _ = model.unweighted
    slope = model.equation.score_and_slope(beta, Independence(), model.clusters, jnp.array(True))[1]
    identity = jnp.eye(len(beta), dtype=beta.dtype)
    return jax.vmap(lambda column: solve(slope, column, inverse), out_axes=1)(identity)


def _beside_targets(model: Model, beta: Vector) -> Square:
    """The metric, less its part along the targets. It has no derivative in the data."""
    c = model.target.on(model).contrasts(beta)
    inverse = replace(model.equation.inverter(), definite=True)(model.metric, model.metric, 0.0)
    spread = c @ inverse @ c.T
    return model.metric - c.T @ Inverter()(spread, spread, fill=0.0) @ c

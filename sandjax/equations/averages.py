"""Average effects: contrasts of the mean prediction μ(a) with a variable set to a in every row.

    μ(a) = Σ u [m(a) + 1(A = a)(y − m(a)) / πₐ] / Σ u

Here m(a) is a row's predicted mean and u its weight in the average. The second term is the
augmentation, for a treatment A given to whole clusters with probability πₐ. The sums run over the
clusters that have weight, so leaving a cluster out drops it from the average as well as the fit.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algorithms.equation import Equation
from ..algorithms.root import deleted_shares
from ..algorithms.targets import Changes, Target, Targets
from ..clusters import Cluster, Clusters
from ..numerics.arrays import Either, Square, Vector
from ..numerics.linalg import weighted_sum, with_rank

# Each row's design under each value, side by side; for a slope, the design and its derivative.
ARMS = "(arms)"
# Each row's offset, weight u, response, and the position of its own value among the arms.
OBSERVED = "(observed)"

KINDS = ("difference", "ratio", "odds_ratio", "slope", "mean")
# The multiplications that the jackknife may spend on averaging afresh.
_BUDGET = 400_000_000


class Average(Target):
    """A kind of average effect. Each arm is compared with the first, and ratios are logarithms.

    Attributes:
        probability: each arm's πₐ; by default its share of the clusters.
    """

    kind: str = eqx.field(static=True)
    augmented: bool = eqx.field(static=True, default=False)
    probability: Float[Either, " arms"] | None = None

    def on(self, model: Any) -> "Averaging":
        return Averaging(self, model.clusters, model.equation)


class Averaging(Target):
    """An average effect on some data."""

    average: Average
    clusters: Clusters
    equation: Equation

    def value(self, beta: Vector) -> Targets:
        """The effects at β."""
        return self._combine(weighted_sum(self.clusters.slot_weights, self._sums(beta)))

    def contrasts(self, beta: Vector) -> Float[Array, "k p"]:
        """Their gradients at β."""
        many = jax.eval_shape(self.value, beta).size > len(beta)
        return (jax.jacfwd if many else jax.jacrev)(self.value)(beta)

    def project(self, beta: Vector, changes: Changes) -> Float[Array, "clusters k"]:
        """How far the effects fall without each cluster, to first order in the fall of β."""
        weights, sums = self.clusters.slot_weights, self._sums(beta)
        total, share = weighted_sum(weights, sums), deleted_shares(weights)
        rest = jax.vmap(self._combine)(total[None] - share[:, None, None, None] * sums)
        direct = (self._combine(total)[None, :] - rest) / jnp.where(share > 0, share, 1)[:, None]
        return direct + changes @ self.contrasts(beta).T

    def se(self, beta: Vector, vcov: Square, changes: Changes) -> Targets:
        """The jackknife's standard errors, since V̂ leaves out the sampling of the covariates."""
        weights = self.clusters.slot_weights
        changes = jnp.where(weights[:, None] > 0, self.project(beta, changes), 0)
        return jnp.sqrt(weighted_sum(weights, changes**2) * (1 - 1 / weights.sum()))

    def _sums(self, beta: Vector) -> Float[Array, "clusters 5 arms means"]:
        return self.clusters.map_slots(lambda y, cluster: self._cluster_sums(beta, cluster))

    def _cluster_sums(self, beta: Vector, cluster: Cluster) -> Float[Array, "5 arms means"]:
        """A cluster's Σum, Σu(y − m) if it is in the arm, whether it is, Σu, and 1."""
        offset, weight, y, arm = cluster.features[OBSERVED].T
        designs = cluster.features[ARMS].reshape(len(y), -1, cluster.x.shape[1])

        def predict(x: Array) -> Float[Array, "n means"]:
            return self.equation.predict(beta, x, offset).reshape(len(x), -1)

        if self.average.kind == "slope":
            mean = jax.jvp(predict, (designs[:, 0],), (designs[:, 1],))[1][:, None]
        else:
            mean = jax.vmap(predict, 1, 1)(designs)
        weight, y = (with_rank(column, 3) for column in (cluster.mask * weight, y))
        inside = (arm[0] == jnp.arange(mean.shape[1])).astype(mean.dtype)[:, None]
        parts = (weight * mean).sum(0), inside * (weight * (y - mean)).sum(0), inside
        return jnp.stack(jnp.broadcast_arrays(*parts, weight.sum(0), jnp.ones_like(inside)))

    def _combine(self, total: Float[Array, "5 arms means"]) -> Targets:
        (predicted, residual, members, weight, count), average = total, self.average
        if average.augmented:
            chance = (
                members / count if average.probability is None else average.probability[:, None]
            )
            predicted += residual / jnp.asarray(chance, total.dtype)
        mean = predicted / weight
        if average.kind in ("slope", "mean"):
            return mean.ravel()
        scale = {"ratio": jnp.log, "odds_ratio": jax.scipy.special.logit}
        mean = scale[average.kind](mean) if average.kind in scale else mean
        return (mean[1:] - mean[:1]).ravel()


def average_without_each(
    average: Average, clusters: Clusters, equation: Equation, beta: Vector, betas: Changes
) -> tuple[Targets, Float[Array, "clusters k"], Float[Array, "k p"]]:
    """The effects, those without each cluster given β without it, and their gradients.

    Averaging afresh costs a pass over the rows. In large data only the deletions that move β
    furthest get one, and the rest are linear in β.
    """
    whole, weights = Averaging(average, clusters, equation), clusters.slot_weights
    order = jnp.arange(len(weights))
    changes = jnp.where(weights[:, None] > 0, beta[None, :] - clusters.by_slot(betas), 0)
    value = whole.value(beta)

    def afresh(slot: Array) -> Targets:
        rest = clusters.with_slot_weights(jnp.where(order == slot, 0, weights))
        return Averaging(average, rest, equation).value(beta - changes[slot])

    cost = sum(bucket.features[ARMS].size for bucket in clusters.buckets)
    furthest = jnp.argsort(-(changes**2).sum(1))[: max(_BUDGET // cost, 8)]
    without = value[None, :] - whole.project(beta, changes)
    without = without.at[furthest].set(jax.lax.map(afresh, furthest))
    return value, clusters.by_id(without), whole.contrasts(beta)

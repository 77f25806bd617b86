"""Cross-fitting: each cluster is weighted by a γ that was tuned without its fold."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...clusters import Cluster, Clusters
from ...covariances import Covariance
from ...numerics.arrays import Columns, Dispersion, Gram, Labels, Scalar
from ...numerics.batches import batched
from ...numerics.trees import replace
from ...runtime.compilation import stage
from ..equation.model import Model, Slot
from ..variance.deletion import Progress, for_each
from .newton import Optimum
from .problem import Problem
from .tuner import Tuned, Tuner

FOLD = "(fold)"


class CrossFitted(Covariance):
    """One tuned covariance per fold. Cluster i, in the order of the ids, is in fold i mod K.

    Each is scaled to the residuals it was tuned on, so that the folds get comparable weight.
    """

    _stacked: Covariance
    _scales: Float[Array, " folds"]
    untuned, trusted = ("_stacked", "_scales"), True

    @property
    def folds(self) -> list[Covariance]:
        """The covariance that weights each fold."""
        return [self._fold(k) for k in range(len(self._scales))]

    @batched("_scales", 1)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        return {
            f"fold{k + 1}.{name}": value
            for k, fold in enumerate(self.folds)
            for name, value in fold.dispersion(labels).items()
        }

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        covariance, scale = self._own(cluster)
        return scale * covariance.matrix(cluster)

    def gram(self, cluster: Cluster, b: Columns) -> Gram:
        covariance, scale = self._own(cluster)
        return covariance.gram(cluster, b) / scale

    def logdet(self, cluster: Cluster) -> Scalar:
        covariance, scale = self._own(cluster)
        return covariance.logdet(cluster) + cluster.size * jnp.log(scale)

    def initialize(self, clusters: Clusters) -> "CrossFitted":
        if FOLD not in clusters.buckets[0].features:
            raise ValueError(
                "A cross-fitted covariance belongs to its own fit. Use one of its folds."
            )
        return self

    def _fold(self, k: int | Array) -> Covariance:
        return jax.tree.map(lambda a: a[k] if eqx.is_array(a) else a, self._stacked)

    def _own(self, cluster: Cluster) -> tuple[Covariance, Scalar]:
        k = cluster.features[FOLD][0, 0].astype(jnp.int32)
        return self._fold(k), self._scales[k]


def cross_fit(
    problem: Problem, tuner: Tuner, folds: int, progress: Progress
) -> tuple[Problem, Tuned]:
    """Tune γ without each fold, and solve one pooled equation."""

    def tune(fold: Slot) -> tuple[Optimum, Array | None]:
        tuned = tuner.rerun(problem, _training_weights(problem.model.clusters, fold, folds))
        return tuned.optimum, tuned.history

    optima, histories = for_each(tune, np.arange(folds, dtype=np.int32), None, None, progress)
    model, covariance, status = _pool(problem, optima, folds)
    pooled, starts = Tuner().prepare(model, covariance, problem.objective)
    tuned = Tuner().run(pooled, starts)
    return pooled, Tuned(tuned.optimum._replace(status=status), tuned.resume, histories)


def _assign(clusters: Clusters, folds: int) -> Int[Array, " clusters"]:
    """Each slot's fold. Clusters of weight zero are passed over."""
    fold = (jnp.cumsum(clusters.cluster_weights > 0) - 1) % folds
    return fold if clusters.position is None else fold[jnp.argsort(clusters.position)]


@stage
def _training_weights(clusters: Clusters, fold: Slot, folds: int) -> Float[Array, " clusters"]:
    return jnp.where(_assign(clusters, folds) == fold, 0, clusters.frequency)


@stage
def _pool(problem: Problem, optima: Optimum, folds: int) -> tuple[Model, CrossFitted, Array]:
    model, clusters = problem.model, problem.model.clusters
    assigned = _assign(clusters, folds)

    def scale(item: tuple[Array, ...]) -> Scalar:
        fold, z, beta = item
        fit = problem.fit(z, beta)
        training = jnp.where(assigned == fold, 0, clusters.frequency)
        return (training @ fit.quadratic) / (training @ clusters.slot_sizes)

    scales = jax.lax.map(scale, (jnp.arange(folds), optima.z, optima.beta))
    stacked = eqx.filter_vmap(problem.space.covariance)(optima.z)
    buckets = tuple(
        replace(
            b, features=b.features | {FOLD: jnp.ones_like(b.y)[:, :, None] * own[:, None, None]}
        )
        for b, own in zip(clusters.buckets, clusters.split(assigned), strict=True)
    )
    model = replace(model, clusters=replace(clusters, buckets=buckets), summaries=None)
    return model, CrossFitted(stacked, scales), optima.status.max()

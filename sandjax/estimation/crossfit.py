"""Cross-fitting: each cluster is weighted by a γ that was tuned without its fold."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..algorithms.jackknife import Index
from ..algorithms.loss import Objective, PerCluster
from ..algorithms.problem import Optimum, Problem
from ..clusters import Cluster, Clusters
from ..clusters.bucket import Bucket
from ..covariances import Covariance
from ..numerics.arrays import Columns, Dispersion, Gram, Labels, Scalar
from ..numerics.batches import batched
from ..numerics.trees import replace
from ..runtime.threads import Progress, for_each
from .preparation import Setup
from .runs import Run, Tuner, prepare, tune, tune_reweighted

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
    setup: Setup, objective: Objective, tuner: Tuner, folds: int, progress: Progress
) -> Run:
    """Tune γ without each fold, and solve one pooled equation."""
    problem, _ = setup.run(prepare, setup.model, setup.covariance, objective, False)

    def without(fold: Index) -> tuple[Optimum, Array | None]:
        weights = setup.run(_training_weights, problem.model.clusters, fold, folds)
        tuned = tune_reweighted(setup, problem, tuner, weights)
        return tuned.optimum, tuned.history

    optima, histories = for_each(without, np.arange(folds, dtype=np.int32), progress=progress)
    clusters, covariance, status = setup.run(_pool, problem, optima, folds)
    pooled = setup._replace(model=replace(setup.model, clusters=clusters), covariance=covariance)
    run = tune(pooled, objective, Tuner())
    tuned = run.tuned._replace(optimum=run.tuned.optimum._replace(status=status), history=histories)
    return run._replace(tuned=tuned)


def _assign(clusters: Clusters, folds: int) -> Int[Array, " clusters"]:
    """Each slot's fold. Clusters of weight zero are passed over."""
    return jnp.asarray(clusters.by_slot((jnp.cumsum(clusters.cluster_weights > 0) - 1) % folds))


def _training_weights(clusters: Clusters, fold: Index, folds: int) -> PerCluster:
    return jnp.where(_assign(clusters, folds) == fold, 0, clusters.slot_weights)


def _pool(problem: Problem, optima: Optimum, folds: int) -> tuple[Clusters, CrossFitted, Array]:
    clusters = problem.model.clusters

    def scale(item: tuple[Array, ...]) -> Scalar:
        fold, z, beta = item
        training = _training_weights(clusters, fold, folds)
        return (training @ problem.fit(z, beta).quadratic) / (training @ clusters.slot_sizes)

    def labelled(bucket: Bucket, fold: Array) -> Bucket:
        column = jnp.ones_like(bucket.y)[:, :, None] * fold[:, None, None]
        return replace(bucket, features=bucket.features | {FOLD: column})

    scales = jax.lax.map(scale, (jnp.arange(folds), optima.z, optima.beta))
    covariance = CrossFitted(eqx.filter_vmap(problem.space.covariance)(optima.z), scales)
    return (
        clusters.with_buckets(labelled, _assign(clusters, folds)),
        covariance,
        optima.status.max(),
    )

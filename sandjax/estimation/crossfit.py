"""Cross-fitting: each cluster is weighted by a γ that was tuned without its fold."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..algorithms.jackknife import Index
from ..algorithms.loss import Objective, PerCluster, Sandwich
from ..algorithms.problem import Optimum, Problem
from ..algorithms.root import Model
from ..clusters import Cluster, Clusters
from ..clusters.bucket import Bucket
from ..covariances import Covariance
from ..equations.wrapper import innermost
from ..numerics.arrays import Columns, Dispersion, Either, Gram, Labels, Scalar
from ..numerics.batches import batched
from ..numerics.trees import is_traced, namespace, replace
from ..runtime.threads import Progress, for_each
from .preparation import Setup, fit_at_root, set_up
from .runs import Run, Tuner, prepare, tune, tune_reweighted

FOLD = "(fold)"
OwnTuner = Callable[[Callable[[Covariance, Clusters], Scalar], Covariance, Clusters], Covariance]


class Folds(NamedTuple):
    """How many folds there are, and each cluster's, in the order of the ids."""

    total: int
    of: Int[Either, " clusters"]


class CrossFitted(Covariance):
    """One tuned covariance per fold, in the order of the folds' labels.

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


def assign(clusters: Clusters, count: int, given: np.ndarray | None) -> Int[Either, " clusters"]:
    """Each cluster's fold. By default those that have weight are dealt out in turn."""
    weights = clusters.cluster_weights
    xp, spare = namespace(weights), 0 if given is None else len(weights) - len(given)
    if given is None:
        return ((xp.cumsum(xp.asarray(weights) > 0) - 1) % count).astype(np.int32)
    if spare < 0 or (spare and (is_traced(weights) or np.asarray(weights)[-spare:].any())):
        raise ValueError(f"folds has {len(given)} labels, for {len(weights)} clusters.")
    return namespace(given).pad(given, (0, spare)).astype(np.int32)


def cross_fit(
    setup: Setup, objective: Objective, tuner: Tuner, folds: Folds, progress: Progress
) -> Run:
    """Tune γ without each fold, and solve one pooled equation."""
    problem, _ = setup.run(prepare, setup.model, setup.covariance, objective, False)

    def without(fold: Index) -> tuple[Optimum, Array | None]:
        weights = setup.run(_training_weights, problem.model.clusters, folds, fold)
        tuned = tune_reweighted(setup, problem, tuner, weights)
        return tuned.optimum, tuned.history

    optima, histories = for_each(without, np.arange(folds.total, dtype=np.int32), progress=progress)
    covariance, status = setup.run(_from_optima, problem, optima, folds)
    run = _pooled(setup, objective, covariance, folds)
    tuned = run.tuned._replace(optimum=run.tuned.optimum._replace(status=status), history=histories)
    return run._replace(tuned=tuned)


def cross_fit_by(
    tuner: Callable[[Clusters], Covariance], setup: Setup, clusters: Clusters, folds: Folds
) -> Run:
    """The same with a function that tunes γ on data in which the fold has weight zero."""
    found, scales = [], []
    for fold in range(folds.total):
        training = clusters.reweight(clusters.cluster_weights * (folds.of != fold))
        tuned = tuner(training)
        if type(tuned) is not type(setup.covariance):
            raise ValueError(
                f"The tuner must return the covariance with new values, not {tuned!r}."
            )
        own = set_up(innermost(setup.arguments[0]), tuned, training, None, setup.arguments[2])
        found.append(own.covariance)
        scales.append(own.run(_scale_at_root, own.model, own.covariance))
    stacked = jax.tree.map(lambda *a: jnp.stack(a) if eqx.is_array(a[0]) else a[0], *found)
    return _pooled(setup, Sandwich(), CrossFitted(stacked, jnp.stack(scales)), folds)


def _pooled(setup: Setup, objective: Objective, covariance: CrossFitted, folds: Folds) -> Run:
    model = replace(setup.model, clusters=setup.run(_labelled, setup.model.clusters, folds))
    return tune(setup._replace(model=model, covariance=covariance), objective, Tuner())


def _labelled(clusters: Clusters, folds: Folds) -> Clusters:
    def labelled(bucket: Bucket, fold: Array) -> Bucket:
        column = jnp.ones_like(bucket.y)[:, :, None] * fold[:, None, None]
        return replace(bucket, features=bucket.features | {FOLD: column})

    return clusters.with_buckets(labelled, clusters.by_slot(folds.of))


def _training_weights(clusters: Clusters, folds: Folds, fold: Index) -> PerCluster:
    return jnp.where(clusters.by_slot(folds.of) == fold, 0, clusters.slot_weights)


def _scale_at_root(model: Model, covariance: Covariance) -> Scalar:
    fit = fit_at_root(model, covariance)
    return fit.total_quadratic / fit.n_rows


def _from_optima(problem: Problem, optima: Optimum, folds: Folds) -> tuple[CrossFitted, Array]:
    def scale(item: tuple[Array, ...]) -> Scalar:
        fold, z, beta = item
        training = _training_weights(clusters := problem.model.clusters, folds, fold)
        return (training @ problem.fit(z, beta).quadratic) / (training @ clusters.slot_sizes)

    scales = jax.lax.map(scale, (jnp.arange(folds.total), optima.z, optima.beta))
    covariances = eqx.filter_vmap(problem.space.covariance)(optima.z)
    return CrossFitted(covariances, scales), optima.status.max()

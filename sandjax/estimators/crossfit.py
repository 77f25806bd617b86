"""Cross-fitting: each cluster is weighted by a γ that was tuned without its fold."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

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
from ..estimates.unweighted import fit_at_root
from ..numerics.arrays import (
    Columns,
    Dispersion,
    Either,
    Gram,
    Labels,
    Scalar,
    is_traced,
    namespace,
)
from ..numerics.scales import batched
from ..runtime.programs import for_each
from ..runtime.threads import Progress
from ..tuning.search import FromScratch, History, Search, TrustRegion
from ..tuning.starts import NO_SEARCH
from .runs import Run, Setup, pose

FOLD = "(fold)"

Tuner = Callable[[Callable[[Covariance, Clusters], Scalar], Covariance, Clusters], Covariance]
SetUp = Callable[[Covariance, Clusters], Setup]
Assigned = Int[Either, " clusters"]


class CrossFitted(Covariance):
    """One tuned covariance per fold, in the order of the folds' labels.

    Each is scaled to the residuals it was tuned on, so that the folds get comparable weight.
    """

    _stacked: Covariance
    _scales: Float[Array, " folds"]
    untuned = ("_stacked", "_scales")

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
        covariance, scale = self._for(cluster)
        return scale * covariance.matrix(cluster)

    def gram(self, cluster: Cluster, b: Columns) -> Gram:
        covariance, scale = self._for(cluster)
        return covariance.gram(cluster, b) / scale

    def logdet(self, cluster: Cluster) -> Scalar:
        covariance, scale = self._for(cluster)
        return covariance.logdet(cluster) + cluster.size * jnp.log(scale)

    def initialize(self, clusters: Clusters) -> "CrossFitted":
        if FOLD not in clusters.buckets[0].features:
            raise ValueError(
                "A cross-fitted covariance belongs to its own fit. Use one of its folds."
            )
        return self

    def _fold(self, k: int | Array) -> Covariance:
        return jax.tree.map(lambda a: a[k] if eqx.is_array(a) else a, self._stacked)

    def _for(self, cluster: Cluster) -> tuple[Covariance, Scalar]:
        k = cluster.features[FOLD][0, 0].astype(jnp.int32)
        return self._fold(k), self._scales[k]


class Folds(eqx.Module):
    """Cross-fitting around an estimator's search, or around the user's `tuner`.

    Attributes:
        labels: each cluster's fold. By default those that have weight are dealt out in turn.
    """

    count: int = eqx.field(static=True)
    labels: Assigned | None
    tuner: Tuner | None

    def __call__(
        self,
        setup: Setup,
        set_up: SetUp,
        clusters: Clusters,
        objective: Objective,
        search: Search,
        progress: Progress,
    ) -> Run:
        """Tune γ without each fold, and solve one pooled equation."""
        folds = self._assign(clusters)
        if self.tuner is not None:
            found = self._by_tuner(setup.covariance, set_up, clusters, objective, folds)
            return _pooled(setup, Sandwich(), found, folds)
        local = TrustRegion(None, scans=False)
        problem, _ = setup.run(pose, setup.model, setup.covariance, objective, local)
        without = partial(setup.run, _tune_without, problem, search, folds)
        numbers = np.arange(self.count, dtype=np.int32)
        optima, histories = for_each(without, numbers, progress=progress)
        covariance, status = setup.run(_from_optima, problem, optima, folds)
        run = _pooled(setup, objective, covariance, folds)
        optimum = run.tuned.optimum._replace(status=status)
        return run._replace(tuned=run.tuned._replace(optimum=optimum, history=histories))

    def _assign(self, clusters: Clusters) -> Assigned:
        weights, labels = clusters.cluster_weights, self.labels
        if self.count > len(weights):
            raise ValueError(f"folds={self.count} is more than the {len(weights)} clusters.")
        xp, spare = namespace(weights), 0 if labels is None else len(weights) - len(labels)
        if labels is None:
            return ((xp.cumsum(xp.asarray(weights) > 0) - 1) % self.count).astype(np.int32)
        if spare < 0 or (spare and (is_traced(weights) or np.asarray(weights)[-spare:].any())):
            raise ValueError(f"folds has {len(labels)} labels, for {len(weights)} clusters.")
        return namespace(labels).pad(labels, (0, spare)).astype(np.int32)

    def _by_tuner(
        self,
        start: Covariance,
        set_up: SetUp,
        clusters: Clusters,
        objective: Objective,
        folds: Assigned,
    ) -> CrossFitted:
        """The tuner is given data in which the fold has weight zero, and can change only γ."""

        def with_constants(covariance: Covariance) -> Covariance:
            if jax.tree.structure(covariance) != jax.tree.structure(start):
                return covariance
            return eqx.combine(eqx.filter(covariance, start.is_tuned()), start)

        def loss(covariance: Covariance, clusters: Clusters) -> Scalar:
            setup = set_up(with_constants(covariance), clusters)
            return setup.run(_objective_at_root, objective, setup.model, setup.covariance)

        assert self.tuner is not None
        found, scales = [], []
        for fold in range(self.count):
            training = clusters.reweight(clusters.cluster_weights * (folds != fold))
            if type(tuned := self.tuner(loss, start, training)) is not type(start):
                raise ValueError(
                    f"The tuner must return the covariance with new values, not {tuned!r}."
                )
            setup = set_up(with_constants(tuned), training)
            found.append(setup.covariance)
            scales.append(setup.run(_scale_at_root, setup.model, setup.covariance))
        stacked = jax.tree.map(lambda *a: jnp.stack(a) if eqx.is_array(a[0]) else a[0], *found)
        return CrossFitted(stacked, jnp.stack(scales))


def _pooled(setup: Setup, objective: Objective, covariance: CrossFitted, folds: Assigned) -> Run:
    model = replace(setup.model, clusters=setup.run(_labelled, setup.model.clusters, folds))
    return Run.of(setup._replace(model=model, covariance=covariance), objective, TrustRegion(None))


def _labelled(clusters: Clusters, folds: Assigned) -> Clusters:
    def labelled(bucket: Bucket, fold: Array) -> Bucket:
        column = jnp.ones_like(bucket.y)[:, :, None] * fold[:, None, None]
        return replace(bucket, features=bucket.features | {FOLD: column})

    return clusters.with_buckets(labelled, clusters.by_slot(folds))


def _training_weights(clusters: Clusters, folds: Assigned, fold: Index) -> PerCluster:
    return jnp.where(clusters.by_slot(folds) == fold, 0, clusters.slot_weights)


def _tune_without(
    problem: Problem, search: Search, folds: Assigned, fold: Index
) -> tuple[Optimum, History]:
    problem = problem.reweighted(_training_weights(problem.model.clusters, folds, fold))
    tuned = FromScratch(search, jnp.int32(NO_SEARCH))(problem)
    return tuned.optimum, tuned.history


def _objective_at_root(objective: Objective, model: Model, covariance: Covariance) -> Scalar:
    return objective.value(fit_at_root(model, covariance))


def _scale_at_root(model: Model, covariance: Covariance) -> Scalar:
    fit = fit_at_root(model, covariance)
    return fit.total_quadratic / fit.n_rows


def _from_optima(problem: Problem, optima: Optimum, folds: Assigned) -> tuple[CrossFitted, Array]:
    def scale(item: tuple[Array, ...]) -> Scalar:
        fold, z, beta = item
        training = _training_weights(clusters := problem.model.clusters, folds, fold)
        return (training @ problem.fit(z, beta).quadratic) / (training @ clusters.slot_sizes)

    scales = jax.lax.map(scale, (jnp.arange(len(optima.z)), optima.z, optima.beta))
    covariances = eqx.filter_vmap(problem.space.covariance)(optima.z)
    return CrossFitted(covariances, scales), optima.status.max()

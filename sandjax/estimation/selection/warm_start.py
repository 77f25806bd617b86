"""Tuning several covariances, each from the optimum of one that it contains."""

import jax.numpy as jnp

from ...clusters import Clusters
from ...covariances import Covariance
from ...covariances.nesting import embed
from ...covariances.parameters import with_dtype
from ...covariances.space import Space, count_parameters
from ...numerics.trees import replace, select
from ...runtime.compilation import stage
from ..estimator import Estimator, tune_run
from ..tuning.newton import Optimum
from ..tuning.tuner import Run


def tune_nested(estimators: tuple[Estimator, ...], clusters: Clusters) -> list[Run]:
    """Tune from the smallest covariance up, each from the best optimum that it contains."""
    shaped = [with_dtype(e.covariance.initialize(clusters), clusters.dtype) for e in estimators]
    runs: dict[int, Run] = {}
    for j in sorted(range(len(shaped)), key=lambda j: count_parameters(shaped[j])):
        estimator = estimators[j]
        rivals = [
            (r.problem.space, r.tuned.optimum)
            for k, r in runs.items()
            if estimators[k].method == estimator.method
        ]
        if rivals and estimator.method != "fixed":
            estimator = replace(estimator, covariance=_warm_start(shaped[j], rivals))
        runs[j] = tune_run(estimator, clusters)
    return [runs[j] for j in range(len(shaped))]


@stage
def _warm_start(covariance: Covariance, rivals: list[tuple[Space, Optimum]]) -> Covariance:
    best = jnp.inf
    for space, optimum in rivals:
        if (start := embed(space.covariance(optimum.z), covariance)) is not None:
            covariance = select(optimum.value < best, start, covariance)
            best = jnp.fmin(best, optimum.value)
    return covariance

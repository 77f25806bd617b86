"""Padding a small model to a fixed size, so that another formula or a subset compiles nothing."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ..algorithms.targets import Contrasts
from ..clusters import Clusters
from ..covariances.base import uses_grid
from ..covariances.space import count_parameters
from ..data.data import Data
from ..equations import GLM
from ..equations.wrappers import Restricted
from ..estimates.estimate import Estimate
from ..estimates.variances import ExactJackknife, Refit
from ..estimators.estimator import Estimator
from ..estimators.runs import Guarding
from ..estimators.selection import Selection, Selector
from ..families import Gaussian
from ..numerics.arrays import replace
from ..runtime.programs import has_user_code
from ..runtime.threads import Progress

T = TypeVar("T", Estimate, Selection)

WIDTHS = (1, 9, 15, 23, 31)
# The most multiplications that padding may add to a fit: about a second of one core's time.
_MOST_ADDED_WORK = 3e8
_MOST_CLUSTERS = 512
# Each field's last axes: p for the coefficients, k for the targets and i for the clusters.
_AXES = {"beta": "p", "vcov": "pp", "target": "k", "se": "k", "df": "k", "n_effective": "k"}
_AXES |= {"leave_one_out": "ip", "influence": "ip", "leverage": "i", "absorbed": "i:"}


def up_to_guard(
    method: Any, data: Data, clusters: Clusters, progress: Progress, baseline: bool
) -> Callable[[Guarding | None], Any]:
    """That of an estimator or a selector, through programs for a fixed size if that is cheap."""
    estimators = method.estimators if isinstance(method, Selector) else (method,)
    p, target = clusters.n_coefficients, estimators[0].target
    width = next((width for width in WIDTHS if width >= p), 0)
    if (
        not isinstance(target, np.ndarray)
        or type(estimators[0].equation) is not GLM
        or width < max(len(target), 2)
        or (roomy := _affordable(estimators, data, clusters, width)) is None
    ):
        return method.up_to_guard(clusters, progress, baseline)
    # The first target stands in for those that are only padding, and they count for nothing.
    real = np.arange(width) < len(target)
    matrix = np.pad(target, ((0, 0), (0, width - p)))[np.arange(width) * real]
    padded = Contrasts(matrix.astype(clusters.dtype), (real / real.sum()).astype(clusters.dtype))
    equation = Restricted(estimators[0].equation, np.arange(width) < p)
    wide = tuple(replace(each, target=padded, equation=equation) for each in estimators)
    method = replace(method, estimators=wide) if isinstance(method, Selector) else wide[0]
    finish = method.up_to_guard(_padded(roomy, width), progress, baseline)
    slots = np.minimum(np.arange(clusters.n_clusters), roomy.n_clusters - 1)
    kept = {"p": slice(p), "k": slice(len(target)), "i": slots, ":": slice(None)}
    return lambda guard: _trimmed(jax.device_get(finish(guard)), kept)


def _affordable(
    estimators: Sequence[Estimator], data: Data, clusters: Clusters, width: int
) -> Clusters | None:
    """The data in their class of size, or else as they are, if padding then adds little work.

    It must also be out of the sight of a user's code.
    """
    seen = clusters.buckets[0].covariates is not None
    count, p = clusters.n_clusters, clusters.n_coefficients
    if seen or count > _MOST_CLUSTERS:
        return None
    if any(has_user_code((e.objective, e.variance, e.folds)) for e in estimators):
        return None
    shaped = [replace(e, covariance=e.covariance.initialize(clusters)) for e in estimators]
    # Several parameters take many descents, and each would pay for the padding.
    if any(count_parameters(e.covariance) > 1 for e in shaped):
        return None
    light = not any(uses_grid(e.covariance) for e in shaped)
    for roomy in [data.packed("coarse"), clusters] if light else [clusters]:
        added = (_work(e, count, roomy, width) - _work(e, count, clusters, p) for e in shaped)
        if max(added) <= _MOST_ADDED_WORK:
            return roomy
    return None


def _work(estimator: Estimator, deletions: int, clusters: Clusters, coefficients: int) -> float:
    """Roughly, a fit's multiplications."""
    covariance, k = estimator.covariance, coefficients + 1
    summed = isinstance(estimator.family, Gaussian) and covariance.time_rule is None
    exact = isinstance(estimator.variance_for(deletions), ExactJackknife | Refit)
    passes = 3 * deletions if exact else 10
    rows = sum(bucket.y.size for bucket in clusters.buckets)
    return passes * clusters.n_clusters * k**3 + rows * k**2 * (1 if summed else passes)


def _padded(clusters: Clusters, width: int) -> Clusters:
    extra = ((0, 0), (0, 0), (0, width - clusters.n_coefficients))
    return jax.device_put(
        clusters.with_buckets(lambda bucket: replace(bucket, x=np.pad(bucket.x, extra)))
    )


def _trimmed(result: T, kept: dict[str, slice | np.ndarray]) -> T:
    changes = {}
    for field in dataclasses.fields(result):
        value = getattr(result, field.name)
        if field.name == "estimates":
            changes[field.name] = {
                name: _trimmed(estimate, kept) for name, estimate in value.items()
            }
        if field.name == "leave_one_out_gamma":
            changes[field.name] = jax.tree.map(lambda a: a[kept["i"]], value)
        if field.name == "adjustment":
            square = ..., kept["p"], kept["p"]
            changes[field.name] = jax.tree.map(
                lambda a, at=square: a[at] if a.ndim == 3 else a, value
            )
        axes = _AXES.get(re.sub("^(baseline|model|tuned)_", "", field.name))
        if axes and value is not None:
            changes[field.name] = value[(..., *map(kept.get, axes))]
    return replace(result, **changes)

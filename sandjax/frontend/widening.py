"""Padding a small model to a fixed size, so that another formula or a subset compiles nothing."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ..clusters import Clusters
from ..clusters.classes import in_class
from ..covariances.hooks import uses_grid
from ..covariances.space import count_parameters
from ..estimation import Estimate, Estimator, Selection, Selector
from ..estimation.equation.binding import is_automatic
from ..estimation.variance.deletion import Progress
from ..families import Gaussian
from ..numerics.trees import replace
from ..runtime.compilation import has_users_code

T = TypeVar("T", Estimate, Selection)

WIDTHS = (1, 9, 15, 23, 31)
# The most multiplications that padding may add to a fit: about a second of one core's time.
_MOST_ADDED_WORK = 3e8
# Each field's last axes: p for the coefficients, k for the targets and i for the clusters.
_AXES = {"beta": "p", "vcov": "pp", "target": "k", "se": "k", "df": "k"}
_AXES |= {"leave_one_out": "ip", "leverage": "i", "absorbed": "i:"}


def fit_widened(method: Any, clusters: Clusters, progress: Progress, baseline: bool) -> Any:
    """Call an estimator or a selector, through a program for a fixed size if that is cheap."""
    estimators = method.estimators if isinstance(method, Selector) else (method,)
    p, target = clusters.n_coefficients, estimators[0].target
    width = next((width for width in WIDTHS if width >= p), 0)
    if (
        not isinstance(target, np.ndarray)
        or width < max(len(target), 2)
        or (roomy := _affordable(estimators, clusters, width)) is None
    ):
        return method(clusters, progress=progress, baseline=baseline)
    padded = np.pad(target, ((0, width - len(target)), (0, width - p)))
    wide = tuple(replace(estimator, target=padded) for estimator in estimators)
    method = replace(method, estimators=wide) if isinstance(method, Selector) else wide[0]
    result = method(_widened(roomy, width), progress=progress, baseline=baseline)
    slots = np.minimum(np.arange(clusters.n_clusters), roomy.n_clusters - 1)
    kept = {"p": slice(p), "k": slice(len(target)), "i": slots, ":": slice(None)}
    return _trimmed(jax.device_get(result), kept)


def _affordable(estimators: Sequence[Estimator], clusters: Clusters, width: int) -> Clusters | None:
    """The data in their class of size, or else as they are, if padding then adds little work.

    It must also be out of the sight of a user's code.
    """
    seen = clusters.buckets[0].covariates is not None
    if seen or any(has_users_code(e.objective) or is_automatic(e.covariance) for e in estimators):
        return None
    shaped = [replace(e, covariance=e.covariance.initialize(clusters)) for e in estimators]
    # Other covariances take far more than their share of time for rows that are only padding.
    light = all(count_parameters(e.covariance) < 2 and not uses_grid(e.covariance) for e in shaped)
    count, p = clusters.n_clusters, clusters.n_coefficients
    for roomy in filter(None, (in_class(clusters) if light else None, clusters)):
        added = (_work(e, count, roomy, width) - _work(e, count, clusters, p) for e in shaped)
        if max(added) <= _MOST_ADDED_WORK:
            return roomy
    return None


def _work(estimator: Estimator, deletions: int, clusters: Clusters, coefficients: int) -> float:
    """Roughly, a fit's multiplications."""
    covariance, k = estimator.covariance, coefficients + 1
    summed = isinstance(estimator.family, Gaussian) and covariance.time_rule is None
    passes = 3 * deletions if estimator.variance in ("jackknife-exact", "refit") else 10
    # Several parameters take many descents, and each pass carries a derivative for each of them.
    parameters = count_parameters(covariance)
    passes = (passes + 200) * 2 * parameters if parameters > 1 else passes
    rows = sum(bucket.y.size for bucket in clusters.buckets)
    return passes * clusters.n_clusters * k**3 + rows * k**2 * (1 if summed else passes)


def _widened(clusters: Clusters, width: int) -> Clusters:
    p = clusters.n_coefficients
    extra = ((0, 0), (0, 0), (0, width - p))
    buckets = tuple(replace(bucket, x=np.pad(bucket.x, extra)) for bucket in clusters.buckets)
    return jax.device_put(replace(clusters, buckets=buckets, columns=np.arange(width) < p))


def _trimmed(result: T, kept: dict[str, slice | np.ndarray]) -> T:
    changes = {}
    for field in dataclasses.fields(result):
        value = getattr(result, field.name)
        if field.name == "estimates":
            changes[field.name] = {name: _trimmed(own, kept) for name, own in value.items()}
        axes = _AXES.get(field.name.removeprefix("baseline_").removeprefix("model_"))
        if axes and value is not None:
            changes[field.name] = value[(..., *map(kept.get, axes))]
    return replace(result, **changes)

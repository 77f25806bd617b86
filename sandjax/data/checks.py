"""Whether the clusters can support an estimator."""

from contextlib import suppress

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import limits
from ..clusters import Cluster, Clusters
from ..covariances import Covariance, Independence
from ..covariances.builtin import label_of
from ..errors import DataWarning, InputError, quote, warn
from ..estimates.variances import CR2
from ..estimators.estimator import Estimator
from .data import Data
from .reading import check_jackknife


def check_model(data: Data, estimator: Estimator, clustered: bool) -> None:
    """Refuse what cannot work."""
    count, least = len(data.labels), 2 if estimator.objective is None else 3
    if count < least:
        raise InputError(
            f"There are too few clusters: the data have {count}, and method={estimator.method!r} "
            f"needs at least {least}. Check that cluster= names the independent units."
        )
    if estimator.folds is not None and estimator.folds.count > count:
        raise InputError(f"folds={estimator.folds.count} is more than the {count} clusters.")
    if not clustered:
        _check_unclustered(data, estimator.covariance)
    check_jackknife(estimator, len(data.names), count)
    if isinstance(variance := estimator.variance_for(count), CR2):
        if estimator.folds is not None:
            raise InputError(
                'variance="CR2" needs one gamma for all clusters. With folds=, use "CR3".'
            )
        sizes = np.bincount(data.codes)
        rows, label = int(sizes.max()), quote(data.labels[sizes.argmax()])
        what = f'variance="CR2", which decomposes a matrix of the {rows:,} rows of cluster {label},'
        limits.check_work(25 * rows**3, what, 'Use "CR3" or "jackknife".')
    if data.categories is not None and variance is not None and variance.solves_each:
        _check_categories(data)
    if data.equation_name is None and data.equation.linear:
        _check_noise(data)


def tunes_for_target(method: str) -> bool:
    """Whether γ depends on the target."""
    return method not in ("gee", "eqml", "reml", "fixed")


def _check_unclustered(data: Data, covariance: Covariance) -> None:
    """Without clusters, a covariance can still weight the rows, but cannot correlate them."""
    matrix = _trial_matrix(covariance, data)
    if not np.nan_to_num(np.triu(matrix, 1)).any():
        return
    message = (
        f"{label_of(covariance)} correlates the rows within a cluster, but without cluster= each "
        "row is its own, so that has no effect. Name the column of the independent units."
    )
    if np.allclose(np.diag(matrix), matrix[0, 0]):
        raise InputError(message)
    warn(f"{message} Only its variances were used.", DataWarning)


def _trial_matrix(covariance: Covariance, data: Data) -> np.ndarray:
    """P for a few rows taken as one cluster, off the start, where a correlation may be zero."""
    if isinstance(covariance, Independence):
        return np.eye(1)
    rows = np.unique(np.linspace(0, len(data.y) - 1, 16).astype(int))
    features = {name: values[rows] for name, values in data.features.items()}
    # A covariance that cannot take these rows is left for the fit to judge.
    with jax.enable_x64(), suppress(TypeError, ValueError, IndexError):
        clusters = Clusters.from_long(
            data.y[rows], data.x[rows], 0 * rows, features=features, padding="none"
        )
        start = covariance.initialize(clusters)
        moved = jax.tree.map(lambda a: a + 0.3 if eqx.is_inexact_array(a) else a, start)
        ones, time = np.ones(len(rows)), np.arange(len(rows), dtype=float)
        columns = {name: values.reshape(len(rows), -1) * 1.0 for name, values in features.items()}
        fields = data.x[rows], time, ones, ones, columns, len(rows)
        return np.asarray(moved.matrix(Cluster(*jax.tree.map(jnp.asarray, fields))))
    return np.eye(1)


def _check_categories(data: Data) -> None:
    for code, level in enumerate(data.categories if data.categories is not None else ()):
        if len(owners := np.unique(data.codes[data.seen & (data.y == code)])) == 1:
            raise InputError(
                f"The category {quote(level)} of {data.response!r} is empty without cluster "
                f"{quote(data.labels[owners[0]])}, so the jackknife cannot fit its cut. Merge it "
                'with a neighbour, or use variance="CR3".'
            )


def _check_noise(data: Data) -> None:
    y = data.y if (base := data.base) is None else data.y - base
    residual = y - data.z @ (y @ data.z / len(y))
    if np.linalg.norm(residual) <= 1e-13 * np.linalg.norm(y if data.absorption is None else data.y):
        raise InputError(
            f"The terms fit {data.response!r} exactly, so there is no variance to estimate. "
            "Check that the response is not also among the covariates."
        )

"""The working correlation beside the residuals', by distance in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...clusters.bucket import Bucket
from ...covariances import Covariance
from ...estimation.equation.absorption import settled
from ...estimation.equation.rows import moments
from ...families import Family
from ...numerics.arrays import Vector
from ...numerics.trees import replace
from ...runtime.compilation import stage
from ..errors import InputError
from .outcome import Outcome

_MOST_ROWS = 256
_MOST_ENTRIES = 4_000_000
_MOST_LAGS = 20


def correlogram(fit: Outcome) -> pd.DataFrame:
    """Columns lag, working, empirical and pairs. Many distinct lags are pooled by quantile.

    In large data it reads the first 256 rows of evenly spaced clusters.
    """
    covariance, family, beta = fit.one_covariance(), fit.model.family.get(), fit.estimate.beta
    with fit.handover.clusters(covariance, family) as clusters:
        buckets = stage(settled)(clusters, covariance, family, beta).buckets
        parts = [_pairs(*jax.device_get(_view(b, beta, covariance, family))) for b in buckets]
    pairs = pd.concat(parts)
    if pairs.empty:
        raise InputError("No cluster has two rows, so there is no correlation to show.")
    lag = pairs["lag"].to_numpy()
    groups = (
        lag
        if len(np.unique(lag)) <= _MOST_LAGS
        else pd.qcut(lag, _MOST_LAGS, False, duplicates="drop")
    )
    grouped = pairs.groupby(np.asarray(groups))
    means = pd.DataFrame(grouped.mean())
    empirical = means["product"] / np.sqrt(means["first"] * means["second"])
    table = means.assign(empirical=empirical, pairs=grouped.size())
    return table.loc[:, ["lag", "working", "empirical", "pairs"]].reset_index(drop=True)


@stage
def _view(
    bucket: Bucket, beta: Vector, covariance: Covariance, family: Family
) -> tuple[Array, ...]:
    """P, the Pearson residuals, the times and the real rows, for part of a bucket."""
    mean, variance = moments(bucket, family, bucket.predictor(beta))
    views = replace(bucket.map(lambda cluster: cluster, (mean, variance)), grid=None)
    count, width = len(mean), min(mean.shape[1], _MOST_ROWS)
    stride = -(-count * width**2 // _MOST_ENTRIES)
    whole = (views, (bucket.y - mean) / jnp.sqrt(variance), bucket.row_weights > 0)
    views, residual, real = jax.tree.map(
        lambda a: a[::stride, :width] if a.ndim > 1 else a[::stride], whole
    )
    return jax.vmap(covariance.matrix)(views), residual, views.time, real


def _pairs(
    matrix: np.ndarray, residual: np.ndarray, time: np.ndarray, real: np.ndarray
) -> pd.DataFrame:
    """One row for each pair of rows in a cluster."""
    sd = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2))
    cluster, j, k = np.nonzero(np.triu(real[:, :, None] & real[:, None, :], 1))
    first, second = (residual / sd)[cluster, j], (residual / sd)[cluster, k]
    columns = {
        "lag": time[cluster, k] - time[cluster, j],
        "working": matrix[cluster, j, k] / (sd[cluster, j] * sd[cluster, k]),
    }
    return pd.DataFrame(
        columns | {"product": first * second, "first": first**2, "second": second**2}
    )

"""The working correlation beside the residuals', by distance in time."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...algorithms.equation import Equation
from ...clusters import Cluster, Clusters
from ...covariances import Covariance
from ...estimation.preparation import at_beta
from ...numerics.arrays import Series, Vector
from ...numerics.trees import replace
from ..errors import InputError
from .outcome import Outcome

_MOST_ROWS = 256
_MOST_ENTRIES = 4_000_000
_MOST_LAGS = 20


def correlogram(fit: Outcome) -> pd.DataFrame:
    """Columns lag, working, empirical and pairs. Many distinct lags are pooled by quantile.

    In large data it reads the first 256 rows of evenly spaced clusters.
    """
    with fit.inputs.clusters() as clusters:
        given = fit.solution, fit.one_covariance(), clusters, fit.inputs.equation(fit.model)
        pairs = pd.concat(_pairs(*own) for own in jax.device_get(at_beta(_views, *given)))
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


def _views(
    beta: Vector, covariance: Covariance, clusters: Clusters, equation: Equation
) -> list[tuple[Array, ...]]:
    """P, the residuals, the times and the real rows, for part of each bucket."""

    def rows(y: Series, cluster: Cluster) -> tuple[Cluster, Series]:
        fitted = replace(equation.fitted(beta, cluster), grid=None)
        return fitted, equation.weighted_residuals(beta, y, cluster)

    parts = []
    for bucket in equation.held(beta, covariance, clusters)[1].buckets:
        width = min(bucket.y.shape[1], _MOST_ROWS)
        kept = slice(None, None, -(-len(bucket.y) * width**2 // _MOST_ENTRIES)), slice(width)
        whole = (*bucket.map(rows), bucket.row_weights > 0)
        views, residual, real = jax.tree.map(lambda a, kept=kept: a[kept[: a.ndim]], whole)
        parts.append((jax.vmap(covariance.matrix)(views), residual, views.time, real))
    return parts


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

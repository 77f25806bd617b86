"""One cluster's fitted covariance."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...clusters import Cluster
from ...covariances.dense import checked_matrix
from ...estimation.crossfit import FOLD
from ...runtime.compilation import usual_rules
from ..errors import InputError, unknown
from .outcome import Outcome


def working_covariance(outcome: Outcome, label: Hashable, correlation: bool) -> pd.DataFrame:
    """φA^½PA^½ on the cluster's rows, in time order."""
    sample, folds = outcome.sample, outcome.model.folds
    code = next((j for j, own in enumerate(sample.labels) if own == label), None)
    if code is None:
        raise unknown("cluster", label, list(sample.labels))
    rows = np.flatnonzero(sample.codes == code)
    time = np.arange(len(rows)) if sample.time is None else sample.time[rows]
    rows = rows[np.argsort(time, kind="stable")]
    weights, offset = (None if a is None else a[rows] for a in (sample.weights, sample.base))
    if sample.absorption is not None:
        offset = (outcome.predictor - sample.z @ outcome.inference.theta)[rows]
    features = {name: a[rows].reshape(len(rows), -1) for name, a in sample.features.items()}
    fold = code % (folds or 1) if sample.folds is None else sample.folds[code]
    features |= {FOLD: np.full((len(rows), 1), fold)} if folds else {}
    with jax.enable_x64(), usual_rules():
        time, equation = np.sort(time) * 1.0, outcome.inputs.equation(outcome.model)
        features = {name: a * 1.0 for name, a in features.items()}
        given = (features, np.int32(len(rows)), None, weights, offset, sample.covariates[rows])
        cluster = Cluster(*jax.tree.map(jnp.asarray, (sample.z[rows], time, time, time, *given)))
        cluster = equation.fitted(jnp.asarray(outcome.solution), cluster)
        variance = np.asarray(cluster.variance)
        covariance = jax.tree.map(_on_device, outcome.covariance.get())
        try:
            matrix = np.asarray(checked_matrix(covariance, cluster))
        except ValueError as error:
            raise InputError(str(error)) from error
    sd = np.diagonal(matrix) ** -0.5 if correlation else np.sqrt(outcome.estimate.scale * variance)
    labels = sample.index[sample.keep][rows]
    return pd.DataFrame(sd[:, None] * matrix * sd[None, :], labels, labels)


def _on_device(leaf: object) -> object:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf

"""One cluster's fitted covariance."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ...clusters import Cluster
from ...covariances.dense import checked_matrix
from ...estimation.tuning.crossfit import FOLD
from ..errors import InputError, unknown
from .outcome import Outcome
from .rowwise import moments


def working_covariance(outcome: Outcome, label: Hashable, correlation: bool) -> pd.DataFrame:
    """φA^½PA^½ on the cluster's rows, in time order."""
    sample, folds = outcome.sample, outcome.model.folds
    code = next((j for j, own in enumerate(sample.labels) if own == label), None)
    if code is None:
        raise unknown("cluster", label, list(sample.labels))
    rows = np.flatnonzero(sample.codes == code)
    time = np.arange(len(rows)) if sample.time is None else sample.time[rows]
    rows = rows[np.argsort(time, kind="stable")]
    eta = outcome.predictor[rows]
    mean, _, variance = moments(outcome.model.family.get(), eta)
    variance = variance if sample.weights is None else variance / sample.weights[rows]
    features = {name: a[rows].reshape(len(rows), -1) for name, a in sample.features.items()}
    features |= {FOLD: np.full((len(rows), 1), code % folds)} if folds else {}
    with jax.enable_x64():
        given = (sample.x[rows], np.sort(time), mean, variance, features)
        x, time, *fitted, features = jax.tree.map(lambda a: jnp.asarray(a, float), given)
        cluster = Cluster(x, time, fitted[0], fitted[1], features, jnp.int32(len(rows)))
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

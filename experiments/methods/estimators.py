"""Estimators that return several results from one compiled fit, as the targets of a study."""

from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np

import sandjax as sj


class StrengthPath(eqx.Module):
    """The stabilized estimate at each strength. A strength of zero is the plain sandwich loss."""

    family: sj.Family
    covariance: sj.Covariance
    target: np.ndarray
    strengths: np.ndarray = eqx.field(converter=lambda values: np.array(values, float))

    def __call__(self, clusters):
        def fit(strength):
            method = sj.Stabilized(strength)
            estimate = sj.tune(self.covariance, clusters, self.family, self.target, method)
            return estimate.target[0], estimate.status

        estimates, statuses = jax.lax.map(fit, self.strengths)
        return SimpleNamespace(target=estimates, status=statuses.max())

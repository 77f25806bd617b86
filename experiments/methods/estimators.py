"""Estimators that return several results from one compiled fit, as the targets of a study."""

from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import sandjax as sj
from sandjax.studies.designs import Longitudinal

CRITERIA = ("variance", "AIC", "QIC", "CIC")


class Penalised(sj.Objective):
    """log L + (strength / I) · ℓ. A strength of zero is the plain sandwich loss."""

    strength: jax.Array

    def value(self, fit):
        return fit.log_loss + self.strength / fit.n_clusters * fit.deviance


class StrengthPath(eqx.Module):
    """The estimate under the penalised loss, at each strength."""

    family: sj.Family
    covariance: sj.Covariance
    target: np.ndarray
    strengths: np.ndarray = eqx.field(converter=lambda values: np.array(values, float))

    def __call__(self, clusters):
        def fit(strength):
            method = Penalised(strength)
            estimate = sj.tune(self.covariance, clusters, self.family, self.target, method)
            return estimate.target[0], estimate.status

        estimates, statuses = jax.lax.map(fit, self.strengths)
        return SimpleNamespace(target=estimates, status=statuses.max())


class Intervals(eqx.Module):
    """One estimate, repeated with the standard error of each of `variances`.

    "one step" is the jackknife with `steps=1`. The tuning is shared, which takes a private call.
    """

    family: sj.Family
    covariance: sj.Covariance
    target: np.ndarray
    method: str = "sandwich"
    variances: tuple[str, ...] = eqx.field(default=("jackknife",), converter=tuple)

    def __call__(self, clusters):
        def estimator(variance):
            steps = 1 if variance == "one step" else None
            options = {"variance": variance if "CR" in variance else "jackknife", "steps": steps}
            return sj.Estimator(self.family, self.covariance, self.target, self.method, **options)

        run = estimator("jackknife").tune(clusters)
        estimates = [
            run._replace(variance=estimator(name).variance_for(clusters.size_class)).estimate()
            for name in self.variances
        ]
        fields = {
            name: jnp.concatenate([getattr(estimate, name) for estimate in estimates])
            for name in ("target", "se", "df")
        }
        # A bare step may fail where the others do not. That is an interval of zero width here,
        # which counts against its own coverage and not against their failures.
        fields["se"] = fields["se"].at[1:].set(jnp.nan_to_num(fields["se"][1:]))
        return SimpleNamespace(**fields, status=estimates[0].status)


def choices(family, method, orders=((1, 0), (1, 1), (1, 2), (2, 0), (2, 1), (2, 2))):
    """√(N·MSE) of the ARMA model that each criterion chooses, among the six of Table 1.

    The MSE is the large-sample one at the fitted γ, from the design's true covariances. It has far
    less Monte Carlo error than a squared error. With a truth of 0, the study's `mse` is its mean.
    """
    candidates = {
        f"ARMA({p}, {q})": sj.Estimator(family, sj.ARMA(p, q), None, method, "jackknife-linear")
        for p, q in orders
    }
    selector, omega = sj.Selector(candidates, post_selection=False), Longitudinal(1).omega()
    size = len(omega)
    covariate = 0.9 + 0.1 * np.eye(size)

    def error(estimate):
        time = jnp.arange(size, dtype=float)
        series = sj.Cluster(time[:, None], time, time, time, {}, jnp.int32(size))
        weight = jnp.linalg.inv(estimate.covariance.matrix(series))
        meat = jnp.trace(weight @ omega @ weight @ covariate)
        return jnp.sqrt(size * meat) / jnp.trace(weight @ covariate)

    def choose(clusters):
        selection = selector(clusters)
        errors = jnp.stack([error(selection.estimates[name]) for name in candidates])
        chosen = jnp.stack([jnp.nanargmin(selection.criteria[name]) for name in CRITERIA])
        return SimpleNamespace(target=errors[chosen], status=selection.status)

    return choose

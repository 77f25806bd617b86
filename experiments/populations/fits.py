"""Each method's estimates on the samples of a population, a design or one of the paper's."""

import jax
import jax.numpy as jnp
import numpy as np

import sandjax as sj
from sandjax.runtime.compilation import cached_jit
from sandjax.studies import designs

jax.config.update("jax_enable_x64", True)

# One guarded fit gives the guarded, the tuned and the unweighted estimates.
GUARDED = ("exchangeable eqml", "exchangeable sandwich", "auto")
# This is the slowest by far, so it gets a quarter of the samples.
INTERVALS = "auto jackknife"
LOSSES = ("exchangeable adaptive", "exchangeable stabilized")
LOSSES += tuple(f"variances {loss}" for loss in ("eqml", "sandwich", "stabilized", "adaptive"))
# The paper's misspecified designs, each with its family and the covariance that it fits.
PAPER = {
    "linear, ρ = 0.5": (designs.Linear(100, 3.0), "gaussian", "exchangeable"),
    "linear, ρ = 0.9": (designs.Linear(100, 3.0, 0.9), "gaussian", "exchangeable"),
    "binomial ARMA": (designs.BinomialARMA(100), "binomial", "ar1"),
    "long series": (designs.Longitudinal(100), "gaussian", "ar1"),
}


def estimator_for(method, source, coefficients):
    name, _, loss = method.partition(" ")
    options = {"target": np.eye(coefficients)[1], "guard": method in GUARDED}
    options |= {} if method in (*GUARDED, INTERVALS) else {"variance": None}
    if name == "auto":
        return sj.Estimator(source.family, sj.Auto(serial=source.time is not None), **options)
    if name == "variances":
        covariance = sj.LogLinearVariance("x", sj.Exchangeable())
        return sj.Estimator(source.family, covariance, method=loss, search="local", **options)
    return sj.Estimator(source.family, name, method=loss, **options)


def errors(method, source, world, count, replicates):
    """By method, each replicate's error, standard error and status. Empty without samples."""
    if (drawn := source.samples(world, count, replicates)) is None:
        return {}
    arrays, truth = drawn
    if method == INTERVALS:
        arrays = {name: own[: replicates // 4] for name, own in arrays.items()}
    found = _fit_each(estimator_for(method, source, arrays["x"].shape[-1]), arrays)
    names = (f"{method} guarded", method, "unweighted") if method in GUARDED else (method,)
    names = names if method == GUARDED[0] else names[:2]
    return {
        name: np.array(own) - [[truth], [0], [0]] for name, own in zip(names, found, strict=False)
    }


def paper_errors(method, name, replicates):
    generate, family, covariance = PAPER[name]
    options = (
        {"covariance": "auto"} if method == "auto" else {"covariance": covariance, "method": method}
    )
    keys = jax.random.split(jax.random.key(0), replicates)
    found = _fit_drawn(sj.Estimator(family, variance=None, **options), generate, keys)
    return np.array(found) - np.array([[1], [0], [0]])


@cached_jit
def _fit_each(estimator, arrays):
    def fit(own):
        clusters = sj.Clusters.from_balanced(**own, features={"x": own["x"][:, :, 1:]})
        found = estimator(clusters, baseline=estimator.guard)
        if not estimator.guard:
            return [_numbers(found)]
        plain = found.baseline_beta[1], jnp.sqrt(found.baseline_vcov[1, 1]), 0
        cr3 = jnp.linalg.norm(found.tuned_leave_one_out[:, 1] - found.tuned_beta[1])
        return [_numbers(found), (found.tuned_beta[1], cr3, found.status), plain]

    return jax.lax.map(fit, arrays)


@cached_jit
def _fit_drawn(estimator, generate, keys):
    return jax.lax.map(lambda key: _numbers(estimator(generate(key))), keys)


def _numbers(estimate):
    se = jnp.nan if estimate.se is None else estimate.se[0]
    return estimate.target[0], se, estimate.status

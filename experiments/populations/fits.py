"""Each method's estimates on the samples of a population, a design or one of the paper's."""

import jax
import jax.numpy as jnp
import numpy as np

import sandjax as sj
from sandjax.runtime.programs import compiled as compiled_program
from sandjax.studies import designs

jax.config.update("jax_enable_x64", True)

WORLDS = ("unweighted", "exchangeable eqml", "exchangeable sandwich", "auto")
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
    variance = {"unweighted": "jackknife", INTERVALS: "jackknife", "auto": "CR3"}.get(method)
    options = {"target": np.eye(coefficients)[1], "variance": variance}
    if name == "unweighted":
        return sj.Estimator(source.family, "independence", **options)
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
    return {method: np.array(found) - [[truth], [0], [0]]}


def paper_errors(method, name, replicates):
    generate, family, covariance = PAPER[name]
    options = (
        {"covariance": "auto"} if method == "auto" else {"covariance": covariance, "method": method}
    )
    keys = jax.random.split(jax.random.key(0), replicates)
    found = _fit_drawn(sj.Estimator(family, variance=None, **options), generate, keys)
    return np.array(found) - np.array([[1], [0], [0]])


@compiled_program
def _fit_each(estimator, arrays):
    def fit(own):
        clusters = sj.Clusters.from_balanced(**own, features={"x": own["x"][:, :, 1:]})
        return _numbers(estimator(clusters))

    return jax.lax.map(fit, arrays)


@compiled_program
def _fit_drawn(estimator, generate, keys):
    return jax.lax.map(lambda key: _numbers(estimator(generate(key))), keys)


def _numbers(estimate):
    se = jnp.nan if estimate.se is None else estimate.se[0]
    return estimate.target[0], se, estimate.status

"""Each method's estimates on the samples of a population, a design or one of the paper's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import sandjax as sj
from sandjax.runtime.compilation import cached_jit
from sandjax.studies import designs

jax.config.update("jax_enable_x64", True)

TARGET = np.eye(4)[1]
LOSSES = ("eqml", "sandwich", "stabilized", "adaptive")
METHODS = (
    "unweighted",
    *(f"{covariance} {loss}" for covariance in ("exchangeable", "variances") for loss in LOSSES),
    "auto",
)
# The paper's misspecified designs, each with its family and the covariance that it fits.
PAPER = {
    "linear, ρ = 0.5": (designs.Linear(100, 3.0), "gaussian", "exchangeable"),
    "linear, ρ = 0.9": (designs.Linear(100, 3.0, 0.9), "gaussian", "exchangeable"),
    "binomial ARMA": (designs.BinomialARMA(100), "binomial", "ar1"),
    "long series": (designs.Longitudinal(100), "gaussian", "ar1"),
}


def estimator_for(method, source):
    """Only "auto" needs its standard errors. CR3 shows where no estimate has any."""
    if method == "auto":
        return sj.Estimator(source.family, sj.Auto(serial=source.time is not None), TARGET)
    if method == "unweighted":
        return sj.Estimator(source.family, "independence", TARGET, "fixed", "CR3")
    covariance, loss = method.split()
    if covariance == "exchangeable":
        return sj.Estimator(source.family, covariance, TARGET, loss, None)
    covariance = sj.LogLinearVariance("x", sj.Exchangeable())
    return sj.Estimator(source.family, covariance, TARGET, loss, None, search="local")


@functools.cache
def samples(source, count, replicates):
    return source.samples(count, replicates)


def errors(estimator, source, count, replicates):
    """Each replicate's error, standard error and status, or None if there are no samples."""
    if (drawn := samples(source, count, replicates)) is None:
        return None
    return np.array(_fit_each(estimator, drawn[0])) - np.array([[drawn[1]], [0], [0]])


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
        features = {"x": own["x"][:, :, 1:]}
        return _numbers(estimator(sj.Clusters.from_balanced(**own, features=features)))

    return jax.lax.map(fit, arrays)


@cached_jit
def _fit_drawn(estimator, generate, keys):
    return jax.lax.map(lambda key: _numbers(estimator(generate(key))), keys)


def _numbers(estimate):
    se = jnp.nan if estimate.se is None else estimate.se[0]
    return estimate.target[0], se, estimate.status

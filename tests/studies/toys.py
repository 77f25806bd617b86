"""A small design, and its least-squares fit in plain NumPy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import sandjax as sj

N_CLUSTERS = 12
OLS = sj.Estimator(covariance=sj.Independence(), method="fixed", variance="CR0")


class Result(NamedTuple):
    target: Any
    se: Any = None
    df: Any = None
    status: Any = 0


def draw(key):
    x, noise, shared = jax.random.normal(key, (3, N_CLUSTERS, 3))
    return x + noise + shared[:, :1], x


def generate(key):
    y, x = draw(key)
    return sj.Clusters.from_balanced(y, x[..., None])


def doubled(clusters):
    """A user's estimator with two targets and no standard error."""
    beta = sj.solve_beta(sj.Independence(), clusters, sj.Gaussian()).value
    return Result(jnp.concatenate([beta, 2 * beta]))


ESTIMATORS = {"ols": OLS, "doubled": doubled}


def run(replicates=40, **options):
    """The toy study. Calls that keep the batch size share one compiled program."""
    return sj.simulate(generate, ESTIMATORS, replicates, **({"progress": False} | options))


def least_squares(seed, replicates):
    """The estimate and CR0 standard error of each replicate, from its documented key."""
    keys = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(seed), i))(jnp.arange(replicates))
    y, x = map(np.asarray, jax.vmap(draw)(keys))
    bread = (x**2).sum((1, 2))
    beta = (x * y).sum((1, 2)) / bread
    scores = (x * (y - beta[:, None, None] * x)).sum(2)
    return beta, np.sqrt((scores**2).sum(1)) / bread


def assert_same(one, other, exact=False):
    tolerance = {"check_exact": True} if exact else {"rtol": 1e-11, "atol": 0}
    pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), **tolerance)

"""Where a descent ends."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.studies.designs import Linear


class Cosine(sj.Objective):
    def value(self, fit):
        return jnp.cos(4 * fit.covariance.rho)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 1e-9, 0.5, np.pi / 4, -0.99])
def test_a_local_search_leaves_a_maximum_and_stays_at_a_minimum(start):
    clusters = dense.simulate(sj.Gaussian()).clusters()
    tuned = sj.tune(sj.AR1(start), clusters, "gaussian", None, Cosine(), search="local")
    assert tuned.status == sj.Status.CONVERGED
    assert_allclose(abs(tuned.covariance.rho), np.pi / 4, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("index", [948, 3159, 3194])
def test_float32_finds_the_same_minimum_with_few_clusters(index):
    double = Linear(5, 3.0)(jax.random.split(jax.random.key(0), 4000)[index])
    single = jax.tree.map(lambda a: a.astype("f4") if a.dtype == "f8" else a, double)
    single, double = (sj.Estimator()(clusters) for clusters in (single, double))
    assert single.ok and single.beta.dtype == np.float32
    assert_allclose(single.beta, double.beta, atol=1e-4)
    assert_allclose(single.se, double.se, rtol=1e-3)

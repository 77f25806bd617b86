"""Equations under JAX's transformations, on made-up data, which an accelerator's tests need."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj


@pytest.mark.slow
def test_a_glms_mean_gives_that_glm_under_jit_vmap_and_grad():
    data = dense.simulate(sj.Poisson(), clusters=28, seed=2)
    clusters, own = (
        data.clusters(offset=None),
        sj.Nonlinear(lambda b, x: jnp.exp(x @ b), np.ones(3)),
    )

    def results(scale, **model):
        moved = clusters.with_response(data.y**scale)
        estimate = sj.Estimator(target=[0, 1, 0], variance="CR3", search="local", **model)(moved)
        return estimate.target[0] + estimate.se[0]

    ours = jax.value_and_grad(lambda scale: results(scale, family="poisson", equation=own))
    values, slopes = jax.jit(jax.vmap(ours))(np.array([1.0, 1.1]))
    f = [results(1 + k * 1e-5, family="poisson") for k in (-1, 0, 1)]
    assert_allclose([values[0], slopes[0]], [f[1], (f[2] - f[0]) / 2e-5], rtol=1e-5)


@pytest.mark.slow
def test_an_ordinal_response_under_jit_vmap_and_grad():
    rng, ids = np.random.default_rng(0), np.arange(160) // 4
    x = rng.normal(size=(160, 2))
    y = np.digitize(x[:, 0] + rng.logistic(size=160), [-1, 1])
    fixed = {"covariance": sj.Exchangeable(0.4), "method": "fixed", "variance": "CR3"}

    def target(offset, family):
        clusters = sj.Clusters.from_long(y, x, ids, offset=offset * x[:, 0])
        return sj.Estimator(family, target=[1, 0, 0, 0], **fixed)(clusters).target[0]

    both = jax.value_and_grad(lambda offset: target(offset, sj.Ordinal(categories=3)))
    values, slopes = jax.jit(jax.vmap(both))(np.array([0.0, 0.5]))
    assert_allclose([*values, *slopes], [*(target(0.0, "ordinal") - np.array([0, 0.5])), -1, -1])
    with pytest.raises(ValueError, match="categories="):
        jax.jit(lambda offset: target(offset, "ordinal"))(0.0)
    gap = sj.Clusters.from_long(2 * (y > 0), x, ids)
    assert sj.solve_beta(sj.Independence(), gap, "ordinal").status == sj.Status.BETA_FAILED

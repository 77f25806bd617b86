"""A cluster of weight ω counts as ω clusters."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj

C = np.array([0.0, 1.0, 0.0])
DATA = dense.simulate(sj.Gaussian(), clusters=28, seed=2)
CR3 = sj.Estimator(target=C, variance="CR3")
slow = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.parametrize(
    "variance",
    [
        "jackknife-exact",
        *(pytest.param(own, marks=slow) for own in ("jackknife-linear", "refit", "CR0", "CR2")),
        *(pytest.param(own, marks=slow) for own in ("CR3", "model")),
    ],
)
def test_whole_weights_are_copies(variance):
    # Each copy replaces a cluster of its size, so that both data sets have the same shapes.
    source = np.arange(28)
    source[[7, 14, 9]] = 0, 0, 2
    rows = [np.flatnonzero(DATA.ids == label) for label in source]
    copies = dense.replace(DATA.rows(np.concatenate(rows)), ids=DATA.ids)
    estimator = sj.Estimator(target=C, variance=variance)
    found = estimator(DATA.clusters().reweight(np.bincount(source, minlength=28) * 1.0))
    expected = estimator(copies.clusters())
    for name in ("beta", "vcov", "df", "scale", "n_effective"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, err_msg=name)


@slow
def test_a_light_cluster_is_left_out_whole():
    fixed = sj.Estimator(covariance=sj.Exchangeable(0.3), method="fixed", variance="CR3")
    light = fixed(DATA.clusters().reweight(np.r_[0.25, np.ones(27)]))
    without = dense.solve(DATA.without(0), dense.exchangeable(0.3), np.zeros(3))
    assert_allclose(light.leave_one_out[0], without, rtol=1e-10)


@slow
def test_results_are_smooth_in_the_weights():
    direction = np.random.default_rng(0).normal(size=28)

    def results(t, at):
        estimate = CR3(DATA.clusters().reweight(at + t * direction))
        return jnp.concatenate([estimate.target, estimate.se])

    slope = jax.jit(jax.jacfwd(results))
    for at in (0.7, 1.0, 1.3, 2.0):
        for h in (-1e-6, 1e-6):
            one_sided = (results(h, at) - results(0.0, at)) / h
            assert_allclose(slope(0.0, at), one_sided, rtol=1e-3)


@slow
def test_weights_that_sum_to_one_have_no_variance():
    estimate = CR3(DATA.clusters().reweight(np.full(28, 1 / 28)))
    assert estimate.status == sj.Status.VARIANCE_FAILED
    assert np.isfinite(estimate.beta).all() and np.isnan([*estimate.se, *estimate.df]).all()


@slow
def test_a_bayesian_bootstrap_and_an_infinitesimal_jackknife_agree_with_the_jackknife():
    clusters = dense.simulate(sj.Gaussian(), clusters=210, seed=1).clusters()

    def target(weights):
        return sj.tune(sj.Exchangeable(), clusters.reweight(weights), "gaussian", C).target[0]

    draws = [target(w) for w in 210 * np.random.default_rng(0).dirichlet(np.ones(210), 300)]
    se = sj.Estimator(target=C)(clusters).se[0]
    assert_allclose(np.std(draws), se, rtol=0.12)
    assert_allclose(np.linalg.norm(jax.grad(target)(np.ones(210))), se, rtol=0.07)

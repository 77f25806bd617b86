"""The adaptive method, against its definition in NumPy."""

import dataclasses

import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.runtime.programs import compiled as compiled_program
from sandjax.studies import designs

C = np.array([0.0, 1.0, 0.0])


def best_rho(data, strength):
    def objective(rho):
        z = 2 * np.arctanh(rho)
        matrices = [dense.ar1(rho)(data.time[data.ids == i]) for i in np.unique(data.ids)]
        return dense.adaptive(data, C, matrices, 1, (0.4 if z > 0 else 20) * (z / 2) ** 2, strength)

    return dense.minimise(objective, -0.9, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("family", [sj.Gaussian(), sj.Poisson()], ids=lambda f: f.name)
def test_the_estimate_and_its_jackknife_follow_the_definition(family):
    data, strength = dense.simulate(family), 0.2
    estimate = sj.Estimator(family, "ar1", C, sj.Adaptive(strength))(data.clusters())
    rho = best_rho(data, strength)
    assert estimate.covariance.rho == pytest.approx(rho, abs=1e-6)
    assert_allclose(estimate.beta, dense.solve(data, dense.ar1(rho), estimate.beta), atol=1e-7)
    for label in (0, 5):
        rest = data.without(label)
        beta = dense.solve(rest, dense.ar1(best_rho(rest, strength)), estimate.beta)
        assert_allclose(estimate.leave_one_out[label], beta, atol=1e-7)


@pytest.mark.slow
def test_the_derivative_in_the_data_passes_through_the_linearisation():
    data = dense.simulate(sj.Poisson())
    direction = np.cos(np.arange(len(data.y)))

    def target(step):
        moved = dataclasses.replace(data, y=data.y + step * direction)
        return sj.tune(sj.AR1(), moved.clusters(), data.family, C, sj.Adaptive(0.2)).target[0]

    slope = compiled_program(lambda step: jax.jvp(target, (step,), (1.0,))[1])(np.array(0.0))
    assert float(slope) == pytest.approx(float(target(1e-4) - target(-1e-4)) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_it_runs_from_the_likelihood_to_the_sandwich_loss():
    clusters = designs.Linear(40, 3.0, 0.9)(jax.random.key(0))

    def rho(method, copies):
        many = clusters.reweight(np.full(40, copies))
        return float(sj.tune(sj.Exchangeable(), many, "gaussian", method=method).covariance.rho)

    assert abs(rho("sandwich", 1.0) - rho("reml", 1.0)) > 0.15
    assert rho(sj.Adaptive(1e6), 1e4) == pytest.approx(rho("reml", 1e4), abs=1e-3)
    assert rho("adaptive", 1e4) == pytest.approx(rho("sandwich", 1.0), abs=0.01)


@pytest.mark.slow
def test_a_negative_correlation_needs_evidence():
    rng = np.random.default_rng(1)
    noise, x = rng.normal(size=(40, 4)), rng.normal(size=(40, 4, 1))

    def rho(method, share):
        clusters = sj.Clusters.from_balanced(noise - share * noise.mean(1, keepdims=True), x)
        return float(sj.tune(sj.Exchangeable(), clusters, "gaussian", method=method).covariance.rho)

    assert rho("reml", 0.1) < 1.4 * rho("adaptive", 0.1) < 0
    assert rho("adaptive", 0.8) < -0.2


@pytest.mark.slow
def test_a_dummy_in_two_clusters_leaves_the_jackknife_whole():
    data = dense.simulate(sj.Gaussian())
    data = dataclasses.replace(data, x=np.column_stack([data.x[:, :2], data.ids < 2]))
    plain, careful = (
        sj.Estimator(covariance="ar1", target=C, method=sj.Adaptive(0.2), estimable_only=only)
        for only in (False, True)
    )
    estimate = plain(data.clusters())
    assert estimate.ok
    assert_allclose(estimate.se, careful(data.clusters()).se, rtol=1e-7)

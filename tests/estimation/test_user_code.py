"""A change in anything that a user's object computes reaches the result."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.covariances.structures import exchangeable
from sandjax.estimators.runs import bind
from sandjax.estimators.user_code import covariance_code

DATA = dense.simulate(sj.Gaussian())
NOW = {}

exp_forward = jax.custom_jvp(jnp.exp)
exp_forward.defjvp(lambda a, t: (exp_forward(*a), NOW["jvp"] * jnp.exp(*a) * t[0]))
same = jax.custom_jvp(lambda a: a)
same.defjvps(lambda t, *_: NOW["jvps"] * t)


class Intercept(sj.Covariance):
    log_ratio: float
    time_rule = None

    def matrix(self, cluster):
        return jnp.eye(len(cluster.time)) + NOW["matrix"] * exp_forward(same(self.log_ratio))

    def gram(self, cluster, b):
        total, ratio = b.sum(0), NOW["gram"] * jnp.exp(self.log_ratio)
        return b.T @ b - ratio / (1 + cluster.size * ratio) * jnp.outer(total, total)

    def logdet(self, cluster):
        return NOW["logdet"] * jnp.log1p(cluster.size * jnp.exp(self.log_ratio))

    def solve_vector(self, cluster, r):
        ratio = NOW["solve_vector"] * jnp.exp(self.log_ratio)
        return r - ratio / (1 + cluster.size * ratio) * r.sum() * cluster.mask

    def gee_moments(self, cluster, r):
        ratio, n = NOW["gee_moments"] * jnp.exp(self.log_ratio), cluster.size
        return r @ r + ratio * r.sum() ** 2, n + 2 * n * ratio + (n * ratio) ** 2, n * (1 + ratio)

    def bounds(self):
        return {"log_ratio": (-6.0, 6.0 * NOW["bounds"])}


PARTS = ["jvp", "jvps", "matrix", "gram", "logdet", "solve_vector", "gee_moments", "bounds"]


@pytest.fixture(autouse=True)
def as_written():
    NOW.update(dict.fromkeys(PARTS, 1.0))


@pytest.mark.parametrize("part", PARTS)
def test_every_method_bound_and_derivative_rule_is_in_the_hash(part):
    bound = bind(Intercept(0.0), DATA.clusters())
    before = covariance_code(*bound)
    assert covariance_code(*bound) == before
    NOW[part] = 0.5
    assert covariance_code(*bound) != before


@pytest.mark.slow
def test_a_lowered_bound_and_an_edited_method_take_effect(monkeypatch):
    def tuned(covariance):
        return sj.tune(covariance, DATA.clusters(), "gaussian", method="eqml")

    right = tuned(sj.Exchangeable())
    assert_allclose(tuned(Intercept(0.0)).loglik, right.loglik, rtol=1e-9)
    NOW["bounds"] = -0.5
    assert_allclose(tuned(Intercept(-4.0)).covariance.log_ratio, -3)
    NOW["bounds"] = 1.0
    monkeypatch.setattr(Intercept, "logdet", lambda self, cluster: 0 * self.log_ratio)
    assert tuned(Intercept(0.0)).loglik > right.loglik + 1


def test_what_an_equation_reads_is_noticed():
    class Shifted(sj.Equation):
        linear = True

        def residuals(self, beta, y, cluster):
            return y - NOW["shift"] - cluster.offset - cluster.x @ beta

    found = []
    for NOW["shift"] in (0.0, 2.0):
        found.append(sj.estimating_equation(np.zeros(3), sj.AR1(0.0), DATA.clusters(), Shifted()))
    assert_allclose(found[0] - found[1], 2 * DATA.weights @ DATA.x, rtol=1e-10)


@pytest.mark.slow
def test_what_an_optimisers_schedule_reads_is_noticed():
    optimizer, found = optax.sgd(lambda _: NOW["rate"]), []
    for NOW["rate"] in (0.01, 0.02):
        options = {"method": "eqml", "optimizer": optimizer, "max_steps": 1}
        found.append(sj.tune(Intercept(-3.0), DATA.clusters(), "gaussian", **options))
    first, second = (own.covariance.log_ratio + 3 for own in found)
    assert first != 0
    assert_allclose(second, 2 * first, rtol=1e-8)


def test_one_call_empties_the_programs_in_memory(monkeypatch):
    def score():
        return sj.estimating_equation(
            np.zeros(3), sj.Exchangeable(0.5), DATA.clusters(), "gaussian"
        )

    monkeypatch.setenv("SANDJAX_CACHE", "off")
    score()
    monkeypatch.setattr(exchangeable, "from_raw", lambda raw: 0 * raw + 0.1)
    sj.clear_caches()
    terms = dense.terms(DATA, dense.exchangeable(0.1), np.zeros(3))
    assert_allclose(score(), sum(u for _, u, _, _ in terms), rtol=1e-10)


@pytest.mark.slow
def test_a_method_that_makes_float64_arrays_fits_float32_data():
    narrow = dense.replace(DATA, y=DATA.y.astype("f4"), x=DATA.x.astype("f4"))
    single = sj.tune(Intercept(0.0), narrow.clusters(), "gaussian", method="eqml")
    double = sj.tune(sj.Exchangeable(), DATA.clusters(), "gaussian", method="eqml")
    assert single.beta.dtype == np.float32
    assert_allclose(single.beta, double.beta, atol=1e-3)

"""β̃(γ), the loss and their derivatives, for every family."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.algorithms.loss import Sandwich
from sandjax.estimators.runs import pose, set_up
from sandjax.studies.designs import BinomialExchangeable
from sandjax.tuning.search import TrustRegion

C = np.array([0.0, 1.0, -0.5])
FAMILIES = [
    sj.Gaussian(),
    sj.Binomial(),
    sj.Binomial("probit"),
    sj.Binomial("cloglog"),
    sj.Poisson("sqrt"),
    sj.Gamma(),
    sj.InverseGaussian(),
    sj.NegativeBinomial(1.0),
    sj.Tweedie(1.5),
    sj.Quasi(lambda mean: 1 + mean**2, link="log"),
]


def differences(function, at, step=2e-3):
    """The value and the first two derivatives, by five-point formulas."""
    f = np.array([function(at + k * step) for k in range(-2, 3)])
    first = np.tensordot([1, -8, 0, 8, -1], f, 1) / (12 * step)
    return f[2], first, np.tensordot([-1, 16, -30, 16, -1], f, 1) / (12 * step**2)


def derivatives(function, at):
    def first(x):
        return jax.jvp(function, (x,), (1.0,))

    (value, slope), (_, curvature) = jax.jvp(first, (at,), (1.0,))
    return value, slope, curvature


def unrolled_loss(rho, data, start):
    """Fisher scoring and Algorithm 1 on one block-diagonal matrix, differentiated as written."""
    family, member = data.family, (data.ids[None, :] == np.unique(data.ids)[:, None]) * 1.0
    precision = jnp.linalg.inv(jnp.where(np.eye(len(data.y)) > 0, 1, rho * (member.T @ member)))

    def terms(beta):
        eta = data.x @ beta + data.offset
        mean, slope = jax.jvp(family.link.inverse, (eta,), (jnp.ones_like(eta),))
        sd = jnp.sqrt(family.variance(mean) / data.weights)
        d = (slope / sd)[:, None] * data.x
        weighted = precision @ d
        m = jnp.einsum("in,nj,nk->ijk", member, weighted, d)
        return m, member @ (weighted * ((data.y - mean) / sd)[:, None])

    def step(beta, _):
        m, u = terms(beta)
        return beta + jnp.linalg.solve(m.sum(0), u.sum(0)), None

    m, u = terms(jax.lax.scan(step, start, length=40)[0])
    return ((jnp.linalg.solve(m.sum(0)[None] - m, u[:, :, None])[:, :, 0] @ C) ** 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES, ids=lambda f: f"{f.name}-{f.link.name}")
def test_loss_and_its_derivatives(family):
    data = dense.simulate(family)
    clusters = data.clusters()
    beta = sj.solve_beta(sj.Exchangeable(0.3), clusters, family).value
    assert_allclose(beta, dense.solve(data, dense.exchangeable(0.3), beta + 0.01), rtol=1e-10)

    def loss(rho):
        return sj.sandwich_loss(sj.Exchangeable(rho), clusters, family, C)

    exact = derivatives(loss, 0.3)
    numeric = differences(lambda rho: dense.loss(data, dense.exchangeable(rho), C, beta), 0.3)
    assert_allclose(exact, numeric, rtol=1e-6)
    unrolled = jax.jit(lambda rho: derivatives(lambda r: unrolled_loss(r, data, beta), rho))(0.3)
    assert_allclose(exact, unrolled, rtol=1e-9)


@pytest.fixture(scope="module")
def probit():
    data = dense.simulate(sj.Binomial("probit"))
    return data, data.clusters()


@pytest.mark.slow
def test_reverse_mode_to_second_order(probit):
    data, clusters = probit

    def loss(rho):
        return sj.sandwich_loss(sj.AR1(rho), clusters, data.family, C)

    start = sj.solve_beta(sj.AR1(0.0), clusters, data.family).value
    hessian = jax.jit(jax.value_and_grad(jax.grad(loss)))
    for rho in (-0.4, 0.0, 0.5):
        numeric = differences(lambda r: dense.loss(data, dense.ar1(r), C, start), rho)
        assert_allclose(hessian(rho), numeric[1:], rtol=1e-6)


@pytest.mark.slow
def test_derivatives_with_respect_to_the_data(probit):
    data, _ = probit
    dy, dx = np.cos(np.arange(len(data.y))) / 50, np.sin(np.arange(data.x.size)).reshape(-1, 3) / 5

    def moved(t):
        return dense.replace(data, y=data.y + t * dy, x=data.x + t * dx, weights=data.weights + t)

    def target(t):
        return sj.solve_beta(sj.Exchangeable(0.3), moved(t).clusters(), data.family).value @ C

    start = [-0.8, 0.3, -0.2]
    numeric = differences(lambda t: dense.solve(moved(t), dense.exchangeable(0.3), start) @ C, 0.0)
    assert_allclose(derivatives(target, 0.0), numeric, rtol=1e-6)
    assert_allclose(jax.grad(target)(0.0), numeric[1], rtol=1e-6)


@pytest.mark.slow
def test_the_tuners_expansion_is_exact(probit):
    data, clusters = probit
    covariance = sj.ARMA(2, 1, ar=[0.3, 0.1], ma=[0.2])
    setup = set_up(sj.GLM(data.family), covariance, clusters, C)
    problem, _ = setup.run(pose, setup.model, setup.covariance, Sandwich(), TrustRegion(None))
    z = problem.space.start
    point = jax.jit(lambda z: problem.expand(z, setup.model.unweighted.beta))(z)

    @jax.jit
    def loss(z):
        return jnp.log(sj.sandwich_loss(problem.space.covariance(z), clusters, data.family, C))

    v = np.array([0.5, -1.0, 0.7])
    expansion = point.value, point.gradient @ v, v @ point.hessian @ v
    assert_allclose(expansion, differences(lambda t: loss(z + t * v), 0.0, 1e-2), rtol=1e-6)


def test_estimating_equation(probit):
    data, clusters = probit
    beta = np.array([-0.5, 0.1, 0.2])
    expected = sum(u for _, u, _, _ in dense.terms(data, dense.ar1(-0.3), beta))
    psi = sj.estimating_equation(beta, sj.AR1(-0.3), clusters, data.family)
    assert_allclose(psi, expected, rtol=1e-12)


@pytest.mark.slow
def test_several_targets_and_a_function_target(probit):
    data, clusters = probit
    covariance = sj.Exchangeable(0.3)
    beta = np.asarray(sj.solve_beta(covariance, clusters, data.family).value)
    vcov = dense.cr3(data, dense.exchangeable(0.3), beta)
    every = sj.sandwich_loss(covariance, clusters, data.family)
    assert_allclose(every, np.exp(np.log(np.diag(vcov)).mean()), rtol=1e-10)
    gradient = np.array([0, 1 / beta[2], -beta[1] / beta[2] ** 2])
    ratio = sj.sandwich_loss(covariance, clusters, data.family, lambda b: b[1] / b[2])
    assert_allclose(ratio, gradient @ vcov @ gradient, rtol=1e-10)


@pytest.mark.slow
def test_cluster_weights_delete_and_repeat(probit):
    data, clusters = probit
    weights = np.ones(14)
    weights[[2, 5]] = 0, 2
    twice = data.rows(np.r_[np.flatnonzero(data.ids != 2), np.flatnonzero(data.ids == 5)])
    twice = dense.replace(twice, ids=np.r_[data.ids[data.ids != 2], [99] * 6])
    expected = dense.loss(twice, dense.exchangeable(0.3), C, [-0.8, 0.3, -0.2])
    reweighted = clusters.reweight(weights)
    assert_allclose(reweighted.cluster_weights, weights)
    loss = sj.sandwich_loss(sj.Exchangeable(0.3), reweighted, data.family, C)
    assert_allclose(loss, expected, rtol=1e-10)


def test_a_large_response_costs_no_digits():
    data = dense.simulate(sj.Gaussian())
    data = dense.replace(data, y=np.round(data.y * 2**20) / 2**20, offset=0 * data.offset)
    losses = [
        sj.sandwich_loss(
            sj.AR1(0.6), dense.replace(data, y=data.y + shift).clusters(), "gaussian", C
        )
        for shift in (0, 1e8)
    ]
    assert_allclose(*losses, rtol=1e-7)


def test_step_halving_keeps_means_in_the_support():
    rng = np.random.default_rng(0)
    x = np.stack([np.ones((40, 3)), rng.uniform(size=(40, 3))], axis=2)
    y = rng.poisson(0.15 + 6 * x[..., 1] ** 2).astype(float)
    clusters, family = sj.Clusters.from_balanced(y, x), sj.Poisson("identity")
    solution = sj.solve_beta(sj.Independence(), clusters, family)
    mean = x @ np.asarray(solution.value)
    assert solution.ok and mean.min() > 0
    assert_allclose(np.einsum("inp,in->p", x, y / mean - 1), 0, atol=1e-9)


@pytest.mark.slow
def test_saturated_roots_are_not_estimates():
    # On these samples the weighted equation has a root beyond β = 100, where every mean is 0 or 1.
    estimator = sj.Estimator("binomial", method="gee", variance=None)
    for index in (1022, 1428, 2047, 2568, 2584, 7952):
        estimate = estimator(BinomialExchangeable(5)(jax.random.fold_in(jax.random.key(0), index)))
        assert not estimate.ok or abs(estimate.beta[0]) < 10

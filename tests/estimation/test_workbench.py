"""A user's own covariance, objective and optimiser."""

import dense
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.estimators.checking import find_fault

C = np.array([0.0, 1.0, 0.0])
DATA = dense.simulate(sj.Gaussian(), clusters=28, seed=2)


class Damped(sj.Covariance):
    log_range: jax.Array

    def matrix(self, cluster):
        return jnp.exp(-lags(cluster) / jnp.exp(self.log_range))


def lags(cluster):
    return jnp.abs(cluster.time[:, None] - cluster.time[None, :])


def custom(formula, **methods):
    class Custom(sj.Covariance):
        a: float
        b: float | None = None

        def matrix(self, cluster):
            return formula(self, cluster)

    return type("Custom", (Custom,), methods)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sandwich", "gee", "reml"])
def test_a_ten_line_covariance_gets_tuning_and_the_jackknife(method):
    own, built_in = (
        sj.Estimator(covariance=c, target=[1, 0, 1], method=method)(DATA.clusters())
        for c in (Damped(0), sj.AR1())
    )
    assert own.status == built_in.status == sj.Status.CONVERGED
    assert_allclose(np.exp(-np.exp(-own.covariance.log_range)), built_in.covariance.rho, rtol=1e-7)
    assert_allclose(own.vcov, built_in.vcov, rtol=1e-6)


@pytest.mark.slow
def test_a_plateau_at_independence_is_the_edge():
    assert sj.tune(sj.AR1(), DATA.clusters(), "gaussian", C).covariance.rho < 0
    assert sj.tune(Damped(0), DATA.clusters(), "gaussian", C).status == sj.Status.EDGE


@pytest.mark.slow
def test_a_python_float_is_tuned_within_the_authors_bounds():
    boxed = custom(lambda self, c: self.a ** lags(c), bounds=lambda self: {"a": (0.01, 0.05)})
    estimate = sj.tune(boxed(0.02), DATA.clusters(), "gaussian", method="eqml")
    assert estimate.status == sj.Status.EDGE and estimate.covariance.a == 0.05


def test_a_covariance_that_reads_the_mean_is_not_solved_in_closed_form():
    reading = custom(lambda self, c: jnp.diag(c.mean**self.a))
    beta = sj.solve_beta(reading(2.0), DATA.clusters(), "gaussian").value
    gamma = dense.replace(DATA, family=sj.Gamma("identity"))
    assert_allclose(beta, dense.solve(gamma, dense.exchangeable(0), beta), rtol=1e-10)


@pytest.mark.slow
def test_a_covariance_that_counts_the_filler_is_refused():
    counting = custom(lambda self, c: jnp.eye(len(c.time)) + self.a / len(c.time))(1.0)
    careful = custom(lambda self, c: jnp.eye(len(c.time)) + self.a / c.size)(1.0)
    assert sj.solve_beta(counting, DATA.clusters(), "gaussian").status == sj.Status.SEES_PADDING
    assert np.isnan(sj.sandwich_loss(counting, DATA.clusters(), "gaussian"))
    exact = sj.solve_beta(counting, DATA.clusters(padding="none"), "gaussian").value
    assert_allclose(sj.solve_beta(careful, DATA.clusters(), "gaussian").value, exact, rtol=1e-11)


def test_a_users_objective():
    class TotalVariance(sj.Objective):
        def value(self, fit):
            return jnp.log(fit.total(fit.influence**2).sum())

    def total(rho):
        matrix = dense.ar1(rho)
        return np.trace(dense.cr3(DATA, matrix, dense.solve(DATA, matrix, np.zeros(3))))

    estimate = sj.tune(sj.AR1(), DATA.clusters(), "gaussian", method=TotalVariance())
    assert_allclose(estimate.covariance.rho, dense.minimise(total, -0.5, 0.9), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "family", "method"),
    [
        (optax.lbfgs(), sj.Poisson(), "sandwich"),
        (optax.lbfgs(), sj.Gaussian(), "gee"),
        (optax.sgd(1.0), sj.Gaussian(), "sandwich"),
    ],
)
def test_optax_reaches_newtons_optimum(optimizer, family, method):
    clusters = dense.simulate(family, clusters=28, seed=2).clusters()
    newton = sj.tune(sj.AR1(), clusters, family, C, method)
    estimate = sj.tune(sj.AR1(), clusters, family, C, method, optimizer=optimizer)
    assert estimate.status == sj.Status.CONVERGED
    assert_allclose(estimate.covariance.rho, newton.covariance.rho, atol=1e-5)
    history = estimate.history[np.isfinite(estimate.history)]
    assert 2 < len(history) < 1000 and history[-1] < history[0]
    if method == "sandwich":
        assert_allclose(np.exp(history[-1]), newton.loss, rtol=1e-9)


class Neural(sj.VarianceModel):
    network: eqx.nn.MLP

    def log_variance(self, cluster):
        return jax.vmap(self.network)(cluster.x)


@pytest.mark.slow
def test_a_network_is_tuned_without_a_hessian_and_needs_folds_for_intervals():
    network = eqx.nn.MLP(3, "scalar", 12, 2, jnp.tanh, key=jax.random.key(0))
    covariance, clusters = Neural(network, correlation=sj.Exchangeable()), DATA.clusters()
    estimate = sj.tune(covariance, clusters, "gaussian", C, max_steps=15)
    assert estimate.status == sj.Status.STOPPED and len(estimate.history) == 16
    assert_allclose(np.log(estimate.loss), estimate.history.min(), rtol=1e-9)
    assert estimate.loss < sj.tune(sj.Exchangeable(), clusters, "gaussian", C).loss
    with pytest.raises(ValueError, match="folds=5"):
        sj.Estimator(covariance=covariance)(clusters)
    crossed = sj.Estimator(covariance=covariance, target=C, folds=3, max_steps=15)(clusters)
    assert crossed.ok and crossed.loss > estimate.loss


def test_check_covariance_passes_a_good_one():
    report = sj.check_covariance(Damped(0.0))
    assert report.ok and "Damped: passed" in repr(report)


def decay(self, cluster):
    return jnp.exp(-lags(cluster) * jnp.exp(self.a))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "covariance", "words"),
    [
        ("shape", custom(lambda s, c: jnp.eye(2) * s.a)(1.0), "returned shape (2, 2)"),
        ("symmetric", custom(lambda s, c: jnp.tril(decay(s, c)))(0.0), "not symmetric"),
        ("positive definite", custom(lambda s, c: jnp.where(lags(c) > 0, s.a, 1))(0.1), "at a="),
        (
            "finite derivatives",
            custom(lambda s, c: jnp.exp(-jnp.sqrt(lags(c) * jnp.exp(s.a))))(0.0),
            "its own values",
        ),
        ("no redundancy", custom(lambda s, c: jnp.exp(s.b) * decay(s, c))(0.0, 0.0), "b only resc"),
        (
            "no redundancy",
            custom(lambda s, c: decay(s, c) ** jnp.exp(s.b))(0.0, 0.0),
            "a, b leaves",
        ),
        ("fast path", custom(decay, gram=lambda s, c, b: b.T @ b)(0.0), "disagrees"),
    ],
)
def test_check_covariance_names_each_fault(check, covariance, words):
    problems = sj.check_covariance(covariance).problems
    assert list(problems) == [check] and words in problems[check]


def timed(times):
    ids = np.repeat(np.arange(len(times)), [len(own) for own in times])
    return sj.Clusters.from_long(ids * 1.0, np.ones((len(ids), 1)), ids, time=np.concatenate(times))


@pytest.mark.parametrize(
    ("covariance", "times", "cluster", "words"),
    [
        (sj.AR1(), [[0, 1], [0, 1.5]], 1, "ContinuousAR1"),
        (sj.PowerVariance(sj.ARMA()), [[0, 0.5], [0, 1]], 0, "whole-number"),
        (sj.ContinuousAR1(), [[0, 1], [1, 2], [3, 3, 4]], 2, "same time"),
        (sj.Unstructured(), [[1, 2], [2, 3]], None, "visit 1 and visit 3"),
        (sj.Unstructured([1, 2]), [[1, 2], [2, 3]], 1, "not among"),
        (sj.Exchangeable(-0.6), [[1, 2], [1, 2, 3]], 1, "must exceed -0.5"),
        (Damped(0.0), [[0, 1], range(5000)], 1, "Exchangeable, AR1"),
        (Damped(0.0), [[0, 1], [2, 2]], 1, "not positive definite"),
    ],
)
def test_faults_name_the_cause_and_the_cluster(covariance, times, cluster, words):
    fault = find_fault(covariance, timed(times))
    assert fault.cluster == cluster and words in fault.message


@pytest.mark.slow
@pytest.mark.parametrize("covariance", [sj.AR1(0.5), sj.ARMA(1, 1)])
@pytest.mark.parametrize("times", [[0, 1.5], [1, 1]])
def test_bad_times_are_a_status_in_the_core(covariance, times):
    solution = sj.solve_beta(covariance, timed([[0, 1], times, [2, 3]]), "gaussian")
    assert solution.status == sj.Status.INVALID_COVARIANCE and np.isnan(solution.value).all()


@pytest.mark.parametrize(
    "make",
    [
        sj.ContinuousAR1,
        sj.Toeplitz,
        sj.Unstructured,
        lambda: sj.RandomEffects("z"),
        lambda: sj.LogLinearVariance("z", sj.AR1()),
        lambda: sj.ARMA() + Damped(0.0).hold(),
    ],
)
def test_a_saved_covariance_loads_with_its_values_or_fails(make, tmp_path):
    clusters, path = DATA.clusters(features={"z": DATA.x[:, 1:]}), tmp_path / "gamma.eqx"
    saved = jax.tree.map(lambda a: jnp.asarray(a) + 0.1, make().initialize(clusters))
    eqx.tree_serialise_leaves(path, saved)
    loaded = eqx.tree_deserialise_leaves(path, make().initialize(clusters))
    assert loaded.dispersion() == pytest.approx(saved.dispersion())
    if isinstance(saved, sj.Sum):
        loaded = eqx.tree_deserialise_leaves(path, make())
        assert loaded.dispersion() == pytest.approx(saved.dispersion())
    else:
        with pytest.raises(RuntimeError, match="changed shape"):
            eqx.tree_deserialise_leaves(path, make())


class Spatial(sj.Covariance):
    log_range: float
    distance: np.ndarray
    untuned = ("distance",)

    def matrix(self, cluster):
        site = cluster.time.astype(int)
        return jnp.exp(-jnp.asarray(self.distance)[site][:, site] / jnp.exp(self.log_range))


@pytest.mark.slow
def test_numbers_become_arrays_with_gradients_and_constants_are_not_tuned():
    clusters, distance = DATA.clusters(), np.abs(np.subtract.outer(*[np.arange(8.0)] * 2))
    covariance = Spatial(0, distance).initialize(clusters)
    gradient = eqx.filter_grad(sj.sandwich_loss)(covariance, clusters, "gaussian")
    expected = jax.grad(lambda a: sj.sandwich_loss(Damped(a), clusters, "gaussian"))(0.0)
    assert_allclose(gradient.log_range, expected, rtol=1e-10)
    # Stretching every distance is shrinking the range.
    assert_allclose((gradient.distance * distance).sum(), -expected, rtol=1e-10)
    ranges = [
        sj.tune(Spatial(0.0, unit * distance), clusters, "gaussian", method="eqml").covariance
        for unit in (1, 2)
    ]
    assert list(ranges[0].dispersion()) == ["log_range"]
    assert_allclose(ranges[1].log_range - ranges[0].log_range, np.log(2), rtol=1e-7)
    assert_allclose(ranges[1].distance, 2 * distance)
    with pytest.raises(ValueError, match="Did you mean 'distance'"):
        type("Typo", (Spatial,), {"untuned": "distanse"})(0.0, distance)


def test_a_composite_reports_every_parameter():
    class Product(sj.Covariance):
        parts: list
        powers: dict

        def matrix(self, cluster):
            return self.parts[0].matrix(cluster) * self.parts[1].matrix(cluster)

    product = Product([sj.AR1(0.9), sj.Exchangeable(0.2), Damped(1.0)], {"k": 2.0})
    expected = {"powers['k']": 2, "parts[0].rho": 0.9, "parts[1].rho": 0.2, "log_range": 1}
    assert product.dispersion() == pytest.approx(expected)
    assert len(sj.PowerVariance(sj.PowerVariance()).dispersion()) == 2
    assert len(sj.GARCH(correlation=sj.ARMAGARCH()).dispersion()) == 6
    days = sj.Unstructured([20240101, 20240102, 20240103], sigma=np.eye(3))
    assert len(days.dispersion()) == 3


@pytest.mark.slow
def test_a_healthy_run_passes_under_debug_nans():
    with jax.debug_nans(True):
        estimator = sj.Estimator(optimizer=optax.adam(0.1), max_steps=500, variance="CR3")
        estimate = estimator(DATA.clusters())
        assert sj.Estimator()(DATA.clusters(), baseline=True).ok
    assert estimate.ok and not np.isfinite(estimate.history).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [optax.polyak_sgd(1.0), optax.contrib.momo(1.0), optax.contrib.sophia(0.05)]
)
def test_optimisers_that_need_a_positive_loss_or_the_objective_work(optimizer):
    newton = sj.tune(sj.AR1(), DATA.clusters(), "gaussian", C)
    estimate = sj.tune(
        sj.AR1(), DATA.clusters(), "gaussian", C, optimizer=optimizer, max_steps=3000
    )
    assert estimate.ok
    assert_allclose(estimate.loss, newton.loss, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sandwich", "gee"])
def test_an_optimiser_that_never_improves_has_failed(method):
    options = {"optimizer": optax.scale(0.5), "max_steps": 20}  # which climbs
    estimate = sj.tune(sj.AR1(), DATA.clusters(), "gaussian", C, method, **options)
    assert estimate.status == sj.Status.TUNING_FAILED


def test_an_optimiser_that_cannot_work_is_named():
    optimizer = optax.lookahead(optax.adam(0.1), 5, 0.5)
    with pytest.raises(ValueError, match="optimizer lookahead"):
        sj.tune(sj.AR1(), DATA.clusters(), "gaussian", optimizer=optimizer)


def test_a_hessian_too_large_for_memory_is_a_fault():
    rows = np.zeros((40, 2000))
    clusters = sj.Clusters.from_balanced(rows, rows[..., None], time=rows + np.arange(2000))
    assert "too many parameters" in find_fault(sj.Toeplitz(30), clusters, hessian=True).message
    assert find_fault(sj.ARMA(2, 2), clusters, hessian=True) is None
    with pytest.raises(ValueError, match="limit"):
        sj.ARMA(500, 0)

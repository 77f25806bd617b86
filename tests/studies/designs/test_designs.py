"""The designs' samples against the moments that the paper states."""

import jax
import numpy as np
import pytest
from scipy import special, stats
from statsmodels.tsa.arima_process import arma_acf

from experiments.paper.proposition1 import expectation
from sandjax.studies import designs


def sample(design):
    bucket = jax.jit(lambda key: design(key))(jax.random.key(0)).buckets[0]
    return np.asarray(bucket.y), np.asarray(bucket.x[..., 0])


def exchangeable(rho, size):
    return rho + (1 - rho) * np.eye(size)


def assert_covariance(rows, expected):
    """Within five standard errors, for variables whose variances are 1."""
    np.testing.assert_allclose(rows.T @ rows / len(rows), expected, atol=5 * (2 / len(rows)) ** 0.5)


@pytest.mark.parametrize(("spread", "rho"), [(0.0, 0.5), (3.0, 0.9), (3.0, -0.2)])
def test_linear(spread, rho):
    y, x = sample(designs.Linear(100_000, spread, rho))
    assert_covariance(x, np.eye(4))
    assert_covariance((y - x) / (1 + spread * np.exp(-2 * x**2)), exchangeable(rho, 4))


def test_longitudinal():
    design = designs.Longitudinal(50_000)
    y, x = sample(design)
    assert_covariance(x, exchangeable(0.9, 50))
    assert_covariance(y - x, design.omega())
    # The large-sample N·MSE of least squares, and of the best linear estimator.
    moment = exchangeable(0.9, 50)
    assert np.trace(design.omega() @ moment) / 50 == pytest.approx(18.09, abs=0.005)
    assert 50 / np.trace(np.linalg.solve(design.omega(), moment)) == pytest.approx(2.031, abs=5e-4)


@pytest.mark.parametrize(
    ("design", "copula"),
    [
        (designs.BinomialExchangeable(50_000), exchangeable(0.6, 20)[0]),
        (designs.BinomialARMA(50_000), arma_acf([1, -0.4, -0.5], [1, -0.9, 0.4], 20)),
    ],
)
def test_binomial(design, copula):
    y, x = sample(design)
    assert_covariance(x, exchangeable(0.5, 20))
    mean = special.expit(x)
    pearson = (y - mean) / np.sqrt(mean * (1 - mean))
    for score in (pearson.mean(1), (x * pearson).mean(1)):
        assert abs(score.mean()) < 4 * stats.sem(score)
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    latent = rng.multivariate_normal(np.zeros(20), copula[lags], len(y))
    theirs = ((special.ndtr(latent) >= 1 - mean) - mean) / np.sqrt(mean * (1 - mean))
    by_lag = [[np.mean(r[:, d:] * r[:, :-d]) for d in range(1, 10)] for r in (pearson, theirs)]
    np.testing.assert_allclose(*by_lag, atol=0.01)


def test_the_arma_copula_is_statsmodels_autocorrelation():
    expected = arma_acf([1, -0.4, -0.5], [1, -0.9, 0.4], 20)
    np.testing.assert_allclose(designs.BinomialARMA(5).copula()[0], expected, atol=1e-12)


def test_divergent():
    y, x = (column.ravel() for column in sample(designs.Divergent(1_000_000, 5.0, curvature=0.5)))
    moments = [
        (x**2, 1.0),
        ((y - x) ** 2, 1.0),
        ((y - x) ** 2 * (x < 0), 0.5 / 1.25),
        (x**4, 2 * expectation(lambda x: x**4, 5.0)),
    ]
    for values, expected in moments:
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


@pytest.mark.parametrize("arguments", [{"rho": 1.0}, {"rho": -0.4}, {"rho": "0.5"}, {"size": 2.5}])
def test_impossible_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        designs.Linear(10, **arguments)


def test_a_panel_has_the_clusters_that_were_asked_for():
    assert designs.Panel(7, size=3)(jax.random.key(0)).sizes.tolist() == [3] * 7

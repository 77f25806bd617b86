import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sandjax as sj
from sandjax.families import FAMILIES, as_family
from sandjax.families.links import LINKS

ETA = np.array([-40.0, -15.0, 0.3, 15.0, 40.0])
# log μ and log(1 − μ), and the log of dμ/dη, without rounding at the ends.
LOGS = {
    "logit": (stats.logistic.logcdf, stats.logistic.logsf, stats.logistic.logpdf),
    "probit": (stats.norm.logcdf, stats.norm.logsf, stats.norm.logpdf),
    "cloglog": (stats.gumbel_l.logcdf, stats.gumbel_l.logsf, stats.gumbel_l.logpdf),
}


@pytest.mark.parametrize("name", LINKS)
def test_links_invert(name):
    link, mean = LINKS[name](), jnp.array([0.05, 0.4, 0.9])
    assert_allclose(dense.LINKS[name][0](np.asarray(link(mean))), mean, rtol=1e-13)
    assert_allclose(link.inverse(link(mean)), mean, rtol=1e-13)
    assert_allclose(link.log_odds(link(mean)), np.log(mean / (1 - mean)), rtol=1e-12)


@pytest.mark.parametrize("link", LOGS)
@pytest.mark.parametrize("y", [0.0, 1.0])
def test_binomial_scores_are_right_far_out(link, y):
    def score(eta):
        slope, residual = sj.Binomial(link).standardise(eta, jnp.full_like(eta, y))
        return slope * residual

    log_mean, log_rest, log_slope = (function(ETA) for function in LOGS[link])
    expected = np.exp(log_slope - log_mean) if y else -np.exp(log_slope - log_rest)
    if link == "cloglog" and not y:
        expected = -np.exp(ETA)
    assert_allclose(score(jnp.array(ETA)), expected, rtol=1e-8, atol=1e-100)
    assert np.isfinite(jax.vmap(jax.grad(jax.grad(score)))(ETA)).all()


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "binomial"])
def test_the_log_link_is_stable_far_out(name):
    mean = np.exp(ETA)
    slope, residual = FAMILIES[name](link="log").standardise(jnp.array(ETA), jnp.full(5, 2.0))
    sd = np.sqrt(dense.VARIANCES[name](mean))
    assert_allclose([slope, residual], [mean / sd, (2 - mean) / sd], rtol=1e-12)


@pytest.mark.parametrize("family", [*FAMILIES, sj.Quasi(lambda mean: 1 + mean**2)])
def test_quasi_likelihood_is_the_integral(family):
    family = as_family(family)
    values = family.quasi_loglik(jnp.array([0.3, 0.3]), jnp.array([0.2, 0.7]))
    expected = integrate.quad(lambda t: (0.3 - t) / dense.VARIANCES[family.name](t), 0.2, 0.7)[0]
    assert_allclose(values[1] - values[0], expected, rtol=1e-10)


@pytest.mark.slow
def test_a_users_link_and_family():
    class Root(sj.Link):
        def __call__(self, mean):
            return jnp.sqrt(mean)

        def inverse(self, eta):
            return eta**2

    class Counts(sj.Family):
        def variance(self, mean):
            return mean

    data = dense.simulate(sj.Poisson("sqrt"))
    beta = sj.solve_beta(sj.AR1(0.4), data.clusters(), Counts(link=Root())).value
    assert_allclose(beta, dense.solve(data, dense.ar1(0.4), [1.5, 0, 0]), rtol=1e-10)


def test_bad_names_and_values():
    with pytest.raises(ValueError, match="Did you mean 'probit'"):
        sj.Binomial("probbit")
    with pytest.raises(ValueError, match="Did you mean 'poisson'"):
        as_family("Poison")
    with pytest.raises(ValueError, match="alpha must be positive"):
        sj.NegativeBinomial(0)
    with pytest.raises(TypeError, match=r"Gamma\(\)"):
        as_family(sj.Gamma)

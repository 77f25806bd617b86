"""Drawn responses against SciPy's distributions and the covariance that was asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import sandjax as sj

KEY = jax.random.key(3)
RNG = np.random.default_rng(0)
X = np.stack([np.ones((200, 3)), RNG.normal(size=(200, 3))], axis=2)
WEIGHTS = RNG.integers(1, 30, (200, 3)) ** (RNG.random((200, 3)) < 0.5)
DESIGN = sj.Clusters.from_balanced(np.zeros((200, 3)), X, weights=WEIGHTS)
BETA = np.array([0.3, 1.2])
ETA, W = (X @ BETA).ravel(), WEIGHTS.ravel()
MEAN = np.exp(ETA)


def drawn(family, beta=BETA, **options):
    return sj.draw(KEY, DESIGN, beta, sj.AR1(0.6), family, **options).to_long()["y"]


@pytest.fixture(scope="module")
def uniform():
    """The copula's uniforms, which one key makes the same for every family."""
    return special.ndtr((drawn("gaussian") - ETA) * np.sqrt(W))


@pytest.mark.parametrize(
    ("family", "scale", "law", "divisor"),
    [
        (sj.Binomial(), 1, stats.binom(W, special.expit(ETA)), W),
        (sj.Poisson(), 1, stats.poisson(W * MEAN), W),
        (sj.NegativeBinomial(0.7), 1, stats.nbinom(W / 0.7, 1 / (1 + 0.7 * MEAN)), W),
        (sj.Gamma("log"), 3.0, stats.gamma(W / 3, scale=3 * MEAN / W), 1),
        (sj.InverseGaussian("log"), 0.5, stats.invgauss(MEAN / 2 / W, scale=2 * W), 1),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_margins_are_exact(uniform, family, scale, law, divisor):
    assert_allclose(drawn(family, scale=scale), law.ppf(uniform) / divisor, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_the_tweedie_margin_is_a_poisson_sum_of_gammas(uniform):
    y, dispersion = drawn(sj.Tweedie(1.5), scale=2.0), 2 / W
    rate, counts = 2 * np.sqrt(MEAN) / dispersion, np.arange(1, 1000)[:, None]
    sums = stats.gamma.cdf(y, counts, scale=dispersion * np.sqrt(MEAN) / 2)
    cdf = np.exp(-rate) + (stats.poisson.pmf(counts, rate) * sums).sum(0)
    assert_array_equal(y == 0, uniform <= np.exp(-rate))
    assert_allclose(cdf[y > 0], uniform[y > 0], rtol=1e-8)


def test_a_gaussian_response_has_the_covariance_and_a_binary_one_the_latent_correlation():
    count, time = 40_000, np.array([0.0, 1, 2, 4])
    mask = np.broadcast_to(time != 1, (count, 4))
    shape = {"time": time, "mask": mask, "features": {"z": np.broadcast_to(time, mask.shape)}}
    design = sj.Clusters.from_balanced(np.zeros(mask.shape), np.ones((count, 4, 1)), **shape)
    covariance, kept = sj.LogLinearVariance("z", sj.AR1(0.7), coef=[0.2]), time[time != 1]
    y = sj.draw(KEY, design, [2.0], covariance, "gaussian", scale=3.0).to_long()["y"]
    sd, rho = np.exp(0.1 * (kept - kept.mean())), 0.7 ** np.abs(kept[:, None] - kept)
    assert_allclose(np.cov(y.reshape(count, 3).T), 3 * np.outer(sd, sd) * rho, atol=0.1)
    assert y.mean() == pytest.approx(2, abs=0.03)

    y = sj.draw(KEY, design, [0.0], covariance, "binomial").to_long()["y"]
    assert_allclose(np.corrcoef(y.reshape(count, 3).T), 2 / np.pi * np.arcsin(rho), atol=0.02)


def test_a_family_of_ones_own_gives_its_quantile(uniform):
    class Flat(sj.Family):
        def variance(self, mean):
            return jnp.ones_like(mean)

        def quantile(self, probability, mean, dispersion):
            return mean + jnp.sqrt(12 * dispersion) * (probability - 0.5)

    assert_allclose(drawn(Flat()), ETA + np.sqrt(12 / W) * (uniform - 0.5))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariance": sj.Exchangeable(-0.6)}, r"Exchangeable\(-0.6\) is not positive definite"),
        ({"beta": [1.0]}, "beta has shape"),
        ({"scale": -1.0}, "scale must be one positive"),
        ({"family": "poisson", "scale": 2.0}, "no free scale"),
        ({"family": sj.Poisson("identity")}, "means must be possible for the poisson"),
        ({"family": sj.Quasi(jnp.exp)}, "method quantile"),
    ],
)
def test_bad_input_is_named(change, message):
    usual = {"beta": BETA, "covariance": sj.AR1(0.6), "family": "gaussian"}
    with pytest.raises(ValueError, match=message):
        sj.draw(KEY, DESIGN, **usual | change)

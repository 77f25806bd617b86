"""What a power study needs: correlations on the response's scale, and real data at other means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import sandjax as sj
from sandjax.sampling.margins import margin_of
from sandjax.sampling.responses import expansion, latent_correlation

pytestmark = pytest.mark.filterwarnings("ignore:Samples of")


def latent(family, means, wanted):
    means = jnp.array(means)
    terms = expansion(margin_of(family), means, jnp.ones(2))
    return latent_correlation(jnp.array([[1, wanted], [wanted, 1]]), terms)[0, 1]


@pytest.mark.parametrize(
    ("means", "wanted"), [([0.1, 0.1], 0.02), ([0.2, 0.6], 0.3), ([0.5, 0.3], -0.4)]
)
def test_binary_responses_get_the_bivariate_normals_correlation(means, wanted):
    rho = float(jax.jit(latent)(sj.Binomial(), means, wanted))
    both = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(stats.norm.ppf(means))
    found = (both - np.prod(means)) / np.sqrt(np.prod(means) * np.prod(1 - np.array(means)))
    assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [sj.Binomial(), sj.Poisson(), sj.Gamma("log")],
    ids=repr,
)
@pytest.mark.usefixtures("optimised")
def test_the_responses_have_the_correlation_that_was_asked_for(family):
    count = 6000
    design = sj.Clusters.from_balanced(np.zeros((count, 3)), np.ones((count, 3, 1)))
    y = sj.draw(jax.random.key(0), design, [-1.0], sj.AR1(0.5), family, correlation="response").y
    assert_allclose(np.corrcoef(y.T)[0], [1, 0.5, 0.25], atol=3 / count**0.5)


def test_a_correlation_that_the_means_rule_out_is_an_error():
    design = sj.Clusters.from_balanced(np.zeros((2, 2)), np.tile([[-2.0], [2.0]], (2, 1, 1)))
    with pytest.raises(ValueError, match="no Gaussian copula"):
        sj.draw(
            jax.random.key(0),
            design,
            [1.0],
            sj.Exchangeable(0.5),
            "binomial",
            correlation="response",
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "options", "beta"),
    [
        (
            "contraception",
            "use ~ urban + age",
            {"cluster": "district", "family": "binomial"},
            {"urban[T.Y]": 0, "age": 0.05},
        ),
        (
            "cbpp",
            "rate ~ period",
            {"cluster": "herd", "family": "binomial", "weights": "size"},
            {"period": -0.2},
        ),
        ("epil", "y ~ trt + lage", {"cluster": "subject", "family": "poisson"}, [2.5, -0.7, 0.5]),
    ],
    ids=["binary", "proportions", "counts"],
)
def test_a_resampler_moves_real_responses_to_the_given_coefficients(name, formula, options, beta):
    fit = sj.fit(
        formula, getattr(sj.datasets, name)(), covariance="independence", variance="CR0", **options
    )
    resample = fit.resampler(6000, beta=beta)
    rows = resample(jax.random.key(0)).to_long()
    family = getattr(sm.families, options["family"].title())()
    found = sm.GLM(rows["y"], rows["x"], family, var_weights=rows.get("weights")).fit().params
    assert (np.abs(found - resample.beta) < 4 * fit.se * (fit.n_clusters / 6000) ** 0.5).all()
    assert np.abs(resample.beta - fit.coef).max() > 0.3
    events = rows["y"] * rows.get("weights", 1)
    assert_allclose(events, events.round(), atol=1e-9)


@pytest.mark.slow
def test_moving_a_binary_response_keeps_its_correlation():
    fit = sj.fit(
        "use ~ 1",
        sj.datasets.contraception(),
        cluster="district",
        family="binomial",
        covariance="independence",
        variance="CR0",
    )

    def correlation(beta):
        rows = fit.resampler(8000, beta=beta)(jax.random.key(1)).to_long()
        r, sizes = stats.zscore(rows["y"]), np.bincount(rows["ids"])
        return ((np.bincount(rows["ids"], r) ** 2).sum() - r @ r) / (sizes @ (sizes - 1))

    assert_allclose([correlation([-1.2]), correlation([0.5])], correlation(None), rtol=0.08)

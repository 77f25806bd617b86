"""The unit of time or distance changes no fit, and nor does saving a covariance."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sandjax as sj
from sandjax.covariances import COVARIANCES

SITES, PERIODS = 60, 6


def trial(unit, people):
    """Effects that decay over the periods, beside noise whose variance decays too."""
    rng = np.random.default_rng(0)
    period = np.repeat(np.arange(PERIODS), people)
    root = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(PERIODS), range(PERIODS))))
    x, noise = rng.normal(size=(2, SITES, len(period)))
    effects = (rng.normal(size=(SITES, PERIODS)) @ root.T)[:, period]
    y = x + effects + 0.3 * noise * np.sqrt(1 + 60 * 0.4**period)
    place = np.broadcast_to(unit * period, y.shape)
    return sj.Clusters.from_balanced(y, x[..., None], time=place, features={"place": place})


ANY = [365.0, 365.0 * 86400, 1e-3]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "people", "units"),
    [
        (sj.ExponentialDecay(), 3, ANY),
        (sj.NestedExchangeable(), 3, ANY[1:]),
        (sj.GARCH(), 1, ANY),
        (sj.ContinuousAR1(nugget=True), 1, ANY[1:]),
        (sj.Unstructured(), 1, ANY[1:]),
        (sj.Matern("place", nugget=True), 1, ANY[1:]),
        (sj.RandomEffects("place"), 1, ANY[1:]),
        (sj.LogLinearVariance("place"), 1, ANY[1:]),
        (sj.AR1(), 1, [7, 3653]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_rescaling_time_and_place_changes_nothing(covariance, people, units):
    estimator = sj.Estimator(covariance=covariance, method="eqml", variance="model")
    expected = estimator(trial(1.0, people))
    assert expected.status == sj.Status.CONVERGED
    for unit in units:
        fit = estimator(trial(unit, people))
        assert fit.status == sj.Status.CONVERGED
        np.testing.assert_allclose([fit.beta, fit.se], [expected.beta, expected.se], rtol=1e-6)


def test_a_decay_keeps_its_meaning_for_one_unit_of_time():
    for unit in (1.0, 365.0, 0.01):
        decay, clusters = sj.ExponentialDecay(0.2, 0.5 ** (1 / unit)), trial(unit, 1)
        assert decay.dispersion()["cac"] == pytest.approx(0.5 ** (1 / unit), rel=1e-12, abs=0)
        matrix = sj.working_matrices(decay, clusters)[0]
        np.testing.assert_allclose(matrix[0, 1:], 0.2 * 0.5 ** np.arange(1, PERIODS), rtol=1e-10)


NEEDED = dict.fromkeys(["random_effects", "log_linear_variance", "matern", "exponential"], "place")
NEEDED |= {"nested": "place", "levels": "place"}
BUILT_IN = {
    name: cls(NEEDED[name]) if name in NEEDED else cls() for name, cls in COVARIANCES.items()
}
BUILT_IN |= {"composed": (sj.Toeplitz() * sj.AR1(0.3).hold()) + sj.GARCH(correlation=sj.ARMA())}


def reloaded(saved, template):
    eqx.tree_serialise_leaves(file := io.BytesIO(), saved)
    return eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), template)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_covariance_is_saved_and_loaded_without_64_bit_mode(name):
    covariance = BUILT_IN[name]
    double = covariance.initialize(trial(1.0, 1))  # as `sj.fit` returns one
    with jax.enable_x64(False):
        assert eqx.tree_equal(reloaded(covariance, covariance), covariance)
        template = covariance.initialize(trial(1.0, 1))
        tuned = jax.tree.map(lambda a: jnp.asarray(np.asarray(a) * 2), template)
        for saved in (template, tuned, double):
            pairs = (jax.tree.leaves(own) for own in (reloaded(saved, template), saved))
            for loaded, expected in zip(*pairs, strict=True):
                np.testing.assert_allclose(loaded, expected, rtol=1e-7)

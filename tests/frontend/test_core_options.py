"""Whin `sj.fit` hands to the core: precision, shapes, features and options."""

import logging
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import sandjax as sj


@pytest.fixture
def compilations(caplog):
    """Run a function, and return the programs that it compiled."""

    def compilations(function):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            function()
        return [line[:80] for line in caplog.messages if line.startswith("Compiling")]

    return compilations


def test_a_second_fit_compiles_nothing(run, panel, compilations):
    assert compilations(lambda: jax.jit(lambda a: a + 1)(np.zeros(3)))
    run(panel, variance="jackknife").summary()
    extra = panel.iloc[[3, 8, 131]].assign(t=lambda d: d.t + 1, y=0.3)
    longer = panel.iloc[[*range(len(panel)), 3, 8, 131]].copy()
    longer.iloc[-3:] = extra
    cases = {
        "new values": (panel.assign(y=panel.y[::-1].to_numpy()), {}),
        "new target": (panel, {"target": "g[T.b] - x"}),
        "new start": (panel, {"covariance": sj.AR1(0.3)}),
        "fewer rows": (panel.drop([3, 20, 131]), {}),
        "a cluster fewer": (panel[panel.id != 7], {}),
        "more rows": (longer, {}),
    }
    for name, (data, changes) in cases.items():
        second = lambda: run(data, variance="jackknife", **changes).summary()  # noqa: B023, E731
        assert compilations(second) == [], name


def test_float64_whatever_the_global_flag(run, panel, clean):
    with jax.enable_x64(False):
        fit = run(panel)
        assert_allclose(fit.predict(panel), clean.predict(panel), rtol=1e-13)
        assert fit.covariance.dispersion() == clean.dispersion
        assert jnp.zeros(1).dtype == np.float32


@pytest.mark.slow
def test_float32_on_request(logistic, panel):
    single, double = logistic(panel, dtype="float32"), logistic(panel)
    assert_allclose(single.tidy(), double.tidy(), rtol=2e-3)
    assert not np.allclose(single.coef, double.coef, rtol=1e-10, atol=0)


def test_an_optax_optimiser(run, panel, clean):
    fit = run(panel, optimizer=optax.adam(0.1), max_steps=300)
    assert fit.loss == pytest.approx(clean.loss, rel=1e-5)
    assert np.nanmin(fit.history) < fit.history[0]
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


def test_tuning_cut_short_keeps_the_estimates(run, panel, design, dense):
    fit = run(panel, search="local", max_steps=1, covariance=sj.AR1(-0.9))
    assert "stopped at max_steps" in fit.summary()
    assert_allclose(fit.coef, dense(panel, design, fit.dispersion["rho"])["beta"])


class Misleading(sj.Objective):
    """Its gradient points uphill, so that no step is ever accepted."""

    def value(self, fit):
        return 2 * jax.lax.stop_gradient(fit.log_loss) - fit.log_loss


@pytest.mark.slow
def test_failed_tuning_warns_and_keeps_the_estimates(run, panel, design, dense):
    with pytest.warns(sj.ConvergenceWarning, match="search for gamma did not converge"):
        fit = run(panel, method=Misleading(), search="local")
    assert not fit.converged
    assert "did not converge" in fit.summary()
    assert_allclose(fit.vcov, dense(panel, design, fit.dispersion["rho"])["vcov"])


class Spread(sj.Covariance):
    """Variances from a feature, the user's own design, and the length of the arrays."""

    features = ("g",)

    def matrix(self, cluster):
        own = 1 + cluster.features["g"] @ jnp.array([1.0, 2.0]) + cluster.x[:, 1] ** 2
        return jnp.diag(own * len(cluster.time))


@pytest.mark.slow
def test_a_users_covariance_sees_the_users_data(run, panel, design):
    keep = (panel.t < 5).to_numpy()
    data, x = panel[keep], design[keep]
    variance = (1 + x[:, 2:] @ [1, 2] + data.x**2) * data.groupby("id").x.transform("size")
    weighted = x.T / variance.to_numpy()
    fit = run(data, covariance=Spread(), method="fixed")
    assert_allclose(fit.coef, np.linalg.solve(weighted @ x, weighted @ data.y))


def test_rows_missing_a_feature_are_dropped(run, panel):
    data = panel.assign(room=(panel.t % 2).map({0: "left", 1: "right"}).mask(panel.index == 2))
    fit = run(data, covariance=sj.Nested("room"), method="fixed")
    assert "1 row with missing values ('room': 1)" in fit.summary()


def test_without_a_variance(run, panel, clean):
    fit = run(panel, variance=None)
    assert_allclose(fit.coef, clean.coef)
    assert fit.se.isna().all()
    assert "not computed" in fit.summary()


def test_an_optimiser_that_never_improved_is_reported(run, panel):
    with pytest.warns(sj.ConvergenceWarning, match="never improved on its start"):
        assert not run(panel, optimizer=optax.scale(0.1), max_steps=5).converged

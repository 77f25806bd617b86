"""Real data, against geepack, nlme, lme4, clubSandwich and statsmodels."""

import cases
import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sandjax as sj


def fit(name, method, variance):
    clusters, family, target = cases.load(name)
    covariance = cases.covariance(name, fixed=method == "fixed")
    estimate = sj.Estimator(family, covariance, target, method, variance)(clusters)
    assert estimate.ok
    return estimate, cases.CASES[name]["expected"][method]


def errors(estimate):
    return np.sqrt(np.diag(estimate.vcov))


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.having("fixed"))
@pytest.mark.parametrize("variance", ["CR0", "CR3"])
def test_fixed(name, variance):
    estimate, expected = fit(name, "fixed", variance)
    assert_allclose(estimate.beta, expected["coef"], rtol=1e-6)
    assert_allclose(errors(estimate), expected[f"se_{variance}"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.having("gee"))
def test_gee(name):
    estimate, expected = fit(name, "gee", "CR0")
    assert_allclose(estimate.covariance.rho, expected["rho"], rtol=1e-5)
    assert_allclose(estimate.beta, expected["coef"], rtol=1e-5)
    assert_allclose(errors(estimate), expected["se_CR0"], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.having("eqml"))
@pytest.mark.parametrize("method", ["eqml", "reml"])
def test_likelihood(name, method):
    estimate, expected = fit(name, method, None)
    assert_allclose(estimate.beta, expected["coef"], rtol=1e-4)
    assert expected["loglik"] - 1e-8 <= estimate.loglik < expected["loglik"] + 1e-4
    if "rho" in expected:
        assert_allclose(estimate.covariance.rho, expected["rho"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.having("sandwich"))
def test_sandwich(name):
    estimate, expected = fit(name, "sandwich", None)
    if "loss_at_most" in expected:
        assert estimate.loss <= expected["loss_at_most"] * 1.001
    elif expected["at_edge"]:
        assert estimate.status == sj.Status.EDGE
        assert estimate.loss <= expected["loss"] * 1.001
    else:
        assert estimate.status == sj.Status.CONVERGED
        assert_allclose(estimate.loss, expected["loss"], rtol=1e-6)
        assert_allclose(estimate.covariance.rho, expected["rho"], atol=1e-6)
        assert_allclose(estimate.target[0], expected["estimate"], rtol=1e-6)
    if name == "sleepstudy":
        assert estimate.status == sj.Status.FLAT


@pytest.mark.slow
@pytest.mark.parametrize("name", ["contraception", "dietox", "epil", "cbpp", "exam"])
def test_unweighted_loss(name):
    expected = cases.CASES[name]["expected"]["sandwich"]["loss_unweighted"]
    assert_allclose(sj.sandwich_loss(sj.Independence(), *cases.load(name)), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["contraception", "dietox", "epil", "exam"])
def test_refit_and_jackknife(name):
    estimate, expected = fit(name, "sandwich", "refit")
    assert_allclose(estimate.se[0], expected["se_refit"], rtol=0.01)
    assert_allclose(fit(name, "sandwich", "jackknife")[0].se[0], expected["se_refit"], rtol=0.02)


@pytest.mark.slow
def test_cbpps_refit_is_the_references_but_for_one_minimiser_that_spoils_the_fit():
    (estimate, expected), (clusters, family, c) = (
        fit("cbpp", "sandwich", "refit"),
        cases.load("cbpp"),
    )
    rest = clusters.reweight(np.arange(15) != 4)
    rho = dense.minimise(lambda rho: sj.sandwich_loss(sj.AR1(rho), rest, family, c), 0.9, 0.99)
    spoilt, rows = np.asarray(sj.solve_beta(sj.AR1(rho), rest, family).value), rest.to_long()
    assert rows["weights"] @ special.expit(rows["x"] @ spoilt) > 4 * rows["weights"] @ rows["y"]
    changes = estimate.leave_one_out.at[4].set(spoilt) @ c - estimate.target[0]
    assert_allclose((14 / 15 * changes @ changes) ** 0.5, expected["se_refit"], rtol=1e-3)
    # Some leave-one-out minima lie in another basin than the one descent stays in.
    assert_allclose(fit("cbpp", "sandwich", "jackknife")[0].se[0], 0.278, rtol=0.02)

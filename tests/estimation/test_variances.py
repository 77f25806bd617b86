"""A user's variance, the jackknife's γ̂, and a fit whose weights have collapsed."""

import pickle

import dense
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sandjax as sj

pytestmark = pytest.mark.slow

DATA, C = dense.simulate(sj.Gaussian()), np.eye(3)[1]
INFLATION = {"by": 1.0}


class FayGraubard(sj.Variance):
    bound: float = 0.75

    def vcov(self, fit):
        leverage = jnp.diagonal(fit.information @ fit.bread[None], axis1=1, axis2=2)
        score = fit.score / jnp.sqrt(1 - jnp.minimum(leverage, self.bound))
        meat = fit.total(score[:, :, None] * score[:, None, :])
        return INFLATION["by"] * fit.bread @ meat @ fit.bread.T


class Retuned(sj.Variance):
    retunes = True

    def vcov(self, fit):
        squares = fit.total(fit.changes[:, :, None] * fit.changes[:, None, :])
        return (1 - 1 / fit.n_clusters) * squares


def fay_graubard(data, matrix, beta):
    m, u, _, _ = zip(*dense.terms(data, matrix, beta), strict=True)
    bread = np.linalg.inv(sum(m))
    factors = [(1 - np.minimum(0.75, np.diag(mi @ bread))) ** -0.5 for mi in m]
    changes = (np.array(factors) * u) @ bread
    return changes.T @ changes


def test_fay_and_graubard_in_the_core_and_after_an_edit(monkeypatch):
    estimator = sj.Estimator(covariance="ar1", target=C, variance=FayGraubard())
    found = estimator(DATA.clusters())
    expected = fay_graubard(DATA, dense.ar1(found.covariance.dispersion()["rho"]), found.beta)
    assert_allclose(found.vcov, expected, rtol=1e-9)
    assert (found.variance, found.leave_one_out_covariance) == ("fay_graubard", None)
    monkeypatch.setitem(INFLATION, "by", 4.0)
    assert_allclose(estimator(DATA.clusters()).vcov, 4 * expected, rtol=1e-9)


def test_in_a_fit_it_sees_the_users_coefficients():
    frame = pd.DataFrame({"y": DATA.y, "a": 5 + DATA.x[:, 1], "b": DATA.x[:, 1:] @ [9, 20]})
    options = {"cluster": DATA.ids, "time": DATA.time, "variance": FayGraubard()}
    fit = sj.fit("y ~ a + b", frame, covariance=sj.AR1(0.4), method="fixed", **options)
    x, ones = np.column_stack([DATA.x[:, 0], frame.a, frame.b]), np.ones(len(frame))
    data = dense.Data(DATA.y, x, DATA.ids, DATA.time, ones, 0 * ones, DATA.family)
    assert_allclose(fit.vcov, fay_graubard(data, dense.ar1(0.4), fit.coef.to_numpy()), rtol=1e-9)
    assert "fay_graubard" in str(fit.summary())
    assert pickle.loads(pickle.dumps(fit)).tidy().equals(fit.tidy())


def test_the_working_fit_is_in_the_order_of_the_ids():
    fit = sj.working_fit(sj.AR1(0.4), DATA.clusters(), "gaussian", C)
    beta = dense.solve(DATA, dense.ar1(0.4), np.zeros(3))
    m, u, _, _ = zip(*dense.terms(DATA, dense.ar1(0.4), beta), strict=True)
    assert isinstance(fit, sj.WorkingFit)
    assert_allclose(fit.information, m, rtol=1e-10)
    assert_allclose(fit.score, u, rtol=1e-8)
    assert_allclose(FayGraubard().vcov(fit), fay_graubard(DATA, dense.ar1(0.4), beta), rtol=1e-9)
    loss = dense.loss(DATA, dense.ar1(0.4), C, beta)
    expected = np.log(loss) + 5 / 14**0.5 * dense.deviance(DATA, dense.ar1(0.4), beta)
    assert_allclose(sj.Stabilized().value(fit), expected, rtol=1e-9)

    elsewhere = sj.working_fit(sj.AR1(0.4), DATA.clusters(), "gaussian", C, beta=np.ones(3))
    _, u, _, _ = zip(*dense.terms(DATA, dense.ar1(0.4), np.ones(3)), strict=True)
    assert_allclose(elsewhere.score, u, rtol=1e-9)


def test_a_variance_that_is_given_wrongly():
    class Flat(sj.Variance):
        def vcov(self, fit):
            return fit.beta

    with pytest.raises(TypeError, match=r"as in Flat\(\)"):
        sj.Estimator(variance=Flat)
    with pytest.raises(ValueError, match=r"Flat.vcov returned shape \(3,\)"):
        sj.Estimator(covariance="ar1", target=C, variance=Flat())(DATA.clusters())


def test_gamma_without_each_cluster_and_a_variance_that_tunes_again():
    clusters, options = DATA.clusters(), {"covariance": "ar1", "target": C, "method": "eqml"}
    found = sj.Estimator(**options)(clusters)
    rho = found.leave_one_out_covariance.dispersion()["rho"]
    for i in (0, 4, 9):
        rest = DATA.without(i)

        def deviance(rho, rest=rest):
            return dense.deviance(rest, p := dense.ar1(rho), dense.solve(rest, p, np.zeros(3)))

        assert rho[i] == pytest.approx(dense.minimise(deviance, 0, 0.99), abs=1e-6)
    assert_allclose(sj.Estimator(variance=Retuned(), **options)(clusters).vcov, found.vcov)
    rough = sj.Estimator(variance="jackknife-linear", **options)(clusters).leave_one_out_covariance
    assert_allclose(rough.dispersion()["rho"], rho, atol=0.3 * np.ptp(rho))


def test_the_default_fit_shows_its_jackknife_on_request():
    sleep = sj.datasets.sleepstudy()
    fit = sj.fit("Reaction ~ Days", sleep, cluster="Subject", time="Days", covariance="ar1")
    table = fit.leave_one_out_dispersion()
    options = {"cluster": "Subject", "time": "Days", "covariance": "ar1"}
    rest = sj.fit("Reaction ~ Days", sleep[sleep.Subject != 332], **options)
    assert table.rho[332] == pytest.approx(rest.dispersion["rho"], abs=1e-6)
    ax = fit.plot_jackknife(labelled=1)
    assert (ax.get_ylabel(), ax.texts[0].get_text()) == (
        "rho",
        str((table.rho - fit.dispersion["rho"]).abs().idxmax()),
    )
    with pytest.raises(sj.InputError, match="rho"):
        fit.plot_jackknife(parameter="rh")


class Uneven(sj.VarianceModel):
    slope: float = 0.0
    features = ("z",)

    def log_variance(self, cluster):
        return self.slope * cluster.features["z"][:, 0]


def test_weights_that_rest_on_a_few_rows_are_a_failure():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=120), "z": rng.normal(size=120)})
    frame.loc[[0, 4], ["y", "z"]] = [[0.7, -5.0], [0.7001, -4.9]]
    options = {"cluster": np.arange(120) // 4, "method": "sandwich", "variance": "CR3"}
    with pytest.raises(sj.FitError, match=r"collapsed, above all on cluster 0.*folds=5"):
        sj.fit("y ~ 1", frame, covariance=Uneven(), **options)

    def estimate(y):
        features = {"z": frame.z.to_numpy().reshape(30, 4)}
        clusters = sj.Clusters.from_balanced(y, np.ones((30, 4, 1)), features=features)
        return sj.Estimator(covariance=Uneven(), variance="CR3")(clusters)

    y = frame.y.to_numpy().reshape(30, 4)
    collapsed, sound = estimate(y), estimate(y + 3 * np.eye(120)[0].reshape(30, 4))
    assert collapsed.status == sj.Status.DEGENERATE and not collapsed.ok and sound.ok
    assert np.isnan(collapsed.se).all() and collapsed.n_effective[0] < 3

"""Models that the data cannot support."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.data.basis import identify, orthonormalise
from sandjax.fitting.diagnosis import separating_columns


def test_complete_separation(logistic, panel):
    with pytest.raises(sj.InputError, match=r"separation: .*'x'"):
        logistic(panel.assign(b=panel.x > 0.2))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_level_without_events(family, logistic, panel):
    with pytest.raises(sj.InputError, match=r"separation: 'g\[T.c\]' can predict 'b'"):
        logistic(panel.assign(b=panel.b * (panel.g != "c")), family=family)


def test_an_extreme_row_is_not_separation(logistic, panel):
    usual = logistic(panel.drop(0))
    panel.loc[0, ["x", "b"]] = 150, 1
    assert_allclose(logistic(panel).coef, usual.coef, rtol=1e-6)


def test_separation_is_judged_on_every_row():
    x = np.column_stack([np.ones(20_001), np.linspace(-1, 1, 20_001)])
    side = np.where(x[:, 1] > 0, 1.0, -1.0)
    assert separating_columns(x, side)[1]
    side[7] = 1
    assert separating_columns(x, side) is None


def test_separation_without_one_cluster_keeps_the_estimates(logistic, panel):
    data = panel.assign(b=np.where(panel.g == "c", panel.id == 3, panel.b))
    with pytest.warns(sj.ConvergenceWarning, match=r"Without cluster 3 .* 'g\[T.c\]'"):
        fit = logistic(data, variance="jackknife")
    assert fit.status is sj.Status.VARIANCE_FAILED
    assert_allclose(fit.coef, logistic(data).coef)
    assert fit.se.isna().all()
    assert "Without cluster 3" in fit.summary()
    assert "nan" not in fit.summary()


def test_no_solution(logistic, panel):
    data = panel.assign(b=np.clip(0.5 + 0.6 * panel.x, 0, 1))
    with pytest.raises(sj.FitError, match="did not converge"):
        logistic(data, family=sj.Binomial(link="identity"))


@pytest.fixture
def treated(panel):
    return panel.assign(id=panel.id + 100, treated=panel.id == 5)


@pytest.mark.slow
def test_one_treated_cluster(run, treated, dense):
    with pytest.warns(sj.InferenceWarning, match="Cluster 105 alone identifies 'treated'"):
        fit = run(treated, "y ~ x + t + treated")
    x = np.column_stack([np.ones(len(treated)), treated[["x", "t", "treated"]].astype(float)])
    expected = dense(treated, x, fit.dispersion["rho"])
    assert_allclose(fit.coef, expected["beta"], rtol=1e-8)
    assert_allclose(fit.vcov.iloc[:3, :3], expected["vcov"][:3, :3], rtol=1e-7)
    assert fit.se.isna().tolist() == [False, False, False, True]
    assert fit.contrast(["x + treated", "x + t"]).se.isna().tolist() == [True, False]
    assert fit.predict().se.isna().equals(treated.treated)
    assert fit.leave_one_out.isna().stack().loc[lambda s: s].index.tolist() == [(105, "treated")]
    assert "nan" not in fit.summary()
    with pytest.raises(sj.InputError, match="no standard error for 'treated'"):
        fit.wald_test("x, treated")


def test_a_target_that_one_cluster_identifies(run, treated):
    with pytest.raises(sj.InputError, match="Cluster 105 alone identifies 'treated'"):
        run(treated, "y ~ x + treated", target="treated")


@pytest.mark.slow
def test_a_rare_reference_level(run, panel):
    data = panel.assign(g=np.where(panel.index == 9, "a", np.where(panel.g == "b", "b", "c")))
    with pytest.warns(sj.InferenceWarning, match=r"Cluster 2 alone identifies 'Intercept', 'g\["):
        fit = run(data)
    assert fit.se.notna().tolist() == [False, True, False, False]
    assert np.isfinite(fit.contrast("g[T.b] - g[T.c]").se.item())


@pytest.mark.slow
def test_cluster_dummies_leave_the_within_slope(panel):
    data = panel[panel.id < 8]
    with pytest.warns(sj.InferenceWarning, match="5 other clusters"):
        fit = sj.fit("y ~ x + C(id)", data, cluster="id")
    within = data[["x", "y"]] - data.groupby("id")[["x", "y"]].transform("mean")
    xy, xx = (within.x * within.y).groupby(data.id).sum(), (within.x**2).groupby(data.id).sum()
    slope, without = xy.sum() / xx.sum(), (xy.sum() - xy) / (xx.sum() - xx)
    assert list(fit.target.index) == ["x"]
    assert fit.coef["x"] == pytest.approx(slope)
    assert fit.se["x"] == pytest.approx(np.sqrt(7 / 8 * ((without - slope) ** 2).sum()))


@pytest.mark.parametrize(
    ("count", "fragile", "lone"), [(1, True, [0]), (2, True, []), (3, False, [])]
)
def test_identification_counts_treated_clusters(count, fragile, lone, panel):
    x = np.column_stack([np.ones(len(panel)), panel.x, panel.id < count])
    found = identify(orthonormalise(x, "abc")[0], panel.id.to_numpy())
    assert (found.fragile, found.owners.tolist()) == (fragile, lone)


@pytest.mark.slow
def test_many_parameters_under_a_variance_that_ignores_tuning(run, panel):
    covariance = sj.LogLinearVariance("g + x")
    with pytest.warns(sj.InferenceWarning, match="3 parameters tuned on 8 clusters"):
        run(panel[panel.id < 8], covariance=covariance, method="eqml")


def test_few_clusters(run, panel):
    with pytest.warns(sj.InferenceWarning, match="too few clusters.*4 for 4 coefficients"):
        fit = run(panel.assign(id=panel.id % 4), time=None, method="fixed")
    with pytest.raises(sj.InputError, match="too few clusters to test 4"):
        fit.wald_test(np.eye(4))
    with pytest.raises(sj.InputError, match="too few clusters for this model"):
        run(panel, "y ~ C(id)", target=None)

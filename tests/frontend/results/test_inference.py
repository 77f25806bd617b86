"""Tables, contrasts, tests and predictions, against statsmodels and the definitions."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sandjax as sj


def peer(data, x, **options):
    model = sm.GLM(data.b.to_numpy(), x, sm.families.Binomial(), **options)
    robust = {"groups": data.id.to_numpy(), "use_correction": False}
    return model.fit(cov_type="cluster", cov_kwds=robust, use_t=True, tol=1e-13)


def test_table_and_odds_ratios(logistic, panel, design):
    fit, expected = logistic(panel), peer(panel, design)
    columns = [expected.params, expected.bse, expected.tvalues, np.full(4, 23), expected.pvalues]
    assert_allclose(fit.tidy(0.9), np.column_stack([*columns, expected.conf_int(0.1)]), rtol=1e-6)
    assert_allclose(fit.conf_int(exponentiate=True), np.exp(expected.conf_int()), rtol=1e-6)
    ratios = fit.tidy(exponentiate=True)
    assert_allclose(ratios.se, np.exp(expected.params) * expected.bse, rtol=1e-6)
    assert_allclose(ratios.p_value, expected.pvalues, rtol=1e-6)
    with pytest.raises(sj.InputError, match="between 0 and 1"):
        fit.conf_int(95)


@pytest.mark.parametrize(
    "spec",
    [
        "2*x - g[T.c]/2",
        "x + x = 0.5 * `g[T.c]`",
        ["-(g[T.c] - 4e0 * x) / 2"],
        [0, 2, 0, -0.5],
        np.array([[0, 2, 0, -0.5]]),
        {"x": 2, "g[T.c]": -0.5},
        pd.Series({"g[T.c]": -0.5, "x": 2}),
    ],
)
def test_contrast(spec, logistic, panel, design):
    table = logistic(panel).contrast(spec)
    expected = peer(panel, design).t_test([0, 2, 0, -0.5])
    assert list(table.index) == ["2 * x - 0.5 * g[T.c]"]
    assert_allclose(
        table[["estimate", "se", "p_value"]].iloc[0],
        [expected.effect[0], expected.sd[0, 0], expected.pvalue],
        rtol=1e-6,
    )


def test_names_that_hold_operators(run, panel):
    fit = run(panel.assign(g=panel.g.map({"a": "0", "b": "1, 2", "c": "3+"})), "y ~ I(x**2) + g")
    table = fit.contrast("I(x**2) - g[T.3+], g[T.1, 2] + 1")
    assert_allclose(table.estimate, [fit.coef.iloc[1] - fit.coef.iloc[3], fit.coef.iloc[2] + 1])


@pytest.mark.parametrize(
    "spec",
    ["g", "g[T.b], g[T.c]", "g[T.b] = g[T.c] = 0", ["g", "g[T.b] - g[T.c]"], np.eye(4)[2:]],
)
def test_wald(spec, logistic, panel, design):
    expected = peer(panel, design).f_test(np.eye(4)[2:])
    assert_allclose(
        logistic(panel).wald_test(spec), [expected.fvalue, 2, 23, expected.pvalue], rtol=1e-6
    )


def test_wald_with_values(logistic, panel, design):
    fit, expected = logistic(panel), peer(panel, design).f_test((np.eye(4)[1:3], [1, 2]))
    assert fit.wald_test("x = 1, g[T.b] = 2").statistic == pytest.approx(expected.fvalue)
    assert fit.wald_test(np.eye(4)[1:3], [1, 2]).statistic == pytest.approx(expected.fvalue)
    with pytest.raises(sj.InputError, match="contradict"):
        fit.wald_test("x = 1, x = 2")


def ratio(beta):
    return beta[1] / beta[0]


def test_delta_method(clean):
    a, b = clean.coef.iloc[:2]
    gradient = np.array([-b / a**2, 1 / a, 0, 0])
    row = clean.contrast(ratio).loc["ratio"]
    assert_allclose([row.estimate, row.se], [b / a, np.sqrt(gradient @ clean.vcov @ gradient)])
    assert_allclose(clean.contrast(jnp.exp).se, np.exp(clean.coef) * clean.se)


@pytest.mark.slow
def test_a_function_as_target(run, panel, design, dense):
    def loss(rho):
        fit = dense(panel, design, rho)
        a, b = fit["beta"][:2]
        gradient = np.array([-b / a**2, 1 / a, 0, 0])
        return gradient @ fit["vcov"] @ gradient

    best = optimize.minimize_scalar(loss, bounds=(-0.9, 0.99), options={"xatol": 1e-9})
    fit = run(panel, target=ratio)
    assert fit.dispersion["rho"] == pytest.approx(best.x, abs=1e-5)
    assert_allclose([fit.loss, fit.target.se["ratio"] ** 2], best.fun)


@pytest.mark.slow
def test_predict_with_an_offset(logistic, panel, design):
    data = panel.assign(e=1 + panel.t)
    fit = logistic(data, offset="log(e)")
    expected = peer(data, design, offset=np.log(data.e.to_numpy()))
    rows = np.flatnonzero(data.g == "c")[:5]
    new = data.iloc[rows][["x", "g", "e"]]
    eta = design[rows] @ expected.params + np.log(new.e)
    se = np.sqrt(np.diag(design[rows] @ expected.cov_params() @ design[rows].T))
    ends = [eta + sign * stats.t.ppf(0.975, 23) * se for sign in (-1, 1)]
    assert_allclose(fit.predict(new, scale="link"), np.column_stack([eta, se, *ends]), rtol=1e-6)
    mean, *ends = stats.logistic.cdf([eta, *ends])
    assert_allclose(
        fit.predict(new), np.column_stack([mean, mean * (1 - mean) * se, *ends]), rtol=1e-6
    )
    assert_allclose(
        fit.predict(new[["x", "g"]], scale="link", offset=0).estimate,
        eta - np.log(new.e),
        rtol=1e-6,
    )
    with pytest.raises(sj.InputError, match="need offset="):
        logistic(data, offset=np.log(data.e)).predict(new)


def test_predict_keeps_the_fits_knots_and_the_datas_index(run, panel):
    fit = run(panel, "y ~ bs(x, df=3)")
    new = panel.iloc[[40, 3, 3]].assign(x=lambda d: d.x.mask([False, True, False]))
    table = fit.predict(new)
    assert list(table.index) == [40, 3, 3]
    assert_allclose(table.estimate, [fit.fitted[40], np.nan, fit.fitted[3]])


def test_predict_refuses_unseen_levels(run, clean, panel):
    with pytest.raises(sj.InputError, match="did not see: 'z'"):
        clean.predict({"x": 0, "g": "z"})
    with pytest.raises(sj.InputError, match="Unknown column 'g'"):
        clean.predict({"x": [0]})
    with pytest.raises(sj.InputError, match="7"):
        run(panel.assign(k=panel.t % 3), "y ~ x + C(k)").predict({"x": [0], "k": [7]})


@pytest.mark.slow
def test_pointwise_equals_one_fit_for_each_row(run, clean, panel):
    new = pd.DataFrame({"x": [-2, np.nan, 0.5, 3], "g": ["a", "a", "b", "a"]}, index=list("pqrs"))
    table = clean.pointwise(new)
    with pytest.raises(sj.InputError, match="Did you mean 'CR3'"):
        clean.pointwise(new, variance="cr3")
    assert table.loc["q"].isna().all()
    for label, row in {"p": [1, -2, 0, 0], "r": [1, 0.5, 1, 0], "s": [1, 3, 0, 0]}.items():
        fit = run(panel, target=row)
        expected = [
            *fit.target[["estimate", "se", "lower"]].iloc[0],
            fit.loss,
            fit.dispersion["rho"],
        ]
        found = table.loc[label, ["estimate", "se", "lower", "loss", "rho"]].astype(float)
        assert_allclose(found, expected, rtol=1e-5)


def test_rows_align_with_the_input(logistic, panel, design):
    data = panel.assign(x=panel.x.mask(panel.index == 4)).set_axis(panel.index[::-1] // 2)
    fit, expected = logistic(data), peer(panel.drop(4), np.delete(design, 4, axis=0))
    assert fit.fitted.index.equals(data.index)
    assert_allclose(fit.fitted, np.insert(expected.mu, 4, np.nan), rtol=1e-7)
    assert_allclose(fit.residuals(), np.insert(expected.resid_response, 4, np.nan), rtol=1e-7)
    assert_allclose(
        fit.residuals("pearson"), np.insert(expected.resid_pearson, 4, np.nan), rtol=1e-7
    )


def test_influence_under_the_users_labels(run, panel, design, dense):
    data = panel.assign(id="p" + panel.id.astype(str))
    fit = run(data)
    expected = dense(data, design, fit.dispersion["rho"])
    squares = (expected["without"][:, 1] - expected["beta"][1]) ** 2
    table = fit.influence()
    assert table["rows"].to_dict() == data.groupby("id").size().to_dict()
    assert_allclose(fit.leave_one_out, expected["without"], rtol=1e-8)
    assert_allclose(table.leverage, expected["leverage"], rtol=1e-8)
    assert_allclose(table.variance_share, squares / squares.sum(), rtol=1e-6)


def test_without_clusters_cr3_is_hc3(panel, design):
    fit = sj.fit("y ~ x + g", panel, variance="CR3")
    assert_allclose(fit.se, sm.OLS(panel.y, design).fit(cov_type="HC3").bse, rtol=1e-8)


def test_a_term_is_found_in_any_order_and_spelling(logistic, panel):
    fit = logistic(panel, "b ~ x:C(g, Treatment('b'))")
    expected = fit.wald_test(np.eye(4)[1:])
    assert fit.wald_test('C(g,Treatment("b")) : x') == expected

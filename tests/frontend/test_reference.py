"""Other software's results on real data, through `sj.fit`."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import sandjax as sj

CASES = json.loads((Path(__file__).parents[1] / "reference" / "cases.json").read_text())


def fit_case(name, **changes):
    case = CASES[name]
    if "rho" in case:
        covariance = getattr(sj, case["covariance"])(case["rho"])
    else:
        covariance = sj.RandomEffects(case["random"])
    options = {key: case[key] for key in ("cluster", "time", "weights", "target") if key in case}
    options |= {"offset": f"log({case['exposure']})"} if "exposure" in case else {}
    options |= {"family": case["family"].lower(), "covariance": covariance}
    return sj.fit(case["formula"], getattr(sj.datasets, case["data"])(), **options | changes)


@pytest.mark.parametrize("name", CASES)
def test_data_sets(name):
    case = CASES[name]
    data = getattr(sj.datasets, case["data"])()
    assert (len(data), data[case["cluster"]].nunique()) == (case["rows"], case["clusters"])


@pytest.mark.parametrize(
    ("name", "variance"),
    [
        ("dietox", "CR2"),
        ("exam", "CR2"),
        ("epil", "CR0"),
        ("cbpp", "CR3"),
        ("contraception", "CR3"),
    ],
)
@pytest.mark.slow
def test_fixed(name, variance):
    fit = fit_case(
        name, method="fixed", variance=variance, df=None if variance == "CR2" else "clusters"
    )
    expected = CASES[name]["expected"]["fixed"]
    assert list(fit.coef.index) == CASES[name]["names"]
    assert_allclose(fit.coef, expected["coef"], rtol=1e-6)
    assert_allclose(fit.se, expected[f"se_{variance}"], rtol=1e-6)
    assert_allclose(fit.df, expected.get(f"df_{variance}", fit.n_clusters - 1), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "method"), [("dietox", "eqml"), ("dietox", "reml"), ("sleepstudy", "reml")]
)
@pytest.mark.slow
def test_likelihood(name, method):
    fit, expected = fit_case(name, method=method, variance="CR3"), CASES[name]["expected"][method]
    assert_allclose(fit.coef, expected["coef"], rtol=1e-4)
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)


@pytest.mark.slow
def test_bangladesh():
    fit, expected = (
        fit_case("contraception", method="sandwich"),
        CASES["contraception"]["expected"]["sandwich"],
    )
    assert fit.dispersion["rho"] == pytest.approx(expected["rho"], rel=1e-4)
    assert fit.loss == pytest.approx(expected["loss"], rel=1e-6)
    assert fit.target.estimate.item() == pytest.approx(expected["estimate"], rel=1e-6)
    assert fit.target.se.item() == pytest.approx(expected["se_refit"], rel=0.02)
    assert (fit.target.se / fit.target.unweighted_se).item() ** 2 == pytest.approx(0.88, abs=0.01)

"""Intracluster correlations, against lme4 and a dense restricted likelihood."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sandjax as sj

REFERENCE = Path(__file__).parents[2] / "reference"
R, TRIAL = (
    json.loads((REFERENCE / "analyses.json").read_text()),
    pd.read_csv(REFERENCE / "trial.csv"),
)
QUICK = {"method": "fixed", "variance": "CR3"}


def deviance(data, rho):
    x = np.column_stack([np.ones(len(data)), data.x])
    p = np.where(np.eye(len(data)), 1, rho * np.equal.outer(data.id.values, data.id.values))
    w = np.linalg.inv(p)
    r = data.y.values - x @ np.linalg.solve(x.T @ w @ x, x.T @ w @ data.y.values)
    logdets = np.linalg.slogdet(p)[1] + np.linalg.slogdet(x.T @ w @ x)[1]
    return (len(data) - 2) * np.log(r @ w @ r) + logdets


@pytest.mark.slow
def test_it_is_lme4s_whatever_was_tuned():
    data = sj.datasets.sleepstudy()
    tables = [
        sj.fit(
            "Reaction ~ Days", data, cluster="Subject", time="Days", covariance=own, variance="CR3"
        ).icc()
        for own in ("ar1", "independence")
    ]
    assert list(tables[0].index) == ["icc"]
    assert_allclose(tables[0]["estimate"], R["icc"], rtol=1e-6)
    pd.testing.assert_frame_equal(*tables)


def test_an_estimate_of_zero_has_the_profile_likelihoods_interval(run, panel):
    noise = np.random.default_rng(0).normal(size=len(panel))
    data = panel.assign(y=noise - 0.3 * pd.Series(noise).groupby(panel.id).transform("mean"))
    row = run(data, "y ~ x", target="x").icc().loc["icc"]
    assert (row["estimate"], row["lower"], row["p_value"]) == (0, 0, 1) and row["se"] > 0
    rise = deviance(data, row["upper"]) - deviance(data, 0)
    assert_allclose(rise, stats.t.ppf(0.975, 23) ** 2, rtol=1e-5)


def test_one_outlying_cluster_widens_both_ends_alike(run, panel):
    data = panel.assign(y=panel.y + 6 * (panel.id == 0))
    row = run(data, "y ~ x", target="x").icc().loc["icc"]
    best, lower, upper, zero = (
        deviance(data, rho) for rho in (*row[["estimate", "lower", "upper"]], 0)
    )
    inflation = (upper - best) / stats.t.ppf(0.975, 23) ** 2
    assert inflation > 2
    assert_allclose([lower, row["t"] ** 2 * inflation], [upper, zero - best], rtol=1e-5)


@pytest.mark.slow
def test_nested_groups_and_a_cohort_agree_with_lme4():
    nested = sj.fit(
        "y ~ treated", TRIAL, cluster="site", covariance=sj.Nested("period"), **QUICK
    ).icc()
    assert_allclose(nested["estimate"], R["nested"], rtol=1e-5)
    options = {
        "cluster": "site",
        "time": "period",
        "covariance": sj.NestedExchangeable(person="person"),
    }
    fit = sj.fit("y ~ treated + C(period)", TRIAL, **options, **QUICK)
    table, (_, site, period, person) = fit.icc(), np.array(R["cohort"]) / sum(R["cohort"])
    expected = {"icc": site + period, "cac": site / (site + period), "icc_between": site}
    expected |= {"iac": person / (1 - site - period), "within_person": site + person}
    assert_allclose(table.loc[list(expected), "estimate"], list(expected.values()), rtol=1e-5)
    assert (table["lower"] < table["estimate"]).all() and (table["estimate"] < table["upper"]).all()
    # With no correlation between periods the cac is zero too, so the two tests are one.
    assert_allclose(table.loc["icc_between", "t"], table.loc["cac", "t"], rtol=1e-5)
    assert list(fit.icc(covariance="exponential_decay").index) == ["icc", "cac", "icc_between"]


@pytest.mark.slow
def test_a_binary_response_has_the_icc_of_its_zeros_and_ones(run, logistic, panel):
    fits = (own(panel, "b ~ 1", target=None) for own in (logistic, run))
    pd.testing.assert_frame_equal(*(fit.icc() for fit in fits), rtol=1e-5)


@pytest.mark.slow
def test_what_has_no_icc_is_refused(run, clean, logistic, panel):
    with pytest.raises(sj.InputError, match="Absorbed effects"):
        run(panel, "y ~ x", absorb="1", target="x").icc()
    with pytest.raises(sj.InputError, match="proportions"):
        logistic(panel.assign(b=(panel.b + 1) / 3)).icc()
    with pytest.raises(sj.InputError, match='method="reml"'):
        clean.icc(covariance="ar1")

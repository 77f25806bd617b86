"""What the summary prints means what a reader takes it for, and doubtful intervals are flagged."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sandjax as sj

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore::sandjax.SandjaxWarning")
def test_clusters_without_information_add_no_degrees_of_freedom():
    rng, ids = np.random.default_rng(0), np.r_[np.repeat(np.arange(6), 6), 100:400]
    frame = pd.DataFrame({"id": ids, "x": rng.normal(size=336), "y": rng.normal(size=336)})
    options = {"cluster": "id", "absorb": "1", "covariance": "independence", "df": "clusters"}
    alone, beside = (sj.fit("y ~ x", own, **options) for own in (frame[ids < 6], frame))
    assert beside.df["x"] == 5
    assert_allclose(beside.conf_int(), alone.conf_int(), rtol=1e-9)


def test_a_target_that_rests_on_two_clusters_has_about_one_degree_of_freedom():
    frame = pd.DataFrame({"state": np.arange(180) // 6, "t": np.arange(180) % 6})
    frame["y"] = np.random.default_rng(0).normal(size=180)

    def fit(treated):
        law = (frame.state < treated) & (frame.t >= 3)
        options = {"cluster": "state", "absorb": "1", "target": "law"}
        return sj.fit("y ~ law + C(t)", frame.assign(law=law * 1.0), **options)

    assert fit(15).df["law"] > 25 and fit(2).df["law"] < 1.5


@pytest.mark.parametrize("rho", [-0.33, 0.0, 0.999])
def test_the_scale_is_pearsons_at_any_gamma(rho):
    options = {"covariance": sj.Exchangeable(rho), "method": "fixed", "variance": "CR3"}
    fit = sj.fit(
        "y ~ trt + lage", sj.datasets.epil(), cluster="subject", family="poisson", **options
    )
    assert_allclose(fit.scale, (fit.residuals("pearson") ** 2).sum() / (236 - 3), rtol=1e-10)


@pytest.mark.filterwarnings("ignore::sandjax.SandjaxWarning")
@pytest.mark.parametrize("variance", ["CR0", "CR2", "CR3", "jackknife"])
def test_the_variance_ratio_is_one_where_weighting_changes_nothing(variance):
    rng, ids = np.random.default_rng(0), np.arange(200) // 20
    rows = {"id": ids, "arm": ids % 2, "y": rng.normal(size=200) + rng.normal(size=10)[ids]}
    fit = sj.fit("y ~ arm", rows, cluster="id", method="gee", variance=variance, target="arm")
    assert_allclose(fit.target.se, fit.target.unweighted_se, rtol=1e-8)


def test_the_summary_tells_a_tuned_weight_from_an_estimate():
    def summary(method):
        options = {"cluster": "Pig", "target": "Time", "method": method, "variance": "CR3"}
        return " ".join(sj.fit("Weight ~ Time", sj.datasets.dietox(), **options).summary().split())

    assert "not an estimate" in summary("sandwich") and "not an estimate" not in summary("reml")

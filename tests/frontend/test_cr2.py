"""CR2 beyond the reference cases. The numbers are clubSandwich 0.5.8's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.estimates.cr2 import cr2


@pytest.fixture(scope="module")
def pigs():
    options = {"cluster": "Pig", "time": "Time", "method": "fixed", "variance": "CR2"}
    formula, data = "Weight ~ Time + Cu + Evit", sj.datasets.dietox()
    return sj.fit(formula, data, covariance=sj.AR1(0.5), target="Cu[T.Cu175]", **options)


def test_a_later_contrast_has_its_own_df(pigs):
    row = pigs.contrast("Cu[T.Cu035] - Cu[T.Cu175]").iloc[0]
    expected = [-2.37458482209, 1.96365530783, 45.93408276574, -6.32737102178, 1.57820137760]
    assert_allclose(row[["estimate", "se", "df", "lower", "upper"]], expected, rtol=1e-8)


def test_a_joint_test_is_htz(pigs):
    expected = [0.722600271676, 2, 49.7965685579, 0.490508265917]
    assert_allclose(pigs.wald_test("Cu"), expected, rtol=1e-8)


def test_a_weighted_glm_under_jit():
    data = sj.datasets.cbpp()
    x = np.column_stack([np.ones(len(data)), data.period])
    clusters = sj.Clusters.from_long(data.rate, x, data.herd, weights=data["size"])
    beta = np.array([-0.715761104582, -0.654689821848])
    vcov, adjustment = jax.jit(cr2)(beta, sj.Independence(), clusters, sj.GLM("binomial"))
    df = adjustment.df(np.eye(2))
    assert_allclose(np.sqrt(np.diag(vcov)), [0.409018339667, 0.174246339500], rtol=1e-7)
    assert_allclose(df, [12.534982212944, 11.455311263256], rtol=1e-7)


@pytest.mark.slow
def test_cluster_dummies():
    options = {"cluster": "herd", "covariance": "independence", "method": "fixed"}
    with pytest.warns(sj.InferenceWarning, match="alone identifies"):
        fit = sj.fit("rate ~ period + C(herd)", sj.datasets.cbpp(), variance="CR2", **options)
    expected = [-0.0505138626979, 0.0145736336880, 12.6447368421053]
    assert_allclose(fit.tidy().loc["period", ["estimate", "se", "df"]], expected, rtol=1e-8)

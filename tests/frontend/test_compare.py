"""Choosing a working covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj

MODEL = {"cluster": "id", "time": "t", "target": "x", "method": "fixed", "variance": "CR3"}
RHOS = {"none": 0.0, "some": 0.3, "more": 0.45}
CANDIDATES = {name: sj.AR1(rho) for name, rho in RHOS.items()}


def test_the_table_and_the_choice(panel, design, dense):
    table, fit = sj.compare("y ~ x + g", panel, CANDIDATES, post_selection=False, **MODEL)
    expected = [dense(panel, design, rho) for rho in RHOS.values()]
    variances = [each["vcov"][1, 1] for each in expected]
    best = int(np.argmin(variances))
    assert list(table.index) == list(RHOS)
    assert_allclose(table.variance, variances)
    assert_allclose(table.estimate, [each["beta"][1] for each in expected])
    assert table.chosen.tolist() == [j == best for j in range(3)]
    assert np.isfinite(table[["AIC", "QIC", "CIC"]]).all(axis=None)
    assert_allclose(fit.vcov, expected[best]["vcov"])


def test_the_jackknife_repeats_the_choice(panel, design, dense):
    def choose(keep):
        fits = [dense(panel[keep], design[keep], rho) for rho in RHOS.values()]
        best = int(np.argmin([each["vcov"][1, 1] for each in fits]))
        return best, fits[best]["beta"]

    choices, betas = zip(*(choose((panel.id != i).to_numpy()) for i in range(24)), strict=True)
    assert len(set(choices)) > 1
    fit = sj.compare("y ~ x + g", panel, CANDIDATES, **MODEL).fit
    shifts = np.array(betas) - choose(np.ones(len(panel), bool))[1]
    assert_allclose(fit.vcov, 23 / 24 * shifts.T @ shifts)
    assert "post-selection jackknife" in fit.summary()


def test_another_criterion_and_automatic_labels(panel):
    covariances = ["ar1", sj.AR1(0.3), sj.AR1(0.45)]
    options = MODEL | {"criterion": "AIC", "post_selection": False}
    table = sj.compare("y ~ x + g", panel, covariances, **options).table
    assert list(table.index) == ["ar1", "AR1", "AR1 #3"]
    assert table.chosen.idxmax() == table.AIC.idxmin()


def test_bad_arguments(panel):
    with pytest.raises(sj.InputError, match="takes a list"):
        sj.compare("y ~ x", panel, "ar1", **MODEL)
    with pytest.raises(sj.InputError, match="Did you mean 'QIC'"):
        sj.compare("y ~ x", panel, ["ar1"], criterion="qic", **MODEL)

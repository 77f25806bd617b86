"""A formula means what it says, or is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sandjax as sj

PLAIN = {"cluster": "id", "covariance": "independence", "variance": "CR3"}


@pytest.fixture
def data(panel):
    z, w = np.random.default_rng(0).normal(size=(2, len(panel)))
    return panel.assign(z=z + panel.x, w=w, treated=panel.id % 2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + w + [x + x:w ~ z + z:w]", "'x' is endogenous, but 'x' stands outside"),
        ("y ~ x:w + [x ~ z]", "'w:x' stands outside"),
        ("y ~ [x ~ z] + I(x**2)", r"'I\(x \*\* 2\)' stands outside"),
        ("y ~ x + w | z + w", r"y ~ w \+ \[x ~ z\]"),
        ("y ~ x + g | treated + g", r"y ~ w \+ \[x ~ z\]"),
        ("y ~ x | z", r"y ~ w \+ \[x ~ z\]"),
        ("y ~ x | log(z)", r"y ~ w \+ \[x ~ z\]"),
        ("y ~ w | x | z", r"y ~ w \+ \[x ~ z\]"),
        ("y ~ lag(y, 2)", r"groupby\(id\).shift"),
    ],
)
def test_what_would_be_misread_is_refused(data, formula, message):
    with pytest.raises(sj.InputError, match=message):
        sj.fit(formula, data, **PLAIN)


@pytest.mark.parametrize("formula", ["y ~ w * [x ~ z]", "y ~ [x * w ~ z * w]"])
def test_a_product_inside_the_brackets_is_instrumented(data, formula):
    x, z = (np.column_stack([own**0, data.w, own, own * data.w]) for own in (data.x, data.z))
    fit = sj.fit(formula, data, **PLAIN)
    assert_allclose(np.sort(fit.coef), np.sort(np.linalg.solve(z.T @ x, z.T @ data.y)))
    assert len(fit.first_stage) == 2


@pytest.mark.parametrize(
    "moved", ["t = t + 2015", "t = 1e6 * t + 2e9", "x = x + 1e7", "z = z / 1e9"]
)
def test_the_first_stage_hangs_on_no_origin_or_unit(data, moved):
    formula = "y ~ t + I(t**2) + [x ~ z]"
    plain, other = (sj.fit(formula, own, **PLAIN) for own in (data, data.eval(moved)))
    pd.testing.assert_frame_equal(other.first_stage, plain.first_stage, rtol=1e-6)
    assert_allclose(other.tidy().loc["x"], plain.tidy().loc["x"], 1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ treated:C(t, Treatment(1)) | id + t", {}),
        (
            "y ~ C(t, contr.treatment(base=1)):treated + C(t, contr.treatment(base=1))",
            {"absorb": "1"},
        ),
    ],
)
def test_an_event_study_keeps_its_reference_year(data, formula, options):
    data = data.query("t < 4")
    gaps = data.groupby(["t", "treated"]).y.mean().unstack().diff(axis=1)[1]
    found = sj.fit(formula, data, **PLAIN, **options).coef.filter(like="treated")
    assert_allclose(found, (gaps - gaps[1]).drop(1))

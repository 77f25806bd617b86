"""Code that tests a missing value drops the row, and code that fills it keeps the row."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reading import design_of


def impute(x):
    return x.fillna(0)


def checked_test(x):
    assert not x.isna().all()
    return x > 0


def checked_fill(x):
    assert not (x < -99).any()
    return impute(x)


def assigned(x):
    result = np.zeros(len(x))
    result[x > 0] = 1
    return result


TESTS = {
    "a comparison": lambda x: x > 0,
    "unequal": lambda x: x != 1,
    "beside an assertion that names isna": checked_test,
    "a method": lambda x: x.gt(0).astype(float),
    "a ufunc": lambda x: np.greater(x, 0),
    "after arithmetic": lambda x: np.log(np.exp(2 * x)) > 0,
    "np.where": lambda x: np.where(x > 0, 1.0, 0.0),
    "np.where as a hinge": lambda x: np.log(np.where(x > 1, x, 1)),
    "np.select": lambda x: np.select([x < 0, x < 1, x >= 1], [1, 2, 3]),
    "two tests that cancel": lambda x: 1 * (x > 0) - 1 * (x < 0),
    "a band": lambda x: np.where(x > 1, 0, np.where(x > 0, 1, 0)),
    "between": lambda x: x.between(0, 1),
    "isin": lambda x: x.isin([1, 2]),
    "where": lambda x: x.where(x > 0, 0),
    "assignment": assigned,
    "logical_not": np.logical_not,
    "isinf": np.isinf,
    "truth": lambda x: x.astype(bool),
    "asarray": lambda x: np.asarray(x) - 1 > 0,
    "values": lambda x: x.values > 0,
    "to_numpy": lambda x: x.to_numpy() > 0,
    "digitize": lambda x: np.digitize(x, [0, 1]),
    "map": lambda x: x.map(lambda v: 1 if v > 0 else 0),
    "apply": lambda x: x.apply(lambda v: abs(v) > 1),
    "a loop": lambda x: np.array([v > 0 for v in x]),
    "vectorize": np.vectorize(lambda v: float(v > 0)),
    "failing": lambda x: x.astype(int),
}
FILLS = {
    "fillna": impute,
    "a wrapper": lambda x: impute(x),
    "beside an assertion that tests": checked_fill,
    "then tested": lambda x: np.where(impute(x) > 0, 1, 0),
    "with the mean": lambda x: x.fillna(x.mean()),
    "isna": lambda x: x.isna(),
    "isnan": lambda x: np.where(np.isnan(x), 0, x),
    "isnan of an array": lambda x: np.where(np.isnan(np.asarray(x)), 0, x),
    "tested where it is known": lambda x: np.where(x.isna(), 2, np.where(x > 0, 1, 0)),
    "nan_to_num": np.nan_to_num,
    "fmax": lambda x: np.fmax(x, 0),
    "replace": lambda x: x.replace(np.nan, 0),
    "map": lambda x: x.map(lambda v: 0 if pd.isna(v) else v),
    "math.isnan": lambda x: x.apply(lambda v: 2 if math.isnan(v) else float(v > 0)),
    "unequal to itself": lambda x: x.map(lambda v: 0 if v != v else v),
    "forward": lambda x: x.ffill(),
    "interpolation": lambda x: x.interpolate(),
}


@pytest.mark.parametrize(
    ("function", "kept"),
    [pytest.param(f, False, id=f"test: {name}") for name, f in TESTS.items()]
    + [pytest.param(f, True, id=f"fill: {name}") for name, f in FILLS.items()],
)
def test_a_function_is_judged_by_its_values(function, kept, panel):
    data = panel.assign(x=panel.x.mask(gaps := panel.index % 9 == 3))
    keep, _, matrix = design_of("0 + f(x)", data, f=function)
    assert keep.tolist() == (kept | ~gaps).tolist()
    assert_allclose(matrix[:, 0], np.asarray(function(data.x[keep]), float))


@pytest.mark.parametrize("dtype", [str, object, "category", "string"])
@pytest.mark.parametrize(
    ("code", "kept"),
    [
        ("g == 'b'", False),
        ("g.isin(['a', 'b'])", False),
        ("g.str.contains('b')", False),
        ("np.where(g.str.startswith('b'), 1, 0)", False),
        ("g.astype('object').map(lambda v: v in ('a', 'b'))", False),
        ("g.astype('category').cat.codes", False),
        ("g.isna()", True),
        ("g.isin(['a', None])", True),
        ("g.str.contains('b', na=False)", True),
        ("g.fillna('a') == 'b'", True),
    ],
)
def test_text(code, kept, dtype, panel):
    data = panel.assign(g=panel.g.astype(dtype).mask(gaps := panel.index % 9 == 3))
    terms = [f"I({code})"] + ["f(g)"] * ("codes" not in code)
    for term in terms:
        keep = design_of(term, data, f=eval(f"lambda g: {code}"))[0]
        assert keep.tolist() == (kept | ~gaps).tolist(), term


def test_only_the_rows_that_read_a_missing_value_are_dropped(panel):
    data = panel.assign(x=panel.x.mask(panel.index % 3 == 0), day=pd.to_datetime(panel.t, unit="D"))
    data["day"] = data.day.mask(panel.index % 5 == 0)
    gaps = data.x.isna()
    for term, lost in {
        "np.where(b == 1, x, 0)": gaps & (data.b == 1),
        "I(t.where(x > 0, 0))": gaps & (data.t != 0),
        "I((x > 0) | (b == 1))": gaps & (data.b == 0),
        "I(day > '1970-01-02')": data.day.isna(),
        "np.logical_not(x > 0)": gaps,
        "I(x.shift())": data.x.shift().isna(),
        "np.array([v > 0 for v in x])": gaps,
    }.items():
        assert design_of(term, data)[0].tolist() == (~lost).tolist(), term

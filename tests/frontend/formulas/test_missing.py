"""Code that tests a missing value drops the row, and code that fills it keeps the row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reading import design_of

import sandjax as sj


def checked_test(x):
    assert not x.isna().all()
    return x > 0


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


@pytest.mark.parametrize("function", TESTS.values(), ids=TESTS)
def test_a_function_cannot_test_a_missing_value(function, panel):
    data = panel.assign(x=panel.x.mask(gaps := panel.index % 9 == 3))
    keep, _, matrix = design_of("0 + f(x)", data, f=function)
    assert keep.tolist() == (~gaps).tolist()
    assert_allclose(matrix[:, 0], np.asarray(function(data.x[keep]), float))


@pytest.mark.parametrize(
    "code",
    [
        "x.fillna(0)",
        "x.fillna(x.mean()) > 0",
        "x.isna()",
        "np.nan_to_num(x)",
        "np.where(x.notna(), x > 0, 2)",
        "np.where(np.isnan(x), 0, x)",
        "x.ffill()",
        "x.interpolate()",
        "f(x.fillna(1))",
    ],
)
def test_a_term_that_spells_its_filling_keeps_the_row(code, panel):
    data, calls = panel.assign(x=panel.x.mask(panel.index % 9 == 3)), []
    keep, _, matrix = design_of(f"0 + I({code})", data, f=lambda x: calls.append(x) or x**2)
    assert keep.all() and len(calls) == code.startswith("f(")
    assert_allclose(matrix[:, 0], np.asarray(eval(code, {"np": np, "f": np.square, **data}), float))


def test_a_filled_column_excuses_no_other_and_no_test_of_a_missing_value_is_passed_on(panel):
    data = panel.assign(x=panel.x.mask(gaps := panel.index % 9 == 3))
    assert design_of("I((x > 0) * y.fillna(0))", data)[0].tolist() == (~gaps).tolist()
    earlier = data.x.groupby(data.id).shift()
    for term in ("I(x.groupby(id).shift() > 0)", "I((x > 0).groupby(id).shift())"):
        keep, _, matrix = design_of(f"0 + {term}", data)
        assert keep.tolist() == earlier.notna().tolist()
        assert_allclose(matrix[:, 0], earlier[keep] > 0)
    assert_allclose(design_of("0 + I((x > 0).fillna(True))", data)[2][:, 0], ~(data.x <= 0))
    with pytest.raises(sj.InputError, match="pass the answer on"):
        design_of("I((1 * (x > 0)).shift())", data)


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
        ("g.str.contains('b', na=False)", False),
        ("g.fillna('a') == 'b'", True),
    ],
)
def test_text(code, kept, dtype, panel):
    data = panel.assign(g=panel.g.astype(dtype).mask(gaps := panel.index % 9 == 3))
    terms = [f"I({code})"] + ["f(g)"] * ("codes" not in code)
    for term in terms:
        keep = design_of(term, data, f=eval(f"lambda g: {code}"))[0]
        assert keep.tolist() == ((kept and term != "f(g)") | ~gaps).tolist(), term


def test_a_row_is_dropped_if_a_column_that_is_named_is_missing(panel):
    data = panel.assign(x=panel.x.mask(panel.index % 3 == 0), day=pd.to_datetime(panel.t, unit="D"))
    data["day"] = data.day.mask(panel.index % 5 == 0)
    gaps = data.x.isna()
    for term, lost in {
        "np.where(b == 1, x, 0)": gaps & (data.b == 1),
        "I(t.where(x > 0, 0))": gaps,
        "I((x > 0) | (b == 1))": gaps,
        "I(day > '1970-01-02')": data.day.isna(),
        "np.logical_not(x > 0)": gaps,
        "I(x.shift())": data.x.shift().isna(),
        "np.array([v > 0 for v in x])": gaps,
    }.items():
        assert design_of(term, data)[0].tolist() == (~lost).tolist(), term

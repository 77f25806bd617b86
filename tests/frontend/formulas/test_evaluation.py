"""A term in a formula is that term computed first, as a column."""

import math
import operator
import re

import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reading import design_of, read

import sandjax as sj

ROWS = 60


def strict(function):
    """A function of Python's exact numbers, row by row, that is None where an argument is."""
    return lambda *columns: [
        None if None in row else function(*row) for row in zip(*columns, strict=True)
    ]


def running_sum(values, ids):
    totals = dict.fromkeys(ids, 0)
    for value, label in zip(values, ids, strict=True):
        totals[label] += value or 0
        yield None if value is None else totals[label]


def random_term(rng, columns, depth, boolean=False):
    """Code, and its values in plain Python, where no type can overflow."""

    def part(boolean=False):
        return random_term(rng, columns, depth - 1, boolean)

    if depth <= 0:
        name = rng.choice(["a", "b"] if boolean else ["i", "j", "x", "a"])
        return str(name), columns[name]
    (p, u), (q, v), (c, w), k = part(), part(), part(True), int(rng.integers(2, 9))
    if boolean:
        choices = [
            (f"({p} > {q})", strict(operator.gt)(u, v)),
            (f"{p}.between(1, {k}0)", strict(lambda u: 1 <= u <= 10 * k)(u)),
            (f"{p}.isna()", [value is None for value in u]),
            (f"(~{c})", strict(operator.not_)(w)),
            ("(g == 'b')", strict(lambda g: g == "b")(columns["g"])),
            ("g.str.startswith('c')", strict(lambda g: g == "c")(columns["g"])),
        ]
        return choices[rng.integers(len(choices))]
    choices = [
        (f"({p} + {q})", strict(operator.add)(u, v)),
        (f"({p} - {q})", strict(operator.sub)(u, v)),
        (f"({p} * {q})", strict(operator.mul)(u, v)),
        (f"({c} + a + b)", strict(lambda *row: sum(row))(w, columns["a"], columns["b"])),
        (f"total({c}, a)", strict(operator.add)(w, columns["a"])),
        (f"(i ** {k + 4})", strict(lambda i: i ** (k + 4))(columns["i"])),
        (f"np.square({p})", strict(lambda u: u * u)(u)),
        (f"np.exp({c})", strict(math.exp)(w)),
        (f"(1 * {c}.astype(int))", strict(int)(w)),
        (f"(1 * {p}).fillna({k})", [k if value is None else value for value in u]),
        (f"{p}.shift()", [None, *u[:-1]]),
        (f"{p}.where({c})", [a if flag else None for a, flag in zip(u, w, strict=True)]),
        (f"{p}.groupby(id).cumsum()", list(running_sum(u, columns["id"]))),
        (
            f"pd.Series(np.where({c}, {p}, {k}))",
            [None if f is None else a if f else k for a, f in zip(u, w, strict=True)],
        ),
    ]
    return choices[rng.integers(len(choices))]


def random_frame(rng):
    columns = {
        "i": rng.integers(-100, 120, ROWS),
        "j": rng.integers(0, 250, ROWS),
        "x": rng.integers(-200, 200, ROWS) / 8,
        "a": rng.random(ROWS) < 0.5,
        "b": rng.random(ROWS) < 0.6,
        "g": rng.choice(list("abc"), ROWS),
    }
    whole = {"i": ["int8", "int32"], "j": ["uint8", "int16", "uint64"], "x": ["float16", "float32"]}
    nullable = {
        "i": ["Int8", "int8[pyarrow]", "object"],
        "j": ["UInt8", "float32", "uint8[pyarrow]"],
        "x": ["float32", "Float32", "float[pyarrow]", "object"],
        "g": ["object", "string", "category", pd.ArrowDtype(pa.string())],
    }
    frame, lists = pd.DataFrame({"id": np.arange(ROWS) // 6}), {}
    for name, values in columns.items():
        gaps = rng.random(ROWS) < rng.choice([0, 0.1])
        lists[name] = [None if gap else v for v, gap in zip(values.tolist(), gaps, strict=True)]
        dtypes = nullable.get(name, ["boolean", "bool[pyarrow]", "object"])
        dtypes = dtypes if gaps.any() or name == "g" else whole.get(name, ["bool"])
        frame[name] = pd.Series(lists[name], dtype=dtypes[rng.integers(len(dtypes))])
    return frame.set_axis(rng.permutation(ROWS) // 2), lists | {"id": frame.id.tolist()}


@pytest.mark.parametrize("seed", range(10))
def test_a_term_is_that_term_computed_first_in_exact_numbers(seed):
    rng = np.random.default_rng(seed)
    refused = 0
    for _ in range(30):
        frame, columns = random_frame(rng)
        code, expected = random_term(rng, columns, rng.integers(1, 4))
        try:
            keep, _, matrix = design_of(f"0 + I({code})", frame, total=lambda a, b: a + b)
        except sj.InputError:
            refused += 1
            continue
        has_value = np.array([value is not None for value in expected])
        named = [name for name in frame if re.search(rf"\b{name}\b", code)]
        complete = frame[named].notna().all(axis=1).to_numpy() & has_value
        assert (complete <= keep).all(), code
        assert (keep <= has_value).all(), code
        assert "np.where" in code or (keep == has_value).all(), code
        known = np.array([float(value) for value, kept in zip(expected, keep, strict=True) if kept])
        rounding = 1e-14 * np.abs(known).max(initial=0)
        assert_allclose(matrix[:, 0], known, 1e-11, rounding, err_msg=code)
    assert refused <= 3


@pytest.mark.parametrize("term", ["np.where(t > 1, 2 * x, 0)", "(2 * x).where(t > 1, 0)"])
def test_a_gap_in_a_branch_that_is_not_chosen_loses_no_row(term, panel):
    data = panel.assign(x=panel.x.mask((panel.t <= 1) | (panel.index % 5 == 0)))
    expected = np.where(data.t > 1, 2 * data.x, 0)
    keep, _, matrix = design_of(f"0 + I({term})", data)
    assert_array_equal(keep, ~np.isnan(expected))
    assert_array_equal(matrix[:, 0], expected[keep])


@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(x, [-1, 0, 2])",
        "t.map({1: 'early', 3: 'late'})",
        "(t * 10).where(x > -1)",
        "y.groupby(id).shift()",
        "x.groupby(id).cumsum()",
        "x.fillna(0)",
        "x.groupby(id).rolling(2).mean()",
        "t.astype(str).map(len) + t.map(lambda v: len(str(10**v)))",
    ],
)
def test_the_sample_is_that_of_the_column(term, panel):
    data = panel.assign(y=panel.y.mask(panel.index % 7 == 2), x=panel.x.mask(panel.index == 5))
    column = eval(term, {"pd": pd, **data})
    column = column.set_axis(column.index.get_level_values(-1))
    inline, first = read(f"y ~ I({term})", data), read("y ~ column", data.assign(column=column))
    assert inline.keep.tolist() == first.keep.tolist() == (data.y.notna() & column.notna()).tolist()
    assert_allclose(inline.x, first.x, rtol=1e-12)
    assert_array_equal(inline.y, first.y)


def test_a_count_outside_every_bin_is_not_in_the_first():
    sample = read("y ~ pd.cut(base, [0, 20, 60])", sj.datasets.epil(), cluster="subject")
    high = sample.x[:, 1] == 1
    assert sample.y[high].mean() / sample.y[~high].mean() == pytest.approx(3.2265, abs=1e-4)
    assert sample.missing == {"pd.cut(base, [0, 20, 60])": 24}


def test_transforms_learn_from_every_row_that_has_a_value(panel):
    data = panel.assign(x=panel.x.mask(panel.index % 9 == 0), t=panel.t.mask(panel.index < 30))
    terms = "scale(x) + bs(x, df=4):t + poly(x, 2)[:, 1] + cr(x, df=3, constraints='center')"
    keep, _, matrix = design_of(terms, data)
    expected = formulaic.model_matrix(terms, data.dropna(subset="x"), na_action="ignore").dropna()
    assert_array_equal(data.index[keep], expected.index)
    assert_allclose(matrix, expected, atol=1e-13)


def test_a_function_of_the_users_cannot_turn_a_missing_value_into_a_number(panel):
    data = panel.assign(x=panel.x.mask(panel.index == 3))
    functions = {
        "high": lambda x: np.where(x > 0, 1.0, 0.0),
        "filled": lambda x: x.fillna(0),
        "earlier": lambda x: x.shift().bfill(),
    }
    kept = {name: design_of(f"{name}(x)", data, **functions)[0][3] for name in functions}
    assert kept == dict.fromkeys(functions, False)


def test_undefined_arithmetic_is_warned_of_unless_the_row_has_no_weight(panel):
    with pytest.warns(sj.DataWarning, match=r"'np.sqrt\(x\)' is undefined.* 59 rows"):
        assert read("y ~ np.sqrt(x)", panel).keep.tolist() == (panel.x >= 0).tolist()
    sample = read("I(b * t / t) ~ np.where(x > 0, np.sqrt(x), 0)", panel, weights="t")
    assert sample.n_weightless == (~sample.keep).sum() == 24


def test_large_ids_stay_distinct_and_exp10_is_a_power_of_ten(panel):
    data = panel.assign(big=2**60 + panel.t)
    matrix = design_of("0 + I(big % 8) + exp10(t) + I(b & (t > 1))", data)[2]
    assert_array_equal(matrix.T, [panel.t, 10**panel.t, panel.b * (panel.t > 1)])


def test_a_sum_of_booleans_is_a_count_even_if_it_is_never_two(panel):
    design = design_of("C((t == 1) + (t == 2))", panel)[1]
    assert design.names[1] == "C((t == 1) + (t == 2))[T.1]"

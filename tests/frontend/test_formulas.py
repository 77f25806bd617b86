"""A term in a formula is that term computed first, and nothing that was typed is ignored."""

import math
import operator
import warnings

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sandjax as sj
from sandjax.frontend.formulas.design import Draft
from sandjax.frontend.formulas.syntax import parse_terms
from sandjax.frontend.frames.table import Table

ROWS = 60
PLAIN = {"cluster": "id", "covariance": "independence", "method": "fixed", "variance": "CR0"}


def design_of(terms, data, **scope):
    """The rows kept, the design, and its matrix, without the cost of a fit."""
    draft = Draft(parse_terms(terms), Table(data), {"pd": pd} | scope)
    masks = [*draft.missing().values(), *draft.undefined().values()]
    keep = ~np.logical_or.reduce([np.zeros(len(data), bool), *masks])
    draft.select(keep)
    width = draft.measure()
    design, matrix = draft.finish()
    assert width == matrix.shape[1]
    return keep, design, matrix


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
    for _ in range(30):
        frame, columns = random_frame(rng)
        code, expected = random_term(rng, columns, rng.integers(1, 4))
        keep, _, matrix = design_of(f"0 + I({code})", frame, total=lambda a, b: a + b)
        assert keep.tolist() == [value is not None for value in expected], code
        known = np.array([float(value) for value in expected if value is not None])
        rounding = 1e-14 * np.abs(known).max(initial=0)
        assert_allclose(matrix[:, 0], known, 1e-11, rounding, err_msg=code)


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
def test_the_fit_is_that_of_the_column(term, panel):
    data = panel.assign(y=panel.y.mask(panel.index % 7 == 2), x=panel.x.mask(panel.index == 5))
    column = eval(term, {"pd": pd, **data})
    column = column.set_axis(column.index.get_level_values(-1))
    inline = sj.fit(f"y ~ I({term})", data, **PLAIN)
    first = sj.fit("y ~ column", data.assign(column=column), **PLAIN)
    assert inline.n_dropped == first.n_dropped == (data.y.isna() | column.isna()).sum()
    assert_allclose(inline.tidy(), first.tidy(), rtol=1e-9)


def test_a_count_outside_every_bin_is_not_in_the_first():
    options = PLAIN | {"cluster": "subject", "family": "poisson"}
    fit = sj.fit("y ~ pd.cut(base, [0, 20, 60])", sj.datasets.epil(), **options)
    assert np.exp(fit.coef.iloc[1]) == pytest.approx(3.2265, abs=1e-4)
    assert "24 rows with missing values ('pd.cut(base, [0, 20, 60])': 24)" in fit.summary()


def test_transforms_learn_from_every_row_that_has_a_value(panel):
    data = panel.assign(x=panel.x.mask(panel.index % 9 == 0), t=panel.t.mask(panel.index < 30))
    terms = "scale(x) + bs(x, df=4):t + poly(x, 2)[:, 1] + cr(x, df=3, constraints='center')"
    keep, _, matrix = design_of(terms, data)
    expected = formulaic.model_matrix(terms, data.dropna(subset="x"), na_action="ignore").dropna()
    assert_array_equal(data.index[keep], expected.index)
    assert_allclose(matrix, expected, atol=1e-13)


@pytest.mark.parametrize(
    "terms",
    [
        "g * x + C(t, Treatment(2)) + g:C(b, Sum) + 2:t",
        "0 + g:C(b) + x / g + t %in% C(b)",
        "(g + x + C(b) + t)**3 - g:x - 1",
        "bs(x, df=4, include_intercept=True):C(b) + C(g, levels=['c', 'a', 'b']) + {x + t}",
        "C(t % 2) + C(t > 2) + hashed(id, levels=3) + I(np.stack([x, t], 1)) - 1 + 1",
    ],
)
def test_names_and_columns_are_formulaics(terms, panel):
    _, design, matrix = design_of(terms, panel)
    expected = formulaic.model_matrix(terms, panel, context={})
    assert design.names == list(expected.columns)
    assert list(design.members) == list(map(str, expected.model_spec.term_indices))
    assert_allclose(matrix, expected.astype(float))


def test_a_function_of_the_users_cannot_turn_a_missing_value_into_a_number(panel):
    data = panel.assign(x=panel.x.mask(panel.index == 3))
    functions = {
        "high": lambda x: np.where(x > 0, 1.0, 0.0),
        "filled": lambda x: x.fillna(0),
        "earlier": lambda x: x.shift().bfill(),
    }
    kept = {name: design_of(f"{name}(x)", data, **functions)[0][3] for name in functions}
    assert kept == {"high": False, "filled": True, "earlier": True}


def test_undefined_arithmetic_is_warned_of_unless_the_row_has_no_weight(panel):
    with pytest.warns(sj.DataWarning, match=r"'np.sqrt\(x\)' is undefined.* 59 rows"):
        fit = sj.fit("y ~ np.sqrt(x)", panel, **PLAIN)
    assert fit.n_dropped == (panel.x < 0).sum()
    fit = sj.fit("I(b * t / t) ~ np.where(x > 0, np.sqrt(x), 0)", panel, weights="t", **PLAIN)
    assert "24 rows of weight zero" in fit.summary()


def test_large_ids_stay_distinct_and_exp10_is_a_power_of_ten(panel):
    data = panel.assign(big=2**60 + panel.t)
    matrix = design_of("0 + I(big % 8) + exp10(t) + I(b & (t > 1))", data)[2]
    assert_array_equal(matrix.T, [panel.t, 10**panel.t, panel.b * (panel.t > 1)])


@pytest.mark.parametrize(
    "pair",
    [("CD4+", "CD4-"), ("a b", "a_b"), ("µg", "μg"), ("5' utr", "3' utr"), ("class", "lambda")],
)
def test_names_stay_distinct(pair, panel):
    data = panel.assign(**{pair[0]: panel.x, pair[1]: panel.y})
    terms = "scale({0}) + scale({1}) + I({0} - 2 * {1})"
    found = design_of(terms.format(*(f"`{name}`" for name in pair)), data)
    assert_allclose(found[2], design_of(terms.format("x", "y"), data)[2])
    assert len(set(found[1].names)) == 4


def test_a_column_named_like_a_term_is_another_term(panel):
    data = panel.assign(**{"x:t": panel.y, "exp(x)": panel.b, "Intercept": panel.id})
    _, design, matrix = design_of("`x:t` + `exp(x)` + exp(x) + Intercept + x:t", data)
    assert design.names == ["Intercept", "`x:t`", "`exp(x)`", "exp(x)", "`Intercept`", "x:t"]
    expected = [panel.y, panel.b, np.exp(panel.x), panel.id, panel.x * panel.t]
    assert_allclose(matrix[:, 1:].T, expected)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y - x ~ t", r"I\(y - x\)"),
        ("y^2 ~ t", r"I\(y\*\*2\)"),
        ("-y ~ t", r"I\(-y\)"),
        ("y - 1 ~ t", r"I\(y - 1\)"),
        ("y ~ x-sq", "`x-sq`"),
        ("y ~ x - t", r"I\(x - t\)"),
        ("y ~ -x", r"I\(-x\)"),
        ("y ~ x + b - (b + t)", "t is not among"),
        ("y ~ x + t - x:t", "x:t is not among"),
        ("y ~ (x - 1)", r"I\(x - 1\)"),
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ log(t)**2", r"I\(log\(t\)\*\*2\)"),
        ("y ~ x**0.5", r"I\(x\*\*0.5\)"),
        ("y ~ x*x", r"I\(x\*\*2\)"),
        ("y ~ x:t:x", r"I\(x\*\*2\)"),
        ("y ~ x / 10", r"inside I\("),
        ("y ~ 2 * x", r"inside I\("),
        ("y ~ x:0", r"I\(|Cannot read"),
        ("y ~ np.maximum(x, t, b)", "too many arguments"),
        ("y ~ I(~b)", r"\(b == 0\)"),
        ("y ~ I(x > 0 and t > 0)", r"\(a == 1\) & \(b > 0\)"),
        ("y ~ x.groupby(id).mean()", "transform|Cannot read"),
        ("y ~ I(x.groupby(id).mean())", "transform"),
        ("y ~ x | id", r"C\(id\)"),
        ("y ~ as.factor(t)", r"C\(x\)"),
        ("y ~ log(t + 1, 2)", r"log2\(x\)"),
        ("y ~ log1p(t)", r"np\.log1p"),
        ("y ~ cr(x, df=3)", "constraints='center'"),
        ("y ~ I(day - day.min())", r"I\(\(day - day.min\(\)\) / pd.Timedelta"),
        ("y ~ x + us(t | id)", 'cluster="id", time="t" and covariance=sj.Unstructured'),
        ("y ~ I(text * 2)", "holds text"),
    ],
)
def test_what_would_be_ignored_or_misread_gets_its_remedy(formula, remedy, panel):
    data = panel.assign(day=pd.to_datetime(panel.t, unit="D"), text=panel.t.astype(str))
    with pytest.raises(sj.InputError, match=remedy):
        sj.fit(formula, data, **PLAIN)


def test_remedies_for_arguments(panel):
    with pytest.raises(sj.InputError, match=r"I\(b == 2\)"):
        sj.fit("b ~ x", panel.assign(b=panel.b + 1), family="binomial", **PLAIN)
    with pytest.raises(sj.InputError, match=r'offset="log\(t\)"'):
        sj.fit("b ~ x", panel, exposure="t", **PLAIN)
    text = sj.fit("y ~ x", panel, offset="-t", weights="10 - t", **PLAIN)
    arrays = sj.fit("y ~ x", panel, offset=-panel.t, weights=10 - panel.t, **PLAIN)
    assert_allclose(text.tidy(), arrays.tidy())
    assert_allclose(text.predict(panel[:3]).estimate, arrays.fitted[:3])


ROWWISE = [
    "I(x**2 / (1 + t))",
    "center(x)",
    "bs(x, knots=[x.median()], degree=1)",
    "pd.cut(x, [-9, 0, 9])",
    "I(g.str.upper() == 'B')",
    "I(g.map({'a': 1, 'b': 5, 'c': 6}))",
    "np.clip(x, -1, 1)",
    "C(t > 2)",
]
DEPENDENT = [
    "I(x - x.mean())",
    "I(x / x.std())",
    "I(t - t.min())",
    "I(x > x.median())",
    "I(x.clip(upper=x.quantile(0.99)))",
    "C(pd.qcut(x, 2, labels=False))",
    "pd.cut(x, 2)",
    "I(x.rank())",
    "lag(x)",
    "I(x.groupby(id).transform('mean'))",
    "I(g.astype('category').cat.codes)",
    "scale(np.argsort(np.argsort(x)))",
]


@pytest.mark.parametrize("term", ROWWISE + DEPENDENT)
def test_a_prediction_is_the_fitted_value_or_is_refused(term, panel):
    _, design, matrix = design_of(term, panel)
    full = pd.DataFrame(matrix, panel.index[len(panel) - len(matrix) :])
    rng = np.random.default_rng(0)
    for rows in (panel.index, [7], [3, 3], rng.permutation(132)[:9], panel.index[panel.x > 1]):
        table = Table(panel.loc[rows])
        if term in DEPENDENT and len(rows) < len(panel):
            with pytest.raises(sj.InputError, match=r"depends on the other rows.*as a column|eval"):
                design.read(table)
        else:
            keep = table.index.isin(full.index)
            found = design.matrix(design.read(table), keep, table.index)
            assert_allclose(found, full.loc[table.index[keep]], atol=1e-13)


def test_predict_notices_dependence_that_only_new_rows_or_a_changed_global_show(panel):
    fit = sj.fit("y ~ I(x.fillna(x.mean()))", panel, **PLAIN)
    assert_allclose(fit.predict(panel[:2]).estimate, fit.fitted[:2])
    with pytest.raises(sj.InputError, match=r"'I\(x.fillna\(x.mean\(\)\)\)' depends"):
        fit.predict({"x": [1, np.nan, 2]})
    knots = [0.0]
    hinge = lambda x: np.maximum(x, knots[0])  # noqa: E731, F841
    fit = sj.fit("y ~ hinge(x)", panel, offset="t - t.mean()", **PLAIN)
    with pytest.raises(sj.InputError, match=r"'t - t.mean\(\)' depends"):
        fit.predict(panel[:5])
    knots[0] = 1.0
    for data in (panel[:5], panel):
        with pytest.raises(sj.InputError, match="changed since the fit"):
            fit.predict(data, offset=0)


@pytest.mark.parametrize("fitted", [bool, int, float, "category"])
@pytest.mark.parametrize("term", ["C(b)", "b", "C(b + 0)", "I(b.map({0: 'no', 1: 'yes'}))"])
def test_levels_match_across_types(term, fitted, panel):
    if (term, fitted) in [("C(b + 0)", "category"), ("I(b.map({0: 'no', 1: 'yes'}))", bool)]:
        term = "C(b)"
    fit = sj.fit(f"y ~ {term}", panel.astype({"b": fitted}), **PLAIN)
    means = panel.groupby("b").y.mean()
    for values in ([False, True], [0, 1], [0.0, 1.0], pd.Categorical([0, 1], [1, 0])):
        assert_allclose(fit.predict({"b": values}).estimate, means)
    with pytest.raises(sj.InputError, match=r"did not see|holds text"):
        fit.predict({"b": ["0", "1"]})


def test_a_mean_outside_the_range_is_warned_of(panel):
    fit = sj.fit("t ~ x", panel, family=sj.Poisson("identity"), **PLAIN)
    far = -2 * fit.coef.iloc[0] / fit.coef.iloc[1]
    with pytest.warns(sj.InferenceWarning, match="outside the poisson family's range.* index 1"):
        fit.predict({"x": [0, far]})
    assert fit.predict({"x": [far]}, scale="link").estimate.item() < 0


def arrow(column):
    halves = [pa.array(column[:50]), pa.array(column[50:])]
    return pd.arrays.ArrowExtensionArray(pa.chunked_array(halves))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.assign(g=arrow(d.g)),
        lambda d: {"g": pa.array(d.g)},
        lambda d: {"g": pl.Series(d.g.tolist(), dtype=pl.Enum(["c", "a", "b"]))},
    ],
)
@pytest.mark.parametrize("ordered", [True, False])
def test_the_order_of_levels_survives(convert, ordered, panel):
    data = convert(panel.assign(g=pd.Categorical(panel.g, ["c", "a", "b"], ordered)))
    design = design_of("g", pd.DataFrame(Table(data).column("g")))[1]
    assert design.names == ["Intercept", "g[T.a]", "g[T.b]"]


def test_intervals_are_ordered_as_numbers(panel):
    bands = pd.cut(panel.t * 3 + 6, [2, 10, 100]).astype("interval[int64, right]")
    assert design_of("band", panel.assign(band=bands))[1].names[1] == "band[T.(10, 100]]"


@pytest.mark.parametrize(
    ("levels", "doubtful"),
    [
        ([1, 0], True),
        (["Yes", "no"], True),
        ([True, False], True),
        (["case", "control"], True),
        (["event", "no event"], True),
        ([2, 1], True),
        ([1, 2], False),
        (["no", "yes"], False),
        (["mild", "normal"], False),
    ],
)
def test_a_doubtful_event_level(levels, doubtful, logistic, panel):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = logistic(panel.assign(b=pd.Categorical.from_codes(panel.b, levels)))
    assert ["counts as 1" in str(each.message) for each in caught] == [True] * doubtful
    assert_allclose(fit.coef, logistic(panel).coef)


@pytest.mark.parametrize("mark", ["nan", "NA", "None", "<NA>"])
@pytest.mark.parametrize("dtype", [str, "category"])
def test_an_id_that_stands_for_a_missing_one(mark, dtype, panel):
    ids = panel.id.astype(str).mask(panel.id == 3, mark).astype(dtype)
    with pytest.warns(sj.DataWarning, match=f"include '{mark}', which was not treated as missing"):
        assert sj.fit("y ~ x", panel.assign(id=ids), **PLAIN).n_clusters == 24


def test_cluster_columns_that_cross(panel):
    data = panel.assign(state=panel.id % 6, year=2000 + panel.id // 6, region=panel.id % 3)
    with pytest.warns(sj.DataWarning, match="'state' and 'year' cross.*not two-way"):
        assert sj.fit("y ~ x", data, **PLAIN | {"cluster": ["state", "year"]}).n_clusters == 24
    assert sj.fit("y ~ x", data, **PLAIN | {"cluster": ["region", "id"]}).n_clusters == 24


@pytest.mark.parametrize(
    ("levels", "uneven"),
    [
        (["baseline", 1, 2, 3, 8, 9, 12], True),
        ([f"week {k}" for k in (0, 1, 2, 4, 8, 12, 24)], True),
        (["baseline", 2, 4, 6, 8, 10, 12], False),
    ],
)
def test_ordered_times_that_are_uneven_numbers(levels, uneven, run, panel, clean):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = run(panel.assign(t=pd.Categorical.from_codes(panel.t, levels, ordered=True)))
    assert ["unevenly spaced" in str(each.message) for each in caught] == [True] * uneven
    assert_allclose(fit.coef, clean.coef)


WIDE = "+".join(f"x{j}" for j in range(30))


@pytest.mark.parametrize(
    ("terms", "covariance"),
    [
        (f"({WIDE})**4", None),
        (f"({WIDE})**30", None),
        (WIDE.replace("+", "*"), None),
        (f"({WIDE}):({WIDE}):({WIDE}):({WIDE}):({WIDE})", None),
        ("+".join(f"I(x0 + {j})" for j in range(3000)), None),
        ("+".join(f"C(id % {900 + j})" for j in range(5)), None),
        (f"C(id % 100):({WIDE})", None),
        ("bs(x0, df=100000)", None),
        ("bs(x0, df=200):poly(x1, 20)", None),
        ("I(poly(x1, 2000))", None),
        ("pd.get_dummies(x0)", None),
        ("C(x0.round(4))", None),
        ("C(id % 400)", None),
        ("x0", sj.RandomEffects("C(id % 300)")),
        ("x0", sj.LogLinearVariance(f"({WIDE})**3")),
    ],
)
def test_a_wide_model_is_refused_before_its_columns_are_formed(terms, covariance, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(40_000, 31)), columns=[*WIDE.split("+"), "y"])
    data["id"] = data.index // 10
    monkeypatch.delattr(Draft, "finish")
    with pytest.raises(sj.InputError, match="limit"):
        sj.fit(f"y ~ {terms}", data, cluster="id", covariance=covariance)


def test_a_high_power_of_few_terms_is_within_the_limits():
    assert len(parse_terms("(a + b + c + d + e + f + g + h + i)**9").terms) == 512

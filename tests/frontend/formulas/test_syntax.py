"""Names are kept apart, and nothing that was typed is ignored."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reading import design_of, read

import sandjax as sj

PLAIN = {"cluster": "id", "covariance": "independence", "method": "fixed", "variance": "CR0"}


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
        ("y ~ x | id | x", "follow one"),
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
        read(formula, data)


def test_remedies_for_arguments(panel):
    with pytest.raises(sj.InputError, match=r"I\(b == 2\)"):
        sj.fit("b ~ x", panel.assign(b=panel.b + 1), family="binomial", **PLAIN)
    with pytest.raises(sj.InputError, match=r'offset="log\(t\)"'):
        sj.fit("b ~ x", panel, exposure="t", **PLAIN)
    text = sj.fit("y ~ x", panel, offset="-t", weights="10 - t", **PLAIN)
    arrays = sj.fit("y ~ x", panel, offset=-panel.t, weights=10 - panel.t, **PLAIN)
    assert_allclose(text.tidy(), arrays.tidy())
    assert_allclose(text.predict(panel[:3]).estimate, arrays.fitted[:3])

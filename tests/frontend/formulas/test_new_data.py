"""A row of new data gets the value that it would have had in the fit, or is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reading import design_of

import sandjax as sj
from sandjax.data.table import Table

PLAIN = {"cluster": "id", "covariance": "independence", "method": "fixed", "variance": "CR0"}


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
        try:
            values = design.read(table)
        except sj.InputError as error:
            assert term in DEPENDENT and len(rows) < len(panel)
            assert "depends on the other rows" in str(error)
        else:
            keep = table.index.isin(full.index)
            found = design.matrix(values, keep, table.index)
            assert_allclose(found, full.loc[table.index[keep]], atol=1e-13)


def test_predict_notices_dependence_on_other_rows_and_a_changed_global(panel):
    gapped = panel.assign(x=panel.x.mask(panel.index == 9))
    fit = sj.fit("y ~ I(x.fillna(x.mean()))", gapped, **PLAIN)
    assert_allclose(fit.predict(gapped).estimate, fit.fitted)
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

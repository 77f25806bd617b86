"""`within` and `between` against cluster means computed by pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sandjax as sj


def fit(formula, data, **changes):
    usual = {"cluster": "id", "covariance": "independence", "method": "fixed", "variance": "CR0"}
    return sj.fit(formula, data, **usual | changes)


def means(data, values):
    return (values * data.w).groupby(data.id).transform("sum") / data.w.groupby(data.id).transform(
        "sum"
    )


@pytest.fixture
def data(panel):
    rng = np.random.default_rng(2)
    return panel.assign(
        y=panel.y.mask(rng.random(len(panel)) < 0.1),
        x=panel.x.mask(rng.random(len(panel)) < 0.05),
        w=rng.uniform(0.5, 2, len(panel)),
    ).sample(frac=1, random_state=0)


def test_the_means_are_those_of_the_rows_used(data):
    result, used = fit("y ~ within(x) + between(x) + t", data, weights="w"), data.dropna()
    used = used.assign(mean=means(used, used.x))
    assert_allclose(
        result.tidy(), fit("y ~ I(x - mean) + mean + t", used, weights="w").tidy(), 1e-9
    )
    mundlak = fit("y ~ x + mean + t", used, weights="w").tidy().loc["mean", "p_value"]
    assert result.wald_test("within(x) = between(x)").p_value == pytest.approx(mundlak)


@pytest.mark.slow
def test_a_factors_within_slopes_are_the_absorbed_fits(data):
    result = fit("y ~ within(x) + within(g)", data, weights="w")
    absorbed = fit("y ~ x + g", data, weights="w", absorb="1")
    assert list(result.coef.index[2:]) == ["within(g)[T.b]", "within(g)[T.c]"]
    assert_allclose(result.coef[1:], absorbed.coef, rtol=1e-10)


@pytest.mark.parametrize(
    "terms",
    [
        "within(x) + between(x) + t",
        "within(poly(x, 2)) + scale(between(x))",
        "between(C(g)) + within(np.where(x > 0, x, 0))",
    ],
)
def test_predictions_remember_the_fits_means(data, terms):
    result = pickle.loads(pickle.dumps(fit(f"y ~ {terms}", data)))
    some = data.dropna().iloc[[4, 17, 40]]
    assert_allclose(result.predict(some).estimate, result.fitted[some.index], rtol=1e-12)
    # A new cluster has the mean of its own rows, and is forgotten afterwards.
    for label in (5, 6):
        twin = data.dropna().query(f"id == {label}")
        predicted = result.predict(pd.concat([some, twin.assign(id=99)])).estimate
        assert_allclose(predicted, result.fitted[predicted.index], rtol=1e-12)


def test_a_users_own_function_of_that_name_wins(data):
    def between(x, low, high):
        return (x > low) & (x < high)

    result = sj.fit("y ~ between(t, 1, 4)", data, method="fixed", variance=None)
    assert result.coef.iloc[1] == pytest.approx(
        data.y.groupby(between(data.t, 1, 4)).mean().diff()[True]
    )


def test_bad_uses_are_explained(data):
    for formula, changes, message in [
        ("y ~ within(x)", {"cluster": None}, "needs the clusters"),
        ("y ~ within(x, id)", {}, r"Write within\(x\)"),
        ("y ~ within(id / 3)", {}, "zero in every row"),
        ("y ~ within(C(g, Treatment('b')))", {}, "takes no options"),
    ]:
        with pytest.raises(sj.InputError, match=message):
            fit(formula, data, **changes)
    result = fit("y ~ within(x) + between(x) + t", data)
    with pytest.raises(sj.InputError, match="Add the column 'id'"):
        result.predict(data.drop(columns="id"))
    with pytest.raises(sj.InputError, match="text in only one"):
        result.predict(data.astype({"id": str}))

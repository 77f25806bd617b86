"""Bad input gets a message in the user's terms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from reading import read

import sandjax as sj

OPTIONS = [
    ({"formula": "y ~ xx + g"}, "Unknown column 'xx'. Did you mean 'x'"),
    ({"formula": "y ~ log(X) + g"}, "Did you mean 'x'"),
    ({"formula": "y ~ centre(x)"}, "Did you mean 'center'"),
    ({"formula": "x + g"}, "response ~ terms"),
    ({"formula": "y + b ~ x"}, "one response"),
    ({"formula": "y ~ 0"}, "no terms"),
    ({"formula": "y ~ x +* g"}, "Cannot read the formula"),
    ({"formula": "y ~ ."}, "Write the columns out"),
    ({"formula": "y ~ x + (1 | id)"}, "RandomEffects"),
    ({"formula": "y ~ x + offset(t)"}, "offset="),
    ({"formula": "y ~ factor(t)"}, r"C\(x\)"),
    ({"formula": "y ~ I(t^2)"}, r"For a power write \*\*"),
    ({"formula": "y ~ log(t)"}, r"'log\(t\)' is not finite in 24 rows, first at index 0"),
    ({"formula": "g ~ x"}, "exactly two"),
    ({"formula": "y ~ I(2 * y)"}, "fit 'y' exactly"),
    (
        {"formula": "y ~ x + t + I(x - 2 * t)"},
        r"'I\(x - 2 \* t\)' is a linear combination of 'x', 't'\.",
    ),
    ({"formula": "y ~ x + I(0 * x)"}, "zero in every row"),
    ({"formula": "y ~ C(id) * C(t)"}, "168 coefficients and only 132 rows"),
    ({"cluster": "ID"}, "Did you mean 'id'"),
    ({"cluster": ["id", "tt"]}, "Did you mean 't'"),
    ({"cluster": np.arange(5)}, "each of the 132 rows"),
    ({"cluster": pd.Series(range(132), index=range(1, 133))}, "another index"),
    ({"cluster": None}, "without cluster="),
    ({"cluster": np.zeros(132)}, "too few clusters"),
    ({"cluster": np.arange(132) % 2}, "too few clusters"),
    ({"time": "g"}, "ordered categorical"),
    ({"time": "x"}, "ContinuousAR1"),
    ({"weights": "x"}, "The weight 'x' is negative"),
    ({"weights": np.zeros(132)}, "none is left"),
    ({"offset": "xx"}, "Did you mean 'x'"),
    ({"offset": "log(t)"}, "not finite"),
    ({"target": "g"}, r"Did you mean 'g\[T.b\]', 'g\[T.c\]'"),
    ({"target": "g[b]"}, r"Did you mean 'g\[T.b\]'"),
    ({"target": [1, 0]}, "each of the 4 coefficients"),
    ({"target": [0, 0, 0, 0]}, "not all of them zero"),
    ({"target": "x * x"}, "linear combination"),
    ({"target": lambda beta: np.exp(beta[1])}, "jax.numpy"),
    ({"target": lambda beta: beta[4]}, "index 4 is out of bounds"),
    ({"formula": "y ~ C(g, levels=['a', 'b'])"}, "outside of the nominated levels.*'c'"),
    ({"variance": "CR2", "folds": 3}, "needs one gamma"),
    ({"method": "sandwhich"}, "Did you mean 'sandwich'"),
    ({"variance": "cr3"}, "Did you mean 'CR3'"),
    ({"family": "binomal"}, "Did you mean 'binomial'"),
    ({"family": sj.Binomial}, r"Binomial\(\)"),
    ({"covariance": "exchangable"}, "Did you mean 'exchangeable'"),
    ({"search": "locl"}, "Did you mean 'local'"),
    ({"weight": "t"}, "Did you mean 'weights'"),
    ({"corstr": "ar1"}, "Did you mean 'covariance'"),
    ({"dtype": int}, "float32"),
    ({"family": "poisson"}, "zero or more, but the response 'y' has values such as -"),
    ({"family": "gamma", "formula": "b ~ x + g"}, "positive numbers"),
    ({"family": "binomial", "formula": "t ~ x + g"}, "trials as weights"),
]


@pytest.mark.parametrize(("changes", "message"), OPTIONS)
def test_bad_options(changes, message, run, panel):
    with pytest.raises(sj.InputError, match=message):
        run(panel, **changes)


def at(column, value, row=7):
    return lambda d: d.assign(**{column: d[column].astype(object).mask(d.index == row, value)})


FRAMES = [
    (at("id", None), "id 'id' is missing in 1 row, first at index 7"),
    (lambda d: at("id", " ")(d.astype({"id": str})), "id 'id' is missing"),
    (at("id", "1"), "mix int and str"),
    (at("x", np.inf), "'x' is infinite in 1 row, first at index 7"),
    (at("y", -np.inf), "'y' is infinite"),
    (at("t", np.inf), "'t' is infinite"),
    (at("x", "n/a"), "'x' holds text.*'n/a'"),
    (at("y", "n/a"), "'y' holds text.*'n/a'"),
    (
        lambda d: d.assign(x=d.x.round(2).astype(str).str.replace(".", ",")),
        "'x' holds text.*decimal=",
    ),
    (lambda d: d.assign(x=pd.to_datetime(d.t, unit="D")), "'x' holds dates"),
    (lambda d: d.assign(t=pd.to_datetime(d.t, unit="D")), r"pd.Timedelta\(days=7\)"),
    (
        lambda d: at("t", 0, row=10)(d.assign(id=d.id + 100)),
        "Cluster 102 has two rows at the same time",
    ),
    (lambda d: d.assign(g="a"), "'g' has a factor with one level"),
    (lambda d: d.assign(y=1.0), "is 1 in every row"),
    (lambda d: d.assign(x=np.nan), "missing in 'x'"),
    (lambda d: d.iloc[:0], "Of 0 rows"),
    (lambda d: d.set_index("id"), "reset_index"),
    (lambda d: d.rename(columns={"b": "x"}), "several columns named 'x'"),
    (lambda d: d.rename(columns={"x": "x (mg)"}), "backticks"),
    (lambda d: pl.from_pandas(d).lazy(), "collect"),
    (lambda d: d.to_numpy(), "DataFrame"),
]


@pytest.mark.parametrize(("spoil", "message"), FRAMES)
def test_bad_frames(spoil, message, run, panel):
    with pytest.raises(sj.InputError, match=message):
        run(spoil(panel))


def test_text_inside_a_function(run, panel):
    with pytest.raises(sj.InputError, match=r"'x' holds text.*'n/a'"):
        run(at("x", "n/a")(panel), "y ~ np.exp(x) + g")


def test_a_variable_of_the_callers_is_not_a_column(panel):
    dose = panel.x.to_numpy()  # noqa: F841
    with pytest.raises(sj.InputError, match="Make it a column"):
        sj.fit("y ~ I(dose)", panel, cluster="id")


@pytest.mark.parametrize("twin", ["P3", "p3 "])
def test_lookalike_ids(twin, panel):
    data = panel.assign(id=("p" + panel.id.astype(str)).mask(panel.index == 17, twin))
    with pytest.warns(sj.DataWarning, match="differ only in case or spaces") as caught:
        assert len(read("y ~ x", data).labels) == 25
    assert repr(twin) in str(caught[0].message)
    assert caught[0].filename.endswith("reading.py")


@pytest.mark.parametrize(
    ("levels", "message"),
    [(["1,5", "2,5", "n/a"], "used as a factor"), (["a", "b", "n/a"], "not treated as missing")],
)
def test_doubtful_factor(levels, message, panel):
    data = panel.assign(g=panel.g.map(dict(zip("abc", levels, strict=True))))
    with pytest.warns(sj.DataWarning, match=message):
        doubtful = read("y ~ x + g", data)
    np.testing.assert_array_equal(read("y ~ x + C(g)", data).x, doubtful.x)


def test_sizes_past_the_limits():
    rng = np.random.default_rng(0)
    rows = np.arange(9000)
    data = pd.DataFrame(
        {"y": rng.normal(size=9000), "id": rows % 3, "a": rows % 40, "b": rows // 200}
    )
    with pytest.raises(sj.InputError, match="9,000 coefficients"):
        sj.fit("y ~ C(row)", data.assign(row=rows), cluster="id")
    with pytest.raises(sj.InputError, match=r"1,500 coefficients.*y ~ x \| county"):
        sj.fit("y ~ a + C(county)", data.assign(county=rows // 6), cluster="b")
    with pytest.raises(sj.InputError, match="1,800 coefficients"):
        sj.fit("y ~ C(a):C(b)", data, cluster="id")
    with pytest.raises(sj.InputError, match="too large for memory"):
        sj.fit("y ~ C(c)", data.assign(c=rows % 300))
    with pytest.raises(sj.InputError, match=r"limit on work.*jackknife-linear"):
        sj.fit("y ~ C(c)", data.assign(c=rows // 36, id=rows % 250), cluster="id", guard=False)
    with pytest.raises(sj.InputError, match="Cluster 0 is too large for Toeplitz"):
        sj.fit("y ~ a", data, cluster=np.maximum(rows - 4999, 0) // 1000, covariance="toeplitz")
    with pytest.raises(sj.InputError, match="the 3,000 rows of cluster 0"):
        sj.fit("y ~ a", data, cluster="id", variance="CR2")


class Damped(sj.Covariance):
    log_range: float = 0.0

    def matrix(self, cluster):
        return jnp.exp(-jnp.abs(cluster.time[:, None] - cluster.time[None, :]) / 2**self.log_range)


@pytest.mark.parametrize(
    "covariance",
    [
        "exchangeable",
        sj.RandomEffects("1"),
        sj.Exponential("x + t"),
        Damped(),
        pytest.param(sj.Toeplitz(), marks=pytest.mark.slow),
        pytest.param(sj.Nested("g") + sj.ContinuousAR1(), marks=pytest.mark.slow),
    ],
)
def test_a_correlation_needs_clusters(covariance, panel):
    with pytest.raises(sj.InputError, match="without cluster= each row is its own"):
        sj.fit("y ~ x", panel, covariance=covariance)


@pytest.mark.slow
def test_a_variance_model_needs_no_clusters(panel):
    options = {"method": "eqml", "variance": None}
    alone = sj.fit("y ~ x", panel, covariance=sj.LogLinearVariance("x"), **options)
    with pytest.warns(sj.DataWarning, match="Only its variances were used"):
        both = sj.fit("y ~ x", panel, covariance=sj.LogLinearVariance("x", sj.AR1()), **options)
    np.testing.assert_allclose(both.coef, alone.coef, rtol=1e-6)


@pytest.mark.parametrize("cls", [sj.Exponential, sj.RandomEffects, sj.LogLinearVariance])
def test_a_list_of_columns_gets_the_form_to_use(cls):
    with pytest.raises(TypeError, match=r'"x \+ y"'):
        cls(["x", "t"])

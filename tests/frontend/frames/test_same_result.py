"""Untidy input gives the result of the clean frame."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import sandjax as sj


def assert_same(fit, other):
    assert_allclose(fit.coef, other.coef, rtol=1e-6)
    assert_allclose(fit.se, other.se, rtol=1e-6)
    assert_allclose(fit.loss, other.loss, rtol=1e-8)


def test_clean_fit_is_the_dense_minimum(clean, panel, design, dense):
    rho = clean.dispersion["rho"]
    expected = dense(panel, design, rho)
    assert list(clean.coef.index) == ["Intercept", "x", "g[T.b]", "g[T.c]"]
    assert_allclose(clean.coef, expected["beta"], rtol=1e-9)
    assert_allclose(clean.vcov, expected["vcov"], rtol=1e-8)
    assert_allclose(clean.loss, expected["vcov"][1, 1], rtol=1e-9)
    assert all(
        clean.loss <= dense(panel, design, r)["vcov"][1, 1] for r in np.linspace(-0.9, 0.9, 19)
    )


VARIANTS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "string ids": lambda d: d.assign(id="p" + d.id.astype(str)),
    "float ids": lambda d: d.assign(id=d.id / 7),
    "huge ids": lambda d: d.assign(id=d.id + 2**60),
    "date ids": lambda d: d.assign(id=pd.to_datetime(d.id, unit="D")),
    "categorical ids": lambda d: d.assign(id=pd.Categorical(d.id, range(40, -1, -1))),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d.g, ["none", "a", "b", "z", "c"])),
    "duplicated index": lambda d: d.set_axis(d.id.to_numpy() % 3),
    "multi-index": lambda d: d.set_index(["id", "t"], drop=False),
    "objects": lambda d: d.astype(object),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "polars enum": lambda d: pl.from_pandas(d).cast({"g": pl.Enum(["z", "a", "b", "c"])}),
    "polars categorical": lambda d: pl.from_pandas(d).cast({"g": pl.Categorical}),
    "dict": lambda d: d.to_dict("list"),
    "unused incomplete column": lambda d: d.assign(other=np.nan),
    "columns named I and C": lambda d: d.assign(I=1, C=2),
    "periods": lambda d: d.assign(t=pd.period_range("2020-11", periods=7, freq="M")[d.t]),
    "ordered visits": lambda d: d.assign(t=pd.Categorical.from_codes(d.t, list("gfedcba"), True)),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variant(name, run, panel, clean):
    fit = run(VARIANTS[name](panel))
    assert list(fit.coef.index) == list(clean.coef.index)
    assert_same(fit, clean)


def test_several_id_columns(run, panel, clean):
    data = panel.assign(site=np.where(panel.id < 12, "north", "south"), person=panel.id % 12)
    fit = run(data, cluster=["site", "person"])
    assert_same(fit, clean)
    assert fit.influence().loc[("south", 1), "leverage"] == pytest.approx(
        clean.influence().loc[13, "leverage"]
    )


def test_arrays_as_arguments(run, panel, clean):
    assert_same(run(panel, cluster=[f"p{i}" for i in panel.id], time=panel.t.to_numpy()), clean)


@pytest.mark.parametrize("name", ["dose in mg", "durée", "µg", "poids (kg)", "a.b"])
def test_awkward_names(name, run, panel, clean):
    data = panel.rename(columns={"x": name, "y": "réponse brute", "id": "n° patient"})
    for term in (f"`{name}`", f"I(1 * `{name}`)", f"Q('{name}')", f"I(`{name}`.map(lambda v: v))"):
        assert_same(run(data, f"`réponse brute` ~ {term} + g", cluster="n° patient"), clean)
    fit = run(data, f"`réponse brute` ~ `{name}` + g", cluster="n° patient", target=name)
    assert fit.contrast(f"2 * {name}").estimate.item() == pytest.approx(2 * clean.coef["x"])


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units(unit, run, panel, clean):
    fit = run(panel.assign(x=panel.x * unit))
    assert_allclose(fit.coef * [1, unit, 1, 1], clean.coef, rtol=1e-6)
    assert_allclose(fit.se * [1, unit, 1, 1], clean.se, rtol=1e-6)


def test_calendar_year_and_its_square(run, panel):
    data = panel.assign(year=(2015 + panel.t).astype(np.int16))
    raw = run(data, "y ~ x + year + I(year**2)")
    centred = run(data, "y ~ x + t + I(t**2)")
    assert_allclose(raw.tidy().iloc[[1, 3]], centred.tidy().iloc[[1, 3]], rtol=1e-6)
    assert_allclose(raw.predict(data), centred.predict(data), rtol=1e-6)


def test_callers_names_shadow_nothing(panel, clean):
    I, C, np, x, shift = 24, "text", None, 3, 0.0  # noqa: E741, F841

    def same(values):
        return values

    options = {"cluster": "id", "time": "t", "covariance": "ar1", "variance": "CR3"}
    options |= {"method": "sandwich"}
    formula = "y ~ I(same(np.asarray(x)) + shift) + C(g)"
    assert_same(sj.fit(formula, panel, target=[0, 1, 0, 0], **options), clean)


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda b: b == 1, "True"),
        (lambda b: (b == 1).astype("boolean"), "True"),
        (lambda b: b.map({0: "no", 1: "yes"}), "'yes'"),
        (lambda b: pd.Categorical.from_codes(b, ["well", "ill", "unused"]), "'ill'"),
    ],
)
def test_two_level_response(recode, event, logistic, panel):
    fit = logistic(panel.assign(b=recode(panel.b)))
    assert_same(fit, logistic(panel))
    assert f"b = {event} counts as 1" in fit.summary()


def test_singleton_clusters(run, panel, design, dense):
    keep = ((panel.id > 1) | (panel.t == 0)).to_numpy()
    fit = run(panel[keep])
    expected = dense(panel[keep], design[keep], fit.dispersion["rho"])
    assert_allclose(fit.vcov, expected["vcov"], rtol=1e-8)


@pytest.mark.parametrize("convert", [pd.DataFrame, pd.DataFrame.convert_dtypes, pl.from_pandas])
@pytest.mark.parametrize("time", ["t", None])
def test_missing_rows_are_dropped_together_and_keep_their_gaps(convert, time, run, panel):
    data = panel.copy()
    data.loc[[1, 6], "y"], data.loc[[6, 11], "x"], data.loc[17, "g"] = np.nan, np.nan, None
    fit = run(convert(data), time=time)
    assert_same(fit, run(panel.drop([1, 6, 11, 17])))
    assert (fit.n_rows, fit.n_dropped) == (len(panel) - 4, 4)
    assert "4 rows with missing values ('y': 2, 'x': 2, 'g': 1)" in fit.summary()


@pytest.mark.slow
def test_gaps_change_the_fit(run, panel, design, dense):
    data = panel.drop([1, 6, 11, 17])
    fit = run(data)
    expected = dense(data, design[data.index], fit.dispersion["rho"])
    assert_allclose(fit.coef, expected["beta"], rtol=1e-9)
    assert not np.allclose(run(data, time=None).coef, fit.coef, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("time", ["t", None])
def test_zero_weights(time, run, panel):
    dropped = panel.index.isin([1, 6]) | (panel.id == 5)
    data = panel.assign(w=np.where(dropped, 0, 2.5), g=panel.g.where(~dropped, "only here"))
    fit = run(data, weights="w", time=time)
    assert_same(fit, run(panel[~dropped]))
    assert fit.n_clusters == 23
    assert "7 rows of weight zero" in fit.summary()


def test_the_data_are_left_alone(run, panel):
    data = panel.assign(x=panel.x.mask(panel.index == 3))
    before = data.copy(deep=True)
    run(data).predict(data)
    pd.testing.assert_frame_equal(data, before)

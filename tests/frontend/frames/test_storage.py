"""How a column was stored changes nothing, or the message names the cause."""

import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from pandas.io.stata import StataMissingValue
from reading import read

import sandjax as sj
from sandjax.data.grouping import match_clusters
from sandjax.data.table import Table


def with_age(panel, dtype):
    start = np.random.default_rng(0).uniform(20, 60, 24)[panel.id]
    return panel.assign(start=start, age=(start + panel.t).astype("float32").astype(dtype))


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float64"])
@pytest.mark.parametrize(
    ("terms", "absorb"),
    [
        ("age + C(t)", "1"),
        ("t + I(age / 10)", "1"),
        ("x + I(age - t)", "1"),
        ("start + t + center(age)", None),
        ("t + between(t) + within(age)", None),
    ],
)
def test_rounding_error_is_not_a_covariate(terms, absorb, dtype, panel):
    data = with_age(panel, dtype)
    with pytest.raises(sj.InputError, match=r"collinear.*'age', stored as float32"):
        read(f"y ~ {terms}", data.assign(age=data.age.mask(data.index == 9)), absorb=absorb)


def test_float32_columns_may_be_highly_correlated(panel):
    year = (2000 + panel.x).astype("float32")
    data = with_age(panel, "float32").assign(year=year, whole=2000.0 + panel.t % 3)
    assert len(read("y ~ year + I(year**2) + I(year**3) + C(age > 40)", data).names) == 5
    assert len(read("y ~ whole + square", data.assign(square=data.whole**2)).names) == 3
    assert len(read("y ~ start + age", data).names) == 3


def test_bytes_are_read_as_text(panel):
    text = panel.assign(id="p" + panel.id.astype(str), g=panel.g.replace("c", "é"))
    data = text.assign(id=text.id.str.encode("utf-8"), g=text.g.str.encode("utf-8"))
    sample, expected = read("y ~ g", data), read("y ~ g", text)
    assert sample.names == expected.names
    assert_array_equal(sample.codes, expected.codes)
    for new in map(Table, (data, text)):
        matrix = sample.design.matrix(sample.design.read(new), sample.keep, new.index)
        assert_array_equal(matrix, expected.x)
        assert_array_equal(match_clusters(new, ["id"], sample.labels, ""), expected.codes)
    for term in ("I(g == b'b')", "I(g.str.decode('utf-8') == 'b')"):
        assert_array_equal(read(f"y ~ {term}", data).x[:, 1], panel.g == "b")
    with pytest.raises(sj.InputError, match="'g' holds bytes"):
        read("y ~ I(g == 'b')", data)
    with pytest.raises(sj.InputError, match="'id' is missing in 1 row, first at index 7"):
        read("y ~ x", data.assign(id=data.id.mask(data.index == 7, b" ")))
    with pytest.warns(sj.DataWarning, match="'g' has the level ''"):
        read("y ~ g", data.assign(g=data.g.mask(data.index == 7, b"")))


@pytest.mark.parametrize(
    "store",
    [
        lambda ids: pl.Series([None, *(2**63 + i for i in ids[1:])], dtype=pl.UInt64),
        lambda ids: pl.Series([None, *(2**100 + i for i in ids[1:])], dtype=pl.Int128),
        lambda ids: pd.array([None, *(2**63 + i for i in ids[1:])], "UInt64"),
        lambda ids: pd.Series([None, *(Decimal(2**70 + i) for i in ids[1:])]),
    ],
)
def test_wide_ids_stay_distinct(store, panel):
    data = {"id": store(panel.id.tolist()), "x": panel.x, "y": panel.y.mask(panel.index == 0)}
    sample = read("y ~ C(id)", data, needs={"id": "groups"})
    assert_array_equal(sample.codes, panel.id[1:])
    assert_array_equal(sample.features["id"], panel.id[1:])
    assert len(sample.names) == 24


@pytest.mark.parametrize(("first", "dtype"), [(2**24, "float32"), (2**53, "float64")])
def test_ids_that_floats_have_merged(first, dtype, panel):
    with pytest.warns(sj.DataWarning, match=f"too large for {dtype}"):
        read("y ~ x", panel.assign(id=(first + panel.id).astype(dtype)))
    assert len(read("y ~ x", panel.assign(id=(first - 30 + panel.id).astype(dtype))).labels) == 24


@pytest.mark.parametrize("dtype", [str, object, "category"])
def test_accents_are_one_text_however_they_are_composed(dtype, panel):
    text = panel.assign(id="Zürich " + panel.id.astype(str), g=panel.g.replace("c", "é"))
    apart = text[["id", "g"]].map(lambda label: unicodedata.normalize("NFD", label))
    mixed = text.assign(**text[["id", "g"]].mask(text.t == 1, apart).astype(dtype))
    sample, expected = read("y ~ g + x:I(g == 'é')", mixed), read("y ~ g + x:I(g == 'é')", text)
    assert list(sample.labels) == list(expected.labels)
    assert_array_equal(sample.x, expected.x)
    new = Table(text.assign(**apart))
    assert_array_equal(match_clusters(new, ["id"], sample.labels, ""), expected.codes)
    assert_array_equal(
        sample.design.matrix(sample.design.read(new), sample.keep, new.index), sample.x
    )


def test_an_invisible_character_in_an_id(panel):
    ids = ("p" + panel.id.astype(str)).mask(panel.index == 0, "\ufeffp0")
    with pytest.warns(sj.DataWarning, match="were kept apart"):
        read("y ~ x", panel.assign(id=ids))


def test_statas_missing_codes(panel):
    gaps = panel.index % 11 == 0
    marked = pd.Series(
        [StataMissingValue(102) if gap else t for gap, t in zip(gaps, panel.t, strict=True)]
    )
    sample = read("y ~ t", panel.assign(t=marked))
    assert sample.missing == {"t": 12}
    assert_array_equal(sample.x[:, 1], panel.t[~gaps])
    with pytest.raises(sj.InputError, match="'id' is missing in 12 rows"):
        read("y ~ x", panel.assign(id=marked))
    for mark in (".a", "a"):
        with pytest.warns(sj.DataWarning, match=f"'t' holds text, not numbers, such as '{mark}'"):
            read("y ~ t", panel.assign(t=panel.t.astype(object).mask(gaps, mark)))


def test_the_zeros_of_a_sas_transport_file(panel):
    stored = panel.t.replace(0, 5.397605346934028e-79)
    assert read("y ~ x", panel.assign(w=stored), weights="w").n_weightless == 24
    assert read("y ~ x", panel, weights=stored.to_numpy()).n_weightless == 24
    assert_array_equal(read("y ~ I(t == 0)", panel.assign(t=stored)).x[:, 1], panel.t == 0)


def test_coordinates_are_numbers_however_they_are_held(panel):
    needs = sj.Exponential("t + b").feature_kinds
    sample = read("y ~ x", panel.astype({"t": "category", "b": "category"}), needs=needs)
    assert_array_equal(sample.features["t + b"], panel[["t", "b"]])
    with pytest.raises(sj.InputError, match="'t' holds text, not numbers"):
        read("y ~ x", panel.assign(t=panel.g), needs=needs)

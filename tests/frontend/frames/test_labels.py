"""Levels keep their order, and labels that mislead are warned of."""

import warnings

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from reading import design_of, read

import sandjax as sj
from sandjax.data.table import Table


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
def test_a_doubtful_event_level(levels, doubtful, panel):
    data = panel.assign(b=pd.Categorical.from_codes(panel.b, levels))
    with warnings.catch_warnings(record=True, action="always") as caught:
        sample = read("b ~ x + g", data, family=sj.Binomial())
    assert ["counts as 1" in str(each.message) for each in caught] == [True] * doubtful
    assert_array_equal(sample.y, panel.b)


@pytest.mark.parametrize("mark", ["nan", "NA", "None", "<NA>"])
@pytest.mark.parametrize("dtype", [str, "category"])
def test_an_id_that_stands_for_a_missing_one(mark, dtype, panel):
    ids = panel.id.astype(str).mask(panel.id == 3, mark).astype(dtype)
    with pytest.warns(sj.DataWarning, match=f"include '{mark}', which was not treated as missing"):
        assert len(read("y ~ x", panel.assign(id=ids)).labels) == 24


def test_cluster_columns_that_cross(panel):
    data = panel.assign(state=panel.id % 6, year=2000 + panel.id // 6, region=panel.id % 3)
    with pytest.warns(sj.DataWarning, match="'state' and 'year' cross.*not two-way"):
        assert len(read("y ~ x", data, cluster=["state", "year"]).labels) == 24
    assert len(read("y ~ x", data, cluster=["region", "id"]).labels) == 24


@pytest.mark.parametrize(
    ("levels", "uneven"),
    [
        (["baseline", 1, 2, 3, 8, 9, 12], True),
        ([f"week {k}" for k in (0, 1, 2, 4, 8, 12, 24)], True),
        (["baseline", 2, 4, 6, 8, 10, 12], False),
    ],
)
def test_ordered_times_that_are_uneven_numbers(levels, uneven, panel):
    data = panel.assign(t=pd.Categorical.from_codes(panel.t, levels, ordered=True))
    with warnings.catch_warnings(record=True, action="always") as caught:
        sample = read("y ~ x + g", data, time="t", timings={"integer"})
    assert ["unevenly spaced" in str(each.message) for each in caught] == [True] * uneven
    assert_array_equal(sample.time, panel.t)

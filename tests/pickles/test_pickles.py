"""A fit pickles as plain state."""

import copy
import dataclasses
import gzip
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released import programs

import sandjax as sj
from sandjax import pickles
from sandjax.pickles import state

STORED = Path(programs.__file__).parent
FORMULA = "Reaction ~ bs(Days, df=4) + center(scale(`dose (mg)`)) + arm + C(half.str.upper())"
WITHOUT_PYARROW = """
import pickle, sys
sys.modules["pyarrow"] = None
fit = pickle.load(open(sys.argv[1], "rb"))
new = {"Days": [2], "dose (mg)": [1.5], "arm": ["mid"], "half": ["late"]}
print(fit.predict(new).estimate.iloc[0], fit.influence().index[0], fit.fitted.index[0])
print(fit.summary())
"""


def fitted(data, formula=FORMULA):
    return sj.fit(formula, data, cluster="Subject", time="Days", method="fixed", variance="CR3")


@pytest.mark.slow
def test_the_state_names_one_function_and_loads_without_pyarrow(tmp_path):
    data = programs.sleep().astype({"Subject": "string[pyarrow]", "half": "string[pyarrow]"})
    fit = fitted(data.set_axis(pd.Index(range(5, 5 + len(data)), "int64[pyarrow]")))
    stored = pickle.dumps(fit, protocol=3)
    named = {arg for op, arg, _ in pickletools.genops(stored) if op.name == "GLOBAL"}
    assert {n for n in named if not n.startswith("numpy")} == {"sandjax.pickles load_fit"}

    (tmp_path / "fit").write_bytes(stored)
    command = [sys.executable, "-c", WITHOUT_PYARROW, tmp_path / "fit"]
    first, summary = subprocess.check_output(command, text=True).split("\n", 1)
    new = {"Days": [2], "dose (mg)": [1.5], "arm": ["mid"], "half": ["late"]}
    assert float(first.split()[0]) == pytest.approx(fit.predict(new).estimate.iloc[0], rel=1e-13)
    assert first.split()[1:] == ["308", "5"]
    assert summary.strip() == fit.summary()


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 8, 2, name="row"),
        pd.Index(["a", None, "c"]),
        pd.Index(["a", 1, (2, 3)], object),
        pd.Index([1, None, 3], "Int64"),
        pd.Index([1.5, None, 3], "double[pyarrow]"),
        pd.CategoricalIndex(["b", "a", "b"], ["b", "a"], ordered=True),
        pd.date_range("2020-03-28", periods=3, tz="Europe/London"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.interval_range(0, 3),
        pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 2, 1]], names=["site", None]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_keep_their_type(index):
    frame = pd.DataFrame({"a": index.to_flat_index(), 1: [True, False, True]}, index)
    pd.testing.assert_frame_equal(
        state.from_plain(pickle.loads(pickle.dumps(state.to_plain(frame)))), frame
    )


def test_copies_and_a_users_attributes():
    square = lambda x: x**2  # noqa: E731, F841
    data = programs.sleep()
    fit = sj.fit("Reaction ~ square(Days)", data, cluster="Subject", method="fixed", variance="CR3")
    fit.label = ("pilot", {"year": 2003})
    fit.summary()
    assert pickle.loads(pickle.dumps(fit)).label == copy.deepcopy(fit).label == fit.label
    np.testing.assert_array_equal(copy.copy(fit).predict(data), fit.predict(data))


def test_a_newer_format_is_refused():
    with pytest.raises(pickle.UnpicklingError, match="Upgrade sandjax"):
        pickles.load_fit(pickles.VERSION + 1, None)


@pytest.mark.parametrize("release", ["0.1", "54be0a4"])
def test_an_older_fits_unweighted_variance_is_still_called_cr3(release):
    path = Path(programs.__file__).parent / release / "mixed.pickle.gz"
    fit = pickle.loads(gzip.decompress(path.read_bytes()))
    assert "CR3 se" in pickle.loads(pickle.dumps(fit)).summary()


def test_changing_what_is_stored_takes_a_new_version():
    path = Path(programs.__file__).with_name(f"fit-format-{pickles.VERSION}.json")
    promised = json.loads(path.read_text())
    assert set(map(frozenset, promised["records"])) == set(state.RECORDS)
    now = {name: [f.name for f in dataclasses.fields(cls)] for name, cls in state.NAMED.items()}
    assert {name: now.get(name) for name in promised["named"]} == promised["named"]


@pytest.mark.slow
def test_the_state_names_no_record_and_only_an_old_fit_loads_the_old_reader():
    fit = pickle.loads(gzip.decompress((STORED / "1fab567" / "factors.pickle.gz").read_bytes()))
    texts = {arg for _, arg, _ in pickletools.genops(pickle.dumps(fit)) if isinstance(arg, str)}
    assert not texts & {cls.__name__ for cls in state.RECORDS.values()}
    program = "import pickle, sys; pickle.load(sys.stdin.buffer); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], input=pickle.dumps(fit))
    assert b"sandjax.pickles.state" in modules and b"old_formats" not in modules

"""The study of the checks runs, and its trial's truth is that of its data."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[1] / "experiments" / "estimands"


@pytest.fixture
def study(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.delitem(sys.modules, "designs", raising=False)
    yield runpy.run_path(str(FOLDER / "run.py"))
    sys.modules.pop("designs", None)


@pytest.mark.slow
@pytest.mark.experiment
def test_dropout_is_found(study):
    assert study["alarms"]("Dropout", 400, 2) == [["Dropout", 400, 2, "100.00"]]


def test_the_trials_true_risks(study):
    designs = study["designs"]
    data = designs.trial(np.random.default_rng(0), 40_000)
    by_cluster = data.groupby("id")[["arm", "y"]].mean()
    for over, rows in (("rows", data), ("clusters", by_cluster)):
        assert rows.groupby("arm").y.mean().tolist() == pytest.approx(
            designs.trial_risks(over), abs=0.005
        )

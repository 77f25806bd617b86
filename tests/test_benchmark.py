"""The benchmark runs. Nothing here judges a time."""

import dataclasses
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments" / "benchmark"


@pytest.fixture
def worker(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.delitem(sys.modules, "cases", raising=False)  # the tests have one too
    yield importlib.import_module("worker")
    sys.modules.pop("cases", None)


@pytest.mark.slow
@pytest.mark.experiment
def test_the_command_prints_a_table_and_checks_the_peers():
    command = [sys.executable, FOLDER / "run.py", "--only", "Bangladesh, CR3"]
    headings, _, row = subprocess.check_output(command, text=True).strip().splitlines()
    assert headings.count("|") == row.count("|")
    assert "standard errors from statsmodels" in row


@pytest.mark.slow
@pytest.mark.experiment
def test_an_accelerator_is_checked_against_the_cpu_and_its_lowering_is_read():
    def last_row(script, *flags):
        lines = subprocess.check_output([sys.executable, FOLDER / script, *flags], text=True)
        return lines.splitlines()[-1].strip("| ").split(" | ")

    assert (
        last_row("accelerator.py", "fits", "--rehearse", "--only", "Bangladesh, jack")[-1] == "yes"
    )
    _, steps, nest, *_ = last_row("lowering.py", "CR3")
    assert int(steps) > int(nest) > 1


def test_every_case_has_its_data(worker):
    for case in worker.CASES.values():
        assert {"id", "time", "y"} <= set(case.frame())


@pytest.mark.slow
@pytest.mark.experiment
def test_a_study_and_a_copied_covariance_are_timed(worker):
    study = dataclasses.replace(
        worker.CASES["linear study, no variance"], design=("Linear", (10,), 8), peers=()
    )
    assert worker.sandjax(dataclasses.replace(study, repeats=1))["warm"] > 0
    copied = worker.CASES["own Exchangeable"]
    rows, options = copied.frame().head(100), {"method": "fixed", "variance": None}
    small = dataclasses.replace(copied, frame=lambda: rows, options=options, repeats=1)
    assert len(worker.sandjax(small)) == 2

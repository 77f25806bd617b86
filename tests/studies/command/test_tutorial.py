"""A small version of the tutorial's study."""

import re
from pathlib import Path

import pandas as pd
import pytest

import sandjax as sj
from sandjax.studies.cli import main

ROOT = Path(__file__).parents[3]
FOLDER = ROOT / "examples" / "stepped_wedge"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.IterationLimitWarning")
def test_the_study_runs_from_its_config(tmp_path):
    options = ["--only", "effect=1.0", "--replicates", "8", "--quiet", "--out", str(tmp_path)]
    assert main(["run", str(FOLDER / "study.toml"), *options]) == 0
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary.estimator.tolist() == ["statsmodels", "block", "fading"]
    assert (summary.failures == 0).all() and (summary.bias.abs() < 0.5).all()
    assert {path.stem for path in tmp_path.glob("*.png")} == {
        "bias",
        "coverage",
        "rejection",
        "gamma",
    }
    fits = sj.load_study(tmp_path / "cells" / "trial,effect=1.0").to_frame(extras=True)
    assert fits.groupby("estimator").icc.median().between(0.02, 0.3).all()


def test_the_page_shows_the_files_and_they_use_no_private_name():
    page, code = (
        (ROOT / "docs" / "study" / "tutorial.md").read_text("utf-8"),
        (FOLDER / "trial.py").read_text(),
    )
    assert (FOLDER / "study.toml").read_text() in page
    assert all(definition.strip() in page for definition in code.split("\n\n\n")[1:])
    assert set(re.findall(r"sj\.(\w+)", code)) <= set(sj.__all__) and "._" not in code

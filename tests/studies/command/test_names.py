"""Whatever a user calls a design or an estimator, it stays that text, in a folder of its own."""

import dataclasses
import json

import pandas as pd
import pytest

from sandjax.studies import cli as runner
from sandjax.studies.cli import main, plan
from sandjax.studies.identity import short_hash

NAMES = ["cost_$5_vs_$10", "=1+1", "_hidden", "@a", "-2+3", " +1"]
CODE = """
import sandjax as sj

@sj.on_host
def generate(rng, **_):
    return sj.Clusters.from_balanced(rng.normal(size=(2, 2)), rng.normal(size=(2, 2, 1)))

@sj.on_host
def mean(clusters):
    return {"target": clusters.to_frame().y.mean(), "extras": {"$a_b_c$": 1.0}}
"""


@pytest.fixture
def named(tmp_path):
    (tmp_path / "code.py").write_text(CODE)
    (path := tmp_path / "names.toml").write_text(
        """
replicates = 3
truth = 0.0
figures = ["bias", "gamma"]
[designs."+$a_b_c$"]
generator = "code.py:generate"
grid = { "=$a_b_c$" = [-0.5, "$a_b_c$", "$A_b_c$"] }
[estimators]
"""
        + "".join(f'{json.dumps(name)}.factory = "code.py:mean"\n' for name in NAMES)
    )
    return path


def test_names_stay_text_in_tables_and_figures(named, tmp_path, monkeypatch):
    legends, save = [], runner._save

    def watch(figure, *rest):
        save(figure, *rest)
        legends.append([text.get_text() for text in figure.legends[0].get_texts()])

    monkeypatch.setattr(runner, "_save", watch)
    assert main(["run", str(named), "--out", str(tmp_path), "--quiet"]) == 0
    assert legends == [NAMES, NAMES]
    for name in ("summary", "statuses"):
        table = pd.read_csv(tmp_path / f"{name}.csv")
        expected = ["cost_$5_vs_$10", "'=1+1", "_hidden", "'@a", "'-2+3", "' +1"]
        assert table["estimator"].unique().tolist() == expected
        assert table["design"].unique().tolist() == ["'+$a_b_c$"]
        assert table["'=$a_b_c$"].unique().tolist() == ["-0.5", "$a_b_c$", "$A_b_c$"]
    assert len({path.name for path in (tmp_path / "cells").iterdir()}) == 3


def test_every_cell_keeps_a_folder_of_its_own(named, tmp_path):
    first = plan(named, quick=False, only=[], replicates=None).cells[0]
    labels = ["gee", "GEE", "Gee", "nul", "con.a", "gee.", ".", "", "é" * 100, "é" * 101]
    cells = [dataclasses.replace(first, design=label, point={}) for label in labels]
    folders = []
    for cell in cells:
        folders.append(cell.directory(tmp_path))
        folders[-1].mkdir(parents=True)
    assert [cell.directory(tmp_path) for cell in cells] == folders
    assert len(set(folders)) == len(labels) and folders[0].name == "gee"
    stored = tmp_path / "cells" / f"GEE~{short_hash(b'GEE')}"  # as a release may have named it
    folders[1].rename(stored)
    assert cells[1].directory(tmp_path) == stored

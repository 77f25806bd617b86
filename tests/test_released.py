"""What was written against a release, or stored by one, works unchanged."""

import gzip
import json
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from released import programs

import sandjax as sj
from sandjax.errors import StudyError
from sandjax.studies.cli import main

STORED = Path(__file__).parent / "released"
EXPECTED = {
    release: json.loads(gzip.decompress((STORED / release / "expected.json.gz").read_bytes()))
    for release in ("0.1", "54be0a4", "1fab567")
}


def files(pattern):
    return [(release, path) for release in EXPECTED for path in (STORED / release).glob(pattern)]


FITS = sorted((release, path.name.split(".")[0]) for release, path in files("*.pickle.gz"))
STUDIES = [
    pytest.param(release, path.parent.name, marks=[pytest.mark.slow] * (path.parent.name != "own"))
    for release, path in sorted(files("*/study.json"))
    if path.parent.name != "guarded"
]


def load(release, name):
    return pickle.loads(gzip.decompress((STORED / release / f"{name}.pickle.gz").read_bytes()))


def numbers(text):
    return re.findall(r"(?<!\S)[-<]?\d[\d.,]*(?:e[-+]\d+)?(?!\S)", text)


def coefficient_rows(summary, terms):
    """The numbers on each term's line of a summary's first table."""
    lines = [line.strip() for line in summary.splitlines()]
    return [
        numbers(next(line[len(term) :] for line in lines if line.startswith(f"{term}  ")))
        for term in terms
    ]


@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
@pytest.mark.parametrize(("release", "name"), FITS)
def test_a_pickled_fit_opens_whole(release, name, again):
    fit = pickle.loads(pickle.dumps(load(release, name))) if again else load(release, name)
    expected = EXPECTED[release]["default" if name == "used" else name]
    assert type(fit) is sj.Fit
    for table, values in programs.answers(fit).items():
        np.testing.assert_allclose(values, expected[table], rtol=1e-12, atol=1e-12, err_msg=table)
    terms = fit.tidy().index
    assert coefficient_rows(fit.summary(), terms) == coefficient_rows(expected["summary"], terms)
    assert len(fit.covariance.dispersion()) >= len(expected["dispersion"])

    if name in ("centred", "left_behind"):
        with pytest.raises(sj.InputError, match=r"other rows|could not be pickled"):
            fit.predict(programs.sleep().iloc[:3])
    else:
        rows = [9, 2, 30]
        new = fit.predict(programs.sleep().iloc[rows])
        np.testing.assert_allclose(new, np.array(expected["predict"])[rows], rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("release", EXPECTED)
def test_a_pickled_fit_still_computes(release):
    fit, new = load(release, "default"), programs.sleep().iloc[[3]]
    options = {"covariance": "ar1", "target": "Days", "method": "sandwich", "df": "clusters"}
    fresh = sj.fit("Reaction ~ Days", programs.sleep(), cluster="Subject", time="Days", **options)
    np.testing.assert_allclose(fresh.tidy(), fit.tidy(), rtol=1e-6)
    np.testing.assert_allclose(
        fit.pointwise(new, variance="CR3").iloc[:, :5],
        fresh.pointwise(new, variance="CR3").iloc[:, :5],
        rtol=1e-9,
    )


@pytest.mark.slow
def test_the_changelogs_line_restores_the_bare_call():
    restored = {"method": "sandwich", "df": "clusters"}
    fit = sj.fit("Reaction ~ Days + east", programs.sleep(), cluster="Subject", **restored)
    np.testing.assert_allclose(fit.tidy(), EXPECTED["1fab567"]["bare"]["tidy"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Since .* was begun")
@pytest.mark.parametrize(("release", "name"), STUDIES)
def test_a_stored_study_loads_and_resumes(release, name, tmp_path):
    out = shutil.copytree(STORED / release / name, tmp_path / name)
    expected = EXPECTED[release][f"study {name}"]
    stored = sj.load_study(out).to_frame()
    assert stored.replicate.nunique() == 12
    generate, estimators = programs.studies()[name]
    longer = sj.simulate(generate, estimators, 20, 3, out=out, progress=False).to_frame()
    np.testing.assert_allclose(longer[["estimate", "se"]], expected, rtol=1e-6)
    np.testing.assert_array_equal(longer.query("replicate < 12").estimate, stored.estimate)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Since .* was begun")
def test_a_study_of_the_first_guard_opens_and_takes_an_estimator_but_no_replicates(tmp_path):
    out = shutil.copytree(STORED / "1fab567" / "guarded", tmp_path / "guarded")
    generate, estimators = programs.studies()["guarded"]
    with pytest.raises(StudyError, match=r"'guarded' had the guard.*mix the two variances"):
        sj.simulate(generate, estimators, 20, 3, out=out, progress=False)
    expected = EXPECTED["1fab567"]["study guarded"][:12]
    np.testing.assert_allclose(sj.load_study(out).to_frame()[["estimate", "se"]], expected, 1e-6)
    plain = {"plain": sj.Estimator(covariance="independence", variance="CR3")}
    both = sj.simulate(generate, estimators | plain, 12, 3, out=out, progress=False).to_frame()
    np.testing.assert_allclose(both[["estimate", "se"]][::2], expected, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Since .* was begun")
@pytest.mark.parametrize("release", EXPECTED)
def test_an_estimator_is_added_to_a_stored_study(release, tmp_path):
    out = shutil.copytree(STORED / release / "own", tmp_path / "own")
    before, (generate, estimators) = sj.load_study(out).to_frame(), programs.studies()["own"]
    name, estimator = next(iter(estimators.items()))
    sj.simulate(generate, estimators | {"again": estimator}, 12, 3, out=out, progress=False)
    after = sj.load_study(out).to_frame()
    np.testing.assert_array_equal(after.query("estimator != 'again'").estimate, before.estimate)
    again = after.query("estimator == 'again'").estimate
    np.testing.assert_allclose(again, before[before.estimator == name].estimate, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Since .* was begun")
def test_the_command_resumes_in_the_folders_that_it_made(tmp_path):
    out = shutil.copytree(STORED / "54be0a4" / "command", tmp_path / "command")
    before, cells = pd.read_csv(out / "summary.csv"), sorted((out / "cells").iterdir())
    command = ["run", str(STORED / "command.toml"), "--out", str(out), "--quiet"]
    assert main(command) == 0
    pd.testing.assert_frame_equal(pd.read_csv(out / "summary.csv"), before, rtol=1e-12)
    assert main([*command, "--replicates", "10"]) == 0
    assert sorted((out / "cells").iterdir()) == cells
    assert [sj.load_study(cell).to_frame().replicate.nunique() for cell in cells] == [10, 10]

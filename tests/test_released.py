"""What was written against release 0.1, or stored by it, works unchanged."""

import gzip
import json
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from released import programs

import sandjax as sj

STORED = Path(__file__).parent / "released" / "0.1"
EXPECTED = json.loads(gzip.decompress((STORED / "expected.json.gz").read_bytes()))
FITS = [*programs.fits(), "used"]


def load(name):
    return pickle.loads(gzip.decompress((STORED / f"{name}.pickle.gz").read_bytes()))


def test_every_public_name_takes_the_same_arguments():
    now = programs.signatures()
    for name, before in json.loads((STORED / "signatures.json").read_text()).items():
        assert name in now
        if before is not None and name != "Fit":  # which only private objects could build
            public = [parameter for parameter in before if not parameter[0].startswith("_")]
            ordered = [parameter for parameter in public if "POSITIONAL" in parameter[1]]
            assert now[name][: len(ordered)] == ordered, name
            assert all(parameter in now[name] for parameter in public), name
            known = {parameter[0].lstrip("_") for parameter in before}
            added = [parameter for parameter in now[name] if parameter[0].lstrip("_") not in known]
            assert all(default or kind.startswith("VAR") for _, kind, default in added), name


@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
@pytest.mark.parametrize("name", FITS)
def test_a_pickled_fit_opens_whole(name, again):
    fit = pickle.loads(pickle.dumps(load(name))) if again else load(name)
    expected = EXPECTED["default" if name == "used" else name]
    assert type(fit) is sj.Fit
    for table, values in programs.answers(fit).items():
        np.testing.assert_allclose(values, expected[table], rtol=1e-12, atol=1e-12, err_msg=table)
    assert fit.summary().split() == expected["summary"].replace("γ", "gamma").split()
    assert fit.covariance.dispersion().keys()

    if name in ("centred", "left_behind"):
        with pytest.raises(sj.InputError, match=r"other rows|could not be pickled"):
            fit.predict(programs.sleep().iloc[:3])
    else:
        rows = [9, 2, 30]
        new = fit.predict(programs.sleep().iloc[rows])
        np.testing.assert_allclose(new, np.array(expected["predict"])[rows], rtol=1e-10)


def test_a_pickled_fit_still_computes():
    fit, new = load("default"), programs.sleep().iloc[[3]]
    fresh = programs.fits()["default"]()
    np.testing.assert_allclose(fresh.tidy(), fit.tidy(), rtol=1e-6)
    np.testing.assert_allclose(
        fit.pointwise(new, variance="CR3").iloc[:, :5],
        fresh.pointwise(new, variance="CR3").iloc[:, :5],
        rtol=1e-9,
    )


@pytest.mark.filterwarnings("ignore:Since .* was begun")
@pytest.mark.parametrize("name", programs.studies())
def test_a_stored_study_loads_and_resumes(name, tmp_path):
    out, expected = shutil.copytree(STORED / name, tmp_path / name), EXPECTED[f"study {name}"]
    stored = sj.load_study(out).to_frame()
    assert stored.replicate.nunique() == 12
    generate, estimators = programs.studies()[name]
    if name == "own" and sys.version_info[:2] != (3, 11):  # whose bytecode the study describes
        with pytest.raises(ValueError, match="Nothing was overwritten"):
            sj.simulate(generate, estimators, 20, 3, out=out, progress=False)
        return
    longer = sj.simulate(generate, estimators, 20, 3, out=out, progress=False).to_frame()
    np.testing.assert_allclose(longer[["estimate", "se"]], expected, rtol=1e-6)
    np.testing.assert_array_equal(longer.query("replicate < 12").estimate, stored.estimate)

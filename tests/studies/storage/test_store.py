import errno
import functools
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from studies import toys

import sandjax as sj

STORED = Path(__file__).parent / "version1"


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_a_stored_study_loads_back_and_needs_only_numpy(tmp_path):
    study = toys.run(seed=3, out=tmp_path, chunk_size=16)
    loaded = sj.load_study(tmp_path)
    toys.assert_same(loaded, study, exact=True)
    assert (loaded.seed, loaded.estimators) == (3, ("ols", "doubled"))
    with np.load(tmp_path / "chunk-000000016-000000031.npz", allow_pickle=False) as chunk:
        header = json.loads(chunk["header"].item())
        np.testing.assert_allclose(chunk["estimate_0"][:, 0], toys.least_squares(3, 32)[0][16:])
    assert header["format_version"] == 2
    assert header["versions"]["jax"] == jax.__version__


def test_a_study_stored_in_format_1_still_loads_and_its_keys_still_hold():
    study = sj.load_study(STORED)
    assert (study.replicates, study.seed, study.estimators) == (10, 11, ("ols", "doubled"))
    beta, se = toys.least_squares(11, 10)
    ols = study.to_frame().query("estimator == 'ols'")
    np.testing.assert_allclose(ols[["estimate", "se"]], np.column_stack([beta, se]), rtol=1e-10)
    assert study.summary(1.0).loc[("ols", 0), "bias"] == pytest.approx(beta.mean() - 1)


def test_resuming_runs_only_what_is_missing(tmp_path):
    toys.run(30, out=tmp_path, chunk_size=10)
    first, middle, last = sorted(tmp_path.glob("*.npz"))
    middle.unlink()
    with pytest.raises(ValueError, match="holds 20 of 30 replicates"):
        sj.load_study(tmp_path)
    assert sj.load_study(tmp_path, partial=True).replicates == 20
    kept = [path.stat().st_ino for path in (first, last)]
    toys.assert_same(toys.run(45, out=tmp_path, chunk_size=4), toys.run(45))
    assert [path.stat().st_ino for path in (first, last)] == kept
    toys.assert_same(toys.run(5, out=tmp_path), toys.run(5))
    assert sj.load_study(tmp_path).replicates == 45


@pytest.mark.parametrize("keep_header", [True, False])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"dtype": "float32"}, "dtype"),
        ({"generate": lambda key: toys.generate(jax.random.fold_in(key, 1))}, "generator"),
        ({"estimators": {"ols": toys.OLS}}, "estimators.doubled was removed"),
        ({"estimators": {"new": toys.OLS}}, "ols was removed and estimators.doubled was removed"),
        ({"estimators": toys.ESTIMATORS | {"ols": sj.Estimator()}}, "estimators.ols"),
    ],
)
def test_a_changed_study_is_refused(tmp_path, change, message, keep_header):
    toys.run(out=tmp_path)
    if not keep_header:
        (tmp_path / "study.json").unlink()
    before = contents(tmp_path)
    simulate = functools.partial(sj.simulate, generate=toys.generate, estimators=toys.ESTIMATORS)
    with pytest.raises(ValueError, match=message):
        simulate(out=tmp_path, **change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("damage", ["truncated", "empty", "one bit"])
def test_a_damaged_chunk_is_noticed_and_run_again(tmp_path, damage):
    study = toys.run(out=tmp_path, chunk_size=20)
    path = min(tmp_path.glob("*.npz"))
    content = bytearray(path.read_bytes())
    if damage == "one bit":
        content[content.index(study.to_frame()["estimate"].to_numpy()[0].tobytes())] ^= 1
    else:
        del content[len(content) // 2 if damage == "truncated" else 0 :]
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"{path.name} is damaged"):
        sj.load_study(tmp_path)
    with pytest.warns(UserWarning, match=f"{path.name} is damaged"):
        toys.assert_same(toys.run(out=tmp_path, chunk_size=20), study, exact=True)
    assert path.with_suffix(".damaged").read_bytes() == content
    toys.assert_same(sj.load_study(tmp_path), study, exact=True)


def test_a_damaged_header_is_rebuilt_as_its_message_says(tmp_path):
    study = toys.run(out=tmp_path)
    (tmp_path / "study.json").write_text('{"format_ver')
    with pytest.raises(ValueError, match="Remove it and run the study again"):
        toys.run(out=tmp_path)
    (tmp_path / "study.json").unlink()
    toys.run(out=tmp_path)
    toys.assert_same(sj.load_study(tmp_path), study, exact=True)


def test_a_full_disk_loses_nothing_already_written(tmp_path, monkeypatch):
    toys.run(20, out=tmp_path, chunk_size=10)
    before = contents(tmp_path)

    def full(descriptor):
        os.ftruncate(descriptor, 10)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="Earlier results are intact"):
            toys.run(out=tmp_path, chunk_size=10)
        assert contents(tmp_path) == before
        last = max(tmp_path.glob("*.npz"))
        last.unlink()
        with pytest.raises(OSError, match=last.name):
            toys.run(20, out=tmp_path, chunk_size=10)
        assert contents(tmp_path) == {name: before[name] for name in before if name != last.name}
    toys.assert_same(toys.run(out=tmp_path), toys.run())


def test_new_library_versions_are_pointed_out(tmp_path):
    toys.run(10, out=tmp_path)
    header = json.loads((tmp_path / "study.json").read_text())
    header["versions"]["jax"] = "0.0.1"
    (tmp_path / "study.json").write_text(json.dumps(header))
    with pytest.warns(UserWarning, match="jax was '0.0.1'"):
        toys.run(20, out=tmp_path)


def test_a_later_format_is_refused(tmp_path):
    copy = shutil.copytree(STORED, tmp_path / "study")
    (copy / "study.json").write_text('{"format_version": 3}')
    with pytest.raises(ValueError, match="format version 3"):
        sj.load_study(copy)
    with pytest.raises(ValueError, match=r"holds no study\.json\. There is one in"):
        sj.load_study(tmp_path)

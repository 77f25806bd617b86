"""Estimators that are added to a stored study."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from studies import toys

import sandjax as sj
from sandjax.errors import StudyError
from sandjax.estimates import cr2
from sandjax.studies import designs, identity
from sandjax.studies.cli import main
from sandjax.studies.program import Program

FIRST = {"ols": toys.OLS}


def run(estimators, replicates=40, generate=toys.generate, **options):
    return sj.simulate(generate, estimators, replicates, progress=False, **options)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*") if path.is_file()}


@pytest.fixture
def ran(monkeypatch):
    """The estimators and the replicates of everything that is computed."""
    seen, call = [], Program.__call__

    def watch(self, span):
        seen.append((list(self.task.estimators), span))
        return call(self, span)

    monkeypatch.setenv("SANDJAX_THREADS", "1")
    monkeypatch.setattr(Program, "__call__", watch)
    return seen


def test_only_the_new_estimator_runs_and_it_is_paired_with_the_old(tmp_path, ran):
    run(FIRST, out=tmp_path)
    before = files(tmp_path)
    both = run(toys.ESTIMATORS, out=tmp_path)
    assert ran == [(["ols"], range(40)), (["doubled"], range(40))]
    assert before.items() <= files(tmp_path).items()
    toys.assert_same(both, toys.run())
    toys.assert_same(sj.load_study(tmp_path), both, exact=True)
    added = both.to_frame().query("estimator == 'doubled' and target == 1").estimate
    np.testing.assert_allclose(added, 2 * toys.least_squares(0, 40)[0], rtol=1e-12)


def test_all_are_extended_together_in_any_order(tmp_path, ran):
    run(FIRST, 20, out=tmp_path)
    run(toys.ESTIMATORS, 30, out=tmp_path)
    backwards = run(dict(reversed(toys.ESTIMATORS.items())), out=tmp_path)
    assert ran[-2:] == [(["ols"], range(30, 40)), (["doubled"], range(30, 40))]
    assert backwards.estimators == ("doubled", "ols")
    toys.assert_same(sj.load_study(tmp_path), toys.run())
    pd.testing.assert_frame_equal(
        backwards.summary(1.0, baseline="ols").sort_index(), toys.run().summary(1.0).sort_index()
    )


def test_an_unfinished_addition_is_named_and_can_be_taken_away(tmp_path):
    first = run(FIRST, out=tmp_path)
    run(toys.ESTIMATORS, 10, out=tmp_path)
    with pytest.raises(StudyError, match="10 of 40 replicates of 'doubled'"):
        sj.load_study(tmp_path)
    toys.assert_same(sj.load_study(tmp_path, partial=True), toys.run(10))
    shutil.rmtree(tmp_path / "added-1")
    toys.assert_same(sj.load_study(tmp_path), first, exact=True)


@pytest.mark.parametrize(
    ("estimators", "options", "message"),
    [
        ({"new": toys.OLS}, {}, "estimators.ols was removed"),
        (FIRST | {"doubled": toys.OLS}, {}, "added-1 holds results of a diff.*delete that add"),
        (toys.ESTIMATORS | {"new": toys.OLS}, {"seed": 1}, "seed was 0"),
        (
            toys.ESTIMATORS | {"new": toys.OLS},
            {"generate": lambda key: toys.generate(key).take(np.arange(9))},
            "generator",
        ),
    ],
)
def test_nothing_is_added_to_another_study(tmp_path, estimators, options, message):
    run(FIRST, out=tmp_path)
    run(toys.ESTIMATORS, out=tmp_path)
    before = files(tmp_path)
    with pytest.raises(StudyError, match=message):
        run(estimators, out=tmp_path, **options)
    assert files(tmp_path) == before


def test_the_first_call_still_runs_and_leaves_an_addition_alone(tmp_path):
    run(FIRST, out=tmp_path)
    run(toys.ESTIMATORS, 10, out=tmp_path)
    before = files(tmp_path / "added-1")
    toys.assert_same(run(FIRST, 50, out=tmp_path), run(FIRST, 50))
    assert files(tmp_path / "added-1") == before


@pytest.mark.slow
@pytest.mark.parametrize("libraries", ["the same", "others"])
def test_an_addition_from_another_design_is_refused(tmp_path, monkeypatch, libraries):
    run(FIRST, 8, designs.Linear(10, 0.0), out=tmp_path / "ours")
    if libraries == "others":
        monkeypatch.setattr(identity, "machine", lambda: "another release")
    for estimators in (FIRST, toys.ESTIMATORS):
        run(estimators, 8, designs.Linear(10, 3.0), out=tmp_path / "theirs")
    shutil.copytree(tmp_path / "theirs/added-1", tmp_path / "ours/added-1")
    with pytest.raises(StudyError, match=r"added-1 holds .*heteroscedasticity was 0.0"):
        sj.load_study(tmp_path / "ours")


def test_a_study_does_not_depend_on_the_default_device(monkeypatch):
    def traced():
        return str(jax.make_jaxpr(lambda a: cr2._svd(a))(np.eye(2)))

    here = traced()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert traced() == here


@pytest.mark.slow
def test_a_quick_trial_leaves_the_finished_rows_and_the_old_config_whole(tmp_path):
    text = """replicates = 64\ntruth = 1.0\nmethod = "fixed"\nvariance = "CR0"\nfigures = []
    [designs.linear]\ngenerator = "linear"\narguments = { n_clusters = 10 }
    [estimators]\n"a\\r=2" = { covariance = "independence" }\n"""

    def command(config, *flags):
        (path := tmp_path / "study.toml").write_text(config)
        assert main(["run", str(path), "--out", str(tmp_path), "--quiet", *flags]) == 0
        return pd.read_csv(tmp_path / "summary.csv")

    first, tried = command(text), command(text + 'new = { method = "gee" }', "--quick")
    assert tried.estimator.tolist() == ["a\r=2", "new"] and tried.replicates.tolist() == [64, 32]
    assert tried.relative_mse.notna().all()
    for table in (tried[:1], command(text)):
        pd.testing.assert_frame_equal(table, first)


def test_a_competitor_on_the_host_is_added(tmp_path):
    def slope(clusters):
        rows = clusters.to_frame()
        return rows.x0 @ rows.y / (rows.x0 @ rows.x0)

    run(FIRST, 8, out=tmp_path)
    fits = run(FIRST | {"numpy": sj.on_host(slope)}, 8, out=tmp_path).to_frame()
    assert sj.load_study(tmp_path).estimators == ("ols", "numpy")
    table = fits.pivot(index="replicate", columns="estimator", values="estimate")
    np.testing.assert_allclose(table["numpy"], table["ols"], rtol=1e-12)


@pytest.mark.slow
def test_the_command_adds_what_a_config_has_gained(tmp_path, ran):
    text = """replicates = 8\ntruth = 1.0\nmethod = "fixed"\nvariance = "CR0"
    [designs.linear]\ngenerator = "linear"\ngrid = { n_clusters = [10, 11] }\n[estimators]\n"""
    old, new = 'old = { covariance = "independence" }\n', 'new = { method = "gee" }\n'

    def command(config, out, *flags):
        Path(path := tmp_path / "study.toml").write_text(config)
        assert main(["run", str(path), "--out", str(tmp_path / out), "--quiet", *flags]) == 0
        return pd.read_csv(tmp_path / out / "summary.csv")

    command(text + old, "steps")
    with pytest.warns(UserWarning, match="n_clusters=11 has no relative_mse until its baseline"):
        table = command(text + new + old, "steps", "--only", "n_clusters=10")
    assert table.relative_mse.isna().tolist() == [False, False, True]
    stepwise = command(text + new + old, "steps")
    assert [names for names, _ in ran] == [["old"], ["old"], ["new"], ["new"]]
    pd.testing.assert_frame_equal(stepwise, command(text + new + old, "whole"), rtol=1e-8)

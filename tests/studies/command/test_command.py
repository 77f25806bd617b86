import runpy
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from studies import toys

import sandjax as sj
from sandjax.studies.cli import main

ROOT = Path(__file__).parents[3]


def run(config, *flags):
    return main(["run", str(config), "--out", str(config.parent / "out"), *flags])


def weighted_slope(replicate, n_clusters, weights):
    """The slope by generalized least squares, on the data of own.toml."""
    key = jax.random.fold_in(jax.random.key(4), replicate)
    x, noise = np.asarray(jax.random.normal(key, (2, n_clusters, 3)))
    design = np.stack([np.ones_like(x), x], axis=-1)
    left = design.swapaxes(1, 2) @ weights
    return np.linalg.solve((left @ design).sum(0), np.einsum("ipn,in->p", left, 2 * x + noise / 2))[
        1
    ]


@pytest.mark.slow
def test_a_config_with_the_users_own_code(config, capsys):
    out = config.parent / "out"
    assert run(config, "--quick") == 0
    assert pd.read_csv(out / "summary.csv")["replicates"].tolist() == [16, 16]
    assert run(config, "--only", "n_clusters=9") == 0
    assert pd.read_csv(out / "summary.csv")["replicates"].tolist() == [16, 16, 48, 48]
    assert run(config) == 0
    assert "halved" in capsys.readouterr().out

    summary = pd.read_csv(out / "summary.csv").set_index(["design", "n_clusters", "estimator"])
    damped = np.linalg.inv(np.exp(-np.abs(np.subtract.outer(range(3), range(3)))))
    for name, weights, scale in [("damped", damped, 1.0), ("halved", np.eye(3), 0.5)]:
        errors = scale * (np.array([weighted_slope(i, 6, weights) for i in range(48)]) - 2)
        assert summary.loc[("mine", 6, name), "mse"] == pytest.approx(np.mean(errors**2), rel=1e-9)
    assert pd.read_csv(out / "statuses.csv")["count"].sum() == 4 * 48
    for figure in ("relative_mse", "coverage", "variance_ratio"):
        assert (out / f"{figure}.png").read_bytes().startswith(b"\x89PNG")
    stored = sj.load_study(out / "cells" / "mine,n_clusters=9")
    assert stored.config["arguments"] == {"slope": 2.0, "n_clusters": 9}

    # A new truth needs no new fits. A new constant, in the config or in its code, is refused.
    config.write_text(config.read_text("utf-8").replace("truth = 1.0", "truth = 0.0"), "utf-8")
    assert run(config, "--quiet") == 0
    bias = pd.read_csv(out / "summary.csv")["bias"].to_numpy() - summary["bias"].to_numpy()
    np.testing.assert_allclose(bias, [0, 1, 0, 1], atol=1e-12)
    code = config.with_name("own_code.py")
    for path, name in [(config, "by"), (code, "NOISE")]:
        old, new = f"{name} = 0.5", f"{name} = 0.6"
        text = path.read_text("utf-8")
        path.write_text(text.replace(old, new), "utf-8")
        assert run(config) == 2
        assert "computes something else" in capsys.readouterr().err
        path.write_text(text, "utf-8")


@pytest.mark.slow
def test_after_kill_9_the_same_command_ends_with_the_same_results(config, tmp_path):
    flags = ["--only", "n_clusters=6", "--replicates", "2000", "--quiet"]
    command = [sys.executable, "-m", "sandjax", "run", str(config), "--out", str(tmp_path / "out")]
    cell = tmp_path / "out" / "cells" / "mine,n_clusters=6"
    with subprocess.Popen([*command, *flags], cwd=ROOT) as process:
        while process.poll() is None and len(list(cell.glob("*.npz"))) < 3:
            time.sleep(0.002)
        process.kill()
    assert 48 <= sj.load_study(cell, partial=True).replicates < 2000
    assert run(config, *flags) == 0
    assert main(["run", str(config), "--out", str(tmp_path / "whole"), *flags]) == 0
    toys.assert_same(sj.load_study(cell), sj.load_study(tmp_path / "whole/cells" / cell.name), True)
    summaries = [(tmp_path / name / "summary.csv").read_bytes() for name in ("out", "whole")]
    assert summaries[0] == summaries[1]


@pytest.mark.slow
def test_failures_are_reported_even_when_quiet(config, capsys):
    config.write_text(config.read_text("utf-8").replace('"gaussian"', '"binomial"'), "utf-8")
    assert run(config, "--quick", "--quiet") == 0
    assert "damped failed 16 of 16 times (INVALID_DATA)" in capsys.readouterr().err


def test_a_missing_config_is_an_error_without_a_traceback(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["sandjax", "run", str(tmp_path / "absent.toml")])
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    with pytest.raises(SystemExit, match="2"):
        runpy.run_module("sandjax", run_name="__main__")
    assert "absent.toml" in capsys.readouterr().err
    assert warnings.formatwarning("odd", UserWarning, "a.py", 1) == "sandjax: warning: odd\n"


def test_a_warning_filter_set_during_a_run_is_not_undone(config):
    with config.with_name("own_code.py").open("a") as code:
        code.write("import warnings\nwarnings.filterwarnings('ignore', 'set meanwhile')\n")
    assert run(config, "--dry-run") == 0
    assert any(own[1] and own[1].pattern == "set meanwhile" for own in warnings.filters)

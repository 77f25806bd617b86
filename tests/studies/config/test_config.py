import codecs
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sandjax as sj
from sandjax.studies.cli import main, plan
from sandjax.studies.identity import identity_of

CONFIGS = sorted((Path(__file__).parents[3] / "configs").glob("*.toml"))


def cells(path):
    return plan(path, quick=False, only=[], replicates=None).cells


def edit(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


@pytest.mark.slow
def test_files_saved_on_windows_mean_the_same(config):
    expected = [(cell.settings, identity_of(cell.program())) for cell in cells(config)]
    config.write_bytes(codecs.BOM_UTF8 + config.read_text("utf-8").replace("\n", "\r\n").encode())
    code = config.with_name("own_code.py")
    code.write_bytes(codecs.BOM_UTF8 + code.read_text().replace("\n", "\r\n").encode())
    assert [(cell.settings, identity_of(cell.program())) for cell in cells(config)] == expected


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_another_encoding_is_not_guessed(config, encoding):
    config.write_bytes(config.read_text("utf-8").encode(encoding))
    with pytest.raises(ValueError, match=r"not UTF-8.*Save the file as UTF-8"):
        cells(config)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates = 48", "replicats = 48", "'replicats'. Did you mean 'replicates'?"),
        ("replicates = 16", "replicats = 16", "[quick]: Unknown key 'replicats'"),
        ("family =", "famly =", "[designs.mine]: Unknown key 'famly'"),
        ("method =", "metod =", "[estimators.damped]: Unknown key 'metod'"),
        ("slope =", "slop =", "Unknown argument 'slop'. Did you mean 'slope'?"),
        ("{ n_clusters", "{ nclusters", "Unknown argument 'nclusters'"),
        ("log_range =", "logrange =", "Unknown argument 'logrange'"),
        ("by =", "bye =", "estimator halved: Unknown argument 'bye'"),
        ('"gaussian"', '"gausian"', "Did you mean 'gaussian'?"),
        ('"fixed"', '"fixd"', "'fixd'"),
        ('"CR0"', '"CR9"', "'CR9'"),
        (":generate", ":genrate", "Did you mean 'generate'?"),
        ("own_code.py:generate", "absent.py:generate", "There is no file"),
        ("own_code.py:generate", "own_code:generate", 'write "own_code.py:name"'),
        ("replicates = 48", 'replicates = "48"', "replicates must be an integer"),
        ("replicates = 48", "replicates = 0", "replicates must lie between"),
        ("replicates = 48", "replicates = ", "line 2"),
        ("seed = 4", 'baseline = "dampd"', "Unknown baseline 'dampd'"),
        ("seed = 4", 'figures = ["covrage"]', "Did you mean 'coverage'?"),
        ("[6, 9]", "6", "grid.n_clusters must be a list"),
        ("slope = 2.0", "n_clusters = 2", "both arguments and grid"),
        ("truth = 2.0", "", "true value"),
        ("truth = 2.0", "truth = [0.0, 2.0]", "truth has 2 values, for 1 target"),
        ('factory = "own_code.py:shrunk"', "", "arguments needs a factory"),
    ],
)
def test_a_mistake_is_named_before_any_work(config, capsys, old, new, message):
    edit(config, old, new)
    assert main(["run", str(config), "--out", str(config.parent / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (config.parent / "out").exists()


def test_settings_pass_from_the_top_to_designs_to_estimators(config):
    config.write_text("""
generator = "linear"
truth = 1
variance = "none"
covariance = "ar1"
grid = { n_clusters = [5, 10], rho = [0.1, 0.2] }
estimators = { a = { method = "gee" }, b = { covariance = "independence", variance = "CR2" } }

[designs.inherits]

[designs.overrides]
arguments = { rho = 0.9 }
family = { name = "binomial", link = "probit" }
covariance = { name = "arma", p = 2, q = 1 }
exclude = ["b"]
estimators = { a = { search = "local", steps = 3 } }
""")
    found = {cell.label: cell.task for cell in cells(config)}
    assert len(found) == 6
    a, b = found["inherits,n_clusters=10,rho=0.1"].estimators.values()
    assert eqx.tree_equal(a, sj.Estimator(covariance=sj.AR1(), method="gee", variance=None))
    assert eqx.tree_equal(b, sj.Estimator(covariance=sj.Independence(), variance="CR2"))
    task = found["overrides,n_clusters=5"]
    options = {"method": "gee", "variance": None, "search": "local", "steps": 3}
    expected = sj.Estimator(family=sj.Binomial(link="probit"), covariance=sj.ARMA(2, 1), **options)
    assert eqx.tree_equal(task.estimators, {"a": expected})
    assert (task.generate.n_clusters, task.generate.rho) == (5, 0.9)


def test_composite_covariances_optimizers_and_target_functions(config):
    config.write_text("""
truth = 1
[designs.mine]
generator = "own_code.py:generate"
arguments = { n_clusters = 5 }
[estimators.sum]
covariance = [{ name = "random_effects", args = ["1 + x"] }, "ar1"]
[estimators.nested]
covariance.name = "log_linear_variance"
covariance.formula = "x"
covariance.correlation = { name = "ar1", rho = 0.3, hold = true }
optimizer = { name = "sgd", learning_rate = 0.25 }
variance = "CR3"
target = "own_code.py:squared_slope"
""")
    summed, nested = cells(config)[0].task.estimators.values()
    assert eqx.tree_equal(summed.covariance, sj.RandomEffects("1 + x") + sj.AR1())
    assert eqx.tree_equal(nested.covariance, sj.LogLinearVariance("x", sj.AR1(0.3).hold()))
    assert nested.target(np.array([1.0, 3.0])) == 9
    step, _ = nested.search.optimizer.update(jnp.ones(1), nested.search.optimizer.init(jnp.ones(1)))
    assert step == -0.25


def test_candidates_make_a_selector(config):
    config.write_text("""
truth = 1
[designs.linear]
generator = "linear"
arguments = { n_clusters = 5 }
[estimators.chosen]
criterion = "AIC"
method = "eqml"
candidates = { serial = { covariance = "ar1" }, shared = { covariance = "exchangeable" } }
""")
    candidates = {"serial": sj.AR1(), "shared": sj.Exchangeable()}
    fits = {name: sj.Estimator(covariance=c, method="eqml") for name, c in candidates.items()}
    built = cells(config)[0].task.estimators["chosen"]
    assert eqx.tree_equal(built, sj.Selector(fits, criterion="AIC"))


@pytest.mark.parametrize(
    ("flags", "listed"),
    [
        ([], ["mine,n_clusters=6: 48 replicates", "mine,n_clusters=9: 48 replicates"]),
        (["--quick"], ["mine,n_clusters=6: 16 replicates"]),
        (["--only", "m*, n_clusters=9", "--replicates", "7"], ["mine,n_clusters=9: 7 replicates"]),
    ],
)
def test_flags_choose_cells(config, capsys, flags, listed):
    assert main(["run", str(config), "--dry-run", *flags]) == 0
    assert capsys.readouterr().out.splitlines() == listed


def test_a_pattern_that_matches_nothing_is_a_mistake(config, capsys):
    assert main(["run", str(config), "--dry-run", "--only", "mine,n_clusters=7"]) == 2
    assert "Unknown cell 'mine,n_clusters=7'" in capsys.readouterr().err


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.name)
def test_the_shipped_configs_are_valid(path, capsys):
    assert main(["run", str(path), "--dry-run", "--quick"]) == 0
    assert "replicates" in capsys.readouterr().out


# test_paper.py runs these two.
SMOKED = [path for path in CONFIGS if path.stem not in ("figure2", "proposition1")]


@pytest.mark.slow
@pytest.mark.experiment
@pytest.mark.parametrize("path", SMOKED, ids=lambda path: path.name)
def test_the_shipped_configs_run(path, capsys, tmp_path, monkeypatch):
    monkeypatch.setattr("sandjax.studies.program.usual_batch_size", lambda *_: 1)
    if path.stem == "criteria":  # whose six candidates take minutes to compile
        text = path.read_text().replace('"../', f'"{path.parents[1].as_posix()}/')
        path = tmp_path / path.name
        path.write_text(text + "arguments = { orders = [[1, 0], [2, 0]] }\n")
    main(["run", str(path), "--dry-run", "--quick"])
    first = capsys.readouterr().out.splitlines()[0].rpartition(":")[0]
    options = ["--quick", "--only", first, "--replicates", "2", "--quiet", "--out", str(tmp_path)]
    assert main(["run", str(path), *options]) == 0
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert (summary.failures == 0).all() and summary.mse.notna().all()


def test_auto_implies_its_method_unless_one_is_given(tmp_path):
    (path := tmp_path / "auto.toml").write_text(
        """
replicates = 2
truth = 1.0
[designs.linear]
generator = "linear"
arguments = { n_clusters = 10 }
[estimators]
auto = { covariance = "auto" }
plain = { covariance = { name = "auto", serial = false }, method = "reml" }
"""
    )
    auto, plain = cells(path)[0].task.estimators.values()
    assert (auto.method, plain.method, plain.covariance.serial) == ("adaptive", "reml", False)


def test_a_list_becomes_the_array_that_a_field_asks_for(config):
    edit(config, "log_range = 0.0", "log_range = [0, 1]")
    covariance = cells(config)[0].task.estimators["damped"].covariance
    assert eqx.tree_equal(covariance.log_range, np.array([0.0, 1.0]))


def test_an_error_in_an_estimators_code_names_it(config, capsys):
    edit(config, "log_range = 0.0", 'log_range = "far"')
    assert main(["run", str(config), "--out", str(config.parent / "out"), "--quiet"]) == 2
    assert "raised by estimator 'damped'" in capsys.readouterr().err

"""Each built-in equation, and a user's with their variance, runs from a config."""

import pandas as pd
import pytest
from scipy import stats

from sandjax.studies.cli import main

CODE = """
import jax, jax.numpy as jnp, sandjax as sj

def generate(key):
    x, noise = jax.random.normal(key, (2, 12, 3))
    seen = jnp.ones((12, 3)).at[:4, 2].set(0)
    features = {"z": x, "seen": seen, "h": jnp.ones((12, 3))}
    return sj.Clusters.from_balanced(1.0 * (x + noise > 0), x[..., None], features=features)

def line(p, x):
    return p["slope"] * x[0]

def unchanged(loss, covariance, clusters):
    return covariance

class Own(sj.Equation):
    def residuals(self, beta, y, cluster):
        return y - cluster.x @ beta

class Unit(sj.Variance):
    def vcov(self, fit):
        return jnp.eye(len(fit.beta))
"""
CONFIG = """
replicates = 2
covariance = "independence"
variance = "CR0"
target = [1]
designs.only = { generator = "code.py:generate", truth = 0.0 }

[estimators]
glm = {}
own = { equation = "code.py:Own", variance = "code.py:Unit" }
nonlinear = { equation = { name = "nonlinear", mean = "code.py:line", start = { slope = 1.0 } } }
instrumented = { equation = { name = "instrumented", feature = "z" } }
dropout = { equation = { name = "dropout", inner = "gaussian", seen = "seen", predictors = "h" } }
ordinal = { family = { name = "ordinal", categories = 2 }, target = [1, 0] }
folded = { folds = [0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1], tuner = "code.py:unchanged" }
"""


@pytest.mark.slow
def test_equations_run_from_a_config(tmp_path):
    (tmp_path / "code.py").write_text(CODE)
    (tmp_path / "study.toml").write_text(CONFIG)
    assert (
        main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    )
    summary = pd.read_csv(tmp_path / "out" / "summary.csv").set_index("estimator")
    bias = summary.bias
    assert summary.width["own"] == pytest.approx(2 * stats.t.ppf(0.975, 11))
    assert bias[["own", "nonlinear", "instrumented"]].tolist() == pytest.approx([bias["glm"]] * 3)
    assert len(bias) == 7 and (bias > 0).all() and bias["ordinal"] > 2 * bias["glm"]

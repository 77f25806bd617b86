"""The hooks that make `Auto` special serve a user's covariance too."""

import re
from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import sandjax as sj


class Aimed(sj.Covariance):
    """Variances that follow the column whose position is the number of targets."""

    slope: float
    column: int = eqx.field(static=True, default=0)
    time_rule = None
    default_method, nearly_quadratic = "adaptive", True

    def for_targets(self, clusters, contrasts):
        return Aimed(self.slope, column=len(contrasts))

    def matrix(self, cluster):
        return jnp.diag(jnp.exp(self.slope * jnp.tanh(cluster.x[:, self.column])))

    def findings(self, labels=None):
        return ["the variance follows the target"]


def test_no_module_asks_for_auto_by_its_type():
    asks = re.compile(r"(isinstance\(.*|type\(.*\) is (not )?)\bAuto\b")
    paths = Path(sj.__file__).parent.rglob("*.py")
    assert not [path for path in paths if asks.search(path.read_text("utf-8"))]


def test_the_default_method_yields_to_a_given_one():
    assert sj.Estimator(covariance=Aimed(0.0)).method == "adaptive"
    assert sj.Estimator(covariance=Aimed(0.0), method="sandwich").method == "sandwich"


@pytest.mark.slow
def test_a_fit_uses_each_hook():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 800))
    y = x + w + np.exp(np.tanh(x)) * rng.normal(size=800)
    rows = {"y": y, "x": x, "w": w, "id": np.arange(800) // 8}
    fit = sj.fit("y ~ x + w", rows, cluster="id", target="x", covariance=Aimed(0.0), guard=False)
    assert (fit.method, fit.variance) == ("adaptive", "jackknife-linear")
    assert 1.5 < fit.covariance.slope < 2.5
    assert "the variance follows the target" in fit.summary()

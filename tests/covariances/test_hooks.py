"""The hooks that make `Auto` special serve a user's covariance too."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import Float, Int

import sandjax as sj
from sandjax.covariances.parameters import with_dtype
from sandjax.covariances.space import count_parameters


class Aimed(sj.Covariance):
    """Variances that follow the column whose position is the number of targets."""

    slope: float
    column: int = eqx.field(static=True, default=0)
    time_rule = None

    def for_targets(self, clusters, contrasts):
        return Aimed(self.slope, column=len(contrasts))

    def matrix(self, cluster):
        return jnp.diag(jnp.exp(self.slope * jnp.tanh(cluster.x[:, self.column])))

    def findings(self, labels=None):
        return ["the variance follows the target"]


def test_autos_default_method_yields_to_a_given_one():
    assert sj.Estimator(covariance=sj.Auto() + sj.AR1()).method == "adaptive"
    assert sj.Estimator(covariance="auto", method="sandwich").method == "sandwich"


@pytest.mark.slow
def test_a_fit_uses_each_hook():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 800))
    y = x + w + np.exp(np.tanh(x)) * rng.normal(size=800)
    rows = {"y": y, "x": x, "w": w, "id": np.arange(800) // 8}
    fit = sj.fit("y ~ x + w", rows, cluster="id", target="x", covariance=Aimed(0.0), guard=False)
    assert (fit.method, fit.variance) == ("adaptive", "jackknife-exact")
    assert 1.5 < fit.covariance.slope < 2.5
    assert "the variance follows the target" in fit.summary()


@pytest.mark.parametrize(
    ("declared", "start", "count"),
    [
        (jax.typing.ArrayLike, 0, 1),
        (jax.typing.ArrayLike, 2, 1),
        (jax.Array, np.int32(1), 1),
        (jax.Array, jnp.array([0, 0]), 2),
        (Any, 0, 1),
        (tuple, (0, 0), 2),
        (tuple[float, float], (1, 0.5), 2),
        (Float[jax.Array, " k"], np.array([1, 2]), 2),
        (int, 0, 0),
        (Any, 2, 0),
        (jax.Array, np.array([0, 2]), 0),
        (Int[jax.Array, " k"], np.array([0, 0]), 0),
    ],
)
def test_a_whole_number_is_a_start_unless_it_counts_something(declared, start, count):
    class Own(sj.Covariance):
        value: declared

        def matrix(self, cluster):
            return jnp.eye(len(cluster.time))

    assert count_parameters(with_dtype(Own(start), np.dtype(float))) == count


def test_a_term_can_be_added_to_a_sum_under_grad():
    def raw(weights):
        return (sj.Sum(sj.AR1(), sj.Exchangeable(), weights=weights) + sj.AR1()).raw_weights.sum()

    assert jax.grad(raw)(jnp.array([4.0])) == pytest.approx(0.25)

"""With one parameter the search forms no Hessian, and still ends where Newton's method does."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sandjax as sj
from sandjax.estimation.tuning import secant
from sandjax.estimation.tuning.problem import Point
from sandjax.studies.designs import Linear


def test_the_curvature_of_a_cubic_is_exact():
    cubic = np.polynomial.Polynomial([0.3, -2.0, 0.5, 0.25])

    def at(z):
        numbers = ([z], cubic(z), [cubic.deriv()(z)], [[0.0]], [0.0], [[0.0]])
        return Point(*map(jnp.asarray, numbers))

    point, doubt = secant.measured(at(0.2), at(0.5), jnp.array(1.0), jnp.array(False))
    assert_allclose([point.hessian[0, 0], doubt], [cubic.deriv(2)(0.2), 0.3**2], rtol=1e-12)


def test_every_deletion_ends_in_newtons_basin():
    """Five clusters often give several minima. A limit on the steps asks for Newton's own."""
    design = Linear(5, 3.0)

    def both(key):
        clusters = design(key)
        return [sj.Estimator(steps=steps)(clusters).leave_one_out for steps in (None, 1000)]

    keys = jax.random.split(jax.random.key(0), 2000)
    assert_allclose(*jax.jit(jax.vmap(both))(keys), atol=1e-8)


class Cosine(sj.Objective):
    def value(self, fit):
        return jnp.cos(4 * fit.covariance.rho)


@pytest.mark.parametrize("start", [0.0, 1e-9, 0.5, np.pi / 4, -0.99])
def test_a_local_search_leaves_a_maximum_and_stays_at_a_minimum(start):
    clusters = dense.simulate(sj.Gaussian()).clusters()
    tuned = sj.tune(sj.AR1(start), clusters, "gaussian", None, Cosine(), search="local")
    assert tuned.status == sj.Status.CONVERGED
    assert_allclose(abs(tuned.covariance.rho), np.pi / 4, rtol=1e-10)


@pytest.mark.parametrize("index", [948, 3159, 3194])
def test_float32_finds_the_same_minimum_with_few_clusters(index):
    # Here the loss's rounding in float32 passes for a third derivative.
    double = Linear(5, 3.0)(jax.random.split(jax.random.key(0), 4000)[index])
    single = jax.tree.map(lambda a: a.astype("f4") if a.dtype == "f8" else a, double)
    single, double = (sj.Estimator()(clusters) for clusters in (single, double))
    assert single.ok and single.beta.dtype == np.float32
    assert_allclose(single.beta, double.beta, atol=1e-4)
    assert_allclose(single.se, double.se, rtol=1e-3)

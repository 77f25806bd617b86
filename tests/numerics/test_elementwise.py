"""The forms that suit XLA have the values and the derivatives of the plain ones."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sandjax.numerics.linalg import inverse_root, materialised, reciprocal


@pytest.mark.parametrize(
    ("function", "power"),
    [(reciprocal, -1), (inverse_root, -0.5), (lambda a: materialised(a**3), 3)],
)
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_they_are_powers(function, power, derivative):
    a, factor = np.array([1e-60, 0.3, 7.0, 1e60]), 1.0
    for order in range(4):
        assert_allclose(jax.jit(jax.vmap(function))(a), factor * a ** (power - order), rtol=1e-13)
        function, factor = derivative(function), factor * (power - order)

"""Functions of a family or an equation on NumPy arrays of any length, from one compiled shape."""

import jax
import numpy as np
from jaxtyping import Array, Float

from ..algorithms.equation import Equation
from ..errors import available
from ..estimators.user_code import code_in, family_methods
from ..families import Family
from ..families.family import with_slope
from ..runtime.programs import compiled

_CHUNK = 4096


def moments(family: Family, eta: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "3 rows"]:
    """The mean, its derivative in the linear predictor, and the variance function."""
    padded = np.concatenate([eta, np.zeros(-len(eta) % _CHUNK if len(eta) else _CHUNK)])
    with jax.enable_x64():
        run = compiled(_moments, code_in(available(family), family_methods, np.ones(1)))
        chunks = [run(family, chunk) for chunk in padded.reshape(-1, _CHUNK)]
    return np.concatenate([np.asarray(chunk) for chunk in chunks], axis=1)[:, : len(eta)]


def linked(family: Family, mean: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """The linear predictor that has this mean."""
    with jax.enable_x64():
        return np.asarray(family.link(jax.numpy.asarray(mean)))


def predictions(
    equation: Equation, theta: Float[np.ndarray, " p"], z: np.ndarray, offset: np.ndarray
) -> tuple[Float[np.ndarray, "rows means"], Float[np.ndarray, "rows means p"]]:
    """An equation's means in each row, and their gradients."""
    chunks = np.resize(np.arange(len(z)), (-(-len(z) // _CHUNK), _CHUNK))
    with jax.enable_x64():
        found = [compiled(_predictions)(equation, theta, z[at], offset[at]) for at in chunks]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(z)], *found)


def _predictions(equation: Equation, theta: Array, z: Array, offset: Array) -> tuple[Array, Array]:
    def means(theta: Array) -> Array:
        return equation.predict(theta, z, offset).reshape(len(z), -1)

    return means(theta), jax.jacfwd(means)(theta)


def mean_range(family: Family) -> tuple[float, float]:
    """The least and the greatest mean: 0 and 1 for a risk, 0 and infinity for a count."""
    negative, large = np.asarray(family.supports(np.array([-1.0, 2.0])))
    return -np.inf if negative else 0.0, np.inf if large else 1.0


def _moments(family: Family, eta: Float[Array, " rows"]) -> Float[Array, "3 rows"]:
    mean, slope = with_slope(family.link.inverse, eta)
    return jax.numpy.stack([mean, slope, family.variance(mean)])

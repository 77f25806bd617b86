"""The law in the proof of the paper's Proposition 1, with τ = σ = 1."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from ...clusters import Clusters
from ..errors import require_integer
from ._draws import bounded

_KNOTS = 4097


class Divergent(eqx.Module):
    """Ungrouped data on which GEE and EQML lose ever more efficiency as δ grows.

    X has variance 1. Half the time it is normal, and otherwise its density is proportional to
    1 / (1 + x⁴) on [−δ, δ]. Y is normal with mean X and variance proportional to 1 + cX² for
    X ≥ 0 and to 1 elsewhere. The feature "positive" indicates X ≥ 0, so the proposition's
    two-level working variance is `LogLinearVariance("positive")`.

    Args:
        n_clusters: The number of rows, each its own cluster.
        delta: δ.
        curvature: c. The law approaches a homoscedastic one as this approaches 0.

    >>> designs.Divergent(100, delta=5.0)(jax.random.key(0)).x.shape
    (100, 1, 1)
    """

    n_clusters: int
    curvature: Float[ArrayLike, ""]
    _knots: Float[ArrayLike, " knots"]
    _cdf: Float[ArrayLike, " knots"]
    _normal_sd: Float[ArrayLike, ""]

    def __init__(self, n_clusters: int, delta: float, curvature: float = 1.0) -> None:
        from scipy import integrate  # which is slow to import

        self.n_clusters = require_integer("n_clusters", n_clusters)
        self.curvature = bounded("curvature", curvature, 0)
        knots = np.sinh(np.linspace(-1, 1, _KNOTS) * np.arcsinh(bounded("delta", delta, 0)))
        density = 1 / (1 + knots**4)
        mass = integrate.cumulative_trapezoid(density, knots, initial=0)
        variance = integrate.trapezoid(knots**2 * density, knots) / mass[-1]
        self._knots, self._cdf = knots, mass / mass[-1]
        self._normal_sd = np.asarray(np.sqrt(2 - variance))

    def __call__(self, key: PRNGKeyArray) -> Clusters:
        uniform_key, normal_key = jax.random.split(key)
        u = jax.random.uniform(uniform_key, (self.n_clusters, 1), maxval=2.0)
        z, noise = jax.random.normal(normal_key, (2, self.n_clusters, 1))
        x = jax.lax.select(u < 1, jnp.interp(u, self._cdf, self._knots), self._normal_sd * z)
        positive = (x >= 0).astype(x.dtype)
        variance = (1 + self.curvature * x**2 * positive) / (1 + self.curvature / 2)
        y = x + jnp.sqrt(variance) * noise
        return Clusters.from_balanced(y, x[..., None], features={"positive": positive})

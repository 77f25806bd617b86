"""Linear models with Gaussian errors."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray
from scipy import linalg

from ...clusters import Clusters
from ..errors import require_integer
from ._draws import bounded, correlation, equicorrelate, normal_pair


class Linear(eqx.Module):
    """The multilevel linear model of the paper's section 4.1.1.

    Y = X + σ(X)ε, with X standard normal, σ(x) = 1 + λ exp(−2x²), and ε exchangeable.

    Args:
        n_clusters: I.
        heteroscedasticity: λ. An exchangeable working covariance is right only at 0.
        rho: The correlation of ε within a cluster.
        size: Rows in a cluster.

    >>> designs.Linear(10, heteroscedasticity=3.0)(jax.random.key(0)).x.shape
    (10, 4, 1)
    """

    n_clusters: int
    heteroscedasticity: Float[ArrayLike, ""]
    rho: Float[ArrayLike, ""]
    size: int

    def __init__(
        self, n_clusters: int, heteroscedasticity: float = 0.0, rho: float = 0.5, size: int = 4
    ) -> None:
        self.n_clusters = require_integer("n_clusters", n_clusters)
        self.size = require_integer("size", size)
        self.heteroscedasticity = bounded("heteroscedasticity", heteroscedasticity, -1)
        self.rho = correlation(rho, size)

    def __call__(self, key: PRNGKeyArray) -> Clusters:
        x, z = normal_pair(key, self.n_clusters, self.size)
        sigma = 1 + self.heteroscedasticity * jnp.exp(-2 * x**2)
        return Clusters.from_balanced(x + sigma * equicorrelate(z, self.rho), x[..., None])


class Longitudinal(eqx.Module):
    """The long series of the paper's Table 1, whose correlation no ARMA model matches.

    Y = X + ε, where X has correlation 0.9 within a cluster and ε has covariance `omega()`.

    Args:
        n_clusters: the number of clusters.
        size: the rows in each.

    >>> designs.Longitudinal(10)(jax.random.key(0)).x.shape
    (10, 50, 1)
    """

    n_clusters: int
    size: int

    def __init__(self, n_clusters: int, size: int = 50) -> None:
        self.n_clusters = require_integer("n_clusters", n_clusters)
        self.size = require_integer("size", size)

    def omega(self) -> Float[np.ndarray, "size size"]:
        """Ω, which at lag d > 0 is exp(−d^¼ / 2) + cos(d) exp(−d / 20) / 4."""
        lag = np.arange(1, self.size)
        decay = np.exp(-(lag**0.25) / 2) + np.cos(lag) * np.exp(-lag / 20) / 4
        return linalg.toeplitz(np.append(1.0, decay))

    def __call__(self, key: PRNGKeyArray) -> Clusters:
        u, z = normal_pair(key, self.n_clusters, self.size)
        x = equicorrelate(u, 0.9)
        return Clusters.from_balanced(x + z @ np.linalg.cholesky(self.omega()).T, x[..., None])

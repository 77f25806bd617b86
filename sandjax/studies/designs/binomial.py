"""Logistic models whose responses are tied by a Gaussian copula: the paper's section 4.1.2."""

import equinox as eqx
import jax
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from scipy import linalg

from ...clusters import Clusters
from ..errors import require_integer
from ._draws import correlation, equicorrelate, normal_pair

_AR = (0.4, 0.5)
_MA = (-0.9, 0.4)
_IMPULSE_LENGTH = 1000  # the response has decayed to 10⁻²⁹ by then


class BinomialExchangeable(eqx.Module):
    """P(Y = 1) = expit(X), with an exchangeable copula: the well specified design.

    X is standard normal with correlation 0.5 within a cluster. The copula's `rho` of 0.6 gives
    the responses a correlation near 0.4.

    Args:
        n_clusters: the number of clusters.
        size: the rows in each.
        rho: the copula's correlation.

    >>> designs.BinomialExchangeable(10)(jax.random.key(0)).x.shape
    (10, 20, 1)
    """

    n_clusters: int
    rho: Float[ArrayLike, ""]
    size: int

    def __init__(self, n_clusters: int, rho: float = 0.6, size: int = 20) -> None:
        self.n_clusters = require_integer("n_clusters", n_clusters)
        self.size = require_integer("size", size)
        self.rho = correlation(rho, size)

    def __call__(self, key: PRNGKeyArray) -> Clusters:
        u, z = normal_pair(key, self.n_clusters, self.size)
        return _threshold(equicorrelate(u, 0.5), equicorrelate(z, self.rho))


class BinomialARMA(eqx.Module):
    """P(Y = 1) = expit(X), with an ARMA(2, 2) copula: the design that AR(1) misspecifies.

    X is as in `BinomialExchangeable`. The copula has autoregressive coefficients (0.4, 0.5) and
    moving-average coefficients (−0.9, 0.4).

    Args:
        n_clusters: the number of clusters.
        size: the rows in each.

    >>> designs.BinomialARMA(10)(jax.random.key(0)).x.shape
    (10, 20, 1)
    """

    n_clusters: int
    size: int

    def __init__(self, n_clusters: int, size: int = 20) -> None:
        self.n_clusters = require_integer("n_clusters", n_clusters)
        self.size = require_integer("size", size)

    def copula(self) -> Float[np.ndarray, "size size"]:
        """The correlation matrix of the latent normals."""
        impulse = np.zeros(_IMPULSE_LENGTH + self.size)
        impulse[:3] = 1.0, *_MA
        for t in range(len(impulse) - 2):
            impulse[t + 1 : t + 3] += impulse[t] * np.array(_AR)
        covariance = np.correlate(impulse, impulse[:_IMPULSE_LENGTH], "valid")[: self.size]
        return linalg.toeplitz(covariance / covariance[0])

    def __call__(self, key: PRNGKeyArray) -> Clusters:
        u, z = normal_pair(key, self.n_clusters, self.size)
        return _threshold(equicorrelate(u, 0.5), z @ np.linalg.cholesky(self.copula()).T)


def _threshold(x: Float[Array, "clusters size"], z: Float[Array, "clusters size"]) -> Clusters:
    """Y = 1 where Φ(z) ≥ 1 − expit(x)."""
    y = erfc(z * 0.5**0.5) / 2 <= jax.nn.sigmoid(x)
    return Clusters.from_balanced(y.astype(x.dtype), x[..., None])

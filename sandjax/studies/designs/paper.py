"""The designs of Young and Shah (2024)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from scipy import linalg

from ...clusters import Clusters
from ..errors import require_integer
from ._draws import bounded, correlation, equicorrelate, normal_pair

_AR = (0.4, 0.5)
_MA = (-0.9, 0.4)
_IMPULSE_LENGTH = 1000  # the response has decayed to 10⁻²⁹ by then
_KNOTS = 4097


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

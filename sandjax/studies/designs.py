"""Generators for `simulate`: those of Young and Shah (2024), and two for any covariance and family.

In each of the paper's, the one coefficient is β = 1. A design's real-valued arguments are arrays,
so designs that differ only in those share a compiled program.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from scipy import linalg

from ..clusters import Clusters
from ..covariances import Covariance, as_covariance
from ..covariances.parameters import with_dtype
from ..errors import StudyError, require_integer, require_known
from ..families import Family, as_family
from ..sampling import draw
from ..sampling.margins import FIXED_SCALE

__all__ = [
    "BinomialARMA",
    "BinomialExchangeable",
    "Divergent",
    "Linear",
    "Longitudinal",
    "Panel",
    "SteppedWedge",
]

_AR = (0.4, 0.5)
_MA = (-0.9, 0.4)
_IMPULSE_LENGTH = 1000  # the response has decayed to 10⁻²⁹ by then
_KNOTS = 4097

_COVARIATES = ("intercept", "time", "treatment", "treatment:time", "normal", "cluster_normal")


def normal_pair(key: PRNGKeyArray, n_clusters: int, size: int) -> Float[Array, "2 clusters size"]:
    """Independent standard normals, for the covariate and for the noise."""
    return jax.random.normal(key, (2, n_clusters, size))


def equicorrelate(
    z: Float[Array, "clusters size"], rho: ArrayLike
) -> Float[Array, "clusters size"]:
    """Multiply each row by the symmetric square root of (1 − ρ)I + ρ11ᵀ."""
    mean = z.mean(axis=1, keepdims=True)
    return jnp.sqrt(1 - rho) * (z - mean) + jnp.sqrt(1 + (z.shape[1] - 1) * rho) * mean


def correlation(rho: float, size: int) -> Float[np.ndarray, ""]:
    """`rho` as an array, if it is a correlation that `size` rows can all share."""
    return bounded("rho", rho, -1 / max(size - 1, 1), 1)


def bounded(name: str, value: float, low: float, high: float = np.inf) -> Float[np.ndarray, ""]:
    """`value` as an array, if it is a number strictly between `low` and `high`."""
    if isinstance(value, str) or np.ndim(value) or not low < value < high:
        raise StudyError(f"{name} must be a number between {low:.3g} and {high}, not {value!r}.")
    return np.asarray(value, float)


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


class _Drawn(eqx.Module):
    """The truth from which a response is drawn, and the chance of leaving at each step."""

    beta: Float[ArrayLike, " p"]
    covariance: Covariance
    family: Family
    scale: Float[ArrayLike, ""] | None
    dropout: Float[ArrayLike, ""] | None
    correlation: str = eqx.field(static=True)

    def __init__(
        self,
        beta: np.ndarray,
        covariance: Covariance | str,
        family: Family | str,
        scale: float,
        dropout: float,
        correlation: str,
    ) -> None:
        self.beta, self.family = beta, as_family(family)
        self.covariance = with_dtype(as_covariance(covariance), np.dtype(float))
        if scale != 1 and isinstance(self.family, FIXED_SCALE):
            raise StudyError(f"A {self.family.name} response has no free scale.")
        self.scale = None if scale == 1 else bounded("scale", scale, 0)
        self.dropout, self.correlation = _chance("dropout", dropout), correlation
        require_known([correlation], ("latent", "response"), "correlation")

    def respond(self, key: PRNGKeyArray, clusters: Clusters) -> Clusters:
        scale = 1.0 if self.scale is None else self.scale
        truth = self.beta, self.covariance, self.family
        return draw(key, clusters, *truth, scale=scale, correlation=self.correlation)

    def staying(self, key: PRNGKeyArray, units: tuple[int, ...], steps: int) -> Bool[Array, "..."]:
        """Whether each unit is still there at each step. All are at the first."""
        chance = (1 - (0.0 if self.dropout is None else self.dropout)) ** jnp.arange(steps)
        return jax.random.uniform(key, (*units, 1)) < jnp.broadcast_to(chance, (*units, steps))


class Panel(_Drawn):
    """Clusters seen at the times 0, 1, …, `size` − 1, with a response from `sj.draw`.

    Args:
        n_clusters, size: the number of clusters, and the most rows in one.
        covariance, family: the true ones, or their names.
        covariates: the columns of x, which are features too. "treatment" is 1 in every second
            cluster, "normal" is drawn for each row and "cluster_normal" for each cluster. The
            others are "intercept", "time" and "treatment:time". "1 + time" is also a feature.
        beta: a coefficient for each; by default 0 for the intercept and `effect` for the rest.
        fewest: makes each cluster's size uniform from this up to `size`.
        dropout: the chance of leaving for good before each later visit.
        missing: the chance of missing any one visit. Like dropout, it is completely at random.
        scale, correlation: as for `sj.draw`.

    >>> designs.Panel(10, covariates=("intercept", "time"))(jax.random.key(0)).x.shape
    (10, 4, 2)
    """

    n_clusters: int
    size: int
    fewest: int
    covariates: tuple[str, ...] = eqx.field(static=True)
    missing: Float[ArrayLike, ""] | None

    def __init__(
        self,
        n_clusters: int,
        size: int = 4,
        covariance: Covariance | str = "independence",
        family: Family | str = "gaussian",
        *,
        covariates: Sequence[str] = ("intercept", "normal"),
        beta: Sequence[float] | None = None,
        effect: float = 1.0,
        scale: float = 1.0,
        fewest: int | None = None,
        dropout: float = 0.0,
        missing: float = 0.0,
        correlation: str = "latent",
    ) -> None:
        require_known(covariates, _COVARIATES, "covariate")
        usual = [0.0 if name == "intercept" else effect for name in covariates]
        values = np.asarray(usual if beta is None else beta, float)
        if values.shape != (len(covariates),) or not covariates:
            raise StudyError(f"beta needs a value for each of {list(covariates)}, not {beta}.")
        super().__init__(values, covariance, family, scale, dropout, correlation)
        self.n_clusters, self.size = (
            require_integer("n_clusters", n_clusters),
            require_integer("size", size),
        )
        self.fewest = size if fewest is None else require_integer("fewest", fewest, below=size + 1)
        self.covariates, self.missing = tuple(covariates), _chance("missing", missing)

    def __call__(self, key: PRNGKeyArray) -> Clusters:
        sizes, leaving, skipping, response, *keys = jax.random.split(key, 4 + len(self.covariates))
        shape = (self.n_clusters, self.size)
        x = jnp.stack(
            [_covariate(*pair, shape) for pair in zip(self.covariates, keys, strict=True)], 2
        )
        features = {name: x[:, :, j] for j, name in enumerate(self.covariates)}
        features["1 + time"] = jnp.stack([_covariate(n, key, shape) for n in _COVARIATES[:2]], 2)
        mask = None
        if self.fewest < self.size or self.dropout is not None or self.missing is not None:
            mask = _present(sizes, *shape, self.fewest) & self.staying(
                leaving, shape[:1], self.size
            )
        if mask is not None and self.missing is not None:
            mask &= jax.random.uniform(skipping, shape) >= self.missing
        design = Clusters.from_balanced(jnp.zeros(shape), x, features=features, mask=mask)
        return self.respond(response, design)


class SteppedWedge(_Drawn):
    """A trial in which equal groups of clusters cross to treatment, one in each later period.

    The columns of x are the treatment, an intercept, and an indicator of each later period. A
    row's time is its period, from 0, and the feature "person" labels the people in a cluster.

    Args:
        n_clusters, periods: the numbers of clusters and of periods.
        covariance, family: the true ones, or their names.
        people: the most people in a cluster in one period.
        effect, intercept, trend: on the link's scale, the treatment's effect, the level in the
            first period, and its rise in each period.
        cohort: whether the same people are followed throughout. If not, each row is a new person.
        fewest: makes each cluster's number of people uniform from this up to `people`.
        dropout: the chance that a person, or their place, is lost before each later period.
        scale, correlation: as for `sj.draw`.

    >>> designs.SteppedWedge(6, periods=4, people=10)(jax.random.key(0)).x.shape
    (6, 40, 5)
    """

    n_clusters: int
    periods: int
    people: int
    fewest: int
    cohort: bool

    def __init__(
        self,
        n_clusters: int,
        periods: int = 4,
        people: int = 10,
        covariance: Covariance | str = "nested_exchangeable",
        family: Family | str = "gaussian",
        *,
        effect: float = 0.0,
        intercept: float = 0.0,
        trend: float = 0.0,
        scale: float = 1.0,
        cohort: bool = False,
        fewest: int | None = None,
        dropout: float = 0.0,
        correlation: str = "latent",
    ) -> None:
        self.periods, self.people = (
            require_integer("periods", periods, 3),
            require_integer("people", people),
        )
        self.n_clusters = require_integer("n_clusters", n_clusters, periods - 1)
        self.fewest = (
            people if fewest is None else require_integer("fewest", fewest, below=people + 1)
        )
        self.cohort = bool(cohort)
        beta = np.array([effect, intercept, *(trend * np.arange(1, periods))], float)
        super().__init__(beta, covariance, family, scale, dropout, correlation)

    def __call__(self, key: PRNGKeyArray) -> Clusters:
        sizes, leaving, response = jax.random.split(key, 3)
        period, place = np.divmod(np.arange(self.periods * self.people), self.people)
        shape = (self.n_clusters, len(period))
        treated = period[None, :] > (np.arange(self.n_clusters) % (self.periods - 1))[:, None]
        columns = [treated, True, *(period == later for later in range(1, self.periods))]
        x = np.stack([np.broadcast_to(column, shape) for column in columns], axis=2).astype(float)
        person = np.broadcast_to(place if self.cohort else np.arange(len(place)), shape)
        mask = None
        if self.fewest < self.people or self.dropout is not None:
            enrolled = _present(sizes, self.n_clusters, self.people, self.fewest)
            mask = (
                enrolled[:, place]
                & self.staying(leaving, enrolled.shape, self.periods)[:, place, period]
            )
        features = {"person": person}
        design = Clusters.from_balanced(
            np.zeros(shape), x, time=period, features=features, mask=mask
        )
        return self.respond(response, design)


def _chance(name: str, value: float) -> Float[np.ndarray, ""] | None:
    return None if value == 0 else bounded(name, value, 0, 1)


def _present(key: PRNGKeyArray, count: int, most: int, fewest: int) -> Bool[Array, "count most"]:
    return jnp.arange(most)[None, :] < jax.random.randint(key, (count, 1), fewest, most + 1)


def _covariate(name: str, key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "m n"]:
    if name.endswith("normal"):
        return jnp.broadcast_to(
            jax.random.normal(key, shape if name == "normal" else (shape[0], 1)), shape
        )
    cluster, time = np.indices(shape)
    values = (time if "time" in name else 1) * (cluster % 2 if "treatment" in name else 1)
    return jnp.broadcast_to(jnp.asarray(values, float), shape)

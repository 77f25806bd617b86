"""Covariances with a parameter for every lag, or for every pair of visits."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...clusters import Cluster, Clusters
from ...clusters.timing import MOST_VISITS
from ...numerics.trees import namespace
from . import pacf
from ..axes import Axis, Sample, StretchedAxis
from ..base import Covariance, Labels
from ..dense import MOST_DENSE_ROWS
from .lags import at_lags, lag_matrix, lag_signs
from ..parameters import is_set, unset
from .transforms import from_raw, to_raw


class Toeplitz(Covariance):
    """A free correlation at each whole-number lag. Clusters on a shared grid share one factor.

    Args:
        lags: how many lags are free; by default all that occur, up to 64. Longer lags continue
            as the autoregression of that order.
        rho: the correlations at lags 1, 2, …, zero by default.

    >>> [round(value, 12) for value in Toeplitz(rho=[0.5, 0.1]).dispersion().values()]
    [0.5, 0.1]
    """

    raw_rho: Any
    _reach: int = eqx.field(static=True, repr=False)

    def __init__(self, lags: int | None = None, *, rho: Any = None) -> None:
        if lags is not None and lags > MOST_DENSE_ROWS:
            raise ValueError(f"Toeplitz has a limit of {MOST_DENSE_ROWS} free lags. Use ARMA.")
        self.raw_rho = unset() if lags is None else np.zeros(lags)
        if rho is not None:
            partial = pacf.from_autocorrelations(rho)
            if lags not in (None, len(partial)) or not (np.abs(partial) < 1).all():
                raise ValueError(
                    f"rho={rho} is not a positive definite set of correlations by lag."
                )
            self.raw_rho = to_raw(partial)
        self._reach = 0 if not is_set(self.raw_rho) else len(self.raw_rho)

    def dispersion(self, labels: Labels = None) -> dict[str, Any]:
        if not is_set(self.raw_rho):
            return {}
        with jax.enable_x64(True):
            rho = np.asarray(pacf.to_autocorrelations(jnp.asarray(from_raw(self.raw_rho))))
        return {f"rho{lag}": float(rho[lag]) for lag in range(1, len(rho))}

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        # The grid's filler may run past the longest real lag.
        lags = jnp.minimum(lag_matrix(cluster), self._reach + 1)
        partial = jnp.pad(from_raw(self.raw_rho), (0, self._reach - len(self.raw_rho)))
        rho = pacf.to_autocorrelations(partial)
        return at_lags(lambda k: rho.at[k].get(mode="clip"), lags, self._reach + 1)

    def _shaped(self, clusters: Clusters) -> Self:
        reach = clusters._timing.reach
        if reach is None:
            reach = max(self._reach, *(bucket.y.shape[1] - 1 for bucket in clusters._buckets))
        if not is_set(self.raw_rho) and reach > MOST_VISITS:
            raise ValueError(
                f"The clusters span {reach} lags, and Toeplitz frees at most {MOST_VISITS} unless "
                "told to. Give Toeplitz(lags), or use ARMA."
            )
        raw = np.zeros(reach) if not is_set(self.raw_rho) else self.raw_rho
        return self._with(raw_rho=raw, _reach=max(reach, len(raw)))

    def _axes(self, sample: Sample) -> dict[str, Axis]:
        lags = np.arange(1, len(self.raw_rho) + 1)
        return {"raw_rho": Axis(-5.0, 5.0, spread=3.0 / lags, mirror=lag_signs(sample, len(lags)))}

    @property
    def _timing(self) -> str:
        return "integer"


class Unstructured(Covariance):
    """A free correlation for each pair of visits. A cluster may miss any of them.

    Args:
        times: the times of the visits; by default the distinct times in the data, up to 64.
        variances: whether each visit also has its own variance, relative to the first one's.
        sigma: the covariance matrix over the visits, the identity by default.

    >>> round(Unstructured([1, 2], sigma=[[1, 0.3], [0.3, 1]]).dispersion()["rho[1, 2]"], 12)
    0.3
    """

    times: tuple[float, ...] | None = eqx.field(static=True)
    variances: bool = eqx.field(static=True)
    raw_rho: Any
    raw_variance: Any

    def __init__(self, times: Any = None, *, variances: bool = False, sigma: Any = None) -> None:
        self.times = None if times is None else tuple(np.asarray(times, float).tolist())
        if self.times is not None and (np.diff(self.times) <= 0).any():
            raise ValueError(f"times must increase, unlike {times}.")
        self.variances, self.raw_rho, self.raw_variance = variances, unset(), unset()
        if sigma is not None:
            self.raw_rho, raw_variance = _unconstrain(np.asarray(sigma, np.float64))
            self.variances = variances or bool(raw_variance.any())
            self.raw_variance = raw_variance if self.variances else unset()

    def dispersion(self, labels: Labels = None) -> dict[str, Any]:
        if self.times is None or not is_set(self.raw_rho):
            return {}
        rho, names = self._correlations(), [f"{time:g}" for time in self.times]
        names = names if len(set(names)) == len(names) else [f"{time:.17g}" for time in self.times]
        pairs = zip(*np.triu_indices(len(names), 1), strict=True)
        values = {f"rho[{names[j]}, {names[k]}]": float(rho[j, k]) for j, k in pairs}
        ratios = np.exp(self.raw_variance) if self.variances else []
        return values | {
            f"variance[{n}]": float(v) for n, v in zip(names[1:], ratios, strict=False)
        }

    def _correlations(self) -> Any:
        """LLᵀ, where L is the unit lower triangle of `raw_rho` with rows scaled to length one."""
        xp, count = namespace(self.raw_rho), len(self.times or ())
        place = np.eye(count, dtype=int)
        place[np.tril_indices(count, -1)] = 2 + np.arange(len(self.raw_rho))
        factor = xp.concatenate([xp.arange(2, dtype=self.raw_rho.dtype), self.raw_rho])[place]
        factor = factor / xp.sqrt((factor**2).sum(1, keepdims=True))
        return factor @ factor.T

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        sigma = jnp.asarray(self._correlations())
        if self.variances:
            sd = jnp.exp(jnp.pad(self.raw_variance, (1, 0)) / 2)
            sigma = sd[:, None] * sigma * sd[None, :]
        matches = cluster.time[:, None] == jnp.asarray(self.times, cluster.time.dtype)[None, :]
        visit, known = matches.argmax(1), matches.any(1)
        return jnp.where(known[:, None] & known[None, :], sigma[visit][:, visit], jnp.nan)

    def _shaped(self, clusters: Clusters) -> Self:
        times = self.times or clusters._timing.visits
        if times is None:
            raise ValueError(
                f"Unstructured needs at most {MOST_VISITS} distinct times, known before tracing. "
                "Number the visits, name them as in Unstructured([1, 2, 3]), or use ContinuousAR1."
            )
        pairs = len(times) * (len(times) - 1) // 2
        if not is_set(self.raw_rho):
            raw_variance = np.zeros(len(times) - 1) if self.variances else unset()
            return self._with(times=times, raw_rho=np.zeros(pairs), raw_variance=raw_variance)
        if len(self.raw_rho) != pairs:
            raise ValueError(f"sigma must have a row for each of the {len(times)} visits.")
        return self._with(times=times)

    def _axes(self, sample: Sample) -> dict[str, Axis]:
        return {"raw_rho": StretchedAxis(-3.5, 3.5, spread=1.0), "raw_variance": Axis(spread=1.5)}

    @property
    def _timing(self) -> str:
        return "continuous"


def _unconstrain(sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    square = sigma.ndim == 2 and sigma.shape[0] == sigma.shape[1]
    if not (square and np.allclose(sigma, sigma.T) and np.linalg.eigvalsh(sigma)[0] > 0):
        raise ValueError("sigma must be a symmetric, positive definite matrix.")
    factor, variances = np.linalg.cholesky(sigma), np.diagonal(sigma)
    ratios = factor / np.diagonal(factor)[:, None]
    return ratios[np.tril_indices(len(sigma), -1)], np.log(variances[1:] / variances[0])

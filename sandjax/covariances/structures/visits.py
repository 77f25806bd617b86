"""Covariances with a parameter for every lag, or for every pair of visits."""

from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...clusters import Cluster, Clusters
from ...numerics.arrays import Dispersion, Given, Labels, Parameter, is_set, replace, unset
from ...numerics.scales import batched, from_raw, to_raw
from ..base import Covariance, Fault
from ..space import Axis, Survey
from . import coordinates as free
from . import series as pacf
from .rows import first_fault
from .series import at_lags, lag_matrix, lag_signs

_MOST_VISITS = 64
_MOST_LAGS = 4096


class Toeplitz(Covariance):
    """A free correlation at each whole-number lag. Clusters on a shared grid share one factor.

    Args:
        lags: how many lags are free; by default all that occur, up to 64. Longer lags continue
            as the autoregression of that order.
        rho: the correlations at lags 1, 2, …, zero by default.

    >>> [round(value, 12) for value in sj.Toeplitz(rho=[0.5, 0.1]).dispersion().values()]
    [0.5, 0.1]
    """

    raw_rho: Parameter
    _reach: int = eqx.field(static=True, repr=False)
    time_rule = "integer"

    def __init__(self, lags: int | None = None, *, rho: Given | None = None) -> None:
        if lags is not None and lags > _MOST_LAGS:
            raise ValueError(f"Toeplitz has a limit of {_MOST_LAGS} free lags. Use ARMA.")
        self.raw_rho = unset() if lags is None else np.zeros(lags)
        if rho is not None:
            partial = pacf.from_autocorrelations(rho)
            if lags not in (None, len(partial)) or not (np.abs(partial) < 1).all():
                raise ValueError(
                    f"rho={rho} is not a positive definite set of correlations by lag."
                )
            self.raw_rho = to_raw(partial)
        self._reach = 0 if not is_set(self.raw_rho) else len(self.raw_rho)

    @batched("raw_rho", 1)
    def dispersion(self, labels: Labels = None) -> Dispersion:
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

    def initialize(self, clusters: Clusters) -> Self:
        reach = clusters.timing.reach
        if reach is None:
            reach = max(self._reach, clusters.stacks()[0].time.shape[1] - 1)
        if not is_set(self.raw_rho) and reach > _MOST_VISITS:
            raise ValueError(
                f"The clusters span {reach} lags, and Toeplitz frees at most {_MOST_VISITS} unless "
                "told to. Give Toeplitz(lags), or use ARMA."
            )
        raw = np.zeros(reach) if not is_set(self.raw_rho) else self.raw_rho
        self = replace(self, raw_rho=raw, _reach=max(reach, len(raw)))
        return super().initialize(clusters)

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        lags = np.arange(1, len(self.raw_rho) + 1)
        return {"raw_rho": Axis(-5.0, 5.0, spread=3.0 / lags, mirror=lag_signs(survey, len(lags)))}


class Unstructured(Covariance):
    """A free correlation for each pair of visits. A cluster may miss any of them.

    Args:
        times: the times of the visits; by default the distinct times in the data, up to 64.
        variances: whether each visit also has its own variance, relative to the first one's.
        sigma: the covariance matrix over the visits, the identity by default.

    >>> round(sj.Unstructured([1, 2], sigma=[[1, 0.3], [0.3, 1]]).dispersion()["rho[1, 2]"], 12)
    0.3
    """

    times: tuple[float, ...] | None = eqx.field(static=True)
    variances: bool = eqx.field(static=True)
    raw_rho: Parameter
    raw_variance: Parameter
    time_rule = "distinct"

    def __init__(
        self, times: Given | None = None, *, variances: bool = False, sigma: Given | None = None
    ) -> None:
        self.times = None if times is None else tuple(np.asarray(times, float).tolist())
        if self.times is not None and (np.diff(self.times) <= 0).any():
            raise ValueError(f"times must increase, unlike {times}.")
        self.variances, self.raw_rho, self.raw_variance = variances, unset(), unset()
        if sigma is not None:
            self.raw_rho, raw_variance = free.unconstrain(np.asarray(sigma, np.float64))
            self.variances = variances or bool(raw_variance.any())
            self.raw_variance = raw_variance if self.variances else unset()

    @batched("raw_rho", 1)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        if self.times is None or not is_set(self.raw_rho):
            return {}
        names = [f"{time:g}" for time in self.times]
        names = names if len(set(names)) == len(names) else [f"{time:.17g}" for time in self.times]
        return free.natural(self.raw_rho, self.raw_variance, names)

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        sigma = free.covariance(self.raw_rho, self.raw_variance)
        return free.at_values(sigma, self.times or (), cluster.time)

    def initialize(self, clusters: Clusters) -> Self:
        times = self.times or clusters.timing.visits
        if times is None:
            raise ValueError(
                f"Unstructured needs at most {_MOST_VISITS} distinct times, known before tracing. "
                "Number the visits, name them as in Unstructured([1, 2, 3]), or use ContinuousAR1."
            )
        pairs = len(times) * (len(times) - 1) // 2
        if not is_set(self.raw_rho):
            raw_variance = np.zeros(len(times) - 1) if self.variances else unset()
            self = replace(self, raw_rho=np.zeros(pairs), raw_variance=raw_variance)
        if len(self.raw_rho) != pairs:
            raise ValueError(f"sigma must have a row for each of the {len(times)} visits.")
        return replace(super().initialize(clusters), times=times)

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        return free.axes()

    def find_faults(self, clusters: Clusters) -> Iterator[Fault]:
        times = np.asarray(self.times, clusters.dtype)
        yield from first_fault(
            clusters,
            lambda stack: np.any(~np.isin(stack.time, times) & stack.real, axis=1),
            f"Cluster {{cluster}} has a time that is not among Unstructured's {times.tolist()}.",
        )
        seen = np.zeros((clusters.n_clusters, len(times)))
        for ids, real, time, _ in clusters.stacks():
            seen[ids[np.nonzero(real)[0]], np.searchsorted(times, time[real])] = 1
        for first, second in times[np.argwhere(np.triu(seen.T @ seen == 0, 1))]:
            yield Fault(
                None,
                f"No cluster has both visit {first:g} and visit {second:g}, so Unstructured cannot "
                "tune their correlation. Merge or drop a visit, or use AR1 or ContinuousAR1.",
            )

"""Correlation that falls with the distance between rows' coordinates."""

import math
from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...clusters import Cluster, Clusters
from ...numerics.arrays import (
    Dispersion,
    Labels,
    Parameter,
    Series,
    as_float,
    is_set,
    namespace,
    replace,
    unset,
)
from ...numerics.loops import scan
from ...numerics.scales import batched, checked, from_raw, to_log, to_raw
from ..base import Covariance, Fault
from ..space import Axis, Survey
from .rows import feature_width, first_fault, has_repeats

_SMOOTHNESS = (0.25, 20)


class Matern(Covariance):
    """Pⱼₖ = (1 − τ) 2¹⁻ᵛ/Γ(ν) · uᵛKᵥ(u) for j ≠ k, with u = √(2ν) · distance / range. It is dense.

    Args:
        coordinates: the feature whose columns place each row, such as "east + north". Distance
            is Euclidean, so project latitudes and longitudes first.
        range: by default it starts at a fifth of the clusters' radius.
        smoothness: ν, which is not tuned, from 0.25 to 20, or infinity for the Gaussian kernel.
            0.5, 1.5 and 2.5 have closed forms, and others cost about 100 times as much to form.
        nugget: True, or a value of τ in (0, 1), adds independent noise with that share of the
            variance. Two rows may then share a place.

    >>> sj.Matern("east + north", 1.0).dispersion()
    {'range': 1.0}
    """

    coordinates: str = eqx.field(static=True)
    smoothness: float = eqx.field(static=True)
    raw_range: Parameter
    raw_nugget: Parameter
    time_rule = None

    def __init__(
        self,
        coordinates: str,
        range: ArrayLike | None = None,
        *,
        smoothness: float = 1.5,
        nugget: ArrayLike = False,
    ) -> None:
        if not (_SMOOTHNESS[0] <= smoothness <= _SMOOTHNESS[1] or smoothness == math.inf):
            raise ValueError(f"smoothness must be from 0.25 to 20, or infinite, not {smoothness}.")
        self.coordinates, self.smoothness = coordinates, float(smoothness)
        self.raw_range = unset() if range is None else to_log(range, "range")
        share = 0.5 if nugget is True else nugget
        self.raw_nugget = (
            unset() if share is False else to_raw(2 * checked(share, "nugget", 0, 1) - 1)
        )

    @property
    def features(self) -> tuple[str, ...]:
        return (self.coordinates,)

    @property
    def feature_kinds(self) -> dict[str, str]:
        return {self.coordinates: "coordinates"}

    @batched("raw_range", 0)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        values = {"range": float(np.exp(self.raw_range))} if is_set(self.raw_range) else {}
        if is_set(self.raw_nugget):
            values["nugget"] = float(1 + from_raw(self.raw_nugget)) / 2
        return values

    def _distances(self, cluster: Cluster) -> Float[Array, "n n"]:
        places = cluster.features[self.coordinates]
        squares = ((places[:, None, :] - places[None, :, :]) ** 2).sum(2)
        return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        rho = _kernel(self._distances(cluster) * jnp.exp(-self.raw_range), self.smoothness)
        if is_set(self.raw_nugget):
            rho *= (1 - from_raw(self.raw_nugget)) / 2
        return jnp.where(jnp.eye(len(rho), dtype=bool), 1, rho)

    def initialize(self, clusters: Clusters) -> Self:
        feature_width(clusters, self.coordinates)
        if not is_set(self.raw_range):
            self = replace(self, raw_range=self._starting_range(clusters))
        return super().initialize(clusters)

    def _starting_range(self, clusters: Clusters) -> Parameter:
        xp, total, count = namespace(clusters), 0.0, 0.0
        for stack in clusters.stacks():
            places, real = stack.features[self.coordinates], stack.real[:, :, None]
            centre = (places * real).sum(1, keepdims=True) / xp.maximum(
                real.sum(1, keepdims=True), 1
            )
            total, count = total + ((places - centre) ** 2 * real).sum(), count + real.sum()
        return as_float(xp.log(xp.where(total > 0, total / count, 1) / 25) / 2)

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        def reach(cluster: Cluster) -> Float[Array, "n 2"]:
            apart = jnp.where(cluster.mask[None, :], self._distances(cluster), 0)
            nearest: Series = jnp.where(apart > 0, apart, jnp.inf).min(1)
            return jnp.stack([nearest, apart.max(1)], axis=1)

        ends, weights = survey.rows(reach)
        weights = jnp.where(ends[:, 1] > 0, weights, 0)
        logs = jnp.log(jnp.where(weights[:, None] > 0, ends, 1))
        near, far = weights @ logs / jnp.where(weights.any(), weights.sum(), 1)
        # At the lower end typical neighbours are independent. Far above the clusters' size, a
        # smooth kernel's matrix is singular to rounding.
        lower, upper = near - 4, far + (4 if self.smoothness < 1 else 2)
        return {"raw_range": Axis(lower, upper, lower, far - lower + 1), "raw_nugget": Axis()}

    def find_faults(self, clusters: Clusters) -> Iterator[Fault]:
        if not is_set(self.raw_nugget):
            yield from first_fault(
                clusters,
                lambda stack: has_repeats(stack, self.coordinates),
                f"Cluster {{cluster}} has two rows at the same {self.coordinates!r}, which "
                f"{type(self).__name__} would correlate perfectly. Pass nugget=True.",
                tie=True,
            )


class Exponential(Matern):
    """Pⱼₖ = (1 − τ) exp(−distance / range) for j ≠ k: `Matern` with smoothness 0.5.

    Args:
        coordinates, range, nugget: as for `Matern`.

    >>> sj.Exponential("east + north", 1.0).dispersion()
    {'range': 1.0}
    """

    def __init__(
        self, coordinates: str, range: ArrayLike | None = None, *, nugget: ArrayLike = False
    ) -> None:
        super().__init__(coordinates, range, smoothness=0.5, nugget=nugget)


def _kernel(distance: Float[Array, "n n"], smoothness: float) -> Float[Array, "n n"]:
    if smoothness == math.inf:
        return jnp.exp(-(distance**2) / 2)
    u = math.sqrt(2 * smoothness) * distance
    if smoothness in (0.5, 1.5, 2.5):
        return (1 + (smoothness > 1) * u + (smoothness > 2) * u**2 / 3) * jnp.exp(-u)
    # It is the mean of exp(−u²/4G) over G ~ Gamma(ν), here by the trapezoid rule in log G. As a
    # mixture of Gaussian kernels, the sum is itself positive definite.
    step = 0.25 / math.sqrt(max(smoothness / 2, 1))
    logs = np.arange(max(-32 / smoothness - 2, -60), math.log(40 + 3 * smoothness), step)
    weights = np.exp(smoothness * logs - np.exp(logs) - math.lgamma(smoothness)) * step
    nodes = jnp.asarray(np.column_stack([weights, np.exp(-logs) / 4]), u.dtype)

    def add(total: Array, node: Array) -> tuple[Array, None]:
        return total + node[0] * jnp.exp(-node[1] * u**2), None

    total: Array = scan(jax.checkpoint(add), jnp.zeros_like(u), nodes)[0]  # pyright: ignore[reportPrivateImportUsage]
    return jnp.where(u == 0, 1, total)

"""Independence and equal correlation."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ...clusters import Cluster
from ...numerics.linalg import cross, outer
from ..axes import LOGIT_LIMIT, Axis, Sample, Values
from ..base import Columns, Gram, Labels, Scalar, Structured
from .transforms import checked, from_raw, to_raw


class Independence(Structured):
    """P = I, which gives the unweighted estimator."""

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        return jnp.eye(len(cluster.time), dtype=cluster.time.dtype)

    def _summarise(self, cluster: Cluster, b: Columns) -> Gram:
        return cross(b, b)

    def _combine(self, cluster: Cluster, summary: Gram) -> tuple[Gram, Scalar]:
        return summary, jnp.zeros((), summary.dtype)

    def _solve(self, cluster: Cluster, r: Float[Array, " n"]) -> Float[Array, " n"]:
        return r

    def _moments(self, cluster: Cluster, r: Float[Array, " n"]) -> tuple[Scalar, Scalar, Scalar]:
        return r @ r, cluster.size.astype(r.dtype), cluster.size.astype(r.dtype)


class Exchangeable(Structured):
    """P = (1 − ρ)I + ρ11ᵀ, at O(np²) a cluster.

    P is positive definite for ρ in (−1/(n − 1), 1), n being the largest cluster's size, and the
    tuner searches that range. To run your own optimiser on `raw_rho`, give n as `max_size`: every
    value of `raw_rho` is then valid.

    >>> round(Exchangeable(0.25).dispersion()["rho"], 12)
    0.25
    """

    raw_rho: Any
    max_size: int = eqx.field(static=True)

    def __init__(self, rho: ArrayLike = 0.0, *, max_size: int = 2) -> None:
        self.max_size = max(int(max_size), 2)
        rho = checked(rho, "rho", _least_rho(self.max_size), 1)
        self.raw_rho = to_raw(_widen(rho, self.max_size))

    @property
    def rho(self) -> Any:
        """The correlation."""
        return _narrow(from_raw(self.raw_rho), self.max_size)

    def dispersion(self, labels: Labels = None) -> dict[str, Any]:
        return {"rho": float(self.rho)}

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        return jnp.where(jnp.eye(len(cluster.time), dtype=bool), 1, jnp.asarray(self.rho))

    def _eigenvalues(self, cluster: Cluster) -> tuple[Scalar, Scalar]:
        """Those of the contrasts and of the cluster's mean; NaN if ρ is too low."""
        rho = jnp.asarray(self.rho)
        between = 1 + (cluster.size - 1) * rho
        return 1 - rho, jnp.where(between > 0, between, jnp.nan)

    def _summarise(self, cluster: Cluster, b: Columns) -> tuple[Gram, Float[Array, " k"]]:
        mean = b.sum(0) / cluster.size
        centred = jnp.where(cluster.mask[:, None], b - mean[None, :], 0)
        return cross(centred, centred), mean

    def _combine(self, cluster: Cluster, summary: Any) -> tuple[Gram, Scalar]:
        (scatter, mean), (within, between) = summary, self._eigenvalues(cluster)
        gram = scatter * (1 / within) + outer(mean * (cluster.size / between), mean)
        return gram, (cluster.size - 1) * jnp.log(within) + jnp.log(between)

    def _solve(self, cluster: Cluster, r: Float[Array, " n"]) -> Float[Array, " n"]:
        within, between = self._eigenvalues(cluster)
        return jnp.where(cluster.mask, (r - r.sum() * ((1 - within) / between)) * (1 / within), 0)

    def _moments(self, cluster: Cluster, r: Float[Array, " n"]) -> tuple[Scalar, Scalar, Scalar]:
        n, rho = cluster.size.astype(r.dtype), self.rho
        return (1 - rho) * (r @ r) + rho * r.sum() ** 2, n + n * (n - 1) * rho**2, n

    def _axes(self, sample: Sample) -> dict[str, Axis]:
        size = jnp.maximum(sample.largest, self.max_size)
        origin = -jnp.log(size - 1)
        # Beside a very large cluster, a logit of −7 is already a positive correlation.
        lower = jnp.minimum(-LOGIT_LIMIT, origin - 1)
        return {"raw_rho": _RangeAxis(lower, origin=origin, size=size, own_size=self.max_size)}


class _RangeAxis(Axis):
    """z is the logit of ρ's place in its valid range, for clusters of up to `size` rows."""

    size: ArrayLike = 2.0
    own_size: int = eqx.field(static=True, default=2)

    def decode(self, z: Values) -> Values:
        # The odds (1 + (n − 1)ρ)/(1 − ρ) are linear in one another for any two sizes n.
        ratio = ((self.size - 1) * jnp.exp(z) - 1) / self.size
        return jnp.log((1 + self.own_size * ratio) / (self.own_size - 1))

    def encode(self, value: Values) -> Values:
        ratio = ((self.own_size - 1) * jnp.exp(value) - 1) / self.own_size
        return jnp.log((1 + self.size * ratio) / (self.size - 1))


def _least_rho(size: int) -> float:
    return -1 / (size - 1)


def _widen(rho: Any, size: int) -> Any:
    """Map the valid range for clusters of `size` rows onto (−1, 1)."""
    return (2 * (size - 1) * rho - (size - 2)) / size


def _narrow(wide: Any, size: int) -> Any:
    return wide if size == 2 else (size * wide + (size - 2)) / (2 * (size - 1))

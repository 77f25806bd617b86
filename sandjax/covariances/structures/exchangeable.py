"""Independence and equal correlation."""

from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ...clusters import Cluster, Clusters
from ...numerics.arrays import Columns, Dispersion, Gram, Labels, Parameter, Scalar
from ...numerics.linalg import cross, outer, reciprocal
from ...numerics.scales import checked, from_raw, number, to_raw
from ..base import Covariance, Fault
from ..space import Axis, Survey
from .rows import first_fault

# The stiffness of a correlation that needs much more evidence to be negative than to be positive.
RARELY_NEGATIVE = (20.0, 0.4)


class Independence(Covariance):
    """P = I, which gives the unweighted estimator.

    >>> sj.Independence().dispersion()
    {}
    """

    time_rule = None

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        return jnp.eye(len(cluster.time), dtype=cluster.time.dtype)

    def gram_summary(self, cluster: Cluster, b: Columns) -> Gram:
        return cross(b, b)

    def gram_and_logdet(self, cluster: Cluster, summary: Gram) -> tuple[Gram, Scalar]:
        return summary, jnp.zeros((), summary.dtype)

    def solve_vector(self, cluster: Cluster, r: Float[Array, " n"]) -> Float[Array, " n"]:
        return r

    def gee_moments(self, cluster: Cluster, r: Float[Array, " n"]) -> tuple[Scalar, Scalar, Scalar]:
        return r @ r, cluster.size.astype(r.dtype), cluster.size.astype(r.dtype)


class Exchangeable(Covariance):
    """P = (1 − ρ)I + ρ11ᵀ, at O(np²) a cluster.

    P is positive definite for ρ in (−1/(n − 1), 1), n being the largest cluster's size, and the
    tuner searches that range. To run your own optimiser on `raw_rho`, give n as `max_size`: every
    value of `raw_rho` is then valid.

    Args:
        rho: the correlation of any two rows of a cluster.
        max_size: n, which matters only to an optimiser of your own.

    >>> round(sj.Exchangeable(0.25).dispersion()["rho"], 12)
    0.25
    """

    raw_rho: Parameter
    max_size: int = eqx.field(static=True)
    time_rule = None

    def __init__(self, rho: ArrayLike = 0.0, *, max_size: int = 2) -> None:
        self.max_size = max(int(max_size), 2)
        rho = checked(rho, "rho", _least_rho(self.max_size), 1)
        self.raw_rho = to_raw(_widen(rho, self.max_size))

    @property
    def rho(self) -> Parameter:
        """The correlation."""
        return _narrow(from_raw(self.raw_rho), self.max_size)

    def dispersion(self, labels: Labels = None) -> Dispersion:
        return {"rho": number(self.rho)}

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        return jnp.where(jnp.eye(len(cluster.time), dtype=bool), 1, jnp.asarray(self.rho))

    def _eigenvalues(self, cluster: Cluster) -> tuple[Scalar, Scalar]:
        """Those of the contrasts and of the cluster's mean; NaN if ρ is too low."""
        rho = jnp.asarray(self.rho)
        between = 1 + (cluster.size - 1) * rho
        return 1 - rho, jnp.where(between > 0, between, jnp.nan)

    def gram_summary(self, cluster: Cluster, b: Columns) -> tuple[Gram, Float[Array, " k"]]:
        mean = b.sum(0) * (1 / cluster.size.astype(b.dtype))
        centred = jnp.where(cluster.mask[:, None], b - mean[None, :], 0)
        return cross(centred, centred), mean

    def gram_and_logdet(self, cluster: Cluster, summary: PyTree) -> tuple[Gram, Scalar]:
        (scatter, mean), (within, between) = summary, self._eigenvalues(cluster)
        gram = scatter * reciprocal(within) + outer(
            mean * (cluster.size * reciprocal(between)), mean
        )
        return gram, (cluster.size - 1) * jnp.log(within) + jnp.log(between)

    def solve_vector(self, cluster: Cluster, r: Float[Array, " n"]) -> Float[Array, " n"]:
        within, between = self._eigenvalues(cluster)
        return jnp.where(
            cluster.mask,
            (r - r.sum() * ((1 - within) * reciprocal(between))) * reciprocal(within),
            0,
        )

    def gee_moments(self, cluster: Cluster, r: Float[Array, " n"]) -> tuple[Scalar, Scalar, Scalar]:
        n, rho = cluster.size.astype(r.dtype), self.rho
        return (r @ r) * (1 - rho) + r.sum() ** 2 * rho, n + n * (n - 1) * rho**2, n

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        size = jnp.maximum(survey.largest, self.max_size)
        origin = -jnp.log(size - 1)
        # Beside a very large cluster, a logit of −7 is already a positive correlation.
        lower = jnp.minimum(-7.0, origin - 1)
        sizes, weights = survey.rows(lambda cluster: cluster.size * jnp.ones_like(cluster.time))
        known = {"size": size, "typical_size": weights @ sizes, "given_size": self.max_size}
        return {"raw_rho": _RangeAxis(lower, origin=origin, stiffness=RARELY_NEGATIVE, **known)}

    def find_faults(self, clusters: Clusters) -> Iterator[Fault]:
        if (rho := float(self.rho)) < 0:
            least = _least_rho(
                max(2, *(int(stack.real.sum(1).max()) for stack in clusters.stacks()))
            )
            yield from first_fault(
                clusters,
                lambda stack: 1 + (stack.real.sum(1) - 1) * rho <= 0,
                f"Exchangeable({rho:g}) is not positive definite on cluster {{cluster}}. With "
                f"these cluster sizes, rho must exceed {least:.4g}.",
            )


class _RangeAxis(Axis):
    """z is the logit of ρ's place in its valid range, for clusters of up to `size` rows."""

    size: ArrayLike = 2.0
    typical_size: ArrayLike = 2.0
    given_size: int = eqx.field(static=True, default=2)

    def decode(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        # The odds (1 + (n − 1)ρ)/(1 − ρ) are linear in one another for any two sizes n.
        ratio = ((self.size - 1) * jnp.exp(z) - 1) / self.size
        return jnp.log((1 + self.given_size * ratio) / (self.given_size - 1))

    def encode(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        ratio = ((self.given_size - 1) * jnp.exp(value) - 1) / self.given_size
        return jnp.log((1 + self.size * ratio) / (self.size - 1))

    def favours_means(self, z: Float[Array, "*shape"]) -> Bool[Array, ""]:
        # The mean's variance over a contrast's is 1 + nρ/(1 − ρ).
        ratio = ((self.size - 1) * jnp.exp(z) - 1) / self.size
        return jnp.any(1 + self.typical_size * ratio < 1 / 3)


def _least_rho(size: int) -> float:
    return -1 / (size - 1)


def _widen(rho: Parameter, size: int) -> Parameter:
    """Map the valid range for clusters of `size` rows onto (−1, 1)."""
    return (2 * (size - 1) * rho - (size - 2)) / size


def _narrow(wide: Parameter, size: int) -> Parameter:
    return wide if size == 2 else (size * wide + (size - 2)) / (2 * (size - 1))

"""Variances around any correlation, which keeps its fast path."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..clusters import Cluster
from ..numerics.arrays import Columns, Gram, Scalar, Series
from . import dense
from .base import Covariance, evaluate
from .structures.exchangeable import Independence


class VarianceModel(Covariance):
    """P = SCS, where C is a correlation and S² = diag(exp(`log_variance`)).

    A subclass needs only its parameters and `log_variance`.

    Args:
        correlation: the covariance C.

    >>> class Growing(sj.VarianceModel):
    ...     rate: float
    ...     def log_variance(self, cluster):
    ...         return self.rate * cluster.time
    >>> Growing(0.1, correlation=sj.Independence()).dispersion()
    {'rate': 0.1}
    """

    correlation: Covariance = eqx.field(default_factory=Independence, kw_only=True)

    @abc.abstractmethod
    def log_variance(self, cluster: Cluster) -> Series:
        """The log of each row's relative variance."""

    def _log_sd(self, cluster: Cluster) -> Series:
        values = jnp.asarray(self.log_variance(cluster))
        if values.shape != cluster.time.shape:
            raise dense.ShapeError(
                f"{type(self).__name__}.log_variance returned shape {values.shape} for a cluster "
                f"of {len(cluster.time)} rows; it must return {cluster.time.shape}."
            )
        return values.astype(cluster.time.dtype) / 2

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        sd = jnp.exp(self._log_sd(cluster))
        return sd[:, None] * self.correlation.matrix(cluster) * sd[None, :]

    def gram_and_logdet(self, cluster: Cluster, summary: Columns) -> tuple[Gram, Scalar]:
        log_sd = jnp.where(cluster.mask, self._log_sd(cluster), 0)
        gram, logdet = evaluate(self.correlation, cluster, summary * jnp.exp(-log_sd)[:, None])
        return gram, logdet + 2 * log_sd.sum()

    def solve_vector(self, cluster: Cluster, r: Series) -> Series:
        scale = jnp.exp(-jnp.where(cluster.mask, self._log_sd(cluster), 0))
        return scale * self.correlation.solve_vector(cluster, scale * r)

"""A linear model whose covariates may be correlated with its errors."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algorithms.equation import Design, Equation
from ..clusters import Cluster, Clusters
from ..numerics.arrays import Series, Vector


class Instrumented(Equation):
    """The equation Σ ZᵀP⁻¹(y − Xβ) = 0, which under independence is two-stage least squares.

    Args:
        feature: the name of the feature that holds the instruments, exogenous covariates included.
        endogenous: if there are more instruments than coefficients, the positions in x of the
            columns that a first stage predicts from them. Z is then x with those predictions, and
            the first stage's coefficients are nuisance parameters.

    >>> sj.Instrumented("z").linear, sj.Instrumented("z", endogenous=[1]).linear
    (True, False)
    """

    feature: str = eqx.field(static=True)
    endogenous: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, feature: str, endogenous: Sequence[int] = ()) -> None:
        self.feature, self.endogenous = feature, tuple(map(int, endogenous))

    @property
    def features(self) -> tuple[str, ...]:
        return (self.feature,)

    @property
    def linear(self) -> bool:
        return not self.endogenous

    def predict(self, beta: Vector, x: Design, offset: Series | float) -> Series:
        return x @ beta + offset

    def residuals(self, beta: Vector, y: Series, cluster: Cluster) -> Series:
        offset = 0.0 if cluster.offset is None else cluster.offset
        return y - self.predict(beta[: cluster.x.shape[1]], cluster.x, offset)

    def instruments(self, beta: Vector, cluster: Cluster) -> Design:
        z, count = cluster.features[self.feature], cluster.x.shape[1]
        if z.shape[1] < count or (z.shape[1] > count and not self.endogenous):
            raise ValueError(
                f"The feature {self.feature!r} has {z.shape[1]} instruments for {count} "
                "coefficients. Give as many, or give more and list the endogenous columns."
            )
        if not self.endogenous:
            return z
        return cluster.x.at[:, self.endogenous].set(z @ beta[count:].reshape(z.shape[1], -1))

    def auxiliary(self, beta: Vector, y: Series, cluster: Cluster) -> Float[Array, "n a"] | None:
        """The normal equations of the first stage."""
        if not self.endogenous:
            return None
        errors = (cluster.x - self.instruments(beta, cluster))[:, self.endogenous]
        return (self._weighted(cluster)[:, :, None] * errors[:, None, :]).reshape(len(y), -1)

    def initial_nuisance(self, clusters: Clusters) -> Vector:
        if not self.endogenous:
            return super().initial_nuisance(clusters)
        gram = clusters.cross(
            lambda _, cluster: (self._weighted(cluster), cluster.features[self.feature])
        )
        right = clusters.cross(
            lambda _, cluster: (self._weighted(cluster), cluster.x[:, self.endogenous])
        )
        return jnp.linalg.solve(gram, right).ravel()

    def _weighted(self, cluster: Cluster) -> Float[Array, "n k"]:
        return cluster.root_weights[:, None] ** 2 * cluster.features[self.feature]

"""An equation in the coefficients θ of a rotated design, where β = Tθ."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algorithms.equation import Design, Equation
from ..clusters import Cluster, Clusters
from ..numerics.arrays import Series, Square, Vector
from ..numerics.trees import replace
from .wrapper import of_inner


class Rotated(Equation):
    """`inner` sees its own β and columns, which the data hold as `covariates`."""

    inner: Equation
    transform: Square

    features, family, supports = map(of_inner, ("features", "family", "supports"))
    linear, symmetric = map(of_inner, ("linear", "symmetric"))

    def residuals(self, beta: Vector, y: Series, cluster: Cluster) -> Series:
        return self.inner.residuals(self.transform @ beta, y, _original(cluster))

    def instruments(self, beta: Vector, cluster: Cluster) -> Design:
        return self.inner.instruments(self.transform @ beta, _original(cluster)) @ self.transform

    def jacobian(self, beta: Vector, y: Series, cluster: Cluster) -> Design:
        return self.inner.jacobian(self.transform @ beta, y, _original(cluster)) @ self.transform

    def moments(self, beta: Vector, cluster: Cluster) -> tuple[Series, Series]:
        return self.inner.moments(self.transform @ beta, _original(cluster))

    def predict(self, beta: Vector, x: Design, offset: Series | float) -> Float[Array, "n ..."]:
        return self.inner.predict(self.transform @ beta, x @ jnp.linalg.inv(self.transform), offset)

    def initial_beta(self, clusters: Clusters) -> Vector:
        start = self.inner.initial_beta(clusters.with_buckets(_original))
        return jnp.linalg.solve(self.transform, jnp.asarray(start, clusters.dtype))


def _original(rows: Any) -> Any:
    return replace(rows, x=rows.covariates, covariates=None)

"""What the user wants to estimate well."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ...numerics.arrays import Either, Square, Vector
from ...numerics.linalg import matvec
from ...numerics.trees import namespace
from ...runtime.fingerprints import Traced
from .averages import Average

# Every coefficient, a vector or matrix of contrasts, a JAX function of β, or an average effect.
TargetLike = ArrayLike | Callable[[Vector], ArrayLike] | Average | None


class Target(eqx.Module):
    """k functions of β: every coefficient, the rows of a matrix, or any JAX function."""

    matrix: Float[Either, "k p"] | None = None
    function: Traced | None = None

    @classmethod
    def of(
        cls, target: ArrayLike | Callable | None, coefficients: int, dtype: np.dtype
    ) -> "Target":
        """From None, a vector or matrix of contrasts, or a function of β."""
        if target is None:
            return cls()
        if callable(target):

            def values(beta: Vector) -> Float[Array, " k"]:
                return jnp.ravel(jnp.asarray(target(beta), beta.dtype))

            return cls(function=Traced.of(values, jax.ShapeDtypeStruct((coefficients,), dtype)))
        if isinstance(target, str):
            raise TypeError(f"The core has no column names: give {target!r} as a contrast vector.")
        matrix = namespace(target).asarray(target, dtype)
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != coefficients:
            raise ValueError(f"target has shape {matrix.shape}, but x has {coefficients} columns.")
        return cls(matrix=matrix.reshape(-1, coefficients))

    def value(self, beta: Vector) -> Float[Array, " k"]:
        """The targets at β."""
        if self.function is not None:
            return self.function(beta)
        return beta if self.matrix is None else matvec(jnp.asarray(self.matrix), beta)

    def contrasts(self, beta: Vector) -> Float[Array, "k p"]:
        """Their gradients at β."""
        return jax.jacfwd(self.value)(beta) if self.matrix is None else jnp.asarray(self.matrix)

    def project(self, beta: Vector, changes: Float[Array, "m p"]) -> Float[Array, "m k"]:
        """The first-order change in the targets for each change in β."""
        if self.matrix is None and self.function is None:
            return changes
        contrasts = self.contrasts(beta)
        return (
            matvec(changes, contrasts[0])[:, None] if len(contrasts) == 1 else changes @ contrasts.T
        )

    def se(self, beta: Vector, vcov: Square, changes: Float[Array, "m p"]) -> Float[Array, " k"]:
        """The delta method's standard errors."""
        contrasts = self.contrasts(beta)
        return jnp.sqrt(((contrasts @ vcov) * contrasts).sum(1))

"""The route that every covariance can take: form P and factor it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..clusters import Cluster
from ..numerics.arrays import Scalar, replace
from ..numerics.jaxprs import fields_read
from ..numerics.linalg import cross, epsilon, whiten
from .parameters import Parametrised

MOST_DENSE_ROWS = 4096
STRUCTURED = "Exchangeable, AR1, ContinuousAR1, ARMA, RandomEffects or Nested"

_FIELDS = ("x", "time", "mean", "variance", "features", "size")


class ShapeError(ValueError):
    """A covariance returned a matrix of the wrong shape."""


def reads(covariance: Parametrised, cluster: Cluster) -> set[str]:
    """The fields of a cluster of this shape on which P may depend."""
    cluster = cluster.with_moments(cluster.mean, cluster.variance)
    return fields_read(_matrix, {name: getattr(cluster, name) for name in _FIELDS}, covariance)


def _matrix(fields: dict[str, Any], covariance: Parametrised) -> object:
    return covariance.matrix(Cluster(**fields))


def checked_matrix(covariance: Parametrised, cluster: Cluster) -> Float[Array, "n n"]:
    """P, refused if it is too large to form or has the wrong shape."""
    rows, name = len(cluster.time), type(covariance).__name__
    if rows > MOST_DENSE_ROWS * 1.04:  # the margin is the headroom of reusable padding
        raise ValueError(
            f"{name} would form a {rows} × {rows} matrix, and the limit is {MOST_DENSE_ROWS} "
            f"rows. Use {STRUCTURED}, or give {name} its own gram and logdet methods."
        )
    matrix = jnp.asarray(covariance.matrix(cluster))
    if matrix.shape != (rows, rows):
        raise ShapeError(
            f"{name}.matrix returned shape {matrix.shape} for a cluster of {rows} rows; "
            f"it must return {(rows, rows)}."
        )
    return matrix.astype(cluster.time.dtype)


def padded_matrix(covariance: Parametrised, cluster: Cluster) -> Float[Array, "n n"]:
    """P, with an identity block in place of the filler."""
    return _pad(checked_matrix(covariance, cluster), cluster.mask)


def gram_and_logdet(
    covariance: Parametrised, cluster: Cluster, b: Float[Array, "n k"]
) -> tuple[Float[Array, "k k"], Scalar]:
    """BᵀP⁻¹B and log det P."""
    if (shared := _shared_matrix(covariance, cluster)) is None:
        white, logdet = whiten(padded_matrix(covariance, cluster), b)
        return cross(white, white), logdet
    # A cluster's P is a leading block of the grid's, and so is its inverse Cholesky factor.
    factor = jnp.linalg.cholesky(shared)
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(b), dtype=b.dtype), lower=True)
    white = jnp.where(cluster.mask[:, None], inverse @ b, 0)
    return cross(white, white), 2 * jnp.where(cluster.mask, jnp.log(jnp.diagonal(factor)), 0).sum()


def moments(
    covariance: Parametrised, cluster: Cluster, r: Float[Array, " n"]
) -> tuple[Scalar, Scalar, Scalar]:
    """rᵀPr, ‖P‖² and tr P."""
    matrix = _shared_matrix(covariance, cluster)
    matrix = padded_matrix(covariance, cluster) if matrix is None else matrix
    real = cluster.mask.astype(r.dtype)
    return r @ matrix @ r, real @ matrix**2 @ real, real @ jnp.diagonal(matrix)


def _shared_matrix(covariance: Parametrised, cluster: Cluster) -> Float[Array, "n n"] | None:
    """P on the bucket's grid, if P reads only the times. Under vmap it is formed just once."""
    grid = cluster.grid
    if grid is None or not reads(covariance, cluster) <= {"time"}:
        return None
    return _pad(checked_matrix(covariance, replace(cluster, time=grid.time)), grid.mask)


def is_skew(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether a matrix differs from its transpose by more than rounding."""
    return jnp.abs(matrix - matrix.T).max() > epsilon(matrix, 0.5) * jnp.abs(matrix).max()


def _pad(matrix: Float[Array, "n n"], mask: Bool[Array, " n"]) -> Float[Array, "n n"]:
    return jnp.where(mask[:, None] & mask[None, :], matrix, jnp.eye(len(mask), dtype=matrix.dtype))

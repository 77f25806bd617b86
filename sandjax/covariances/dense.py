"""The route that every covariance can take: form P and factor it."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..data import Cluster
from ..data.linalg import cross, epsilon, whiten
from ..data.trees import nan_unless, replace

if TYPE_CHECKING:
    from .base import Covariance

MOST_DENSE_ROWS = 4096
STRUCTURED = "Exchangeable, AR1, ContinuousAR1, ARMA, RandomEffects or Nested"

Scalar = Float[Array, ""]


class ShapeError(ValueError):
    """A covariance returned a matrix of the wrong shape."""


def reads(covariance: "Covariance", cluster: Cluster) -> set[str]:
    """The fields of a cluster that P may depend on, found by tracing `matrix`."""
    names = ("x", "time", "mean", "variance", "features", "size")
    fields = {name: getattr(cluster, name) for name in names}
    parameters, rest = eqx.partition(covariance, eqx.is_array)

    def matrix(fields: dict[str, Any], parameters: Any) -> Array:
        return eqx.combine(parameters, rest).matrix(Cluster(**fields))

    jaxpr = jax.make_jaxpr(matrix)(fields, parameters).jaxpr
    used = {id(v) for v in [*jaxpr.outvars, *(v for eqn in jaxpr.eqns for v in eqn.invars)]}
    owners = [name for name in sorted(names) for _ in jax.tree.leaves(fields[name])]
    return {name for name, v in zip(owners, jaxpr.invars, strict=False) if id(v) in used}


def checked_matrix(covariance: "Covariance", cluster: Cluster) -> Float[Array, "n n"]:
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


def padded_matrix(covariance: "Covariance", cluster: Cluster) -> Float[Array, "n n"]:
    """P, with an identity block in place of the filler."""
    return _pad(checked_matrix(covariance, cluster), cluster.mask)


def gram_and_logdet(
    covariance: "Covariance", cluster: Cluster, b: Float[Array, "n k"]
) -> tuple[Float[Array, "k k"], Scalar]:
    """BᵀP⁻¹B and log det P."""
    if (shared := _shared_matrix(covariance, cluster)) is None:
        white, logdet = whiten(_vetted(covariance, padded_matrix(covariance, cluster)), b)
        return cross(white, white), logdet
    # A cluster's P is a leading block of the grid's, and so is its inverse Cholesky factor.
    factor = jnp.linalg.cholesky(_vetted(covariance, shared))
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(b), dtype=b.dtype), lower=True)
    white = jnp.where(cluster.mask[:, None], inverse @ b, 0)
    return cross(white, white), 2 * jnp.where(cluster.mask, jnp.log(jnp.diagonal(factor)), 0).sum()


def moments(
    covariance: "Covariance", cluster: Cluster, r: Float[Array, " n"]
) -> tuple[Scalar, Scalar, Scalar]:
    """rᵀPr, ‖P‖² and tr P."""
    matrix = _shared_matrix(covariance, cluster)
    matrix = padded_matrix(covariance, cluster) if matrix is None else matrix
    real = cluster.mask.astype(r.dtype)
    return r @ matrix @ r, real @ matrix**2 @ real, real @ jnp.diagonal(matrix)


def _shared_matrix(covariance: "Covariance", cluster: Cluster) -> Float[Array, "n n"] | None:
    """P on the bucket's grid, if P reads only the times. Under vmap it is formed just once."""
    grid = cluster._grid
    if grid is None or not reads(covariance, cluster) <= {"time"}:
        return None
    return _pad(checked_matrix(covariance, replace(cluster, time=grid.time)), grid.mask)


def is_skew(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether a matrix differs from its transpose by more than rounding."""
    return jnp.abs(matrix - matrix.T).max() > epsilon(matrix, 0.5) * jnp.abs(matrix).max()


def _vetted(covariance: "Covariance", matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """NaN in place of a user's asymmetric matrix, which Cholesky would quietly symmetrise."""
    return matrix if covariance._builtin else matrix * nan_unless(~is_skew(matrix))


def _pad(matrix: Float[Array, "n n"], mask: Bool[Array, " n"]) -> Float[Array, "n n"]:
    return jnp.where(mask[:, None] & mask[None, :], matrix, jnp.eye(len(mask), dtype=matrix.dtype))

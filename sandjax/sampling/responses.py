"""Correlated normals, and the response that they give.

By Mehler's formula, responses yⱼ(zⱼ) of normals with correlation ρ have the covariance
Σₘ aⱼₘ aₖₘ ρᵐ, where aⱼₘ is the coefficient of the m-th orthonormal Hermite polynomial in yⱼ. That
gives the correlations of the normals from those that are wanted of the responses.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..algorithms.equation import Equation
from ..clusters import Cluster, Clusters
from ..covariances import Covariance, as_covariance
from ..covariances.dense import is_skew, padded_matrix
from ..equations import GLM
from ..errors import choose
from ..estimators.checking import find_fault
from ..estimators.runs import at_beta
from ..families import Family, Gaussian, as_family
from ..numerics.arrays import Scalar, Series, Vector, as_float, is_traced, nan_unless, replace
from ..numerics.linalg import epsilon, outer
from ..numerics.loops import fori_loop, scan
from .margins import FIXED_SCALE, Margin, margin_of

Matrix = Float[Array, "n n"]
Expansion = Float[Array, "terms *rows"]

_GRID, _TERMS, _NEWTON_STEPS = np.linspace(-5.2, 5.2, 129), 48, 10


def expansion(margin: Margin, mean: Array, dispersion: Array) -> Expansion:
    """Each row's aₘ over its standard deviation. The last term stands for all the later ones.

    The response is taken as a step function on a grid, which is shifted until the mean is right.
    That is exact for a binary response.
    """
    grid = jnp.asarray(_GRID, mean.dtype).reshape(-1, *[1] * mean.ndim)
    values = jax.lax.map(lambda z: margin(z + jnp.zeros_like(mean), mean, dispersion), grid)
    values = values.astype(mean.dtype)
    steps, places = jnp.diff(values, axis=0), (grid[1:] + grid[:-1]) / 2
    for _ in range(3):
        excess = values[0] + (steps * special.ndtr(-places)).sum(0) - mean
        slope = (steps * stats.norm.pdf(places)).sum(0)
        places += jnp.clip(excess / jnp.where(slope > 0, slope, 1), -0.1, 0.1)[None]
    squares = jnp.diff((values - mean[None]) ** 2, axis=0)
    variance = (values[0] - mean) ** 2 + (squares * special.ndtr(-places)).sum(0)

    def next_term(polynomials: tuple[Array, Array], m: Array) -> tuple[tuple[Array, Array], Array]:
        before, last = polynomials
        following = (places * last - jnp.sqrt(m - 1) * before) / jnp.sqrt(m)
        return (last, following), (steps * last).sum(0) / jnp.sqrt(m)

    first = jnp.zeros_like(places), stats.norm.pdf(places)
    terms = scan(next_term, first, jnp.arange(1, _TERMS, dtype=mean.dtype))[1]
    terms *= jnp.asarray(jnp.where(variance > 0, variance**-0.5, 0))[None]
    return jnp.concatenate([terms, jnp.sqrt(jnp.maximum(1 - (terms**2).sum(0), 0))[None]])


def latent_correlation(wanted: Matrix, terms: Float[Array, "terms n"]) -> Matrix:
    """By Newton's method for each pair. It is NaN where no ρ gives the margins that correlation."""

    def implied(rho: Matrix) -> Matrix:
        def horner(total: Matrix, a: Series) -> tuple[Matrix, None]:
            return rho * (total + outer(a, a)), None

        return scan(horner, jnp.zeros_like(rho), terms, reverse=True)[0]

    def improve(_: Array, rho: Matrix) -> Matrix:
        value, slope = jax.jvp(implied, (rho,), (jnp.ones_like(rho),))
        return jnp.clip(rho - (value - wanted) / jnp.maximum(slope, epsilon(rho)), -1, 1)

    rho: Matrix = fori_loop(_NEWTON_STEPS, improve, wanted)
    rho = jnp.where(jnp.abs(implied(rho) - wanted) < 1e-4, rho, jnp.nan)
    # A row that never varies has no correlation to match.
    rho = jnp.where(outer(terms[0], terms[0]) > 0, rho, 0)
    return jnp.where(jnp.eye(len(rho), dtype=bool), 1, rho)


def draw(
    key: PRNGKeyArray,
    clusters: Clusters,
    beta: ArrayLike,
    covariance: Covariance | str,
    family: Family | str,
    *,
    scale: ArrayLike = 1.0,
    correlation: str = "latent",
) -> Clusters:
    """The same clusters with a new response, of mean g⁻¹(Xβ + offset).

    A Gaussian response has exactly the covariance `scale` · A^½PA^½. Any other has exact margins,
    tied by a Gaussian copula. P, scaled to a unit diagonal, is then the correlation of the
    *latent normals*, and that of the responses is weaker: much weaker for binary ones. With
    `correlation="response"` it is that of the responses themselves, as an estimated ICC is.

    The variance is `scale` · Pⱼⱼ · v(μ)/w, except for the binomial, Poisson and negative binomial,
    whose variance is v(μ)/w. A binomial's weights are its trials. A family of your own needs a
    method `quantile(probability, mean, dispersion)`.

    P is formed and factored, so a cluster has at most 4,096 rows. If P is not positive definite
    or a mean is impossible, the cluster's response is NaN under jit, and otherwise an error.

    Args:
        key: a JAX random key.
        clusters: the design, whose response is ignored.
        beta: the coefficients.
        covariance, family: the true ones, or their names.
        scale: the dispersion φ.
        correlation: "latent" or "response".

    >>> design = sj.Clusters.from_balanced(jnp.zeros((500, 4)), jnp.ones((500, 4, 1)))
    >>> drawn = sj.draw(jax.random.key(0), design, [0.0], sj.Exchangeable(0.6), "binomial")
    >>> round(float(drawn.to_long()["y"].mean()), 1)
    0.5
    """
    covariance, family = as_covariance(covariance), as_family(family)
    beta, scale = as_float(beta).astype(clusters.dtype), as_float(scale).astype(clusters.dtype)
    if beta.shape != (clusters.n_coefficients,):
        raise ValueError(
            f"beta has shape {beta.shape}, but x has {clusters.n_coefficients} columns."
        )
    if scale.ndim or not (is_traced(scale) or 0 < scale < np.inf):
        raise ValueError(f"scale must be one positive number, not {scale}.")
    if isinstance(family, FIXED_SCALE) and not is_traced(scale) and scale != 1:
        raise ValueError(
            f"A {family.name} response has no free scale. For more variance use NegativeBinomial, "
            "or correlated rows."
        )
    matched = choose(correlation, ("latent", "response"), "correlation") == "response"
    options = key, scale, matched and type(family) is not Gaussian
    responses, invalid = at_beta(_respond, beta, covariance, clusters, GLM(family), *options)
    if not is_traced(invalid) and invalid.any():
        raise ValueError(_explain(np.asarray(invalid), covariance, clusters, family, matched))
    pairs = zip(clusters.buckets, responses, strict=True)
    return replace(clusters, buckets=tuple(replace(bucket, y=y) for bucket, y in pairs))


def _respond(
    beta: Vector,
    covariance: Covariance,
    clusters: Clusters,
    equation: Equation,
    key: PRNGKeyArray,
    scale: Scalar,
    matched: bool,
) -> tuple[list[Array], Bool[Array, "clusters 2"]]:
    """Each bucket's response, and for each cluster whether P, or else a margin, is invalid."""

    def moments(_: Series, cluster: Cluster) -> tuple[Series, Series]:
        cluster = equation.fitted(beta, cluster)
        return cluster.mean, jnp.diagonal(padded_matrix(covariance, cluster))

    def correlate(_: Series, cluster: Cluster, noise: Series, terms: Array | None) -> Series:
        matrix = padded_matrix(covariance, equation.fitted(beta, cluster))
        sd, valid = jnp.sqrt(jnp.diagonal(matrix)), nan_unless(~is_skew(matrix)).astype(noise.dtype)
        if terms is None:
            return jnp.linalg.cholesky(matrix) @ noise / sd * valid
        return (
            jnp.linalg.cholesky(latent_correlation(matrix / outer(sd, sd), terms)) @ noise * valid
        )

    responses, invalid, family = [], [], equation.family
    for bucket, weights_here in zip(
        clusters.buckets, jax.random.split(key, len(clusters.buckets)), strict=True
    ):
        mean, variances = bucket.map(moments)
        weights = jnp.ones_like(bucket.y) if bucket.weights is None else bucket.weights
        relative = 1 if isinstance(family, FIXED_SCALE) else scale * variances
        margin, given = margin_of(family), (mean, relative / weights)
        terms = jnp.nan_to_num(expansion(margin, *given)).swapaxes(0, 1) if matched else None
        z = bucket.map(
            correlate, jax.random.normal(weights_here, bucket.y.shape, beta.dtype), terms
        )
        y = margin(z, *given).astype(z.dtype)
        last = jnp.take_along_axis(y, bucket.sizes[:, None] - 1, axis=1)
        responses.append(y := jnp.where(bucket.mask, y, last))
        flags = jnp.stack([jnp.isnan(z).any(1), ~jnp.isfinite(y).all(1)], axis=1)
        invalid.append(flags & (bucket.cluster_weights > 0)[:, None])
    return responses, clusters.by_id(jnp.concatenate(invalid))


def _explain(
    invalid: np.ndarray, covariance: Covariance, clusters: Clusters, family: Family, matched: bool
) -> str:
    cluster, cause = np.argwhere(invalid)[0]
    if cause:
        trials = ", and its weights, which are the trials, whole" * (family.name == "binomial")
        return (
            f"Cannot draw cluster {cluster}: its means must be possible for the {family.name} "
            f"family{trials}. Change beta, or use a link that keeps them in range."
        )
    if (fault := find_fault(covariance, clusters)) is not None:
        return f"Cannot draw: {fault.message.replace('{cluster}', str(fault.cluster))}"
    if matched:
        return (
            f"Cannot draw cluster {cluster}: no Gaussian copula gives {family.name} responses with "
            f"its means the correlations of {type(covariance).__name__}. Weaken them, or bring the "
            "means closer together."
        )
    return (
        f"Cannot draw: {type(covariance).__name__} is not positive definite on cluster {cluster}, "
        f"which has {clusters.sizes[cluster]} rows. Weaken its correlations."
    )

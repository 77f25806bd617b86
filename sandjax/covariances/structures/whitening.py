"""Turning a time series into its innovations, in linear time."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...clusters import Cluster
from ...numerics.arrays import Columns, Gram, Scalar, Series
from ...numerics.elementwise import inverse_root, reciprocal
from ...numerics.linalg import cross, outer
from ...numerics.loops import scan

Links = Float[Array, " gaps"]


def innovations_gram(cluster: Cluster, errors: Columns, variances: Series) -> tuple[Gram, Scalar]:
    """BᵀP⁻¹B and log det P, from the errors of one-step prediction and their variances."""
    white = jnp.where(cluster.mask[:, None], errors * inverse_root(variances)[:, None], 0)
    return cross(white, white), jnp.where(cluster.mask, jnp.log(variances), 0).sum()


def markov_gram(cluster: Cluster, phi: Links, b: Columns) -> tuple[Gram, Scalar]:
    """For a chain of unit variance in which each row has correlation φ with the one before."""
    phi = jnp.pad(phi, (1, 0))
    return innovations_gram(cluster, b - phi[:, None] * previous(b), 1 - phi**2)


def markov_solve(cluster: Cluster, phi: Links, r: Series) -> Series:
    """P⁻¹r for the same chain."""
    phi = jnp.pad(phi, (1, 0))
    scaled = jnp.where(cluster.mask, (r - phi * previous(r)) * reciprocal(1 - phi**2), 0)
    return scaled - jnp.pad((phi * scaled)[1:], (0, 1))


def markov_sums(cluster: Cluster, phi: Links, r: Series) -> tuple[Scalar, Scalar]:
    """Σ rⱼPⱼₖrₖ and Σ Pⱼₖ² over the pairs j < k of the same chain."""

    def step(carried: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        decay, value = row
        return decay * carried + value, decay * carried * value

    decay = jnp.pad(jnp.stack([phi, phi**2], axis=1), ((1, 0), (0, 0)))
    values = jnp.stack([r, cluster.mask.astype(r.dtype)], axis=1)
    sums = scan(step, jnp.zeros(2, r.dtype), (decay, values))[1].sum(0)
    return sums[0], sums[1]


def kalman_gram(
    cluster: Cluster,
    transitions: Float[Array, "gaps r r"],
    links: Float[Array, "n r"],
    variances: Series,
    b: Columns,
) -> tuple[Gram, Scalar]:
    """For a state-space model that observes its first state, perhaps with noise.

    Args:
        transitions: the state's transition matrix from each row to the next.
        links: the covariance of the state with the observation, at each row.
        variances: the variance of each observation.
    """

    def gain(explained: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        transition, link, variance = row
        explained = cross(cross(explained, transition.T), transition.T)
        link, variance = link - explained[:, 0], variance - explained[0, 0]
        return explained + outer(link, link / variance), (link / variance, variance)

    def predict(state: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        transition, gain, observed = row
        state = cross(transition.T, state)
        error = observed - state[0]
        return state + outer(gain, error), error

    order = links.shape[1]
    transitions = jnp.pad(transitions, ((1, 0), (0, 0), (0, 0)))
    start = jnp.zeros((order, order), b.dtype)
    gains, variances = scan(gain, start, (transitions, links, variances))[1]
    errors = scan(predict, jnp.zeros((order, b.shape[1]), b.dtype), (transitions, gains, b))
    return innovations_gram(cluster, errors[1], variances)


def previous(rows: Array) -> Array:
    """Each row's predecessor, and zero for the first."""
    return jnp.concatenate([jnp.zeros_like(rows[:1]), rows[:-1]])

"""Stationary series: functions of lags, partial autocorrelations, and whitening in linear time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...clusters import Cluster, Clusters
from ...numerics.arrays import Columns, Given, Gram, Parameter, Scalar, Series, as_float, namespace
from ...numerics.linalg import cross, inverse_root, outer, reciprocal
from ...numerics.loops import scan
from ..space import Survey

# The bound on lags when the times are traced, so that nothing is known of them.
UNKNOWN_SPAN = 2**24
Links = Float[Array, " gaps"]


def span_of(clusters: Clusters) -> int:
    """A power of two above every lag. Rounding up lets similar data share a compiled program."""
    reach = clusters.timing.reach
    return UNKNOWN_SPAN if reach is None else 2 ** max(4, reach.bit_length())


def lag_matrix(cluster: Cluster) -> Float[Array, "n n"]:
    """The time between each pair of rows."""
    return jnp.abs(cluster.time[:, None] - cluster.time[None, :])


def lag_signs(survey: Survey, count: int) -> Float[Array, " count"]:
    """(−1)ᵏ for the lags k from 1, if every gap is even so that odd lags' signs cannot be seen."""
    odd, weights = survey.rows(lambda cluster: (cluster.time - cluster.time[0]) % 2)
    return jnp.where(weights @ odd == 0, (-1.0) ** np.arange(1, count + 1), 1)


def at_lags(
    function: Callable[[Int[Array, " k"]], Float[Array, "k ..."]], lags: Array, span: int
) -> Array:
    """Evaluate a function of whole lags below `span`, by table if shorter. Other lags give NaN."""
    whole = lags.astype(jnp.int32).ravel()
    if span <= max(whole.size, 256):
        values = function(jnp.arange(span, dtype=jnp.int32)).at[whole].get(mode="clip")
    else:
        values = function(whole)
    valid = ((whole == lags.ravel()) & (whole < span)).reshape(-1, *[1] * (values.ndim - 1))
    return jnp.where(valid, values, jnp.nan).reshape(*lags.shape, *values.shape[1:])


@jax.custom_jvp
def whole_power(base: Float[Array, ""], powers: Int[Array, " k"]) -> Float[Array, " k"]:
    """baseʰ, for a base of either sign. JAX's own second derivative is NaN at zero."""
    return jax.lax.pow(jnp.full(powers.shape, base), powers)


@whole_power.defjvp
def _whole_power_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    base, powers = primals
    slope = powers.astype(base.dtype) * whole_power(base, jnp.maximum(powers - 1, 0))
    return whole_power(base, powers), slope * tangents[0]


def short_powers(base: Float[Array, ""], lags: Float[Array, " k"], span: int) -> Float[Array, " k"]:
    """baseʰ by repeated squaring, which unlike a table vectorises. Other lags give NaN."""
    whole = lags.astype(jnp.int32)
    values = jnp.where((whole == lags) & (whole < span), 1, jnp.nan).astype(lags.dtype)
    for bit in range((span - 1).bit_length()):
        values, base = values * jnp.where(whole & (1 << bit) > 0, base, 1), base * base
    return values


def apply_powers(
    matrix: Float[Array, "r r"], start: Float[Array, "r j"], powers: Int[Array, " k"], span: int
) -> Float[Array, "k r j"]:
    """matrixʰ · start for each power h below `span`, by repeated squaring."""

    def square(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        values, matrix = state
        moved = (matrix[None, :, :, None] * values[:, None, :, :]).sum(2)
        return (jnp.where((powers & bit > 0)[:, None, None], moved, values), matrix @ matrix), None

    bits = 1 << jnp.arange((span - 1).bit_length(), dtype=powers.dtype)
    values = jnp.broadcast_to(start, (len(powers), *start.shape))
    return scan(square, (values, matrix), bits)[0][0]


def to_coefficients(partial: Parameter) -> Parameter:
    """The autoregressive coefficients with these partial autocorrelations (Levinson-Durbin)."""
    xp = namespace(partial)
    phi = partial[:0]
    for k in range(len(partial)):
        phi = xp.concatenate([phi - partial[k] * phi[::-1], partial[k : k + 1]])
    return phi


def from_coefficients(phi: Parameter) -> Parameter:
    """The inverse of `to_coefficients`. Some value leaves (−1, 1) if φ is not stationary."""
    xp, phi = namespace(phi), as_float(phi)
    partial = phi[:0]
    with np.errstate(all="ignore"):
        while len(phi):
            partial = xp.concatenate([phi[-1:], partial])
            phi = (phi[:-1] + phi[-1] * phi[:-1][::-1]) / (1 - phi[-1] ** 2)
    return partial


def to_autocorrelations(partial: Float[Array, " m"]) -> Float[Array, " m+1"]:
    """The autocorrelations at lags 0 to m."""

    def extend(state: tuple, new: Array) -> tuple[tuple, Array]:
        # `backward` is φ reversed, and `recent` the autocorrelations from the latest lag down.
        phi, backward, recent, variance, k = state
        rho = phi @ recent + new * variance
        updated = (phi - new * backward).at[k].set(new)
        backward = jnp.concatenate([new[None], (backward - new * phi)[:-1]])
        recent = jnp.concatenate([rho[None], recent[:-1]])
        return (updated, backward, recent, variance * (1 - new**2), k + 1), rho

    zeros, one = jnp.zeros_like(partial), jnp.ones((), partial.dtype)
    if not len(partial):
        return one[None]
    return jnp.concatenate([one[None], scan(extend, (*[zeros] * 3, one, 0), partial)[1]])


def from_autocorrelations(rho: Given) -> np.ndarray:
    """The partial autocorrelations at lags 1 to m, from the autocorrelations at those lags."""
    rho, partial = np.asarray(rho, np.float64), np.zeros(0)
    with np.errstate(all="ignore"):
        for k in range(len(rho)):
            predicted = to_coefficients(partial) @ rho[:k][::-1]
            partial = np.append(partial, (rho[k] - predicted) / np.prod(1 - partial**2))
    return partial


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

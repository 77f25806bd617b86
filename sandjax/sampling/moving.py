"""Moving real binary, count and positive responses to other means.

Each row's new response has the expectation `kept` · y + `added`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

Rows = Float[np.ndarray, " rows"]
Padded = Float[Array, "clusters n"]


def kept_and_added(old: Rows, new: Rows, binomial: bool) -> tuple[Rows, Rows]:
    """A higher risk turns some failures into events. Any other change scales the response."""
    if not binomial:
        return new / old, np.zeros_like(old)
    added = np.maximum(new - old, 0) / (1 - old)
    return np.minimum(new / old, 1) - added, added


def sharing(old: Rows, new: Rows, correlation: float) -> Rows:
    """How often a binary row must take its cluster's coin, to keep the correlation as it was."""
    changing = np.where(new < old, old, 1 - old)
    return np.sqrt(correlation / (changing + correlation * (1 - changing)))


def move_binary(
    key: PRNGKeyArray, y: Padded, kept: Padded, added: Padded, shared: Padded
) -> Padded:
    """Each row is an event if a uniform coin falls below its expectation."""
    separate, common, choice = jax.random.uniform(key, (3, *y.shape), y.dtype)
    return (jnp.where(choice < shared, common[:, :1], separate) < kept * y + added).astype(y.dtype)


def move_proportion(
    key: PRNGKeyArray, y: Padded, kept: Padded, added: Padded, trials: Padded
) -> Padded:
    """The same for each trial, with a coin of its own."""
    counts = jnp.round(jnp.stack([y, 1 - y]) * trials[None])
    chances = jnp.clip(jnp.stack([kept + added, added]), 0, 1)
    return jax.random.binomial(key, counts, chances, dtype=y.dtype).sum(0) / trials


def move_count(key: PRNGKeyArray, y: Padded, kept: Padded) -> Padded:
    """Each event is repeated ⌊kept⌋ times, and once more by chance."""
    return jnp.floor(kept) * y + jax.random.binomial(key, y, kept % 1, dtype=y.dtype)

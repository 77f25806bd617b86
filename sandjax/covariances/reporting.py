"""γ on its natural scale, for a batch of any covariance."""

from contextlib import suppress

import jax
import numpy as np

from ..numerics.arrays import Labels
from ..numerics.batches import flatten, members_of
from .base import Covariance


def natural_scale(batch: Covariance, count: int, labels: Labels = None) -> dict[str, np.ndarray]:
    """A column for each parameter. A `dispersion` written for one covariance is called on each."""
    with jax.enable_x64():
        ends = jax.tree.map(lambda a: a[[0, -1]] if isinstance(a, np.ndarray) else a, batch)
        first, last = (flatten(one.dispersion(labels)) for one in members_of(ends, (2,)))
        with suppress(TypeError, ValueError, IndexError):
            whole = flatten(batch.dispersion(labels), leading=1)
            if whole.keys() == first.keys() and all(
                np.shape(a) == (count,)
                and np.allclose(a[[0, -1]], [first[name], last[name]], 1e-6, 0, equal_nan=True)
                for name, a in whole.items()
            ):
                return whole
        rows = [flatten(one.dispersion(labels)) for one in members_of(batch, (count,))]
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in first}

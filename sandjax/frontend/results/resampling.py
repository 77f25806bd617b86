"""Simulated data sets made of a fit's own clusters."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from ...clusters import Clusters
from ...clusters.timing import Timing
from ...covariances import Independence
from ...equations.averages import ARMS, OBSERVED
from ...estimation import solve_beta
from ...families import Gaussian
from ...numerics.arrays import Either
from ...numerics.trees import replace
from ..errors import FitError, InferenceWarning, InputError, unknown, warn
from ..frames.grouping import positions
from ..inputs.sample import Sample
from .outcome import Outcome
from .rowwise import moments


class Resampler(eqx.Module):
    """A generator for `simulate`, as `Fit.resampler` returns it.

    Attributes:
        names, beta: the coefficients' names and true values.
        target, truth: the fit's target as contrasts for an `Estimator`, and their true values.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    beta: Float[Either, " p"]
    target: Float[Either, "k p"]
    n_clusters: int = eqx.field(static=True)
    rows: PyTree = eqx.field(repr=False)
    sizes: Int[Either, " clusters"] = eqx.field(repr=False)
    width: int = eqx.field(static=True, repr=False)
    timing: Timing = eqx.field(static=True, repr=False)

    @property
    def truth(self) -> Float[np.ndarray, " k"]:
        return np.asarray(self.target) @ np.asarray(self.beta)

    def __call__(self, key: PRNGKeyArray) -> Clusters:
        choosing, flipping = jax.random.split(key)
        flips, sizes = "residual" in self.rows, jnp.asarray(self.sizes)
        again = not flips or self.n_clusters > len(sizes)
        chosen = jax.random.choice(choosing, len(sizes), (self.n_clusters,), again)
        steps, own = jnp.arange(self.width)[None, :], sizes[chosen][:, None]
        places = (jnp.cumsum(sizes) - sizes)[chosen][:, None] + jnp.minimum(steps, own - 1)
        rows = jax.tree.map(lambda a: jnp.asarray(a)[places], self.rows)
        if flips:
            signs = jax.random.rademacher(flipping, (self.n_clusters, 1), rows["y"].dtype)
            rows["y"] += signs * rows.pop("residual")
        return replace(Clusters.from_balanced(**rows, mask=steps < own), timing=self.timing)


def resampler(
    outcome: Outcome, count: int, beta: ArrayLike | None, features: Mapping[str, Sequence[str]]
) -> Resampler:
    """The population of a fit's clusters, about its unweighted estimate."""
    sample, family = outcome.sample, outcome.model.mean_family()
    if sample.first_stage or sample.dropout:
        raise InputError("A fit with instruments or dropout= has no resampler.")
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 2:
        raise InputError(f"n_clusters must be a whole number from 2 up, not {count!r}.")
    with outcome.inputs.clusters() as clusters:
        theta = np.asarray(solve_beta(Independence(), clusters, family).value, np.float64)
    if not np.isfinite(theta).all():
        raise FitError(
            "The unweighted fit, about which the clusters are resampled, did not converge."
        )
    truth = sample.transform @ theta if beta is None else _read_beta(beta, sample, outcome)
    time = positions(sample.codes) if sample.time is None else sample.time
    given = {name: own for name, own in sample.features.items() if name not in (ARMS, OBSERVED)}
    given |= {name: _columns(sample, own) for name, own in features.items()}
    x = sample.x if sample.absorption is None else sample.z @ np.linalg.inv(sample.transform)
    rows = {"y": sample.y, "x": x, "time": time * 1.0, "features": given}
    rows |= {
        n: a for n, a in (("weights", sample.weights), ("offset", sample.base)) if a is not None
    }
    if isinstance(family, Gaussian):
        eta = x @ truth + rows.get("offset", 0)
        rows["residual"] = sample.y - moments(family, sample.predictor(theta))[0]
        rows["y"] = moments(family, eta)[0]
    if 2 * count > len(sample.labels):
        warn(
            f"Samples of {count:,} from {len(sample.labels):,} clusters overlap heavily, and may "
            "hold duplicates, which a flexible covariance can learn. Comparisons of methods are "
            f"reliable up to n_clusters={len(sample.labels) // 2:,}.",
            InferenceWarning,
        )
    order, sizes = np.lexsort((time, sample.codes)), np.bincount(sample.codes)
    timing = Timing.of(time[order] * 1.0, np.diff(sample.codes[order], prepend=-1) > 0)
    return Resampler(
        names=tuple(sample.names),
        beta=truth,
        target=outcome.target.matrix,
        n_clusters=int(count),
        rows=jax.tree.map(lambda a: a[order], rows),
        sizes=sizes,
        width=int(sizes.max()),
        timing=dataclasses.replace(timing, given=sample.timed),
    )


def _read_beta(beta: ArrayLike, sample: Sample, outcome: Outcome) -> Float[np.ndarray, " p"]:
    if not isinstance(outcome.model.family.get(), Gaussian):
        raise InputError(
            "beta= is for the Gaussian family, whose residuals can be moved to another mean. For "
            "others, pass each resampled data set to sj.draw."
        )
    values = np.asarray(beta, np.float64)
    if values.shape != (len(sample.names),) or not np.isfinite(values).all():
        raise InputError(f"beta= takes a finite number for each of {sample.names}, in that order.")
    return values


def _columns(sample: Sample, names: Sequence[str]) -> Float[np.ndarray, "rows k"]:
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in sample.names:
            raise unknown("coefficient", name, sample.names)
    return sample.x[:, [sample.names.index(name) for name in names]]

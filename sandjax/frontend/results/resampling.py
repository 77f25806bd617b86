"""Simulated data sets made of a fit's own clusters."""

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike

from ...clusters import Clusters
from ...clusters.timing import Timing
from ...covariances import Independence
from ...equations.averages import ARMS, OBSERVED
from ...estimation import solve_beta
from ...families import Binomial, Family, Gaussian
from ...numerics.arrays import Either
from ...numerics.trees import replace
from ...sampling import moving
from ...sampling.margins import FIXED_SCALE
from ..errors import FitError, InferenceWarning, InputError, unknown, warn
from ..frames.grouping import positions
from ..inputs.sample import Sample
from .outcome import Outcome
from .rowwise import mean_range, moments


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
        if (change := rows.pop("change", None)) is not None:
            rows["y"] = _moved(flipping, rows["y"], **change)
        return replace(Clusters.from_balanced(**rows, mask=steps < own), timing=self.timing)


def _moved(key: PRNGKeyArray, y: Array, kept: Array, **rest: Array) -> Array:
    move = moving.move_binary if "shared" in rest else moving.move_proportion
    return move(key, y, kept, **rest) if rest else moving.move_count(key, y, kept)


def resampler(
    outcome: Outcome,
    count: int,
    beta: ArrayLike | Mapping[str, float] | None,
    features: Mapping[str, Sequence[str]],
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
    truth = sample.transform @ theta
    truth = truth if beta is None else _read_beta(beta, sample, truth)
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
    elif beta is not None:
        rows |= _change(sample, family, theta, np.linalg.solve(sample.transform, truth))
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


def _change(sample: Sample, family: Family, old: np.ndarray, new: np.ndarray) -> dict:
    """The entries of `rows` that make `new` the unweighted fit to the expected responses."""
    from scipy import optimize  # which is slow to import

    y, weights = sample.y, np.ones(len(sample.y)) if sample.weights is None else sample.weights
    before, _, spread = moments(family, sample.predictor(old))
    binomial = isinstance(family, Binomial)
    wanted, slope, variance = moments(family, sample.predictor(new))

    def score(theta: np.ndarray) -> np.ndarray:
        after = moments(family, sample.predictor(theta))[0]
        kept, added = moving.kept_and_added(before, after, binomial)
        return (weights * slope / variance * (kept * y + added - wanted)) @ sample.z / len(y)

    # The real residuals, scaled row by row, no longer cancel, so the aim is a little to one side.
    with np.errstate(all="ignore"):
        found = optimize.root(score, new)
    after = moments(family, sample.predictor(found.x))[0]
    solved = np.abs(found.fun).max() < 1e-7 * np.abs(wanted * slope / variance * weights).mean()
    if not (solved and after.min() > 0 and after.max() < mean_range(family)[1]):
        raise InputError(
            f"These {family.name} responses cannot be moved to the means of beta=. Choose one "
            "nearer the fit's."
        )
    (kept, added), events = moving.kept_and_added(before, after, binomial), y * weights
    if not binomial:
        counts = isinstance(family, FIXED_SCALE) and (y == y.round()).all()
        return {"change": {"kept": kept}} if counts else {"y": kept * y}
    if not np.isin(y, (0, 1)).all():
        if not np.allclose([events, weights], np.round([events, weights])):
            raise InputError(
                "beta= needs a binary response, or proportions with the trials as weights=."
            )
        return {"change": {"kept": kept, "added": added, "trials": weights}}
    r, sizes = (y - before) / np.sqrt(spread), np.bincount(sample.codes)
    products = (np.bincount(sample.codes, r) ** 2).sum() - r @ r
    correlation = np.clip(products / max(sizes @ (sizes - 1), 1) / np.mean(r**2), 0, 1)
    shared = moving.sharing(before, after, correlation)
    return {"change": {"kept": kept, "added": added, "shared": shared}}


def _read_beta(beta: Any, sample: Sample, fitted: np.ndarray) -> Float[np.ndarray, " p"]:
    if isinstance(beta, Mapping):
        for name in beta.keys() - set(sample.names):
            raise unknown("coefficient", name, sample.names)
        beta = [beta.get(name, own) for name, own in zip(sample.names, fitted, strict=True)]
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

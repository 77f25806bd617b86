"""Simulated data sets made of a fit's own clusters.

A binary, count or positive response is moved to another mean at random, so that each row's new
response has the expectation `kept` · y + `added`.
"""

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

from ..clusters import Clusters
from ..clusters.view import Timing
from ..covariances import Independence
from ..covariances.base import pairs_in
from ..covariances.parameters import descendants, is_covariance
from ..data.data import Data
from ..data.grouping import positions
from ..equations.averages import ARMS, OBSERVED
from ..errors import FitError, InferenceWarning, InputError, unknown, warn
from ..estimators.functions import solve_beta
from ..families import Binomial, Family, Gaussian
from ..numerics.arrays import Either, replace
from ..sampling.margins import FIXED_SCALE
from .result import Result
from .rowwise import mean_range, moments

Rows = Float[np.ndarray, " rows"]
Padded = Float[Array, "clusters n"]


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
        steps, size = jnp.arange(self.width)[None, :], sizes[chosen][:, None]
        places = (jnp.cumsum(sizes) - sizes)[chosen][:, None] + jnp.minimum(steps, size - 1)
        rows = jax.tree.map(lambda a: jnp.asarray(a)[places], self.rows)
        if flips:
            signs = jax.random.rademacher(flipping, (self.n_clusters, 1), rows["y"].dtype)
            rows["y"] += signs * rows.pop("residual")
        if (change := rows.pop("change", None)) is not None:
            rows["y"] = _moved(flipping, rows["y"], **change)
        return replace(Clusters.from_balanced(**rows, mask=steps < size), timing=self.timing)


def _moved(key: PRNGKeyArray, y: Array, kept: Array, **rest: Array) -> Array:
    move = move_binary if "shared" in rest else move_proportion
    return move(key, y, kept, **rest) if rest else move_count(key, y, kept)


def resampler(
    result: Result,
    count: int,
    beta: ArrayLike | Mapping[str, float] | None,
    features: Mapping[str, Sequence[str]],
) -> Resampler:
    """The population of a fit's clusters, about its unweighted estimate."""
    data, family = result.data, result.data.mean_family()
    if data.first_stage or data.dropout or data.absorbs_counts:
        raise InputError("A fit with instruments, dropout= or Poisson effects has no resampler.")
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 2:
        raise InputError(f"n_clusters must be a whole number from 2 up, not {count!r}.")
    with result.data.clusters() as clusters:
        theta = np.asarray(solve_beta(Independence(), clusters, family).value, np.float64)
    if not np.isfinite(theta).all():
        raise FitError(
            "The unweighted fit, about which the clusters are resampled, did not converge."
        )
    truth = data.transform @ theta
    truth = truth if beta is None else _read_beta(beta, data, truth)
    time = positions(data.codes) if data.time is None else data.time
    given = {
        name: feature for name, feature in data.features.items() if name not in (ARMS, OBSERVED)
    }
    given |= {name: _columns(data, columns) for name, columns in features.items()}
    x = data.x if data.absorption is None else data.z @ np.linalg.inv(data.transform)
    rows = {"y": data.y, "x": x, "time": time * 1.0, "features": given}
    rows |= {n: a for n, a in (("weights", data.weights), ("offset", data.base)) if a is not None}
    if isinstance(family, Gaussian):
        eta = x @ truth + rows.get("offset", 0)
        rows["residual"] = data.y - moments(family, data.predictor(theta))[0]
        rows["y"] = moments(family, eta)[0]
    elif beta is not None:
        rows |= _change(data, family, theta, np.linalg.solve(data.transform, truth))
    if 2 * count > len(data.labels):
        warn(
            f"Samples of {count:,} from {len(data.labels):,} clusters overlap heavily, and may "
            "hold duplicates, which a flexible covariance can learn. Comparisons of methods are "
            f"reliable up to n_clusters={len(data.labels) // 2:,}.",
            InferenceWarning,
        )
    order, sizes = np.lexsort((time, data.codes)), np.bincount(data.codes)
    covariance = result.options["covariance"]  # which a pickle may have left behind
    for name in pairs_in(descendants(covariance) if is_covariance(covariance) else ()):
        columns, owners = np.zeros((len(sizes), sizes.max()), int), data.codes[order]
        columns[owners, positions(owners).astype(int)] = positions(data.codes)[order]
        given[name] = np.take_along_axis(given[name], columns[data.codes], axis=1)
    timing = Timing.of(time[order] * 1.0, np.diff(data.codes[order], prepend=-1) > 0)
    return Resampler(
        names=tuple(data.names),
        beta=truth,
        target=result.target.matrix,
        n_clusters=int(count),
        rows=jax.tree.map(lambda a: a[order], rows),
        sizes=sizes,
        width=int(sizes.max()),
        timing=dataclasses.replace(timing, given=data.timed),
    )


def _change(data: Data, family: Family, old: np.ndarray, new: np.ndarray) -> dict:
    """The entries of `rows` that make `new` the unweighted fit to the expected responses."""
    from scipy import optimize  # which is slow to import

    y, weights = data.y, np.ones(len(data.y)) if data.weights is None else data.weights
    before, _, spread = moments(family, data.predictor(old))
    binomial = isinstance(family, Binomial)
    wanted, slope, variance = moments(family, data.predictor(new))

    def score(theta: np.ndarray) -> np.ndarray:
        after = moments(family, data.predictor(theta))[0]
        kept, added = kept_and_added(before, after, binomial)
        return (weights * slope / variance * (kept * y + added - wanted)) @ data.z / len(y)

    # The real residuals, scaled row by row, no longer cancel, so the aim is a little to one side.
    with np.errstate(all="ignore"):
        found = optimize.root(score, new)
    after = moments(family, data.predictor(found.x))[0]
    solved = np.abs(found.fun).max() < 1e-7 * np.abs(wanted * slope / variance * weights).mean()
    if not (solved and after.min() > 0 and after.max() < mean_range(family)[1]):
        raise InputError(
            f"These {family.name} responses cannot be moved to the means of beta=. Choose one "
            "nearer the fit's."
        )
    (kept, added), events = kept_and_added(before, after, binomial), y * weights
    if not binomial:
        counts = isinstance(family, FIXED_SCALE) and (y == y.round()).all()
        return {"change": {"kept": kept}} if counts else {"y": kept * y}
    if not np.isin(y, (0, 1)).all():
        if not np.allclose([events, weights], np.round([events, weights])):
            raise InputError(
                "beta= needs a binary response, or proportions with the trials as weights=."
            )
        return {"change": {"kept": kept, "added": added, "trials": weights}}
    r, sizes = (y - before) / np.sqrt(spread), np.bincount(data.codes)
    products = (np.bincount(data.codes, r) ** 2).sum() - r @ r
    correlation = np.clip(products / max(sizes @ (sizes - 1), 1) / np.mean(r**2), 0, 1)
    shared = sharing(before, after, correlation)
    return {"change": {"kept": kept, "added": added, "shared": shared}}


def _read_beta(beta: Any, data: Data, fitted: np.ndarray) -> Float[np.ndarray, " p"]:
    if isinstance(beta, Mapping):
        for name in beta.keys() - set(data.names):
            raise unknown("coefficient", name, data.names)
        beta = [
            beta.get(name, fitted_value)
            for name, fitted_value in zip(data.names, fitted, strict=True)
        ]
    values = np.asarray(beta, np.float64)
    if values.shape != (len(data.names),) or not np.isfinite(values).all():
        raise InputError(f"beta= takes a finite number for each of {data.names}, in that order.")
    return values


def _columns(data: Data, names: Sequence[str]) -> Float[np.ndarray, "rows k"]:
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in data.names:
            raise unknown("coefficient", name, data.names)
    return data.x[:, [data.names.index(name) for name in names]]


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

"""Where to start descending: a scan of the box, in the model made linear at the unweighted fit."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..algorithms.problem import Optimum, Problem
from ..clusters.bucket import thinned
from ..covariances.space import Space
from ..equations.linearised import linearised, without_summaries
from ..equations.wrappers import Estimable
from ..numerics.arrays import Coordinates, Either, Scalar, Vector, replace, select
from ..numerics.linalg import epsilon
from ..numerics.loops import map_in_batches, scan
from .newton import descend
from .objectives import EQML, Adaptive, Likelihood, Stabilized, problem_of

# Scores this close are a tie, which independence wins.
TIE = 1e-9
NO_SEARCH = -1
# How far a linearised value may lie above the true one.
_LINEARISATION_ERROR = 0.02
_SAMPLING_ERROR = 0.01
_FEW_CLUSTERS = 64
_MANY_CLUSTERS = 10_000
_LIKELIHOOD_STEPS = 50
# Where a Newton step costs far more than a point of the scan, the best cell gets this many more.
_FINE_POINTS = 7

Scores = Float[Array, " k"]


class Starts(NamedTuple):
    """Starting points in order of promise, each with guesses at β and at the curvature.

    A start is used only if the `lower_bound` on its basin is below the best value found so far.
    `varies` says that a scan has shown the objective not to be constant. `earlier` is the status of
    the search that this one repeats. After a failure, Newton's method takes no step.
    """

    z: Float[Array, "k q"]
    beta: Float[Array, "k p"]
    curvature: Float[Array, "k q q"]
    lower_bound: Scores
    varies: Bool[Array, ""]
    earlier: Int[Either, ""] = np.asarray(NO_SEARCH, np.int32)

    def only(self, optimum: Optimum) -> "Starts":
        """One start in arrays of the same shapes, so that a compiled search can be reused."""
        pairs = zip((optimum.z, optimum.beta, optimum.curvature), self, strict=False)
        bound = jnp.full_like(self.lower_bound, jnp.inf).at[0].set(-jnp.inf)
        return Starts(*(jnp.broadcast_to(a, like.shape) for a, like in pairs), bound, self.varies)  # pyright: ignore[reportCallIssue]


def given_start(space: Space) -> Coordinates:
    """The user's value, or independence if that is invalid for these data."""
    return jnp.where(jnp.isfinite(space.start), space.start, space.origin)


def single_start(problem: Problem) -> Starts:
    """Only the user's value."""
    z, beta = given_start(problem.space), problem.model.unweighted.beta
    unknown, bound = jnp.zeros((1, len(z), len(z)), z.dtype), jnp.full(1, -jnp.inf, z.dtype)
    return Starts(z[None], beta[None], unknown, bound, jnp.array(False))


def scan_starts(problem: Problem) -> Starts:
    """Independence, the user's value, the likelihood's estimate and the best points of a scan."""
    model, space, objective = problem.model, problem.space, problem.objective
    many = model.clusters.n_clusters > _MANY_CLUSTERS
    error = 0.0 if model.linear or problem.reads_unweighted else _LINEARISATION_ERROR
    fine = _FINE_POINTS if many or not model.linear else 0
    if many and space.size == 1 and not isinstance(model.equation, Estimable):
        sample = replace(model.clusters.with_buckets(thinned), position=None)
        model = replace(model, equation=without_summaries(model.equation), clusters=sample)
        model = replace(model, shares=jnp.minimum(model.weights, 1))
    linear = problem_of(linearised(model, space.template), space, objective)
    linear = replace(linear, unrolled=problem.unrolled)
    if space.size > 1:
        return _scan_box(linear, many)
    starts = _scan_line(linear, error, fine)
    if not many:
        return starts
    # A sample's values cannot be compared with those of all the clusters, only with each other.
    bound = starts.lower_bound.at[3:].set(jnp.inf)
    close = bound <= bound.min() + _SAMPLING_ERROR
    return starts._replace(lower_bound=jnp.where(close, -jnp.inf, jnp.inf).astype(bound.dtype))


def _score(problem: Problem, z: Coordinates) -> tuple[Scalar, Scalar, Vector]:
    """The objective, the likelihood's objective and β̃ at z; infinity stands for failure."""
    fit = problem.fit(z)
    seen = fit if problem.rule == "profiled" else problem.fit(z, problem.model.unweighted.beta)
    values = (problem.objective.value(seen).astype(z.dtype), fit.deviance)
    value, deviance = (jnp.where(jnp.isfinite(a), a, jnp.inf) for a in values)
    return value, deviance, fit.beta


def _scan_line(problem: Problem, error: float, fine: int) -> Starts:
    """One parameter: a grid, whose local minima are refined by parabolas."""
    space, slots = problem.space, problem.model.clusters.n_clusters
    count = 29 if slots <= _FEW_CLUSTERS else 15
    grid = jnp.linspace(space.lower[0], space.upper[0], count)
    named, reach = slice(count, count + 3), 0.6 * (grid[1] - grid[0])

    def after_grid(scores: list[Scores]) -> Scores:
        centre, likeliest = (_lowest_vertex(grid, score) for score in scores)
        centre = jnp.clip(centre, grid[0] + reach, grid[-1] - reach)
        near = centre + reach * jnp.linspace(-1, 1, fine, dtype=grid.dtype)
        z = jnp.concatenate([space.origin, given_start(space), likeliest[None], near])
        return jnp.pad(z, (0, count - len(z)))

    def visit(z: Scores, wanted: Array) -> tuple[Scores, tuple]:
        *scores, betas = map_in_batches(partial(_score, problem), z[:, None], wanted)
        return after_grid(scores), (z, scores[0], betas)

    # The grid and then the points that it suggests, in a loop so that both share one program.
    visited = scan(visit, grid, np.arange(count) < np.array([[count], [3 + fine]]))[1]
    z, values, betas = (jnp.concatenate(a)[: count + 3 + fine] for a in visited)

    vertices, lows, bounds, curvatures = _vertices(grid, values[:count])
    best = _smallest(lows, 3)
    bound = jnp.concatenate([bounds[best] - error, values[named] + TIE])
    found = vertices[best], curvatures[best], best
    if fine:
        lower = (values[-fine:].min() < values[:count].min() - TIE) & (jnp.arange(3) == 0)
        vertices, lows, _, curvatures = _vertices(z[-fine:], values[-fine:])
        at = lows.argmin()
        found = select(
            lower, (space.clip(vertices[at][None]), curvatures[at], count + 3 + at), found
        )
    z, curvature = jnp.concatenate([found[0], z[named]])[:, None], jnp.pad(found[1], (0, 3))
    betas = jnp.concatenate([betas[found[2]], betas[named]])
    # On a flat objective, stay at independence.
    order = (jnp.arange(6) + jnp.where(values[count] <= values.min() + TIE, 3, 0)) % 6
    return Starts(
        z[order], betas[order], curvature[order, None, None], bound[order], _varies(values)
    )


def _varies(values: Scores) -> Bool[Array, ""]:
    highest = jnp.where(jnp.isfinite(values), values, -jnp.inf).max()
    return highest - values.min() > epsilon(values, 1 / 3)


def _vertices(grid: Scores, values: Scores) -> tuple[Scores, Scores, Scores, Scores]:
    """Each local minimum's place and value, a bound on how low it goes, and its curvature.

    The value and the bound are infinite at the other points.
    """
    padded = jnp.pad(values, 1, constant_values=jnp.inf)
    left, right = padded[:-2], padded[2:]
    bend = left + right - 2 * values
    curved = jnp.isfinite(bend) & (bend > 0)
    tilt = jnp.where(curved, left - right, 0)
    offset = tilt / (2 * jnp.where(curved, bend, 1))
    lows = values - tilt * offset / 4
    lows = jnp.where((values <= left) & (values <= right), lows, jnp.inf)
    rise = jnp.where(curved, bend / 2, jnp.minimum(left, right) - values)
    places = grid + jnp.clip(offset, -0.5, 0.5) * (grid[1] - grid[0])
    bounds = lows - jnp.where(jnp.isfinite(rise), rise, 0) / 4
    return places, lows, bounds, jnp.where(curved, bend, 0) / (grid[1] - grid[0]) ** 2


def _lowest_vertex(grid: Scores, values: Scores) -> Scalar:
    vertices, lows, *_ = _vertices(grid, values)
    return vertices[lows.argmin()]


def _smallest(values: Scores, count: int) -> Array:
    """The positions of the `count` smallest values, in order."""
    index = jnp.arange(len(values))
    tied = (values[None, :] == values[:, None]) & (index[None, :] < index[:, None])
    rank = ((values[None, :] < values[:, None]) | tied).sum(1)
    return (jnp.where(rank[None, :] == index[:count, None], index[None, :], 0)).sum(1)


def _scan_box(problem: Problem, large: bool) -> Starts:
    """Several parameters: the best of some quasi-random points, and the named starts."""
    space, beta = problem.space, problem.model.unweighted.beta
    likelihood = isinstance(problem.objective, Likelihood)
    named = [space.origin, given_start(space)]
    if not likelihood:
        by_likelihood = replace(problem_of(problem.model, space, EQML()), unrolled=problem.unrolled)
        named.append(descend(by_likelihood, named[1], beta, _LIKELIHOOD_STEPS).z)

    cube = _quasi_random(32 if large else 64, space.size).astype(beta.dtype)
    points = jax.vmap(lambda u: space.clip(space.origin + space.spread * u))(cube)
    z = jnp.concatenate([jnp.stack(named), points])
    values, _, betas = map_in_batches(partial(_score, problem), z)

    smooth = large or isinstance(problem.objective, Likelihood | Stabilized | Adaptive)
    best = len(named) + _smallest(values[len(named) :], 2 if smooth else 6)
    order = jnp.concatenate([jnp.arange(len(named))[::-1], best])
    # Independence is descended from only if nothing else has beaten it, or if all is flat.
    order = jnp.where(values[0] <= values.min() + TIE, jnp.roll(order, 1 - len(named)), order)
    bound = select(jnp.isfinite(values), jnp.full_like(values, -jnp.inf), values)
    bound = bound.at[0].set(values[0] + TIE)
    unknown = jnp.zeros((len(order), space.size, space.size), z.dtype)
    return Starts(z[order], betas[order], unknown, bound[order], _varies(values))


def _quasi_random(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """Evenly spread points of [−1, 1]^dimension, by the generalized golden-ratio recurrence."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return 2 * ((0.5 + np.arange(1, count + 1)[:, None] * steps) % 1) - 1

"""Where to start descending: a cheap scan of the box, in the model made linear at the pilot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...covariances.space import Space
from ...numerics.arrays import Coordinates, Scalar, Vector
from ...numerics.linalg import epsilon
from ...numerics.trees import replace, select
from ..loss.objectives import EQML, Adaptive, Likelihood, Stabilized
from .newton import descend
from .problem import Problem

# Scores this close are a tie, which independence wins.
TIE = 1e-9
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
    """Starting points in order of promise, each with a guess at β.

    A start is used only if its `hope`, the least value that its basin might reach, is below the
    best found so far. `varies` says that a scan has shown the objective not to be constant.
    With one parameter, `curvature` is a guess at the second derivative, or zero.
    """

    z: Float[Array, "k q"]
    beta: Float[Array, "k p"]
    hope: Scores
    curvature: Scores
    varies: Bool[Array, ""]

    def only(self, z: Coordinates, beta: Vector, curvature: Scalar) -> "Starts":
        """One start in arrays of the same shapes, so that a compiled search can be reused."""
        hope = jnp.full_like(self.hope, jnp.inf).at[0].set(-jnp.inf)
        z, beta = jnp.broadcast_to(z, self.z.shape), jnp.broadcast_to(beta, self.beta.shape)
        return Starts(z, beta, hope, jnp.broadcast_to(curvature, hope.shape), self.varies)


def given_start(space: Space) -> Coordinates:
    """The user's value, or independence if that is invalid for these data."""
    return jnp.where(jnp.isfinite(space.start), space.start, space.origin)


def single_start(problem: Problem) -> Starts:
    """Only the user's value."""
    z, beta = given_start(problem.space), problem.model.pilot
    zero = jnp.zeros(1, z.dtype)
    return Starts(z[None], beta[None], zero - jnp.inf, zero, jnp.array(False))


def scan_starts(problem: Problem) -> Starts:
    """Independence, the user's value, the likelihood's estimate and the best points of a scan."""
    model, template = problem.model, problem.space.template
    many = model.clusters.n_clusters > _MANY_CLUSTERS
    if problem.space.size > 1:
        return _scan_box(replace(problem, model=model.summarised(template)), many)
    error = 0.0 if model.linear or problem.reads_pilot else _LINEARISATION_ERROR
    sample = model.thinned() if many else model
    fine = _FINE_POINTS if many or not model.linear else 0
    starts = _scan_line(replace(problem, model=sample.summarised(template)), error, fine)
    if not many:
        return starts
    # A sample's values cannot be compared with those of all the clusters, only with each other.
    hope = starts.hope.at[3:].set(jnp.inf)
    return starts._replace(hope=jnp.where(hope <= hope.min() + _SAMPLING_ERROR, -jnp.inf, jnp.inf))


def _score(problem: Problem, z: Coordinates) -> tuple[Scalar, Scalar, Vector]:
    """The objective, the likelihood's objective and β̃ at z; infinity stands for failure."""
    fit = problem.fit(z)
    seen = fit if problem.rule == "profiled" else problem.fit(z, problem.model.pilot)
    values = (problem.objective.value(seen).astype(z.dtype), fit.deviance)
    value, deviance = (jnp.where(jnp.isfinite(a), a, jnp.inf) for a in values)
    return value, deviance, fit.relative_beta


def _scan_line(problem: Problem, error: float, fine: int) -> Starts:
    """One parameter: a grid, whose local minima are refined by parabolas."""
    space, slots = problem.space, problem.model.clusters.n_clusters
    count = 29 if slots <= _FEW_CLUSTERS else 15
    grid = jnp.linspace(space.lower[0], space.upper[0], count)
    named, reach = slice(count, count + 3), 0.6 * (grid[1] - grid[0])

    def after_grid(scores: Array) -> Scores:
        centre, likeliest = (_lowest_vertex(grid, own[:count]) for own in scores)
        centre = jnp.clip(centre, grid[0] + reach, grid[-1] - reach)
        near = centre + reach * jnp.linspace(-1, 1, fine, dtype=grid.dtype)
        return jnp.concatenate([grid, space.origin, given_start(space), likeliest[None], near])

    def visit(state: tuple[Scores, Array], index: Array) -> tuple[tuple[Scores, Array], Vector]:
        z = jax.lax.cond(index == count, after_grid, lambda _: state[0], state[1])
        *own, beta = _score(problem, z[index][None])
        return (z, state[1].at[:, index].set(jnp.stack(own))), beta

    z = jnp.pad(grid, (0, 3 + fine))
    state = (z, jnp.zeros((2, len(z)), z.dtype))
    (z, (values, _)), betas = jax.lax.scan(visit, state, jnp.arange(len(z)))

    vertices, lows, hopes, curvatures = _vertices(grid, values[:count])
    best = _smallest(lows, 3)
    hope = jnp.concatenate([hopes[best] - error, values[named] + TIE])
    places, curvatures = vertices[best], curvatures[best]
    if fine:
        lower = (values[-fine:].min() < values[:count].min() - TIE) & (jnp.arange(3) == 0)
        vertices, lows, _, bends = _vertices(z[-fine:], values[-fine:])
        at = lows.argmin()
        refined = (space.clip(vertices[at][None]), bends[at], count + 3 + at)
        places, curvatures, best = select(lower, refined, (places, curvatures, best))
    z, curvature = jnp.concatenate([places, z[named]])[:, None], jnp.pad(curvatures, (0, 3))
    betas = jnp.concatenate([betas[best], betas[named]])
    # On a flat objective, stay at independence.
    order = (jnp.arange(6) + jnp.where(values[count] <= values.min() + TIE, 3, 0)) % 6
    return Starts(z[order], betas[order], hope[order], curvature[order], _varies(values))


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
    offset = jnp.where(curved, (left - right) / (2 * bend), 0)
    lows = values - jnp.where(curved, (left - right) * offset / 4, 0)
    lows = jnp.where((values <= left) & (values <= right), lows, jnp.inf)
    rise = jnp.where(curved, bend / 2, jnp.minimum(left, right) - values)
    hopes = lows - jnp.where(jnp.isfinite(rise), rise, 0) / 4
    spacing = grid[1] - grid[0]
    places = grid + jnp.clip(offset, -0.5, 0.5) * spacing
    return places, lows, hopes, jnp.where(curved, bend / spacing**2, 0)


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
    space, pilot = problem.space, problem.model.pilot
    likelihood = isinstance(problem.objective, Likelihood)
    named = [space.origin, given_start(space)]
    if not likelihood:
        steps = jnp.int32(_LIKELIHOOD_STEPS)
        named.append(descend(replace(problem, objective=EQML()), named[1], pilot, steps).z)

    cube = _quasi_random(32 if large else 64, space.size).astype(pilot.dtype)
    points = jax.vmap(lambda u: space.clip(space.origin + space.spread * u))(cube)
    z = jnp.concatenate([jnp.stack(named), points])
    values, _, betas = jax.lax.map(lambda z: _score(problem, z), z)

    smooth = large or isinstance(problem.objective, Likelihood | Stabilized | Adaptive)
    best = len(named) + _smallest(values[len(named) :], 2 if smooth else 6)
    order = jnp.concatenate([jnp.arange(len(named))[::-1], best])
    # Independence is descended from only if nothing else has beaten it, or if all is flat.
    order = jnp.where(values[0] <= values.min() + TIE, jnp.roll(order, 1 - len(named)), order)
    hope = jnp.where(jnp.isfinite(values), -jnp.inf, jnp.inf).at[0].set(values[0] + TIE)
    curvature = jnp.zeros(len(order), z.dtype)
    return Starts(z[order], betas[order], hope[order], curvature, _varies(values))


def _quasi_random(count: int, dimension: int) -> Float[np.ndarray, "count dimension"]:
    """Evenly spread points of [−1, 1]^dimension, by the generalized golden-ratio recurrence."""
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return 2 * ((0.5 + np.arange(1, count + 1)[:, None] * steps) % 1) - 1

"""The design's columns on the scale of their ranks, where units and outliers do not matter."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...clusters import Clusters
from ...numerics.arrays import Either, Parameter
from ...numerics.trees import namespace

# The name under which a design's column names reach `dispersion`.
DESIGN = "(design)"
MOST_COLUMNS = 8
_QUANTILES = 16

Table = Float[Either, "rows _"]
Weights = Float[Either, " rows"]


class Pooled(NamedTuple):
    """Every row of some data, filler included, with weight zero where it does not count."""

    x: Table
    size: Weights
    gap: Weights
    weight: Weights

    @classmethod
    def of(cls, clusters: Clusters) -> "Pooled":
        xp, parts = namespace(clusters), []
        for bucket, stack in zip(clusters.buckets, clusters.stacks(), strict=True):
            x = xp.asarray(bucket.x if bucket.covariates is None else bucket.covariates)
            size = xp.maximum(stack.real.sum(1, keepdims=True), 1) + 0 * stack.time
            gap = xp.diff(stack.time, prepend=stack.time[:, :1])
            weight = xp.where(stack.real, xp.asarray(bucket.cluster_weights)[:, None], 0)
            parts.append([x.reshape(-1, x.shape[2]), size.ravel(), gap.ravel(), weight.ravel()])
        return cls(*map(xp.concatenate, zip(*parts, strict=True)))

    def mean(self, values: Either) -> Parameter:
        """The mean of each column."""
        return self.weight @ values / self.weight.sum()

    def deviation(self, values: Table) -> Parameter:
        """Each column's standard deviation, which is exactly zero for a constant."""
        shifted = values - values[self.weight.argmax()][None, :]
        return self.mean((shifted - self.mean(shifted)[None, :]) ** 2) ** 0.5


class Ranks(NamedTuple):
    """For some columns, a linear and a quadratic term in the rank, both of mean zero.

    For a column without ties each term has unit variance. With two values the second vanishes.

    Attributes:
        places: the columns' positions, as floats so that `jax.grad` takes a covariance with them.
        knots: quantiles, against which a value is ranked.
        moments: the mean of the rank, the mean of its square, and the square's slope on it.
    """

    places: Float[Either, "*batch k"]
    knots: Float[Either, "*batch knots k"]
    moments: Float[Either, "*batch 3 k"]

    @classmethod
    def of(cls, rows: Pooled, priority: Float[Either, " p"]) -> "Ranks":
        """Of too many columns, keep those with the highest priority, then the fewest ties."""
        xp = namespace(rows, priority)
        knots = xp.stack([_quantiles(column, rows.weight) for column in rows.x.T], axis=1)
        variety = _rank(knots, knots).var(0)
        columns = xp.sort(xp.argsort(-variety - 100 * priority * (variety > 0))[:MOST_COLUMNS])
        knots = xp.asarray(knots)[:, columns]
        rank = _rank(xp.asarray(rows.x)[:, columns], knots)
        centred = rank - (mean := rows.mean(rank))[None, :]
        variance = rows.mean(centred**2)
        slope = rows.mean(centred**3) / xp.where(variance > 1e-6, variance, 1)
        return cls(columns.astype(knots.dtype), knots, xp.stack([mean, variance, slope]))

    @property
    def columns(self) -> Int[Either, "*batch k"]:
        return self.places.astype(np.int32)

    def terms(self, x: Table) -> Float[Either, "rows 2 k"]:
        """The two terms at each row of a design."""
        return self.at(_rank(x[:, self.columns], self.knots))

    def at(self, rank: Table) -> Float[Either, "rows 2 k"]:
        """The two terms at some ranks, which run from −√3 to √3."""
        mean, variance, slope = (row[None, :] for row in self.moments)
        linear = rank - mean
        curved = (linear**2 - variance - slope * linear) / 0.8**0.5
        return namespace(linear).stack([linear, curved], axis=1)

    def grid(self) -> Float[Either, "knots 2 k"]:
        """The two terms at each quantile, from the lowest up."""
        return self.at(_rank(self.knots, self.knots))


def shares(
    rows: Pooled, clusters: Clusters, contrasts: Float[Either, "k p"] | None
) -> Float[Either, " p"]:
    """How much of the targets each column that varies makes up, in units of its own spread."""
    xp, deviation = namespace(rows, contrasts), rows.deviation(rows.x)
    contrasts = (
        xp.eye(len(deviation)) if contrasts is None else _unrotated(rows, clusters, contrasts)
    )
    unit = xp.where(deviation > 0, deviation, abs(rows.mean(rows.x)))
    parts = (contrasts / xp.where(unit > 0, unit, 1)[None, :]) ** 2
    whole = parts.sum(1, keepdims=True)
    total = xp.where(deviation > 0, (parts / xp.where(whole > 0, whole, 1)).sum(0), 0)
    return total / xp.maximum(total.sum(), 1)


def _unrotated(rows: Pooled, clusters: Clusters, contrasts: Either) -> Either:
    """Contrasts of the columns that a covariance sees, of which the fitted ones are a rotation."""
    if clusters.buckets[0].covariates is None:
        return contrasts
    xp, width = namespace(rows, contrasts), clusters.n_coefficients
    z = xp.concatenate([xp.asarray(b.x).reshape(-1, width) for b in clusters.buckets])
    prior = [xp.ones(b.y.shape) if b.weights is None else b.weights for b in clusters.buckets]
    weighted = z.T * (rows.weight * xp.concatenate([xp.asarray(a).ravel() for a in prior]))[None, :]
    return xp.asarray(contrasts) @ xp.linalg.solve(weighted @ z, weighted @ rows.x)


def _quantiles(values: Weights, weights: Weights) -> Float[Either, " knots"]:
    """Both ends of each quantile, so that a column and its negative have the same ranks."""
    xp = namespace(values, weights)
    order = xp.argsort(values)
    below = xp.cumsum(weights[order])
    levels = below[-1] * (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    places = xp.stack([xp.searchsorted(below, levels, side) for side in ("left", "right")], axis=1)
    return values[order[places.ravel()]]


def _rank(x: Table, knots: Float[Either, "knots _"]) -> Table:
    xp = namespace(x, knots)
    if xp is np:  # this spares a copy of the rows for every knot
        pairs = zip(knots.T, x.T, strict=True)
        total = np.stack([a.searchsorted(b) + a.searchsorted(b, "right") for a, b in pairs], axis=1)
        return (total / len(knots) - 1) * 3**0.5
    return xp.sign(x[:, None, :] - knots[None, :, :]).mean(1) * 3**0.5

"""One covariance that holds all the usual candidates, for `method="adaptive"` to weigh."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...clusters import Cluster, Clusters
from ...numerics.arrays import (
    Columns,
    Dispersion,
    Either,
    Gram,
    Labels,
    Parameter,
    Scalar,
    as_float,
    is_set,
    namespace,
    replace,
    unset,
)
from ...numerics.linalg import cross, whiten
from ...numerics.scales import batched
from ..base import Covariance
from ..space import Axis, Survey
from .ar1 import ContinuousAR1
from .coordinates import StretchedAxis
from .exchangeable import Independence

# The name under which a design's column names reach `dispersion`.
DESIGN = "(design)"
MOST_COLUMNS = 8
_QUANTILES = 16

Table = Float[Either, "rows _"]
Weights = Float[Either, " rows"]
# The ridge on each parameter, chosen on half of the populations in experiments/populations.
_RIDGE = {"cluster": 0.5, "slope": 15.0, "serial": 0.2, "rank": 12.0, "size": 30.0, "follow": 3.0}
_BINARY_RIDGE = 10.0
_NOTABLE_SHARE, _NOTABLE_RATIO = 0.05, 1.3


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
        variance = self.mean((shifted - self.mean(shifted)[None, :]) ** 2)
        return (variance + (variance == 0)) ** 0.5 * (variance > 0)  # a root has no slope at zero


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


class Auto(Covariance):
    """The covariance of `covariance="auto"`, which is built from the design and the target.

        P = SCS + a²ggᵀ + b²(g∘t)(g∘t)ᵀ,    g = diag(S)ᵏ

    The log of S² is linear in the log of the cluster's size, and quadratic in the rank of each of
    up to eight columns of the design. C is a serial correlation with a nugget, a is the size of a
    cluster effect, and b that of a slope on t, the standardised column that makes up most of the
    target. It implies `method="adaptive"`, which keeps each part small without evidence for it.

    Args:
        serial: whether to include C. By default it is included if the data have times. Those of
            `Clusters.from_balanced` always do.

    >>> sj.Estimator(covariance=sj.Auto(serial=False)).method
    'adaptive'
    """

    raw_cluster: Parameter
    raw_slope: Parameter
    raw_follow: Parameter
    raw_serial: Parameter
    by_rank: Parameter
    by_size: Parameter
    serial: bool | None = eqx.field(static=True)
    # These are read from the covariates, once. `_line` gives t, and `_typical` holds the logs of
    # the typical cluster size and time between rows.
    _ranks: tuple[Parameter, ...] = eqx.field(repr=False)
    _line: Parameter = eqx.field(repr=False)
    _typical: Parameter = eqx.field(repr=False)
    _relevance: Parameter = eqx.field(repr=False)
    untuned = ("_ranks", "_line", "_typical", "_relevance")

    def __init__(self, *, serial: bool | None = None) -> None:
        self.raw_cluster, self.raw_slope = as_float(0.5), as_float(0.1)
        self.raw_follow, self.by_size = as_float(0.0), as_float(0.0)
        self.raw_serial, self.by_rank, self.serial, self._ranks = unset(), unset(), serial, ()
        self._line = self._typical = self._relevance = unset()

    @property
    def time_rule(self) -> str | None:
        return "any" if self.serial else None

    def initialize(self, clusters: Clusters) -> Self:
        self = self.for_targets(clusters, None)
        return super().initialize(clusters)

    def for_targets(self, clusters: Clusters, contrasts: Float[Either, "k p"] | None) -> Self:
        """Initialize for some targets, by default every coefficient, unless that has been done."""
        if is_set(self.by_rank):
            if (width := self._line.shape[1]) != clusters.n_coefficients:
                raise ValueError(
                    f"This Auto was fitted to a design of {width} columns. Use a new one."
                )
            return self
        xp = namespace(clusters, contrasts)
        rows = Pooled.of(clusters)
        share, deviation = shares(rows, clusters, contrasts), rows.deviation(rows.x)
        ranks = Ranks.of(rows, share)
        gaps = rows._replace(weight=xp.where(rows.gap > 0, rows.weight, 0) + 1e-30)
        typical = [rows.mean(xp.log(rows.size)), xp.log(gaps.mean(rows.gap + (rows.gap <= 0)))]
        # The margin keeps rounding from choosing between two columns of equal share.
        line = xp.where(share > 0.51, 1 / xp.where(deviation > 0, deviation, 1), 0)
        serial = clusters.timing.given if self.serial is None else self.serial
        varying = xp.clip((deviation > 0).sum(), 1, len(ranks.columns))
        return replace(
            self,
            serial=serial,
            raw_serial=np.zeros(2) if serial else unset(),
            by_rank=np.zeros((2, len(ranks.columns))),
            _ranks=tuple(ranks),
            _line=xp.stack([rows.mean(rows.x), line]),
            _typical=xp.stack(typical),
            _relevance=0.75 * (share[ranks.columns] + 1 / varying),
        )

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        def axis(ridge: float | Array, kind: type[Axis] = Axis, reach: float = 4.0) -> Axis:
            return kind(-reach, reach, spread=2 / ridge**0.5)

        # The mean of a binary response settles its variance, so there is little to gain.
        excess, weights = survey.rows(
            lambda cluster: cluster.mean * (1 - cluster.mean) / cluster.variance - 1
        )
        binary = jnp.where(weights @ jnp.abs(excess) < 1e-4, _BINARY_RIDGE, 1)
        return {
            "raw_cluster": axis(_RIDGE["cluster"], StretchedAxis, 7.0),
            "raw_slope": axis(_RIDGE["slope"], StretchedAxis, 7.0),
            "raw_follow": axis(_RIDGE["follow"]),
            "raw_serial": axis(_RIDGE["serial"], reach=9.0),
            "by_rank": axis(binary * _RIDGE["rank"] / jnp.asarray(self._relevance)[None, :]),
            "by_size": axis(binary * _RIDGE["size"]),
        }

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        log_sd, loadings = self._parts(cluster, *self._read(cluster))
        inner = self._correlation().matrix(cluster) + loadings @ loadings.T
        return jnp.exp(log_sd[:, None] + log_sd[None, :]) * inner

    def gram_summary(self, cluster: Cluster, b: Columns) -> PyTree:
        return b, *self._read(cluster)

    def gram_and_logdet(self, cluster: Cluster, summary: PyTree) -> tuple[Gram, Scalar]:
        b, *read = summary
        log_sd, loadings = self._parts(cluster, *read)
        columns = jnp.concatenate([loadings, b * jnp.exp(-log_sd)[:, None]], axis=1)
        serial = self._correlation()
        gram, logdet = serial.gram_and_logdet(cluster, serial.gram_summary(cluster, columns))
        explained, more = whiten(gram[:2, :2] + jnp.eye(2, dtype=gram.dtype), gram[:2, 2:])
        return gram[2:, 2:] - cross(explained, explained), logdet + more + 2 * log_sd.sum()

    def _read(self, cluster: Cluster) -> tuple[Float[Array, "n _"], Float[Array, " n"]]:
        """Each row's terms in the ranks, and its t."""
        x, (centre, line) = cluster.x, self._line
        terms = jnp.asarray(Ranks(*self._ranks).terms(x)).reshape(len(x), -1)
        return terms, ((x - centre[None, :]) * line[None, :]).sum(1)

    def _parts(
        self, cluster: Cluster, terms: Float[Array, "n _"], t: Float[Array, " n"]
    ) -> tuple[Float[Array, " n"], Float[Array, "n 2"]]:
        """log S, and the two effects' loadings over S. Both are zero in the filler."""
        size = jnp.log(cluster.size.astype(t.dtype)) - self._typical[0]
        log_variance = (terms * self.by_rank.ravel()[None, :]).sum(1) + self.by_size * size
        log_sd = jnp.where(cluster.mask, log_variance / 2, 0)
        scale = jnp.where(cluster.mask, jnp.exp((self._power - 1) * log_sd), 0)
        return log_sd, jnp.stack([self.raw_cluster * scale, self.raw_slope * t * scale], axis=1)

    @property
    def _power(self) -> Parameter:
        """k, for which 0 and 1 are equally plausible."""
        return 0.5 + self.raw_follow

    def _correlation(self) -> Covariance:
        """C. At the origin, rows a typical time apart have a correlation near 0.07."""
        if not self.serial:
            return Independence()
        reach, nugget = self.raw_serial[0] + self._typical[1] - 0.5, self.raw_serial[1] + 0.5
        return replace(ContinuousAR1(), raw_range=reach, raw_nugget=nugget)

    @batched("raw_cluster", 0)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        if not is_set(self.by_rank):
            return {}
        values = {"sd[cluster]": abs(self.raw_cluster), "sd[slope]": abs(self.raw_slope)}
        values |= {"power": self._power} | self._correlation().dispersion()
        values.pop("rho", None)
        values["log_variance[size]"] = self.by_size
        coef = np.zeros((2, self._line.shape[1]))
        coef[:, Ranks(*self._ranks).columns] = self.by_rank
        for name, (linear, curved) in zip(self._names(labels), coef.T, strict=True):
            if name != "Intercept":
                values[f"log_variance[rank({name})]"] = linear
                values[f"log_variance[rank({name})^2]"] = curved
        return {name: float(value) for name, value in values.items()}

    def findings(self, labels: Labels = None) -> list[str]:
        """The parts of the fitted covariance that are large enough to matter, in words."""
        names, found = self._names(labels), []
        cluster, slope = (
            float(self.raw_cluster) ** 2,
            float(self.raw_slope) ** 2 * self._line[1].any(),
        )
        total = 1 + cluster + slope
        if cluster / total >= _NOTABLE_SHARE:
            found.append(f"a cluster effect, with {cluster / total:.0%} of the variance")
        if slope / total >= _NOTABLE_SHARE:
            name = names[self._line[1].argmax()]
            found.append(
                f"a slope on {name} in each cluster, with {slope / total:.0%} of the variance"
            )
        if serial := self._correlation().dispersion():
            gap = float(np.exp(self._typical[1]))
            near = (1 - serial["nugget"]) * np.exp(-gap / serial["range"]) / total
            if near >= 2 * _NOTABLE_SHARE:
                found.append(f"serial correlation, which adds {near:.2f} for rows {gap:.3g} apart")
        curves = (Ranks(*self._ranks).grid() * self.by_rank[None]).sum(1)
        for column, curve in zip(Ranks(*self._ranks).columns, curves.T, strict=True):
            if (ratio := np.exp(np.ptp(curve))) >= _NOTABLE_RATIO:
                found.append(
                    f"a variance that {_shape(curve)} {names[column]}, by {ratio:.2g} times"
                )
        if (ratio := 2 ** abs(float(self.by_size))) >= _NOTABLE_RATIO**0.5:
            trend = "rises" if self.by_size > 0 else "falls"
            found.append(f"a variance that {trend} {ratio:.2g} times as a cluster's size doubles")
        return found

    def _names(self, labels: Labels) -> list[str]:
        return list((labels or {}).get(DESIGN) or (f"x{j}" for j in range(self._line.shape[1])))


def _shape(curve: Float[np.ndarray, " knots"]) -> str:
    if abs(curve[-1] - curve[0]) > 0.6 * np.ptp(curve):
        return "rises with" if curve[-1] > curve[0] else "falls with"
    peaked = curve[len(curve) // 2] > curve[[0, -1]].mean()
    return f"is {'highest' if peaked else 'lowest'} in the middle of"

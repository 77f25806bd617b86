"""One covariance that holds all the usual candidates, for `method="adaptive"` to weigh."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...clusters import Cluster, Clusters
from ...numerics.arrays import (
    Columns,
    Dispersion,
    Either,
    Gram,
    Labels,
    Parameter,
    Scalar,
    is_set,
    unset,
)
from ...numerics.batches import batched
from ...numerics.linalg import cross, whiten
from ...numerics.trees import as_float, detach, namespace, replace
from ..axes import Axis, Survey
from ..base import Covariance
from .ar1 import ContinuousAR1
from .deviations import StretchedAxis
from .exchangeable import Independence
from .ranks import DESIGN, Pooled, Ranks, shares

# The ridge on each parameter, chosen on half of the populations in experiments/populations.
_RIDGE = {"cluster": 0.5, "slope": 15.0, "serial": 0.2, "rank": 12.0, "size": 30.0, "follow": 3.0}
_BINARY_RIDGE = 10.0
_NOTABLE_SHARE, _NOTABLE_RATIO = 0.05, 1.3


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
    untuned, trusted = ("_ranks", "_line", "_typical", "_relevance"), True
    default_method, nearly_quadratic = "adaptive", True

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
        if xp is not np:
            clusters, contrasts = detach((clusters, contrasts))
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
        excess, weights = survey.rows(lambda own: own.mean * (1 - own.mean) / own.variance - 1)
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
        x, (centre, line) = jax.lax.stop_gradient(cluster.x), self._line
        terms = jnp.asarray(Ranks(*self._ranks).terms(x)).reshape(len(x), -1)
        return terms, ((cluster.x - centre[None, :]) * line[None, :]).sum(1)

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

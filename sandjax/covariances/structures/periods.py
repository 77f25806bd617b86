"""The correlations of stepped-wedge and other trials that follow clusters over periods.

A row is one person in one period, and its time is the period. With Z marking the periods and S the
people, P = (1 − icc)((1 − iac)I + iac · SSᵀ) + icc · ZCZᵀ, where C is the correlation between a
cluster's periods. Woodbury's identity removes the people and then the T periods, at O(n(p + T)²).
"""

import abc
from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...clusters import Cluster, Clusters
from ...numerics.arrays import (
    Columns,
    Dispersion,
    Given,
    Gram,
    Labels,
    Parameter,
    Scalar,
    Series,
    is_set,
    namespace,
    replace,
    unset,
)
from ...numerics.linalg import cross, whiten
from ...numerics.scales import checked, number, to_root
from ..base import Covariance, Fault
from ..space import Axis, Survey
from .coordinates import DecayAxis, DeviationAxis, from_logit, to_logit
from .nested import group_sums, leaders_of
from .rows import feature_width, first_fault

_LOG_OF_NOTHING = -40.0


class _Periods(Covariance):
    """`raw_icc` and `raw_iac` are the square roots of odds, and `raw_cac` is a logit."""

    person: str | None = eqx.field(static=True)
    periods: tuple[float, ...] | None = eqx.field(static=True)
    raw_icc: Parameter
    raw_cac: Parameter
    raw_iac: Parameter
    time_rule = "any"

    def __init__(
        self,
        icc: ArrayLike = 0.05,
        cac: ArrayLike = 0.8,
        *,
        person: str | None = None,
        iac: ArrayLike | None = None,
        periods: Given | None = None,
    ) -> None:
        if iac is not None and person is None:
            raise ValueError('iac is for a closed cohort. Name its people, as in person="id".')
        self.person = person
        self.periods = (
            None if periods is None else tuple(np.unique(np.asarray(periods, float)).tolist())
        )
        self.raw_icc, self.raw_cac = (
            _root_odds(icc, "icc"),
            to_logit(cac, "cac"),
        )
        self.raw_iac = unset() if person is None else _root_odds(0.3 if iac is None else iac, "iac")

    @abc.abstractmethod
    def period_factor(self, cac: Scalar, periods: Float[Array, " T"]) -> Float[Array, "T _"]:
        """F, with C = FFᵀ."""

    @property
    def features(self) -> tuple[str, ...]:
        return () if self.person is None else (self.person,)

    @property
    def feature_kinds(self) -> dict[str, str]:
        return dict.fromkeys(self.features, "groups")

    def dispersion(self, labels: Labels = None) -> Dispersion:
        icc, cac = _share(self.raw_icc), from_logit(self.raw_cac)
        values = {"icc": icc, "cac": cac, "icc_between": icc * cac}
        if is_set(self.raw_iac):
            iac = _share(self.raw_iac)
            values |= {"iac": iac, "within_person": icc * cac + (1 - icc) * iac}
        return {name: number(value) for name, value in values.items()}

    def _cac_and_periods(self) -> tuple[Scalar, np.ndarray]:
        return jax.nn.sigmoid(self.raw_cac), np.asarray(self.periods)

    def _parts(self, dtype: np.dtype) -> tuple[Scalar, Scalar, Float[Array, "T _"]]:
        """P = σ²(I + τSSᵀ + ZUUᵀZᵀ), as σ², τ and U."""
        tau = jnp.asarray(self.raw_iac**2 if is_set(self.raw_iac) else 0, dtype)
        cac, periods = (jnp.asarray(a, dtype) for a in self._cac_and_periods())
        factor = self.period_factor(cac, periods) * (self.raw_icc * jnp.sqrt(1 + tau))
        return 1 / ((1 + tau) * (1 + self.raw_icc**2)), tau, factor

    def _marks(self, cluster: Cluster) -> Float[Array, "n T"]:
        """Z, zero in the filler and NaN at an unknown period."""
        marks = cluster.time[:, None] == jnp.asarray(self.periods, cluster.time.dtype)[None, :]
        marks = jnp.where(marks.any(1, keepdims=True), marks.astype(cluster.time.dtype), jnp.nan)
        return jnp.where(cluster.mask[:, None], marks, 0)

    def _by_person(self, cluster: Cluster, b: Columns) -> tuple[Series, Columns] | None:
        """Each person's number of rows and totals, placed at their first row."""
        if self.person is None:
            return None
        leaders = leaders_of(cluster.features[self.person][:, 0], jnp.zeros(len(b), int))
        counts = group_sums(leaders, cluster.mask.astype(b.dtype)[:, None])[:, 0]
        return counts, group_sums(leaders, b)

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        variance, tau, factor = self._parts(cluster.time.dtype)
        loadings = self._marks(cluster) @ factor
        matrix = jnp.eye(len(loadings), dtype=loadings.dtype) + loadings @ loadings.T
        if self.person is not None:
            people = cluster.features[self.person]
            matrix += tau * (people == people.T)
        return variance * matrix

    def gram_summary(self, cluster: Cluster, b: Columns) -> PyTree:
        both = jnp.concatenate([self._marks(cluster), b], axis=1)
        return cross(both, both), self._by_person(cluster, both)

    def gram_and_logdet(self, cluster: Cluster, summary: PyTree) -> tuple[Gram, Scalar]:
        (gram, people), (variance, tau, factor) = summary, self._parts(cluster.time.dtype)
        count, logdet = len(factor), cluster.size * jnp.log(variance)
        if people is not None:
            counts, totals = people
            gram -= cross(totals * (tau / (1 + tau * counts))[:, None], totals)
            logdet += jnp.log1p(tau * counts).sum()
        core = cross(factor, cross(gram[:count, :count], factor))
        core += jnp.eye(len(core), dtype=core.dtype)
        explained, remainder = whiten(core, cross(factor, gram[:count, count:]))
        return (gram[count:, count:] - cross(explained, explained)) / variance, logdet + remainder

    def gee_moments(self, cluster: Cluster, r: Series) -> tuple[Scalar, Scalar, Scalar]:
        (variance, tau, factor), size = self._parts(r.dtype), cluster.size.astype(r.dtype)
        loadings = self._marks(cluster) @ factor
        core = cross(loadings, loadings)
        quadratic = r @ r + ((r @ loadings) ** 2).sum()
        norm = size + 2 * jnp.trace(core) + (core**2).sum()
        if people := self._by_person(cluster, jnp.column_stack([r, loadings])):
            counts, totals = people
            quadratic += tau * (totals[:, 0] ** 2).sum()
            norm += tau * (2 * size + tau * (counts**2).sum() + 2 * (totals[:, 1:] ** 2).sum())
        return variance * quadratic, variance**2 * norm, size

    def initialize(self, clusters: Clusters) -> Self:
        if self.person is not None and feature_width(clusters, self.person) != 1:
            raise ValueError(f"The feature {self.person!r} must be one column of labels.")
        if (periods := self.periods or clusters.timing.visits) is None:
            raise ValueError(
                f"{type(self).__name__} takes each row's time as its period, and needs at most 64, "
                "known before tracing. Give the period as the time, or list them as periods=."
            )
        return replace(super().initialize(clusters), periods=periods)

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        return {"raw_icc": DeviationAxis(), "raw_cac": Axis(spread=3.0), "raw_iac": DeviationAxis()}

    def find_faults(self, clusters: Clusters) -> Iterator[Fault]:
        periods, name = np.asarray(self.periods, clusters.dtype), type(self).__name__
        yield from first_fault(
            clusters,
            lambda stack: np.any(~np.isin(stack.time, periods) & stack.real, axis=1),
            f"Cluster {{cluster}} has a time outside {name}'s periods, {periods.tolist()}.",
        )
        stacks = clusters.stacks()
        if not any((stack.real[:, 1:] & (np.diff(stack.time) == 0)).any() for stack in stacks):
            yield Fault(
                None,
                f"{name} needs several people in a period, and no cluster has two rows at one "
                "time. Give the period as time=, and the site as cluster=.",
            )


class NestedExchangeable(_Periods):
    """Two people in a cluster have correlation icc in one period, and icc · cac in any two.

    With `person`, this is the block exchangeable structure of a closed cohort. `dispersion` also
    gives `icc_between` for two periods, and for a cohort the `within_person` correlation.

    Args:
        icc: the within-period intracluster correlation.
        cac: the cluster autocorrelation, in (0, 1).
        person: the feature that labels a cohort's people. Without it each row is a new person.
        iac: the individual autocorrelation: the lasting share of the variance between people.
        periods: the periods' times; by default those in the data, up to 64.

    >>> round(sj.NestedExchangeable(0.1, 0.5).dispersion()["icc_between"], 12)
    0.05
    """

    def period_factor(self, cac: Scalar, periods: Float[Array, " T"]) -> Float[Array, "T _"]:
        # The symmetric root of (1 − cac)I + cac · 11ᵀ.
        count, within = len(periods), jnp.sqrt(1 - cac)
        shared = (jnp.sqrt(1 + (count - 1) * cac) - within) / count
        return within * jnp.eye(count, dtype=periods.dtype) + shared


class ExponentialDecay(_Periods):
    """Two people in a cluster have correlation icc · cac^|t − s| in the periods t and s.

    `icc_between` and `within_person` are for periods one unit of time apart, and a person's own
    effect does not decay.

    Args:
        icc, cac, person, iac, periods: as for `NestedExchangeable`.

    >>> round(sj.ExponentialDecay(0.1, 0.5, person="id", iac=0.5).dispersion()["within_person"], 12)
    0.5
    """

    def period_factor(self, cac: Scalar, periods: Float[Array, " T"]) -> Float[Array, "T _"]:
        shocks = jnp.sqrt(-jnp.expm1(2 * jnp.diff(periods) * jnp.log(cac)))
        decay = jnp.tril(jnp.exp(jnp.abs(periods[:, None] - periods[None, :]) * jnp.log(cac)))
        return decay * jnp.pad(shocks, (1, 0), constant_values=1)[None, :]

    def _gaps(self) -> np.ndarray:
        return np.diff(self.periods) if self.periods and self.periods[1:] else np.ones(1)

    def _cac_and_periods(self) -> tuple[Scalar, np.ndarray]:
        """In units of the shortest gap. For a second or a century, cac would round to 1 or 0."""
        gap, periods = float(self._gaps().min()), np.asarray(self.periods)
        log_cac = gap * jax.nn.log_sigmoid(self.raw_cac)
        return jnp.exp(jnp.maximum(log_cac, _LOG_OF_NOTHING)), (periods - periods[0]) / gap

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        axis = DecayAxis(unit=float(np.median(self._gaps())), spread=3.0)
        return super().search_axes(survey) | {"raw_cac": axis}


def _root_odds(share: ArrayLike, name: str) -> Parameter:
    value = checked(share, name, 0, 1, closed=True)
    return to_root(value / (1 - value), name)


def _share(root_odds: Parameter) -> Parameter:
    odds = namespace(root_odds).asarray(root_odds) ** 2
    return odds / (1 + odds)

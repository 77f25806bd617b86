"""A covariance among the levels of a feature, for Kronecker products."""

from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...clusters import Cluster, Clusters, Stack
from ...numerics.arrays import (
    Dispersion,
    Given,
    Labels,
    Parameter,
    is_set,
    is_traced,
    namespace,
    replace,
    unset,
)
from ...numerics.scales import batched
from ..base import Covariance, Fault
from ..space import Axis, Survey
from . import coordinates as free
from .rows import feature_width, first_fault, has_repeats

_MOST_LEVELS = 64


class Levels(Covariance):
    """Pⱼₖ = Σ[aⱼ, aₖ], where a is a feature, such as which of several outcomes a row measures.

    Rows at one level are perfectly correlated, so multiply it by a covariance that tells them
    apart: `Levels("outcome", variances=True) * AR1()`.

    Args:
        feature: the column of labels, with up to 64 levels.
        levels: in the core, its values. They are needed if it is traced, as in a study.
        variances: whether each level has its own variance, relative to the first one's.
        equal: whether all pairs of levels share one correlation.
        sigma: Σ, the identity by default.

    >>> sj.Levels("eye", [0, 1], sigma=[[1, 0], [0, 4]]).dispersion({"eye": ["left", "right"]})
    {'rho[left, right]': 0.0, 'variance[right]': 4.0}
    """

    feature: str = eqx.field(static=True)
    levels: tuple[float, ...] | None = eqx.field(static=True)
    variances: bool = eqx.field(static=True)
    equal: bool = eqx.field(static=True)
    raw_rho: Parameter
    raw_variance: Parameter
    time_rule = None

    def __init__(
        self,
        feature: str,
        levels: Given | None = None,
        *,
        variances: bool = False,
        equal: bool = False,
        sigma: Given | None = None,
    ) -> None:
        self.feature, self.variances, self.equal = feature, variances, equal
        self.levels = None if levels is None else _distinct_numbers(levels)
        self.raw_rho, self.raw_variance = unset(), unset()
        if sigma is not None:
            self.raw_rho, raw_variance = free.unconstrain(np.asarray(sigma, np.float64))
            self.raw_rho = _common(self.raw_rho) if equal else self.raw_rho
            self.variances = variances or bool(raw_variance.any())
            self.raw_variance = raw_variance if self.variances else unset()
            self.levels = self.levels or tuple(map(float, range(len(raw_variance) + 1)))
            if len(self.levels) != len(raw_variance) + 1:
                raise ValueError(
                    f"sigma must have a row for each of the {len(self.levels)} levels."
                )

    @property
    def features(self) -> tuple[str, ...]:
        return (self.feature,)

    @property
    def feature_kinds(self) -> dict[str, str]:
        return {self.feature: "groups"}

    @batched("raw_rho", 1)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        if self.levels is None or not is_set(self.raw_rho):
            return {}
        names = list((labels or {}).get(self.feature, ()))
        names = names if len(names) == len(self.levels) else [f"{a:g}" for a in self.levels]
        if not self.equal:
            return free.natural(self.raw_rho, self.raw_variance, names)
        return {f"rho[{self.feature}]": float(self._rho())} | free.ratios(self.raw_variance, names)

    def _rho(self) -> Parameter:
        """The common correlation, from the log ratio of its matrix's two eigenvalues."""
        ratio = namespace(self.raw_rho).exp(self.raw_rho[0])
        return (ratio - 1) / (ratio + len(self.levels or ()) - 1)

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        levels = self.levels or ()
        if self.equal:
            rho = jnp.where(jnp.eye(len(levels), dtype=bool), 1, self._rho())
            sigma = free.scaled(rho, self.raw_variance)
        else:
            sigma = free.covariance(self.raw_rho, self.raw_variance)
        return free.at_values(sigma, levels, cluster.features[self.feature][:, 0])

    def initialize(self, clusters: Clusters) -> Self:
        if feature_width(clusters, self.feature) != 1:
            raise ValueError(f"The feature {self.feature!r} must be one column of labels.")
        if not is_set(self.raw_rho):
            count = len(levels := self.levels or self._found(clusters))
            raw_rho = np.zeros(1 if self.equal else count * (count - 1) // 2)
            raw_variance = np.zeros(count - 1) if self.variances else unset()
            self = replace(self, levels=levels, raw_rho=raw_rho, raw_variance=raw_variance)
        return super().initialize(clusters)

    def _found(self, clusters: Clusters) -> tuple[float, ...]:
        if is_traced(clusters):
            raise ValueError(
                f"The data are traced, so name the levels: Levels({self.feature!r}, [0, 1, 2])."
            )
        values = [self._values(stack)[stack.real] for stack in clusters.stacks()]
        if not 2 <= len(levels := np.unique(np.concatenate(values))) <= _MOST_LEVELS:
            raise ValueError(
                f"Levels takes 2 to {_MOST_LEVELS} levels, and {self.feature!r} has {len(levels)}."
            )
        return tuple(levels.tolist())

    def _values(self, stack: Stack) -> np.ndarray:
        return np.asarray(stack.features[self.feature])[:, :, 0]

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        return free.axes() | ({"raw_rho": Axis(spread=3.0)} if self.equal else {})

    def find_faults(self, clusters: Clusters) -> Iterator[Fault]:
        levels = np.asarray(self.levels, clusters.dtype)
        yield from first_fault(
            clusters,
            lambda stack: np.any(~np.isin(self._values(stack), levels) & stack.real, axis=1),
            f"Cluster {{cluster}} has a level of {self.feature!r} beyond the {len(levels)} that "
            "Levels was given. In sj.fit they are numbered from 0, in sorted order.",
        )
        yield from first_fault(
            clusters,
            lambda stack: has_repeats(stack, self.feature),
            f"Cluster {{cluster}} has two rows at one level of {self.feature!r}, which Levels "
            "would correlate perfectly. Multiply it by a covariance over time, such as AR1().",
            tie=True,
        )


def _distinct_numbers(levels: Given) -> tuple[float, ...]:
    values = np.asarray(levels)
    if (
        values.ndim != 1
        or values.dtype.kind not in "iuf"
        or not 2 <= len(set(values)) == len(values)
    ):
        raise ValueError(
            f"levels must be two or more distinct numbers, not {levels!r}. sj.fit needs none."
        )
    return tuple(values.astype(float).tolist())


def _common(raw_rho: np.ndarray) -> np.ndarray:
    matrix = free.correlations(raw_rho)
    rho = matrix[np.triu_indices(len(matrix), 1)]
    if not np.allclose(rho, rho[0]):
        raise ValueError("With equal=True, every correlation in sigma must be the same.")
    return np.log((1 + (len(matrix) - 1) * rho[:1]) / (1 - rho[:1]))

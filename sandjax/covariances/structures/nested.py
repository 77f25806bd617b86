"""Random intercepts for groups within groups."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...clusters import Cluster, Clusters
from ...numerics.arrays import Columns, Dispersion, Given, Gram, Labels, Parameter, Scalar, Series
from ...numerics.linalg import cross, outer, reciprocal
from ...numerics.scales import batched, to_root
from ..base import Covariance
from ..space import Axis, Survey
from .coordinates import DeviationAxis
from .rows import feature_width

Leaders = Int[Array, " n"]
# Up to this many rows, comparing all pairs is much faster than sorting and scattering.
_FEW_ROWS = 128


class Nested(Covariance):
    """A random intercept for the cluster and for each level of groups inside it, at O(np²).

    For pupils in classes in schools, the school is the cluster and the covariance is
    `Nested("class")`. A label need be unique only within the group above it.

    Args:
        groups: the features that label the groups, from the outermost in.
        sigma: each level's variance over the residual's, the cluster's first.

    >>> sj.Nested("class", sigma=[4.0, 1.0]).dispersion()
    {'sd[cluster]': 2.0, 'sd[class]': 1.0}
    """

    groups: tuple[str, ...] = eqx.field(static=True)
    raw_sigma: Parameter
    time_rule = None

    def __init__(self, *groups: str, sigma: Given | None = None) -> None:
        self.groups = groups
        self.raw_sigma = to_root([0.25] * (len(groups) + 1) if sigma is None else sigma, "sigma")
        if self.raw_sigma.shape != (len(groups) + 1,):
            raise ValueError(f"sigma needs {len(groups) + 1} variances, the cluster's first.")

    @property
    def features(self) -> tuple[str, ...]:
        return self.groups

    @batched("raw_sigma", 1)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        top = "(cluster)" if "cluster" in self.groups else "cluster"
        pairs = zip((top, *self.groups), np.abs(self.raw_sigma), strict=True)
        return {f"sd[{name}]": float(sd) for name, sd in pairs}

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        matrix = jnp.eye(len(cluster.time), dtype=cluster.time.dtype)
        for sd, leaders in zip(self.raw_sigma, self._leaders(cluster), strict=True):
            matrix += sd**2 * (leaders[:, None] == leaders[None, :])
        return matrix

    def _leaders(self, cluster: Cluster) -> list[Leaders]:
        """For each level, the row that stands for each row's group."""
        levels = [jnp.zeros(len(cluster.time), int)]
        for name in self.groups:
            levels.append(leaders_of(cluster.features[name][:, 0], levels[-1]))
        return levels

    def _levels(self, cluster: Cluster) -> list[Leaders | None]:
        """The same, with None for the whole cluster."""
        return [None, *self._leaders(cluster)[1:]]

    def gram_summary(self, cluster: Cluster, b: Columns) -> PyTree:
        *outer_levels, innermost = self._levels(cluster)
        return outer_levels, _pool(innermost, cluster.mask.astype(b.dtype), b)

    def gram_and_logdet(self, cluster: Cluster, summary: PyTree) -> tuple[Gram, Scalar]:
        # From the inside out, each group acts on its parent as one row of reduced weight.
        outer_levels, (gram, weights, means) = summary
        logdet = jnp.zeros((), gram.dtype)
        for level in reversed(range(len(self.groups) + 1)):
            inflation = 1 + self.raw_sigma[level] ** 2 * weights
            weights, logdet = weights * reciprocal(inflation), logdet + jnp.log(inflation).sum()
            if level:
                scatter, weights, means = _pool(outer_levels[level - 1], weights, means)
                gram += scatter
        return gram + outer(weights[0] * means[0], means[0]), logdet

    def solve_vector(self, cluster: Cluster, r: Series) -> Series:
        # Sherman and Morrison's formula in every group of each level, on both r and the ones.
        ones = cluster.mask.astype(r.dtype)
        r = r * ones
        for level, leaders in reversed(list(enumerate(self._levels(cluster)))):
            variance = self.raw_sigma[level] ** 2
            ones = ones * reciprocal(1 + variance * _totals(leaders, ones))
            r = r - ones * variance * _totals(leaders, r)
        return r

    def gee_moments(self, cluster: Cluster, r: Float[Array, " n"]) -> tuple[Scalar, Scalar, Scalar]:
        columns = jnp.stack([r, cluster.mask.astype(r.dtype)], axis=1)
        sums = [(columns * _totals(ids, columns)).sum(0) for ids in self._levels(cluster)]
        squares, pairs = jnp.stack(sums).T
        variances = jnp.asarray(self.raw_sigma) ** 2
        shared, size = jnp.cumsum(variances), cluster.size.astype(r.dtype)
        norm = pairs @ jnp.diff(jnp.pad(shared, (1, 0)) ** 2) + size * (1 + 2 * shared[-1])
        return r @ r + variances @ squares, norm, size * (1 + shared[-1])

    @property
    def feature_kinds(self) -> dict[str, str]:
        return dict.fromkeys(self.groups, "groups")

    def initialize(self, clusters: Clusters) -> Self:
        for name in self.groups:
            if feature_width(clusters, name) != 1:
                raise ValueError(f"The feature {name!r} must be one column of group labels.")
        return super().initialize(clusters)

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        return {"raw_sigma": DeviationAxis()}


def leaders_of(label: Float[Array, " n"], parent: Leaders) -> Leaders:
    """For each row, the first that has its label and its parent."""
    if len(label) <= _FEW_ROWS:
        same = (label[:, None] == label[None, :]) & (parent[:, None] == parent[None, :])
        return jnp.where(same, jnp.arange(len(label))[:, None], len(label)).min(0)
    index, order = jnp.arange(len(label)), jnp.lexsort((label, parent))
    new = (jnp.diff(parent[order]) != 0) | (jnp.diff(label[order]) != 0)
    first = jax.lax.cummax(jnp.where(jnp.pad(new, (1, 0)), index, 0))
    return jnp.zeros_like(index).at[order].set(order[first])


def group_sums(leaders: Leaders, rows: Columns) -> Columns:
    """Each group's sum, placed at its leader."""
    if len(rows) > _FEW_ROWS:
        return jax.ops.segment_sum(rows, leaders, len(rows))
    return (jnp.arange(len(rows))[:, None] == leaders[None, :]).astype(rows.dtype) @ rows


def _totals(leaders: Leaders | None, rows: Float[Array, "n *k"]) -> Float[Array, "_ *k"]:
    """For each row its group's sum, or for the whole cluster just one."""
    if leaders is None:
        return rows.sum(0, keepdims=True)
    if len(rows) > _FEW_ROWS:
        return jax.ops.segment_sum(rows, leaders, len(rows))[leaders]
    return (leaders[:, None] == leaders[None, :]).astype(rows.dtype) @ rows


def _pool(
    leaders: Leaders | None, weights: Series, rows: Columns
) -> tuple[Gram, Float[Array, " m"], Float[Array, "m k"]]:
    """The scatter within groups, each group's weight at its leader, and each row's group's mean."""
    totals = _totals(leaders, weights)
    shares = weights * reciprocal(jnp.where(totals > 0, totals, 1))
    means = _totals(leaders, shares[:, None] * rows)
    deviations = rows - means
    totals = totals if leaders is None else jnp.where(leaders == jnp.arange(len(rows)), totals, 0)
    return cross(weights[:, None] * deviations, deviations), totals, means

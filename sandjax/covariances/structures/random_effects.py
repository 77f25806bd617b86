"""Covariances of the form I + FFᵀ with a thin F, which Woodbury's identity inverts."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...clusters import Cluster, Clusters
from ...numerics.arrays import (
    Columns,
    Dispersion,
    Given,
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
from ...numerics.linalg import cross, epsilon, whiten
from ...numerics.scales import batched, number, to_root
from ..base import Covariance
from ..space import Axis, Survey
from .coordinates import DeviationAxis
from .rows import column_labels, feature_width, row_mean

_START_SD = 0.5


class _LowRank(Covariance):
    """P = I + ZUUᵀZᵀ."""

    @abc.abstractmethod
    def _design(self, cluster: Cluster) -> Float[Array, "n r"]:
        """Z."""

    @abc.abstractmethod
    def factor(self) -> Parameter:
        """U."""

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        loadings = self._design(cluster) @ self.factor()
        return jnp.eye(len(loadings), dtype=loadings.dtype) + loadings @ loadings.T

    def gram_summary(self, cluster: Cluster, b: Columns) -> PyTree:
        z = jnp.where(cluster.mask[:, None], self._design(cluster), 0)
        return cross(b, b), cross(z, b), cross(z, z)

    def gram_and_logdet(self, cluster: Cluster, summary: PyTree) -> tuple[Gram, Scalar]:
        (bb, zb, zz), factor = summary, jnp.asarray(self.factor())
        core = jnp.eye(len(zz), dtype=zz.dtype) + cross(factor, cross(zz, factor))
        explained, logdet = whiten(core, cross(factor, zb))
        return bb - cross(explained, explained), logdet

    def gee_moments(self, cluster: Cluster, r: Float[Array, " n"]) -> tuple[Scalar, Scalar, Scalar]:
        loadings = jnp.where(cluster.mask[:, None], self._design(cluster), 0) @ self.factor()
        core = cross(loadings, loadings)
        trace = cluster.size + jnp.trace(core)
        return r @ r + ((r @ loadings) ** 2).sum(), trace + jnp.trace(core) + (core**2).sum(), trace


class RandomEffects(_LowRank):
    """P = I + ZΣZᵀ, that of a linear mixed model, at O(n(p + k)²) a cluster.

    Args:
        formula: the feature Z, with k columns. As in any formula, "0 + x" omits the intercept.
        correlated: False makes Σ diagonal.
        sigma: Σ over the residual variance, as a matrix or its diagonal.

    >>> sj.RandomEffects("1 + x", sigma=[4.0, 1.0]).dispersion({"1 + x": ["Intercept", "x"]})
    {'sd[Intercept]': 2.0, 'sd[x]': 1.0, 'rho[Intercept, x]': 0.0}
    """

    formula: str = eqx.field(static=True)
    correlated: bool = eqx.field(static=True)
    raw_sigma: Parameter
    time_rule = None

    def __init__(
        self, formula: str = "1", *, correlated: bool = True, sigma: Given | None = None
    ) -> None:
        self.formula, self.correlated = formula, correlated
        self.raw_sigma = unset() if sigma is None else _unconstrain(as_float(sigma), correlated)

    @property
    def features(self) -> tuple[str, ...]:
        return (self.formula,)

    @property
    def sigma(self) -> Parameter:
        """Σ over the residual variance."""
        return self.factor() @ self.factor().T

    @batched("raw_sigma", 1)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        if not is_set(self.raw_sigma):
            return {}
        sigma = np.asarray(self.sigma)
        sd, names = np.sqrt(np.diagonal(sigma)), column_labels(labels, self.formula, len(sigma))
        values = {f"sd[{name}]": float(value) for name, value in zip(names, sd, strict=True)}
        for j, k in zip(*np.triu_indices(len(sd) if self.correlated else 0, 1), strict=True):
            values[f"rho[{names[j]}, {names[k]}]"] = float(
                sigma[j, k] and sigma[j, k] / sd[j] / sd[k]
            )
        return values

    def _design(self, cluster: Cluster) -> Float[Array, "n r"]:
        if self.formula == "1" and "1" not in cluster.features:
            return jnp.ones_like(cluster.time)[:, None]
        return cluster.features[self.formula]

    def factor(self) -> Parameter:
        if self.correlated:
            return _upper_triangle(self.raw_sigma)
        return namespace(self.raw_sigma).diag(self.raw_sigma)

    @property
    def feature_kinds(self) -> dict[str, str]:
        return {self.formula: "design"}

    def initialize(self, clusters: Clusters) -> Self:
        implicit = self.formula == "1" and "1" not in clusters.stacks()[0].features
        width = 1 if implicit else feature_width(clusters, self.formula)
        if not is_set(self.raw_sigma):
            # Not zero, where every gradient vanishes.
            scale = 1.0 if implicit else _root_mean_square(clusters, self.formula)
            sd = as_float(_START_SD / scale).reshape(-1)
            raw = namespace(sd).diag(sd)[np.triu_indices(width)] if self.correlated else sd
            self = replace(self, raw_sigma=raw)
        elif (given := len(self.factor())) != width:
            raise ValueError(f"{self.formula!r} has {width} columns, but sigma has {given}.")
        return super().initialize(clusters)

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        z, weights = survey.rows(self._design)
        z = z * jnp.sqrt(weights)[:, None]
        norms = jnp.linalg.norm(z, axis=0)
        norms = norms + (norms == 0)
        if not self.correlated or len(norms) == 1:
            return {"raw_sigma": DeviationAxis(unit=1 / norms)}
        root = jnp.linalg.qr(z, mode="r")
        root = root * jnp.where(jnp.diagonal(root) < 0, -1, 1)[:, None]
        # A column that repeats the others adds nothing to P, and keeps its own scale.
        repeated = jnp.diagonal(root) < epsilon(z, 0.6) * norms
        return {"raw_sigma": _FactorAxis(root=jnp.where(repeated[None, :], jnp.diag(norms), root))}


class MultiplicativeEffect(_LowRank):
    """Cov = φ diag(v(μ)/w) + σ²μμᵀ: a cluster effect of mean 1 and variance σ² multiplies μ.

    With a Tweedie family and the log link this is the Tweedie mixed model, for which
    P = I + τssᵀ with s = μ^(1 − k/2) and τ = σ²/φ. The cost is O(np²) a cluster.

    Args:
        tau: τ, which is not negative.

    >>> round(sj.MultiplicativeEffect(0.25).dispersion()["tau"], 6)
    0.25
    """

    raw_tau: Parameter
    time_rule = None

    def __init__(self, tau: Given = _START_SD**2) -> None:
        self.raw_tau = to_root(tau, "tau")

    def dispersion(self, labels: Labels = None) -> Dispersion:
        return {"tau": number(self.raw_tau) ** 2}

    def _design(self, cluster: Cluster) -> Float[Array, "n 1"]:
        return (cluster.mean * jax.lax.rsqrt(cluster.variance))[:, None]

    def factor(self) -> Float[Array, "1 1"]:
        return jnp.reshape(self.raw_tau, (1, 1))

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        s, weights = survey.rows(self._design)
        return {"raw_tau": DeviationAxis(unit=jax.lax.rsqrt(weights @ s[:, 0] ** 2))}


class _FactorAxis(DeviationAxis):
    """The factor for orthonormal columns ZR⁻¹, so that their origin and units do not matter."""

    root: Float[Array, "r r"] = eqx.field(kw_only=True)

    def decode(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        factor = jax.scipy.linalg.solve_triangular(self.root, _upper_triangle(jnp.sinh(z)))
        return factor[np.triu_indices(len(factor))]

    def encode(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.arcsinh((self.root @ _upper_triangle(value))[np.triu_indices(len(self.root))])

    def degenerate(self, z: Float[Array, "*shape"]) -> Bool[Array, ""]:
        return super().degenerate(jnp.diagonal(_upper_triangle(z)))


def _upper_triangle(entries: Parameter) -> Parameter:
    xp, size = namespace(entries), int(np.sqrt(2 * len(entries)))
    place = np.zeros((size, size), int)
    place[np.triu_indices(size)] = 1 + np.arange(len(entries))
    return xp.concatenate([xp.zeros(1, entries.dtype), xp.asarray(entries)])[place]


def _unconstrain(sigma: Parameter, correlated: bool) -> Parameter:
    """The entries of the upper triangular U with UUᵀ = Σ."""
    xp = namespace(sigma)
    if sigma.ndim < 2:
        sd = to_root(sigma.reshape(-1), "sigma")
        return xp.diag(sd)[np.triu_indices(len(sd))] if correlated else sd
    if not correlated:
        raise ValueError("With correlated=False, give sigma as a vector of variances.")
    if xp is np and not (np.allclose(sigma, sigma.T) and np.linalg.eigvalsh(sigma)[0] > 0):
        raise ValueError("sigma must be a symmetric, positive definite matrix.")
    return xp.linalg.cholesky(sigma[::-1, ::-1])[::-1, ::-1][np.triu_indices(len(sigma))]


def _root_mean_square(clusters: Clusters, feature: str) -> Parameter:
    xp = namespace(clusters)
    square = row_mean(clusters, lambda stack: stack.features[feature] ** 2)
    return xp.sqrt(xp.where(square > 0, square, 1))

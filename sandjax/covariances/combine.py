"""Covariances made from others."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..clusters import Cluster
from ..numerics.trees import replace
from ..names import choose
from .axes import Axis, Sample
from .base import Columns, Covariance, Gram, Labels, Scalar
from .parameters import dynamic_fields, frozen, is_covariance, members
from .structures.transforms import to_log

EVERYTHING = "*"


class Sum(Covariance):
    """P = P₁ + w₂P₂ + …, with tuned weights, by the dense route. `a + b` makes one.

    Args:
        terms: the covariances to add.
        weights: w₂, w₃, …, each 1 by default.
    """

    terms: tuple[Covariance, ...]
    raw_weights: Any

    def __init__(self, *terms: Covariance, weights: Any = None) -> None:
        if len(terms) < 2 or not all(map(is_covariance, terms)):
            raise TypeError(f"A sum takes two or more covariances, not {terms!r}.")
        self.terms = terms
        self.raw_weights = to_log(
            [1.0] * (len(terms) - 1) if weights is None else weights, "weights"
        )
        if self.raw_weights.shape != (len(terms) - 1,):
            raise ValueError("Give a weight for each term but the first, whose weight is 1.")

    def __add__(self, other: Covariance) -> "Sum":
        return replace(Sum(*self.terms, other), raw_weights=np.append(self.raw_weights, 0.0))

    def dispersion(self, labels: Labels = None) -> dict[str, Any]:
        values, weights = {}, np.exp(self.raw_weights)
        for j, term in enumerate(self.terms):
            own = ({"weight": float(weights[j - 1])} if j else {}) | term.dispersion(labels)
            values |= {f"term{j + 1}.{name}": value for name, value in own.items()}
        return values

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        total = self.terms[0].matrix(cluster)
        for j, term in enumerate(self.terms[1:]):
            total += jnp.exp(self.raw_weights[j]) * term.matrix(cluster)
        return total

    def _axes(self, sample: Sample) -> dict[str, Axis]:
        return {"raw_weights": Axis(spread=3.0)}


class Wrapper(Covariance):
    """A covariance that hands each cluster to another, and so keeps its fast paths."""

    inner: Covariance

    def _acting(self, cluster: Cluster) -> Covariance:
        return self.inner

    def dispersion(self, labels: Labels = None) -> dict[str, Any]:
        return self.inner.dispersion(labels)

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        return self._acting(cluster).matrix(cluster)

    def gram(self, cluster: Cluster, b: Columns) -> Gram:
        return self._acting(cluster).gram(cluster, b)

    def logdet(self, cluster: Cluster) -> Scalar:
        return self._acting(cluster).logdet(cluster)

    def _summarise(self, cluster: Cluster, b: Columns) -> Any:
        return self._acting(cluster)._summarise(cluster, b)

    def _combine(self, cluster: Cluster, summary: Any) -> tuple[Gram, Scalar]:
        return self._acting(cluster)._combine(cluster, summary)

    def _evaluate(self, cluster: Cluster, b: Columns) -> tuple[Gram, Scalar]:
        return self._acting(cluster)._evaluate(cluster, b)

    def _solve(self, cluster: Cluster, r: Float[Array, " n"]) -> Float[Array, " n"]:
        return self._acting(cluster)._solve(cluster, r)

    def _moments(self, cluster: Cluster, r: Float[Array, " n"]) -> tuple[Scalar, Scalar, Scalar]:
        return self._acting(cluster)._moments(cluster, r)


class Held(Wrapper):
    """A covariance with some fields fixed. `Covariance.hold` makes one.

    A name is that of a constructor argument or a field, in the covariance or in any of its parts.
    The tuner leaves those fields alone, and gradients with respect to them are zero.
    """

    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, inner: Covariance, names: Sequence[str]) -> None:
        known = dict.fromkeys(name for name, _ in _fields(inner) if not name.startswith("_"))
        self.inner = inner
        chosen = tuple(choose(public_name(name), known, "parameter") for name in names)
        self.names = chosen or (EVERYTHING,)

    @property
    def untuned(self) -> tuple[str, ...]:
        if EVERYTHING in self.names:
            return ("inner",)
        return tuple(f"inner.{path}" for name, path in _fields(self.inner) if name in self.names)

    def _acting(self, cluster: Cluster) -> Covariance:
        return frozen(self).inner


def public_name(field: str) -> str:
    """A field's name as the user gives it: `raw_rho` holds the argument `rho`."""
    return field.removeprefix("raw_")


def _fields(covariance: Covariance) -> list[tuple[str, str]]:
    """The name and the path of each field, in a covariance and its parts."""
    found = [(public_name(field.name), field.name) for field in dynamic_fields(covariance)]
    for path, node in members(covariance).items():
        if is_covariance(node):
            found += [(name, f"{path}.{inner}") for name, inner in _fields(node)]
    return found

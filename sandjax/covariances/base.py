"""The class that every working covariance extends, and what its operators make."""

import dataclasses
import math
from collections.abc import Sequence
from contextlib import suppress

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..clusters import Cluster
from ..names import choose
from ..numerics.arrays import (
    Columns,
    Dispersion,
    Given,
    Gram,
    Labels,
    Parameter,
    Scalar,
    Series,
    merged,
    namespace,
    replace,
)
from ..numerics.scales import batched, flatten, members_of, to_log
from .hooks import Hooks, from_summary
from .parameters import dynamic_fields, is_covariance, leaves, members, names_in
from .space import Axis, Survey

EVERYTHING = "*"


class Covariance(Hooks):
    """A working covariance P(γ). A subclass needs only its parameters and `matrix`.

    Every float field is part of γ, and should give a positive definite P at any value. The
    overall scale of P cancels, so it should not be a parameter. The other methods are optional.

    Attributes:
        untuned: the names of the fields that are constants, such as a matrix of distances.
        features: the names of the extra columns that `matrix` reads from `cluster.features`.
        feature_kinds: how `sj.fit` builds a feature: by default as the "columns" of a formula; as
            "coordinates", which must be numbers; as a "design", which keeps its intercept; or as
            integer codes of "groups". One of "pairs" is (n, n), and in the core too its columns
            are sorted, masked and padded with its rows.
        time_rule: what `sj.fit` demands of a cluster's times: "integer" gaps, "distinct" times,
            or "any". None says that they are not used.

    >>> class Damped(sj.Covariance):
    ...     log_range: float
    ...     def matrix(self, cluster):
    ...         lag = jnp.abs(cluster.time[:, None] - cluster.time[None, :])
    ...         return jnp.exp(-lag / jnp.exp(self.log_range))
    >>> Damped(0.5).dispersion()
    {'log_range': 0.5}
    """

    def __check_init__(self) -> None:
        for name in names_in(self.features):
            if not isinstance(name, str):
                raise TypeError(
                    f"{type(self).__name__} takes its columns as one text, such as "
                    f'"x + y" for the coordinates x and y, and not as {name!r}.'
                )
        for name in names_in(self.untuned):
            fields = [field.name for field in dataclasses.fields(self)]
            choose(name.replace("[", ".").partition(".")[0], fields, "untuned field")

    def hold(self, *names: str) -> "Covariance":
        """The same covariance with the named parameters fixed, or with all if none is named."""
        return Held(self, names)

    def is_tuned(self) -> PyTree:
        """A Boolean in place of each leaf, for `eqx.partition`: whether it is part of γ."""
        return jax.tree.unflatten(jax.tree.structure(self), [leaf.tuned for leaf in leaves(self)])

    def __add__(self, other: "Covariance") -> "Sum":
        return Sum(self, other)

    def __mul__(self, other: "Covariance") -> "Product":
        return Product(self, other)


class Sum(Covariance):
    """P = P₁ + w₂P₂ + …, with tuned weights, by the dense route. `a + b` makes one.

    Args:
        terms: the covariances to add.
        weights: w₂, w₃, …, each 1 by default.

    >>> isinstance(sj.Exchangeable() + sj.AR1(), sj.Sum)
    True
    """

    terms: tuple[Covariance, ...]
    raw_weights: Parameter
    time_rule = None

    def __init__(self, *terms: Covariance, weights: Given | None = None) -> None:
        if len(terms) < 2 or not all(map(is_covariance, terms)):
            raise TypeError(f"A sum takes two or more covariances, not {terms!r}.")
        self.terms = terms
        self.raw_weights = to_log(
            [1.0] * (len(terms) - 1) if weights is None else weights, "weights"
        )
        if self.raw_weights.shape != (len(terms) - 1,):
            raise ValueError("Give a weight for each term but the first, whose weight is 1.")

    def __add__(self, other: Covariance) -> "Sum":
        weights = namespace(self.raw_weights).append(self.raw_weights, 0.0)
        return replace(Sum(*self.terms, other), raw_weights=weights)

    @batched("raw_weights", 1)
    def dispersion(self, labels: Labels = None) -> Dispersion:
        values, weights = {}, np.exp(self.raw_weights)
        for j, term in enumerate(self.terms):
            term_values = ({"weight": float(weights[j - 1])} if j else {}) | term.dispersion(labels)
            values |= {f"term{j + 1}.{name}": value for name, value in term_values.items()}
        return values

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        total = self.terms[0].matrix(cluster)
        for j, term in enumerate(self.terms[1:]):
            total += jnp.exp(self.raw_weights[j]) * term.matrix(cluster)
        return total

    def search_axes(self, survey: Survey) -> dict[str, Axis]:
        return {"raw_weights": Axis(spread=3.0)}


class Product(Covariance):
    """P = P₁ ∘ P₂ ∘ …, entry by entry, by the dense route. `a * b` makes one.

    Rows may share a time, or a place, if another factor tells them apart. So
    `Levels("outcome") * AR1()` is the Kronecker product of a covariance among outcomes and one over
    time, in whatever order the rows come, and whichever are missing.

    Args:
        factors: the covariances to multiply.

    >>> isinstance(sj.Levels("outcome") * sj.AR1(), sj.Product)
    True
    """

    factors: tuple[Covariance, ...]
    time_rule = None

    def __init__(self, *factors: Covariance) -> None:
        if len(factors) < 2 or not all(map(is_covariance, factors)):
            raise TypeError(f"A product takes two or more covariances, not {factors!r}.")
        self.factors = factors

    def __mul__(self, other: Covariance) -> "Product":
        return Product(*self.factors, other)

    def dispersion(self, labels: Labels = None) -> Dispersion:
        factors = {f"factor{j}": part.dispersion(labels) for j, part in enumerate(self.factors, 1)}
        return merged({}, factors)

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        first, *rest = (factor.matrix(cluster) for factor in self.factors)
        return math.prod(rest, start=first)


class Held(Covariance):
    """A covariance with some fields untuned, and all its fast paths. `hold` makes one.

    A name is that of a constructor argument or a field, in the covariance or in any of its parts.
    """

    inner: Covariance
    names: tuple[str, ...] = eqx.field(static=True)
    time_rule = None

    def __init__(self, inner: Covariance, names: Sequence[str]) -> None:
        known = dict.fromkeys(name for name, _ in _fields(inner) if not name.startswith("_"))
        self.inner = inner
        chosen = tuple(choose(name.removeprefix("raw_"), known, "parameter") for name in names)
        self.names = chosen or (EVERYTHING,)

    @property
    def untuned(self) -> tuple[str, ...]:
        if EVERYTHING in self.names:
            return ("inner",)
        return tuple(f"inner.{path}" for name, path in _fields(self.inner) if name in self.names)

    def dispersion(self, labels: Labels = None) -> Dispersion:
        return self.inner.dispersion(labels)

    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        return self.inner.matrix(cluster)

    def gram_summary(self, cluster: Cluster, b: Columns) -> PyTree:
        return self.inner.gram_summary(cluster, b)

    def gram_and_logdet(self, cluster: Cluster, summary: PyTree) -> tuple[Gram, Scalar]:
        return from_summary(self.inner, cluster, summary)

    def solve_vector(self, cluster: Cluster, r: Series) -> Series:
        return self.inner.solve_vector(cluster, r)

    def gee_moments(self, cluster: Cluster, r: Series) -> tuple[Scalar, Scalar, Scalar]:
        return self.inner.gee_moments(cluster, r)


def _fields(covariance: Covariance) -> list[tuple[str, str]]:
    """Each field's name as the user gives it (`raw_rho` holds `rho`), and its path."""
    found = [(field.name.removeprefix("raw_"), field.name) for field in dynamic_fields(covariance)]
    for path, node in members(covariance).items():
        if is_covariance(node):
            found += [(name, f"{path}.{inner}") for name, inner in _fields(node)]
    return found


def natural_scale(batch: Covariance, count: int, labels: Labels = None) -> dict[str, np.ndarray]:
    """A column for each parameter. A `dispersion` written for one covariance is called on each."""
    with jax.enable_x64():
        ends = jax.tree.map(lambda a: a[[0, -1]] if isinstance(a, np.ndarray) else a, batch)
        first, last = (flatten(one.dispersion(labels)) for one in members_of(ends, (2,)))
        with suppress(TypeError, ValueError, IndexError):
            whole = flatten(batch.dispersion(labels), leading=1)
            if whole.keys() == first.keys() and all(
                np.shape(a) == (count,)
                and np.allclose(a[[0, -1]], [first[name], last[name]], 1e-6, 0, equal_nan=True)
                for name, a in whole.items()
            ):
                return whole
        rows = [flatten(one.dispersion(labels)) for one in members_of(batch, (count,))]
    return {name: np.array([row.get(name, np.nan) for row in rows]) for name in first}

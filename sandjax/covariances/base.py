"""The class that every working covariance extends, and what its operators make."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..clusters import Cluster, Clusters
from ..errors import choose
from ..numerics.arrays import (
    Columns,
    Dispersion,
    Given,
    Gram,
    Labels,
    Parameter,
    Scalar,
    Series,
    is_traced,
    merged,
    namespace,
    replace,
)
from ..numerics.scales import batched, flatten, members_of, to_log
from . import dense
from .parameters import (
    Parametrised,
    descendants,
    dynamic_fields,
    is_covariance,
    leaves,
    map_parts,
    members,
    names_in,
    with_dtype,
)
from .space import Axis, Survey

TIME_RULES = ("integer", "distinct", "any", None)
FEATURE_KINDS = ("columns", "coordinates", "design", "groups", "pairs")
_FAST_PATHS = ("gram_summary", "gram_and_logdet", "solve_vector", "gee_moments")

EVERYTHING = "*"


class Fault(NamedTuple):
    """Why a covariance does not suit some data.

    Args:
        cluster: the position among the sorted ids of a cluster that shows it, or None.
        message: the cause and the remedy, in which "{cluster}" stands for that cluster's label.
        tie: true if the fault is only that two rows coincide, which a product may put right.

    >>> sj.Fault(3, "Cluster {cluster} has two baselines. Keep one.").tie
    False
    """

    cluster: int | None
    message: str
    tie: bool = False


class Covariance(Parametrised):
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

    features: ClassVar[tuple[str, ...]] = ()
    feature_kinds: ClassVar[Mapping[str, str]] = {}
    time_rule: ClassVar[str | None] = "any"

    def gram(self, cluster: Cluster, b: Columns) -> Gram:
        """BᵀP⁻¹B. Override it, and `logdet`, to avoid forming P. Filler rows of B are zero."""
        return evaluate(self, cluster, b)[0]

    def logdet(self, cluster: Cluster) -> Scalar:
        """log det P."""
        b = jnp.zeros_like(cluster.time)[:, None]
        if overrides(self, "gram_and_logdet"):
            return evaluate(self, cluster, b)[1]
        return dense.gram_and_logdet(self, cluster, b)[1]

    def gram_summary(self, cluster: Cluster, b: Columns) -> PyTree:
        """What `gram_and_logdet` needs of B, free of γ. A linear model forms it just once."""
        return b

    def gram_and_logdet(self, cluster: Cluster, summary: PyTree) -> tuple[Gram, Scalar]:
        """BᵀP⁻¹B and log det P together, from `gram_summary`. It is all that a fit calls."""
        if overrides(self, "gram"):
            return self.gram(cluster, summary), self.logdet(cluster)
        return dense.gram_and_logdet(self, cluster, summary)

    def solve_vector(self, cluster: Cluster, r: Series) -> Series:
        """P⁻¹r, zero in the filler. By default it is the gradient of rᵀP⁻¹r / 2."""
        half = jax.grad(lambda r: self.gram(cluster, r[:, None])[0, 0] / 2)(r)
        return jnp.where(cluster.mask, jnp.asarray(half), 0)

    def gee_moments(self, cluster: Cluster, r: Series) -> tuple[Scalar, Scalar, Scalar]:
        """rᵀPr, ‖P‖² and tr P over the real rows, which `method="gee"` needs."""
        return dense.moments(self, cluster, r)

    def bounds(self) -> Mapping[str, tuple[ArrayLike, ArrayLike]]:
        """The search box, by field. A field left out is searched within 10 of its start."""
        return {}

    def search_axes(self, survey: Survey) -> Mapping[str, Axis]:
        """Like `bounds`, which overrides it, but fitted to the data. It runs under jit."""
        return {}

    def find_faults(self, clusters: Clusters) -> Iterable[Fault]:
        """Why these data do not suit the initialized covariance. `sj.fit` raises the first."""
        return ()

    def dispersion(self, labels: Labels = None) -> Dispersion:
        """γ on its natural scale, by name. `labels` gives the column names of each feature.

        On a batch, as `vmap` returns one, each value has the batch's leading axes.
        """
        tuned = (leaf for leaf in leaves(self) if leaf.tuned and leaf.owner is self)
        parts = {path: node for path, node in members(self).items() if is_covariance(node)}
        return merged(
            {leaf.path: np.asarray(leaf.value).tolist() for leaf in tuned},
            {path: part.dispersion(labels) for path, part in parts.items()},
        )

    def initialize(self, clusters: Clusters) -> Self:
        """A copy whose parameters are arrays, shaped for the data. Every fit does this itself.

        An override calls this one, which also initializes the parts, and leaves set values alone.
        """
        cast = with_dtype(map_parts(lambda part: part.initialize(clusters), self), clusters.dtype)
        if jax.enable_x64.value or is_traced((self, clusters)):
            return cast
        # Equinox loads a saved array of either precision into a JAX array, but not into NumPy's.
        with jax.ensure_compile_time_eval():
            return jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, cast)

    def for_targets(self, clusters: Clusters, contrasts: Float[Array, "k p"]) -> Self:
        """A copy that suits these targets, made before `initialize`. It runs under jit."""
        return map_parts(lambda part: part.for_targets(clusters, contrasts), self)

    def findings(self, labels: Labels = None) -> list[str] | None:
        """Phrases that a summary prints in place of `dispersion`, or None to print that."""
        return None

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

    def __init_subclass__(cls, **kwargs: object) -> None:
        """Withdraw inherited fast paths from a subclass that redefines what they compute."""
        super().__init_subclass__(**kwargs)
        members = vars(cls)
        stale = [*_FAST_PATHS] if {"matrix", "gram", "logdet"} & members.keys() else []
        stale += ["gram", "logdet"] if "matrix" in members else []
        stale += ["time_rule"] if "matrix" in members and cls.time_rule is None else []
        for name in stale:
            if name not in members:
                setattr(cls, name, vars(Covariance)[name])


def overrides(covariance: Covariance, name: str) -> bool:
    """Whether a covariance has its own version of a method."""
    return getattr(type(covariance), name) is not getattr(Covariance, name)


def is_dense(covariance: Covariance) -> bool:
    """Whether P itself is formed and factored."""
    return not (overrides(covariance, "gram") or overrides(covariance, "gram_and_logdet"))


def evaluate(covariance: Covariance, cluster: Cluster, b: Columns) -> tuple[Gram, Scalar]:
    """BᵀP⁻¹B and log det P, for a B that is used only once."""
    return from_summary(covariance, cluster, covariance.gram_summary(cluster, b))


def from_summary(covariance: Covariance, cluster: Cluster, summary: PyTree) -> tuple[Gram, Scalar]:
    """The same from B's summary, in the data's precision, which `jnp.eye(n)` can have raised."""
    gram, logdet = covariance.gram_and_logdet(cluster, summary)
    return jnp.asarray(gram, cluster.time.dtype), jnp.asarray(logdet, cluster.time.dtype)


def uses_grid(covariance: Covariance) -> bool:
    """Whether some part works on the times at every step, so that sharing them saves work."""
    parts = descendants(covariance)
    return any(is_dense(p) or (p.time_rule and not overrides(p, "gram_summary")) for p in parts)


def feature_kinds(parts: Iterable[Any]) -> dict[str, str]:
    """The features of some covariances or equations, each with its kind."""
    return {n: p.feature_kinds.get(n, "columns") for p in parts for n in names_in(p.features)}


def pairs_in(parts: Iterable[Any]) -> list[str]:
    """Their features that have a column for each row."""
    return [name for name, kind in feature_kinds(parts).items() if kind == "pairs"]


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

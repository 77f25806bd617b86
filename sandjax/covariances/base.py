"""The base class of working covariances."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..clusters import Cluster, Clusters
from ..numerics.trees import replace
from ..names import choose
from . import dense
from .axes import Axis, Sample
from .parameters import children, is_covariance, leaves, members, merged, names_in, with_dtype

if TYPE_CHECKING:
    from .combine import Sum

Columns = Float[Array, "n k"]
Gram = Float[Array, "k k"]
Scalar = Float[Array, ""]
Labels = Mapping[str, Sequence[str]] | None

_PRIVATE_PATHS = ("_summarise", "_combine", "_evaluate", "_solve", "_moments", "_needs_dense")


class Covariance(eqx.Module):
    """A working covariance P(γ). A subclass needs only its parameters and `matrix`.

    Every float field is part of γ, and should give a positive definite P at any value. The
    overall scale of P cancels, so it should not be a parameter.

    >>> class Damped(Covariance):
    ...     log_range: jax.Array
    ...     def matrix(self, cluster):
    ...         lag = jnp.abs(cluster.time[:, None] - cluster.time[None, :])
    ...         return jnp.exp(-lag / jnp.exp(self.log_range))
    >>> Damped(0.5).dispersion()
    {'log_range': 0.5}

    Attributes:
        features: the names of the extra columns that `matrix` reads from `cluster.features`.
        untuned: the names of the fields that are constants, such as a matrix of distances.
    """

    features: ClassVar[tuple[str, ...]] = ()
    untuned: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        for name in names_in(self.untuned):
            fields = [field.name for field in dataclasses.fields(self)]  # pyright: ignore[reportArgumentType]
            choose(name.replace("[", ".").partition(".")[0], fields, "untuned field")

    @abc.abstractmethod
    def matrix(self, cluster: Cluster) -> Float[Array, "n n"]:
        """P for one cluster."""

    def gram(self, cluster: Cluster, b: Columns) -> Gram:
        """BᵀP⁻¹B. Override it, and `logdet`, to avoid forming P. Filler rows of B are zero."""
        return dense.gram_and_logdet(self, cluster, b)[0]

    def logdet(self, cluster: Cluster) -> Scalar:
        """log det P."""
        return dense.gram_and_logdet(self, cluster, cluster.time[:, None])[1]

    def bounds(self) -> Mapping[str, tuple[Any, Any]]:
        """The search box, by field. A field left out is searched within 10 of its start."""
        return {}

    def dispersion(self, labels: Labels = None) -> dict[str, Any]:
        """γ on its natural scale, by name. `labels` gives the column names of each feature."""
        own = (leaf for leaf in leaves(self) if leaf.tuned and leaf.owner is self)
        parts = {path: node for path, node in members(self).items() if is_covariance(node)}
        return merged(
            {leaf.path: np.asarray(leaf.value).tolist() for leaf in own},
            {path: part.dispersion(labels) for path, part in parts.items()},
        )

    def initialize(self, clusters: Clusters) -> Self:
        """A copy whose parameters are arrays, shaped for the data. Every fit does this itself."""

        def is_part(node: Any) -> bool:
            return isinstance(node, Covariance) and node is not self

        parts = jax.tree.map(
            lambda node: node.initialize(clusters) if is_part(node) else node, self, is_leaf=is_part
        )
        return with_dtype(parts._shaped(clusters), clusters.dtype, arrays=False)

    def hold(self, *names: str) -> "Covariance":
        """The same covariance with the named parameters fixed, or with all if none is named."""
        from .combine import Held

        return Held(self, names)

    def __add__(self, other: "Covariance") -> "Sum":
        from .combine import Sum

        return Sum(self, other)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Withdraw inherited fast paths from a subclass that redefines what they compute."""
        super().__init_subclass__(**kwargs)
        own = vars(cls)
        stale = [*_PRIVATE_PATHS] if {"matrix", "gram", "logdet"} & own.keys() else []
        stale += ["gram", "logdet"] if "matrix" in own else []
        for name in stale:
            if name not in own and not cls.__module__.startswith(f"{__package__}."):
                setattr(cls, name, vars(Covariance)[name])

    # The rest is the protocol of the built-in covariances.

    def _summarise(self, cluster: Cluster, b: Columns) -> Any:
        """Whatever `_combine` needs of B that does not depend on γ."""
        return b

    def _combine(self, cluster: Cluster, summary: Any) -> tuple[Gram, Scalar]:
        """BᵀP⁻¹B and log det P, from a summary of B."""
        if self._needs_dense():
            return dense.gram_and_logdet(self, cluster, summary)
        return self.gram(cluster, summary), self.logdet(cluster)

    def _evaluate(self, cluster: Cluster, b: Columns) -> tuple[Gram, Scalar]:
        """The same for a B that is used only once."""
        return self._combine(cluster, self._summarise(cluster, b))

    def _solve(self, cluster: Cluster, r: Float[Array, " n"]) -> Float[Array, " n"]:
        """P⁻¹r, as the gradient of rᵀP⁻¹r / 2."""
        half = jax.grad(lambda r: self.gram(cluster, r[:, None])[0, 0] / 2)(r)
        return jnp.where(cluster.mask, jnp.asarray(half), 0)

    def _moments(self, cluster: Cluster, r: Float[Array, " n"]) -> tuple[Scalar, Scalar, Scalar]:
        """rᵀPr, ‖P‖² and tr P, which GEE's least squares needs."""
        return dense.moments(self, cluster, r)

    def _needs_dense(self) -> bool:
        return type(self).gram is Covariance.gram

    def _shaped(self, clusters: Clusters) -> Self:
        return self

    def _axes(self, sample: Sample) -> dict[str, Axis]:
        """The tuner's coordinates for each field that does not use the default ones."""
        return {}

    def _needs(self) -> dict[str, str]:
        """How the front door builds each feature: as "columns", a "design" or "groups"."""
        needs = dict.fromkeys(names_in(self.features), "columns")
        for child in children(self):
            needs |= child._needs()
        return needs

    @property
    def _builtin(self) -> bool:
        own = type(self).__module__.startswith(f"{__package__}.")
        return own and all(child._builtin for child in children(self))

    @property
    def _timing(self) -> str | None:
        """What the times must be: "integer", "continuous" (distinct), "any", or None if unused."""
        needs = [child._timing for child in children(self)] + [None if self._builtin else "any"]
        return next((need for need in ("integer", "continuous", "any") if need in needs), None)

    @property
    def _shares_grid(self) -> bool:
        """Whether knowing that clusters share their times saves work."""
        return self._needs_dense() or any(child._shares_grid for child in children(self))

    def _with(self, **fields: Any) -> Self:
        return replace(self, **fields)


class Structured(Covariance):
    """A covariance whose `_combine` forms no n×n matrix."""

    @abc.abstractmethod
    def _combine(self, cluster: Cluster, summary: Any) -> tuple[Gram, Scalar]: ...

    def gram(self, cluster: Cluster, b: Columns) -> Gram:
        return self._evaluate(cluster, b)[0]

    def logdet(self, cluster: Cluster) -> Scalar:
        return self._evaluate(cluster, jnp.zeros_like(cluster.time)[:, None])[1]


def column_labels(labels: Labels, feature: str, count: int) -> list[str]:
    """The names of a feature's columns."""
    if labels and len(labels.get(feature, ())) == count:
        return list(labels[feature])
    return [feature] if count == 1 else [str(j) for j in range(count)]


def feature_width(clusters: Clusters, name: str) -> int:
    """The number of columns of a feature."""
    features = clusters._buckets[0].features
    if name not in features:
        raise ValueError(
            f"The covariance needs the feature {name!r}, but the clusters have {list(features)}. "
            f"Pass features={{{name!r}: ...}} when you build them."
        )
    return features[name].shape[-1]

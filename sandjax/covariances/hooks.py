"""What a working covariance may add to its `matrix`, and the routes that the library then takes."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..clusters import Cluster, Clusters
from ..numerics.arrays import Columns, Dispersion, Gram, Labels, Scalar, Series, is_traced, merged
from . import dense
from .parameters import (
    Parametrised,
    descendants,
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


class Hooks(Parametrised):
    """The optional members of a `Covariance`. The built-in ones use no others."""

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

    def __init_subclass__(cls, **kwargs: object) -> None:
        """Withdraw inherited fast paths from a subclass that redefines what they compute."""
        super().__init_subclass__(**kwargs)
        members = vars(cls)
        stale = [*_FAST_PATHS] if {"matrix", "gram", "logdet"} & members.keys() else []
        stale += ["gram", "logdet"] if "matrix" in members else []
        stale += ["time_rule"] if "matrix" in members and cls.time_rule is None else []
        for name in stale:
            if name not in members:
                setattr(cls, name, vars(Hooks)[name])


def overrides(covariance: Hooks, name: str) -> bool:
    """Whether a covariance has its own version of a method."""
    return getattr(type(covariance), name) is not getattr(Hooks, name)


def is_dense(covariance: Hooks) -> bool:
    """Whether P itself is formed and factored."""
    return not (overrides(covariance, "gram") or overrides(covariance, "gram_and_logdet"))


def evaluate(covariance: Hooks, cluster: Cluster, b: Columns) -> tuple[Gram, Scalar]:
    """BᵀP⁻¹B and log det P, for a B that is used only once."""
    return from_summary(covariance, cluster, covariance.gram_summary(cluster, b))


def from_summary(covariance: Hooks, cluster: Cluster, summary: PyTree) -> tuple[Gram, Scalar]:
    """The same from B's summary, in the data's precision, which `jnp.eye(n)` can have raised."""
    gram, logdet = covariance.gram_and_logdet(cluster, summary)
    return jnp.asarray(gram, cluster.time.dtype), jnp.asarray(logdet, cluster.time.dtype)


def uses_grid(covariance: Hooks) -> bool:
    """Whether some part works on the times at every step, so that sharing them saves work."""
    parts = descendants(covariance)
    return any(is_dense(p) or (p.time_rule and not overrides(p, "gram_summary")) for p in parts)


def feature_kinds(parts: Iterable[Any]) -> dict[str, str]:
    """The features of some covariances or equations, each with its kind."""
    return {n: p.feature_kinds.get(n, "columns") for p in parts for n in names_in(p.features)}


def pairs_in(parts: Iterable[Any]) -> list[str]:
    """Their features that have a column for each row."""
    return [name for name, kind in feature_kinds(parts).items() if kind == "pairs"]

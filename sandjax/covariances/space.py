"""γ as one vector z in a box, which is all that an optimiser sees.

A covariance's parameters mean the same on every data set. The coordinates z are fitted to the data
at hand, so that one box and one step size suit any units.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..clusters import Cluster, Clusters
from ..numerics.arrays import Coordinates, Scalar
from .parameters import Leaf, Parametrised, leaves

MOST_NEWTON_PARAMETERS = 100
_DEFAULT_REACH = 10.0


class Survey:
    """The data at the unweighted fit, from which a covariance takes the scale of its axes.

    Attributes:
        largest: the number of rows in the largest cluster.

    >>> class Intercept(sj.Covariance):
    ...     log_ratio: float
    ...     def matrix(self, cluster):
    ...         return jnp.eye(len(cluster.time)) + jnp.exp(self.log_ratio)
    ...     def search_axes(self, survey):
    ...         return {"log_ratio": sj.Axis(-7 - jnp.log(survey.largest), 7.0)}
    """

    def __init__(self, clusters: Clusters, moments: Callable[[Cluster], Cluster]) -> None:
        """`moments` gives a cluster its fitted mean and variance."""
        self._buckets, self._fitted = clusters.buckets, moments
        self.largest = clusters.slot_sizes.max().astype(clusters.dtype)

    def rows(self, function: Callable[[Cluster], Array]) -> tuple[Array, Float[Array, " rows"]]:
        """A function's value on every row, and weights that sum to one over the real rows."""
        values = [b.map(lambda _, cluster: function(self._fitted(cluster))) for b in self._buckets]
        weights = jnp.concatenate([bucket.row_weights.ravel() for bucket in self._buckets])
        pooled = jnp.concatenate([a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in values])
        return pooled, weights / weights.sum()


class Axis(eqx.Module):
    """Coordinates z in a box, with the field equal to `unit` · z. A subclass may bend the map.

    The default box suits a logit: it stays 0.09% of the range away from each end.

    Args:
        lower, upper: the ends of the box.
        unit: the value of the field at z = 1.
        origin: the z of independence, or of the nearest thing to it.
        spread: how far from the origin a scan in several dimensions looks.
        stiffness: multipliers, below and above the origin, of the adaptive method's ridge, which is
            (2(z − origin) / spread)².
        moves_with_start: whether the box and the origin are measured from the starting value.
        mirror: signs by which z can be multiplied, with those of the covariance's other fields,
            and leave every P as it was.

    >>> float(sj.Axis(lower=-3.0, upper=3.0, unit=10.0).decode(jnp.array(0.5)))
    5.0
    """

    lower: ArrayLike = -7.0
    upper: ArrayLike = 7.0
    origin: ArrayLike = 0.0
    spread: ArrayLike = 4.0
    unit: ArrayLike = 1.0
    moves_with_start: bool = eqx.field(static=True, default=False)
    mirror: ArrayLike | None = None
    stiffness: tuple[float, float] = eqx.field(static=True, kw_only=True, default=(1.0, 1.0))

    @classmethod
    def between(cls, lower: ArrayLike, upper: ArrayLike) -> "Axis":
        """The plain coordinates of an interval."""
        lower, upper = jnp.asarray(lower) * 1.0, jnp.asarray(upper) * 1.0
        return cls(lower, upper, (lower + upper) / 2, (upper - lower) / 2)

    def decode(self, z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The field's value."""
        return z * jnp.broadcast_to(self.unit, z.shape)

    def encode(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The inverse of `decode`."""
        return value / jnp.broadcast_to(self.unit, value.shape)

    def degenerate(self, z: Float[Array, "*shape"]) -> Bool[Array, ""]:
        """Whether z is inside the box but on the edge of the model, like a zero variance."""
        return jnp.array(False)

    def favours_means(self, z: Float[Array, "*shape"]) -> Bool[Array, ""] | bool:
        """Whether z is a negative correlation that weights a cluster's mean far above its rows."""
        return False


class Space(eqx.Module):
    """The free parameters of a covariance.

    Attributes:
        template: the covariance as it was given.
        axes: for each of its leaves, the coordinates, or None if it is not tuned.
        start: the z of the template, NaN if that is invalid for these data.
        mirrors: changes of sign that these data cannot tell apart.
    """

    template: Any
    axes: tuple[Axis | None, ...]
    start: Coordinates
    origin: Coordinates
    lower: Coordinates
    upper: Coordinates
    spread: Coordinates
    mirrors: list[Coordinates]

    @classmethod
    def of(cls, covariance: Parametrised, survey: Survey, dtype: np.dtype) -> "Space":
        """Fit the coordinates to the data. The box always contains the starting value."""
        found = leaves(covariance)
        every = list(_axes(found, survey))
        axes = tuple(axis if leaf.tuned else None for leaf, axis in zip(found, every, strict=True))
        columns = [jnp.zeros((5, 0), dtype)]
        for leaf, axis in zip(jax.tree.leaves(covariance), axes, strict=True):
            if axis is not None:
                start = axis.encode(jnp.asarray(leaf))
                shift = start if axis.moves_with_start else 0
                origin, lower, upper = (a + shift for a in (axis.origin, axis.lower, axis.upper))
                rows = jnp.broadcast_arrays(start, origin, lower, upper, axis.spread)
                columns.append(jnp.stack(rows).reshape(5, -1).astype(dtype))
        start, origin, lower, upper, spread = jnp.concatenate(columns, axis=1)
        lower, upper = jnp.fmin(lower, start), jnp.fmax(upper, start)
        return cls(
            covariance, axes, start, origin, lower, upper, spread, _mirrors(found, every, dtype)
        )

    @property
    def size(self) -> int:
        return len(self.lower)

    def covariance(self, z: Coordinates) -> Any:
        """The covariance at z."""
        values, structure = jax.tree.flatten(self.template)
        for index, axis, block in self._blocks(z):
            values[index] = axis.decode(block).astype(z.dtype)
        return jax.tree.unflatten(structure, values)

    def locate(self, covariance: Parametrised) -> Coordinates:
        """The z of a covariance with the template's structure."""
        pairs = zip(jax.tree.leaves(covariance), self.axes, strict=True)
        blocks = [axis.encode(leaf).ravel() for leaf, axis in pairs if axis is not None]
        return self.clip(jnp.concatenate([self.lower[:0], *blocks]).astype(self.lower.dtype))

    def ridge(self, z: Coordinates) -> Scalar:
        """How far z lies from the origin, as the adaptive method counts it."""
        stiffness = [np.tile(axis.stiffness, (block.size, 1)) for _, axis, block in self._blocks(z)]
        below, above = np.concatenate([np.zeros((0, 2)), *stiffness]).T.astype(z.dtype)
        distance = 2 * (z - self.origin) / jnp.where(self.spread > 0, self.spread, 1)
        return (jnp.where(distance < 0, below, above) * distance**2).sum()

    def clip(self, z: Coordinates) -> Coordinates:
        """The nearest point of the box. On its faces the derivative is that of the inside."""
        return jnp.where(z < self.lower, self.lower, jnp.where(z > self.upper, self.upper, z))

    def attached(self, z: Coordinates) -> Coordinates:
        """The same point. Coordinates that are on a face, or at the start, move with it."""
        for place in (self.start, self.origin, self.lower, self.upper):
            z = jnp.where(z == place, place, z)
        return z

    def canonical(self, z: Coordinates) -> Coordinates:
        """Of the points that give the same P, the one whose first ambiguous sign is positive."""
        for signs in self.mirrors:
            z = jnp.where(z[(signs < 0).argmax()] < 0, signs * z, z)
        return z

    def blocked(
        self, z: Coordinates, gradient: Coordinates, margin: float = 0.0
    ) -> Bool[Array, " q"]:
        """The coordinates that descent would push out of the box."""
        low, high = z <= self.lower + margin, z >= self.upper - margin
        return (low & (gradient > 0)) | (high & (gradient < 0))

    def on_face(self, z: Coordinates) -> Bool[Array, " q"]:
        """The coordinates that lie on a face of the box."""
        return (z <= self.lower) | (z >= self.upper)

    def on_edge(self, z: Coordinates) -> Bool[Array, ""]:
        """Whether z is on a face of the box, or stands for a degenerate model."""
        flags = [axis.degenerate(block) for _, axis, block in self._blocks(z)]
        return jnp.stack([self.on_face(z).any(), *flags]).any()

    def favours_means(self, z: Coordinates) -> Bool[Array, ""] | bool:
        """Whether any axis says so of z. It is plain False if none can."""
        flags = (axis.favours_means(block) for _, axis, block in self._blocks(z))
        return functools.reduce(operator.or_, flags, False)

    def _blocks(self, z: Coordinates) -> Iterator[tuple[int, Axis, Array]]:
        first, values = 0, jax.tree.leaves(self.template)
        for index, (leaf, axis) in enumerate(zip(values, self.axes, strict=True)):
            if axis is not None:
                yield index, axis, z[first : first + leaf.size].reshape(leaf.shape)
                first += leaf.size


def count_parameters(covariance: Parametrised) -> int:
    """How many numbers are tuned, in a covariance whose parameters have their shapes."""
    return sum(np.size(leaf.value) for leaf in leaves(covariance) if leaf.tuned)


def _axes(found: list[Leaf], survey: Survey) -> Iterator[Axis | None]:
    """Each leaf's coordinates, whether or not it is tuned, if its covariance has any that are."""
    default = Axis(-_DEFAULT_REACH, _DEFAULT_REACH, spread=3.0, moves_with_start=True)
    owners = {id(leaf.owner): leaf.owner for leaf in found if leaf.tuned and leaf.value.size}
    known = {key: _box(owner, survey) for key, owner in owners.items()}
    for leaf in found:
        sized = id(leaf.owner) in known and np.size(leaf.value) > 0
        yield known[id(leaf.owner)].get(leaf.field, default) if sized else None


def _mirrors(found: list[Leaf], axes: list[Axis | None], dtype: np.dtype) -> list[Coordinates]:
    """For each part with a symmetry, the signs by which it multiplies z."""
    pairs = [(leaf, axis) for leaf, axis in zip(found, axes, strict=True) if axis is not None]
    mirrors = []
    for key in dict.fromkeys(id(leaf.owner) for leaf, axis in pairs if _has_mirror(leaf, axis)):
        signs, holds = [], jnp.array(True)
        for leaf, axis in pairs:
            flips = axis.mirror if id(leaf.owner) == key and axis.mirror is not None else 1
            flips = jnp.broadcast_to(jnp.asarray(flips, dtype), np.shape(leaf.value))
            if leaf.tuned:
                signs.append(flips.ravel())
            elif id(leaf.owner) == key and axis.mirror is not None:
                holds &= (flips * leaf.value == leaf.value).all()
        mirrors.append(jnp.where(holds, jnp.concatenate(signs), 1))
    return mirrors


def _has_mirror(leaf: Leaf, axis: Axis) -> bool:
    """A symmetry is not inherited by a subclass that redefines P."""
    bodies = (vars(cls) for cls in type(leaf.owner).__mro__)
    latest = next(names for names in bodies if "matrix" in names or "search_axes" in names)
    return axis.mirror is not None and "search_axes" in latest


def _box(covariance: Any, survey: Survey) -> dict[str, Axis]:
    """A subclass's `bounds` hold even where it inherits `search_axes`."""
    bounded = {name: Axis.between(*ends) for name, ends in covariance.bounds().items()}
    return {**covariance.search_axes(survey), **bounded}

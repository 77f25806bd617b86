"""γ as one vector z in a box, which is all that an optimiser sees."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..data.trees import detach
from .axes import Axis, Sample
from .base import Covariance
from .combine import EVERYTHING, Held, public_name
from .parameters import dynamic_fields, is_covariance, is_parameter

_DEFAULT_REACH = 10.0

Vector = Float[Array, " q"]


class Space(eqx.Module):
    """The free parameters of a covariance.

    Attributes:
        template: the covariance as it was given.
        axes: for each of its leaves, the coordinates, or None if it is not tuned.
        start: the z of the template, NaN if that is invalid for these data.
    """

    template: Covariance
    axes: tuple[Axis | None, ...]
    start: Vector
    origin: Vector
    lower: Vector
    upper: Vector
    spread: Vector

    @classmethod
    def of(cls, covariance: Covariance, sample: Sample, dtype: Any) -> "Space":
        """Fit the coordinates to the data. The box always contains the starting value."""
        axes = detach(tuple(_axes(covariance, sample)))
        columns = [jnp.zeros((5, 0), dtype)]
        for leaf, axis in zip(jax.tree.leaves(covariance), axes, strict=True):
            if axis is not None:
                start = axis.encode(jax.lax.stop_gradient(leaf))
                shift = start if axis.moves_with_start else 0
                origin, lower, upper = (a + shift for a in (axis.origin, axis.lower, axis.upper))
                rows = jnp.broadcast_arrays(start, origin, lower, upper, axis.spread)
                columns.append(jnp.stack(rows).reshape(5, -1).astype(dtype))
        start, origin, lower, upper, spread = jnp.concatenate(columns, axis=1)
        lower, upper = jnp.fmin(lower, start), jnp.fmax(upper, start)
        return cls(covariance, axes, start, origin, lower, upper, spread)

    @property
    def size(self) -> int:
        return len(self.lower)

    def covariance(self, z: Vector) -> Covariance:
        """The covariance at z."""
        leaves, structure = jax.tree.flatten(self.template)
        for index, axis, block in self._blocks(z):
            leaves[index] = axis.decode(block).astype(z.dtype)
        return jax.tree.unflatten(structure, leaves)

    def locate(self, covariance: Covariance) -> Vector:
        """The z of a covariance with the template's structure."""
        pairs = zip(jax.tree.leaves(covariance), self.axes, strict=True)
        blocks = [axis.encode(leaf).ravel() for leaf, axis in pairs if axis is not None]
        return self.clip(jnp.concatenate([self.lower[:0], *blocks]).astype(self.lower.dtype))

    def clip(self, z: Vector) -> Vector:
        """The nearest point of the box. On its faces the derivative is that of the inside."""
        return jnp.where(z < self.lower, self.lower, jnp.where(z > self.upper, self.upper, z))

    def blocked(self, z: Vector, gradient: Vector, margin: float = 0.0) -> Bool[Array, " q"]:
        """The coordinates that descent would push out of the box."""
        low, high = z <= self.lower + margin, z >= self.upper - margin
        return (low & (gradient > 0)) | (high & (gradient < 0))

    def on_face(self, z: Vector) -> Bool[Array, " q"]:
        """The coordinates that lie on a face of the box."""
        return (z <= self.lower) | (z >= self.upper)

    def on_edge(self, z: Vector) -> Bool[Array, ""]:
        """Whether z is on a face of the box, or stands for a degenerate model."""
        flags = [axis.degenerate(block) for _, axis, block in self._blocks(z)]
        return jnp.stack([self.on_face(z).any(), *flags]).any()

    def _blocks(self, z: Vector) -> Iterator[tuple[int, Axis, Array]]:
        first, leaves = 0, jax.tree.leaves(self.template)
        for index, (leaf, axis) in enumerate(zip(leaves, self.axes, strict=True)):
            if axis is not None:
                yield index, axis, z[first : first + leaf.size].reshape(leaf.shape)
                first += leaf.size


def count_parameters(covariance: Covariance) -> int:
    """How many numbers are tuned, in a covariance whose parameters have their shapes."""
    return sum(jnp.size(leaf) for _, _, leaf, free in _walk(covariance, frozenset()) if free)


def _walk(covariance: Covariance, held: frozenset[str]) -> Iterator[tuple[Any, str, Any, bool]]:
    """Each leaf in order, with its covariance, its field, and whether it is tuned."""
    if isinstance(covariance, Held):
        held |= set(covariance.names)
    for field in dynamic_fields(covariance):
        fixed = EVERYTHING in held or public_name(field.name) in held or field.name == "_centre"
        for node in jax.tree.leaves(getattr(covariance, field.name), is_leaf=is_covariance):
            if is_covariance(node):
                yield from _walk(node, held | {EVERYTHING} if fixed else held)
            else:
                yield covariance, field.name, node, is_parameter(node) and not fixed


def _axes(covariance: Covariance, sample: Sample) -> Iterator[Axis | None]:
    default = Axis(-_DEFAULT_REACH, _DEFAULT_REACH, spread=3.0, moves_with_start=True)
    known: dict[int, dict[str, Axis]] = {}
    for owner, field, leaf, free in _walk(covariance, frozenset()):
        if free and leaf.size and id(owner) not in known:
            boxes = {name: _box(*ends) for name, ends in owner.bounds().items()}
            known[id(owner)] = owner._axes(sample) | boxes
        yield known[id(owner)].get(field, default) if free and leaf.size else None


def _box(lower: Any, upper: Any) -> Axis:
    lower, upper = jnp.asarray(lower) * 1.0, jnp.asarray(upper) * 1.0
    return Axis(lower, upper, (lower + upper) / 2, (upper - lower) / 2)

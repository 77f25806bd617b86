"""Entrywise operations, in the forms for which XLA makes few and fast kernels.

XLA fuses cheap operations into those that read them, and gives each division a kernel of its own.
A kernel takes some 15 ms to compile, and JAX's rules for derivatives divide freely.
"""

import jax
from jaxtyping import Array, Float

Entries = Float[Array, "*shape"]


def materialised(a: Entries) -> Entries:
    """The array, whose entries and their derivatives are computed once and not at each use."""
    return jax.lax.optimization_barrier(a)


@jax.custom_jvp
def reciprocal(a: Entries) -> Entries:
    """1/a, whose derivatives of every order divide no more."""
    return 1 / a


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = reciprocal(*primals)
    return value, -value * (value * tangents[0])


@jax.custom_jvp
def inverse_root(a: Entries) -> Entries:
    """1/√a, likewise."""
    return jax.lax.rsqrt(a)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = inverse_root(*primals)
    return value, -0.5 * value * (value * (value * tangents[0]))

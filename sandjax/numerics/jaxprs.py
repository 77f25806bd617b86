"""What a function computes and which arguments it reads, from its jaxpr.

Whatever is not a JAX operation runs while tracing, so a global, a file or a SciPy object can
change a program while the Python behind it stays the same.
"""

import hashlib
import re
import weakref
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun
from jaxtyping import Array

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_LABELS = ("name", "debug_info")


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """What a traced function computes.

    Attributes:
        operations: a hash of its operations, shapes and whole numbers.
        constants: its floating-point constants, in order.
        unseen: what tracing cannot look into, such as callbacks.
        rules: the functions in it that have a custom derivative, which a jaxpr does not show.
    """

    operations: str
    constants: tuple[np.ndarray, ...]
    unseen: tuple[Hashable, ...]
    rules: frozenset[str]

    @cached_property
    def digest(self) -> str:
        """A hash of all that can be seen."""
        return digest([self.operations.encode(), *(a.tobytes() for a in self.constants)])

    @property
    def key(self) -> Hashable:
        """Equal within a process only for functions that compute the very same."""
        return self.digest, self.unseen


_known: weakref.WeakKeyDictionary[Jaxpr, Fingerprint] = weakref.WeakKeyDictionary()


def fingerprint(value: ClosedJaxpr | list[Any]) -> Fingerprint:
    """That of a jaxpr with its constants, or of some arrays."""
    reader = _Reader()
    reader.read(value)
    return reader.result()


def trace(function: Callable[..., object], *args: object) -> ClosedJaxpr:
    """The jaxpr of a function of pytrees, traced afresh. Its inputs are their arrays, in order."""
    arrays, rest = eqx.partition(args, lambda a: hasattr(a, "shape"))

    def flat(arrays: tuple) -> list[Array]:
        return list(filter(eqx.is_array, jax.tree.leaves(function(*eqx.combine(arrays, rest)))))

    return jax.make_jaxpr(flat)(arrays)


def pruned(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Without the operations and the inputs on which no output depends."""
    needed, kept = set(map(id, closed.jaxpr.outvars)), []
    for equation in reversed(closed.jaxpr.eqns):
        if needed & set(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    inputs = [variable for variable in closed.jaxpr.invars if id(variable) in needed]
    return ClosedJaxpr(closed.jaxpr.replace(invars=inputs, eqns=kept[::-1]), closed.consts)


def largest_array(jaxpr: Jaxpr) -> int:
    """The bytes in the largest array that a function makes, allowing eight to a number."""
    own = [8 * getattr(a.aval, "size", 1) for equation in jaxpr.eqns for a in equation.outvars]
    values = jax.tree.leaves([dict(equation.params) for equation in jaxpr.eqns])
    inner: Any = {id(a): getattr(a, "jaxpr", a) for a in values if hasattr(a, "eqns")}
    return max([8, *own, *map(largest_array, inner.values())])


def fields_read(function: Callable[..., object], fields: dict[str, Any], *args: object) -> set[str]:
    """The keys of the arrays in `fields` on which `function(fields, *args)` may depend."""
    closed = trace(function, fields, *args)
    used = set(map(id, pruned(closed).jaxpr.invars))
    owners = (name for name in sorted(fields) for _ in jax.tree.leaves(fields[name]))
    return {name for name, own in zip(owners, closed.jaxpr.invars, strict=False) if id(own) in used}


def code_hash(closed: ClosedJaxpr) -> Hashable:
    """Equal only for functions whose values and derivatives of every order are the same.

    A custom rule shows in the jaxpr of the derivative, where further custom rules may appear.
    """
    prints, seen = [fingerprint(closed)], frozenset()
    while not prints[-1].rules <= seen:
        seen |= prints[-1].rules
        try:
            closed = _differentiated(closed)
        except Exception:  # what cannot be read is equal to nothing else
            return object()
        prints.append(fingerprint(closed))
    return tuple(own.key for own in prints)


def _differentiated(closed: ClosedJaxpr) -> ClosedJaxpr:
    def total(*arrays: Array) -> Array:
        outputs = filter(eqx.is_inexact_array, jaxpr_as_fun(closed)(*arrays))
        return sum((a.sum() for a in outputs), jnp.zeros(()))

    inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in closed.in_avals]  # pyright: ignore[reportAttributeAccessIssue]
    return trace(eqx.filter_grad(lambda arrays: total(*arrays)), inputs)


def digest(parts: Iterable[bytes]) -> str:
    """A short hash."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part)
    return total.hexdigest()[:24]


class _Reader:
    def __init__(self) -> None:
        self.words: list[str] = []
        self.constants: list[np.ndarray] = []
        self.unseen: list[Hashable] = []
        self.rules: set[str] = set()

    def result(self) -> Fingerprint:
        operations = digest([" ".join(self.words).encode()])
        return Fingerprint(
            operations, tuple(self.constants), tuple(self.unseen), frozenset(self.rules)
        )

    def read(self, value: Any) -> None:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            self._include(value.jaxpr if isinstance(value, ClosedJaxpr) else value)
            self.read(getattr(value, "consts", ()))
        elif isinstance(value, list | tuple):
            self.words.append(f"[{len(value)}")
            for part in value:
                self.read(part)
        elif isinstance(value, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
            self.unseen.append(object())
        elif isinstance(value, float) or (hasattr(value, "__array__") and hasattr(value, "shape")):
            self._array(value)
        else:
            self.words.append(_ADDRESS.sub("", repr(value)))

    def _array(self, value: Any) -> None:
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.array(value)
        self.words.append(f"{array.dtype}{array.shape}")
        if array.dtype.kind == "f":
            self.constants.append(array)
        else:
            self.words.append(digest([array.tobytes()]))

    def _include(self, jaxpr: Jaxpr) -> None:
        if (inner := _known.get(jaxpr)) is None:
            inner = _known[jaxpr] = _Reader().equations(jaxpr)
        self.words.append(inner.operations)
        self.constants += inner.constants
        self.unseen += inner.unseen
        self.rules |= inner.rules

    def equations(self, jaxpr: Jaxpr) -> Fingerprint:
        numbers: dict[Var, int] = {}

        def name(variables: Iterable[Var | Literal]) -> None:
            for own in variables:
                if isinstance(own, Literal):
                    self.read(own.val)
                elif own in numbers:
                    self.words.append(str(numbers[own]))
                else:
                    numbers[own] = len(numbers)
                    self.words.append(str(own.aval))

        name([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self.words.append(equation.primitive.name)
            name([*equation.invars, *equation.outvars])
            if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
                self.rules.add(str(equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info))
            for key, value in sorted(equation.params.items()):
                if key == "callback":
                    self.unseen.append(value)
                elif key not in _LABELS and (not callable(value) or hasattr(value, "eqns")):
                    self.read(value)
        name(jaxpr.outvars)
        return self.result()


@dataclass(frozen=True)
class _Operations:
    jaxpr: Jaxpr = field(compare=False)
    key: Hashable


class TracedFunction(eqx.Module):
    """A function of one array as a pytree, whose leaves are the arrays that it closes over.

    Two are equal in structure if they compute the same, so a new lambda compiles nothing.
    """

    operations: _Operations = eqx.field(static=True)
    constants: list[np.ndarray | Array]

    @classmethod
    def of(cls, function: Callable[[Array], Array], like: jax.ShapeDtypeStruct) -> "TracedFunction":
        closed = trace(function, like)
        constants = [a if isinstance(a, jax.Array) else np.asarray(a) for a in closed.consts]
        jaxpr = closed.jaxpr
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        return cls(_Operations(jaxpr, code_hash(ClosedJaxpr(jaxpr, ()))), constants)

    def __call__(self, x: Array) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(self.operations.jaxpr, ()))(*self.constants, x)[0]

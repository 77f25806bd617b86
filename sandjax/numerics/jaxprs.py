"""What a function computes and which arguments it reads, from its jaxpr.

Whatever is not a JAX operation runs while tracing, so a global, a file or a SciPy object can
change a program while the Python behind it stays the same. The text that JAX prints or lowers
cannot stand in for the jaxpr, since it leaves out large constants.
"""

import hashlib
import re
import weakref
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jaxtyping import Array

from .arrays import is_traced

# What some code computes: hashes, and then any callbacks, which no hash can look into.
Code = tuple[Hashable, ...]
# This is in the `Code` of a function that closes over a traced value, and so equals no other.
CLOSES_OVER_TRACER = "closes over a tracer"

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_FIXED_FOLDERS = Path(jax.__file__).parent, Path(__file__).parent
_FIXED_MODULES = "linalg", "other", "functions", "special"
_hashed: weakref.WeakKeyDictionary[Jaxpr, Code] = weakref.WeakKeyDictionary()


def trace(function: Callable[..., object], *args: object) -> ClosedJaxpr:
    """The jaxpr of a function of pytrees, traced afresh. Its inputs are their arrays, in order."""
    arrays, rest = eqx.partition(args, lambda a: hasattr(a, "shape"))

    def flat(arrays: tuple) -> list[Array]:
        return list(filter(eqx.is_array, jax.tree.leaves(function(*eqx.combine(arrays, rest)))))

    return jax.make_jaxpr(flat)(arrays)


def fingerprint(value: Any) -> Code:
    """Equal only for jaxprs, or lists of arrays, that are the very same."""
    digest, unseen = hashlib.sha256(), []
    for part in _contents(value):
        if isinstance(part, bytes | str):
            digest.update(part.encode() if isinstance(part, str) else part)
        else:
            unseen += part
    return digest.hexdigest()[:24], *dict.fromkeys(unseen)


def code_of(function: Callable[..., object], *args: object) -> Code:
    """Equal only for functions whose values and derivatives of every order are the same.

    A custom rule shows only in the jaxpr of the derivative, where further custom rules may appear.
    """
    closed, seen = trace(function, *args), set()
    code = fingerprint(closed)
    while CLOSES_OVER_TRACER not in code and not (rules := set(_custom_rules(closed))) <= seen:
        seen |= rules
        try:
            closed = _differentiated(closed)
        except Exception:  # what cannot be read is equal to nothing else
            return (object(),)
        code += fingerprint(closed)
    return code


def pruned(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Without the operations and the inputs on which no output depends."""
    needed, kept = set(map(id, closed.jaxpr.outvars)), []
    for equation in reversed(closed.jaxpr.eqns):
        if needed & set(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    inputs = [variable for variable in closed.jaxpr.invars if id(variable) in needed]
    return ClosedJaxpr(closed.jaxpr.replace(invars=inputs, eqns=kept[::-1]), closed.consts)


def fields_read(function: Callable[..., object], fields: dict[str, Any], *args: object) -> set[str]:
    """The keys of the arrays in `fields` on which `function(fields, *args)` may depend."""
    closed = trace(function, fields, *args)
    used = set(map(id, pruned(closed).jaxpr.invars))
    names = (name for name in sorted(fields) for _ in jax.tree.leaves(fields[name]))
    return {name for name, a in zip(names, closed.jaxpr.invars, strict=False) if id(a) in used}


def largest_array(closed: ClosedJaxpr) -> int:
    """The bytes in the largest array that a function makes, allowing eight to a number."""
    outputs = (a for equation in _equations(closed) for a in equation.outvars)
    return 8 * max([1, *(getattr(a.aval, "size", 1) for a in outputs)])


def _equations(closed: Any) -> Iterator[Any]:
    """Every operation, with those inside loops and calls. A body that recurs is visited once."""
    bodies = {id(closed): closed}
    while bodies:
        inner = {}
        for equation in (equation for body in bodies.values() for equation in body.eqns):
            yield equation
            values = jax.tree.leaves(dict(equation.params))
            inner |= {id(value): value for value in values if hasattr(value, "eqns")}
        bodies = inner


def _custom_rules(closed: ClosedJaxpr) -> Iterator[str]:
    for equation in _equations(closed):
        custom = equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        if custom and not _is_fixed(equation.params.get("jvp_jaxpr_fun")):
            yield str(equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info)


def _is_fixed(rule: Any) -> bool:
    """Whether this is the rule of one of JAX's or our own functions of arrays, such as softplus."""
    place = str(rule and rule.debug_info.func_src_info).partition(" at ")[2]
    file = Path(place.rpartition(":")[0])
    return file.stem in _FIXED_MODULES and any(map(file.is_relative_to, _FIXED_FOLDERS))


def _differentiated(closed: ClosedJaxpr) -> ClosedJaxpr:
    def total(arrays: list[Array]) -> Array:
        outputs = filter(eqx.is_inexact_array, jaxpr_as_fun(closed)(*arrays))
        return sum((a.sum() for a in outputs), jnp.zeros(()))

    inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in closed.in_avals]  # pyright: ignore[reportAttributeAccessIssue]
    return trace(eqx.filter_grad(total), inputs)


def _contents(value: Any) -> Iterator[str | bytes | Code]:
    """What is to be hashed, and in tuples what cannot be."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
        if (code := _hashed.get(jaxpr)) is None:
            code = _hashed[jaxpr] = fingerprint(_operations(jaxpr))
        yield from (str(code[0]), code[1:], *_contents(getattr(value, "consts", ())))
    elif isinstance(value, Iterator):
        yield from value
    elif isinstance(value, list | tuple):
        yield from (f"[{len(value)}", *(part for item in value for part in _contents(item)))
    elif is_traced(value):
        yield (CLOSES_OVER_TRACER,)
    elif hasattr(value, "__array__") and hasattr(value, "shape"):
        is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        yield from (f"{array.dtype}{array.shape}", array.tobytes())
    else:
        yield _ADDRESS.sub("", repr(value)) + " "


def _operations(jaxpr: Jaxpr) -> Iterator[str | bytes | Code]:
    numbers: dict[Any, int] = {}

    def named(*variables: Any) -> Iterator[str | bytes | Code]:
        for variable in variables:
            if isinstance(variable, Literal):
                yield from _contents(variable.val)
            else:
                kind = "" if variable in numbers else variable.aval
                yield f"{numbers.setdefault(variable, len(numbers))}{kind} "

    yield from named(*jaxpr.constvars, *jaxpr.invars)
    for equation in jaxpr.eqns:
        yield from (equation.primitive.name, *named(*equation.invars, *equation.outvars))
        for name, value in sorted(equation.params.items()):
            is_rule = callable(value) and not hasattr(value, "eqns")
            if name == "callback":
                yield (value,)
            elif name not in ("name", "debug_info") and not is_rule:
                yield from _contents(value)
    yield from named(*jaxpr.outvars)

"""Describe generators and estimators as JSON, so that a change to either can be named.

Library code is described by its name. A user's code is described by its bytecode and by the
values that it refers to, so comments and layout may change, but a constant may not.
"""

import dataclasses
import functools
import hashlib
import json
import re
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

_LONGEST_LISTED_ARRAY = 32
_OWN_DUNDERS = ("__call__", "__init__", "__post_init__")


def describe(value: Any, parents: tuple[int, ...] = ()) -> Any:
    """A JSON value that changes when the behaviour of `value` does, and not between processes."""
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, float):
        return float(value) if np.isfinite(value) else str(value)
    if id(value) in parents:
        return "(itself)"
    parts = _parts(value)
    parents = (*parents, id(value))
    if isinstance(parts, dict):
        return {str(name): describe(part, parents) for name, part in parts.items()}
    return [describe(part, parents) for part in parts] if isinstance(parts, list) else parts


def digest(description: object) -> str:
    """A short hash of a description."""
    return _hash(json.dumps(description, sort_keys=True).encode())


def differences(old: Any, new: Any, path: str = "", shared_only: bool = False) -> Iterator[str]:
    """Say where two descriptions differ, or only where both of them have a value."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            where = f"{path}.{name}" if path else name
            if name in old and name in new:
                yield from differences(old[name], new[name], where, shared_only)
            elif not shared_only:
                yield f"{where} was {'removed' if name in old else 'added'}"
    elif isinstance(old, list) and isinstance(new, list) and shared_only and len(old) == len(new):
        for j, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{path}[{j}]", shared_only)
    elif old != new and not (shared_only and old is None and new == []):
        yield f"{path} was {old!r:.60} and is now {new!r:.60}"


def reachable(value: object) -> Iterator[object]:
    """Every object that a description of `value` would look at."""
    seen, waiting = {}, [value]
    while waiting:
        if id(value := waiting.pop()) in seen or eqx.is_array_like(value):
            continue
        yield seen.setdefault(id(value), value)
        if isinstance(value, types.CodeType):
            waiting += value.co_consts
        elif not isinstance(value, pd.DataFrame | pd.Series):
            parts = _parts(value)
            waiting += [] if isinstance(parts, str) else getattr(parts, "values", parts.copy)()


def _parts(value: Any) -> dict | list | str:
    """Take `value` apart by one level."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return _array(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        return _hash(value.to_csv().encode())
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, **value.keywords}
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, types.FunctionType):
        return _function(value)
    if isinstance(value, types.CodeType):
        return _hash(value.co_code + digest(describe((value.co_consts, value.co_names))).encode())
    if isinstance(value, types.ModuleType):
        return value.__name__
    return _class(value) if isinstance(value, type) else _instance(value)


def _array(array: Any) -> list | str:
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    if array.size <= _LONGEST_LISTED_ARRAY or array.dtype == object:
        return np.atleast_1d(array).tolist()
    return f"array {array.shape} {_hash(array.tobytes())}"


def _function(function: types.FunctionType) -> dict:
    code = function.__code__
    parts: dict[str, Any] = {"name": function.__name__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():
            parts[f"<{name}>"] = cell.cell_contents
    if not _is_library(function.__globals__.get("__name__")):
        parts |= {"code": code, "defaults": (function.__defaults__, function.__kwdefaults__)}
        parts |= dict(_globals(function.__globals__, sorted(_names(code))))
    return parts


def _names(code: types.CodeType) -> set[str]:
    nested = (_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    return set(code.co_names).union(*nested)


def _globals(namespace: dict[str, Any], names: list[str]) -> Iterator[tuple[str, Any]]:
    """The globals among `names`, and the attributes among them of the user's own modules."""
    for name in filter(namespace.__contains__, names):
        value = namespace[name]
        if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
            value = {attribute: vars(value)[attribute] for attribute in vars(value).keys() & names}
        yield f"<{name}>", value


def _class(cls: type) -> dict | str:
    if _is_library(cls.__module__):
        return cls.__name__
    members = {
        name: member
        for name, member in vars(cls).items()
        if name in _OWN_DUNDERS or not name.startswith(("__", "_abc_"))
    }
    return {"name": cls.__name__, "bases": cls.__bases__, "members": members}


def _instance(value: Any) -> dict | str:
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        return {"class": type(value)} | {f.name: getattr(value, f.name, None) for f in fields}
    if isinstance(value, property):
        return {"function": value.fget}
    if hasattr(value, "__wrapped__"):
        return {"function": value.__wrapped__}
    if isinstance(value, types.SimpleNamespace) or not _is_library(type(value).__module__):
        return {"class": type(value), **getattr(value, "__dict__", {})}
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _is_library(module: str | None) -> bool:
    root = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(root), "__file__", None) or ""
    installed = root != "__main__" and file.startswith(_site_packages())
    return installed or root == "sandjax" or root in sys.stdlib_module_names


@functools.cache
def _site_packages() -> tuple[str, ...]:
    others = (path for path in sys.path if path.endswith(("site-packages", "dist-packages")))
    return (sysconfig.get_path("purelib"), *others)


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]

"""A generator or an estimator as JSON, for where its trace cannot vouch for it.

A user's function is a hash of its source, less comments and layout, and the values that it names.
One of this library's objects is its constructor's arguments, which later releases keep.
"""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import inspect
import linecache
import re
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from .. import designs

_LONGEST_LISTED_ARRAY = 32
_OWN_DUNDERS = ("__call__", "__init__", "__post_init__")
# Where wrappers keep their functions, derivative rules included.
_WRAPPED = {"__wrapped__": "function", "fget": "function", "jvp": "jvp", "fwd": "fwd", "bwd": "bwd"}

Definition = ast.FunctionDef | ast.Lambda


def describe(value: Any, visited: list[Any] | None = None, parents: tuple[int, ...] = ()) -> Any:
    """A JSON value that is the same in every process. Each object on the way joins `visited`."""
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, float):
        return float(value) if np.isfinite(value) else str(value)
    if id(value) in parents:
        return "(itself)"
    if visited is not None:
        visited.append(value)
    inner = functools.partial(describe, visited=visited, parents=(*parents, id(value)))
    if isinstance(parts := _parts(value), dict):
        return {str(name): inner(part) for name, part in parts.items()}
    return list(map(inner, parts)) if isinstance(parts, list) else parts


def differences(old: Any, new: Any, path: str = "", shared_only: bool = False) -> Iterator[str]:
    """Say where two descriptions differ, or only where both describe the same thing alike."""
    old, new = (own[0] if isinstance(own, list) and len(own) == 1 else own for own in (old, new))
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            where = f"{path}.{name}" if path else name
            if name in old and name in new:
                yield from differences(old[name], new[name], where, shared_only)
            elif not shared_only:
                yield f"{where} was {'removed' if name in old else 'added'}"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for j, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{path}[{j}]", shared_only)
    elif old != new:
        # What is private, unset or a long array has been described in other ways.
        unlike = new in ({}, []) or old == {} or {type(old), type(new)} == {list, str}
        if not (shared_only and unlike):
            yield f"{path} was {old!r:.60} and is now {new!r:.60}"


def source_of(function: types.FunctionType) -> list[Definition]:
    """A function's syntax tree, or several if they share its line, or none if it has no file."""
    file, line = inspect.getfile(function), function.__code__.co_firstlineno
    linecache.checkcache(file)
    return _definitions("".join(linecache.getlines(file, function.__globals__))).get(line, [])


def is_ours(value: object) -> bool:
    """Whether sandjax defines a class, a function or an object's class."""
    return str(getattr(value, "__module__", "")).partition(".")[0] == "sandjax"


def is_library(module: str | None) -> bool:
    """Whether a module belongs to Python, to sandjax or to an installed package."""
    root = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(root), "__file__", None) or ""
    installed = root != "__main__" and file.startswith(_site_packages())
    return installed or root == "sandjax" or root in sys.stdlib_module_names


def short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _parts(value: Any) -> dict | list | str:
    """Take `value` apart by one level."""
    match value:
        case Mapping():
            return dict(value)
        case list() | tuple():
            return list(value)
        case set() | frozenset():
            return sorted(value, key=repr)
        case jax.Array() if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return _parts(jax.random.key_data(value))
        case jax.Array() | np.ndarray() | np.generic():
            array = np.atleast_1d(np.asarray(value))
            if array.size <= _LONGEST_LISTED_ARRAY or array.dtype == object:
                return array.tolist()
            return f"array {array.shape} {short_hash(array.tobytes())}"
        case pd.DataFrame() | pd.Series():
            return short_hash(value.to_csv().encode())
        case functools.partial():
            return {"function": value.func, "args": value.args, **value.keywords}
        case types.MethodType():
            return {"function": value.__func__, "self": value.__self__}
        case types.ModuleType():
            return value.__name__
        case type() | types.FunctionType() if _is_private(value):
            return {}
        case types.FunctionType():
            return _function(value)
        case type() if is_library(value.__module__):
            return value.__name__
        case type():
            own = (n for n in vars(value) if n in _OWN_DUNDERS or not n.startswith(("__", "_abc_")))
            members = {name: vars(value)[name] for name in own}
            return {"name": value.__name__, "bases": value.__bases__, "members": members}
    return _instance(value)


def _is_private(value: type | types.FunctionType) -> bool:
    """Whether it is ours and has no public name, so that a release may change it."""
    public = [*sys.modules["sandjax"].__all__, *designs.__all__]
    return is_ours(value) and value.__name__ not in public


def _function(function: types.FunctionType) -> dict:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    named = {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
    parts: dict[str, Any] = {"name": function.__name__}
    if is_ours(function):
        return parts
    # A wrapper takes the module of what it wraps, but keeps its own globals.
    if not is_library(function.__globals__.get("__name__")):
        parts["defaults"] = (function.__defaults__, function.__kwdefaults__)
        if trees := source_of(function):
            parts["source"] = short_hash("\n".join(map(ast.unparse, trees)).encode())
            named = _globals(trees, function.__globals__) | named
        elif not function.__name__.startswith("__"):  # which a dataclass writes for itself
            parts["source"] = None
    return parts | {f"<{name}>": value for name, value in named.items()}


def _globals(trees: list[Definition], namespace: dict[str, Any]) -> dict[str, Any]:
    """The globals that code reads. Of a user's module, only the attributes that it names."""
    nodes = [node for tree in trees for node in ast.walk(tree)]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {name.id for name in names if isinstance(name.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    attributes = sorted({node.attr for node in nodes if isinstance(node, ast.Attribute)})
    found = {name.id: namespace[name.id] for name in names if name.id in namespace}
    for name, value in found.items():
        if inspect.ismodule(value) and not is_library(value.__name__):
            found[name] = {own: vars(value)[own] for own in attributes if own in vars(value)}
    return {name: value for name, value in found.items() if name not in local}


@functools.lru_cache(maxsize=32)
def _definitions(text: str) -> dict[int, list[Definition]]:
    """A file's functions by their first line, which may be a decorator's."""
    found: dict[int, list[Definition]] = {}
    with contextlib.suppress(SyntaxError):  # it has been edited since it was run
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, Definition):
                first = [*getattr(node, "decorator_list", []), node][0]
                found.setdefault(first.lineno, []).append(node)
    return found


def _instance(value: Any) -> dict | str:
    if dataclasses.is_dataclass(value):
        fields = {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}
        if is_ours(value):
            public = () if _is_private(type(value)) else inspect.signature(type(value)).parameters
            fields = {n.lstrip("_"): v for n, v in fields.items() if n in public or _holds_code(v)}
        return {"class": type(value)} | fields
    if isinstance(value, property) or hasattr(value, "__wrapped__"):
        return {key: getattr(value, name) for name, key in _WRAPPED.items() if hasattr(value, name)}
    if isinstance(value, types.SimpleNamespace) or not is_library(type(value).__module__):
        return {"class": type(value), **getattr(value, "__dict__", {})}
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _holds_code(field: object) -> bool:
    parts = jax.tree.leaves(field, is_leaf=dataclasses.is_dataclass)
    return any(callable(part) or dataclasses.is_dataclass(part) for part in parts)


@functools.cache
def _site_packages() -> tuple[str, ...]:
    others = (path for path in sys.path if path.endswith(("site-packages", "dist-packages")))
    return (sysconfig.get_path("purelib"), *others)

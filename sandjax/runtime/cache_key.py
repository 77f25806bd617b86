"""All that a program on disk depends on, beyond the text of a traced function."""

import functools
import hashlib
import io
import os
import pickle
import platform
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import equinox as eqx
import jax

from .jax_internals import current_settings

_PACKAGE, _ROOT = __name__.partition(".")[0], Path(__file__).parents[1]
# The parts of the library that compute. Its other files can change and leave the cache valid.
_CORE = {"names", "status", "numerics", "runtime", "clusters", "families", "covariances"}
_CORE |= {"algorithms", "equations", "tuning", "estimation", "sampling"}
# The packages whose classes and functions read nothing that a user can change.
_FIXED_CODE = ("builtins", "copyreg", "equinox", "numpy", "jax", "jaxlib")
_DEPENDENCIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "optax")
# Equinox marks a module's structure with sentinels, which it compares by identity.
_SENTINELS = tuple(jax.tree.structure(eqx.nn.Identity()).node_data()[1])  # pyright: ignore[reportOptionalSubscript]

Members = dict[tuple[str, ...], object]
_imported: Members = {}


def is_library(module: str) -> bool:
    """Whether a module is part of this package or of one that it builds on."""
    return module.partition(".")[0] in (_PACKAGE, *_FIXED_CODE)


def machine() -> str:
    """The versions, the processor and the settings, on which the compiler's output depends."""
    flags = sorted(item for item in os.environ.items() if item[0].startswith("XLA_"))
    settings = sorted(jax.config.values.items()), sorted(current_settings().items())
    return repr((_versions_and_processor(), flags, settings))


def core_source() -> str | None:
    """A hash of the core's source, or None if that is not the code which is running."""
    now = _members({key[0] for key in _imported})
    same = now.keys() == _imported.keys() and all(now[k] is _imported[k] for k in now)
    return _SOURCE if same and _imported else None


def remember_core() -> None:
    """Note the core's members as imported, so that a later patch of one is noticed.

    If a file changed during the import, nothing is noted, and the hash is never trusted.
    """
    if _source() == _SOURCE:
        _imported.update(_members(set(filter(_is_core, list(sys.modules)))))


def to_bytes(value: object) -> bytes | None:
    """A value's bytes, or None if it holds code outside the core, or would come back changed."""
    with suppress(Exception):
        writer = _CorePickler(file := io.BytesIO())
        writer.fast = True  # with no memo, equal values give equal bytes
        writer.dump(value)
        return file.getvalue() if from_bytes(file.getvalue()) == value else None
    return None


def from_bytes(content: bytes) -> Any:
    """The inverse of `to_bytes`."""
    return _CoreUnpickler(io.BytesIO(content)).load()


class _CorePickler(pickle.Pickler):
    def persistent_id(self, obj: Any) -> int | None:
        return next((j for j, own in enumerate(_SENTINELS) if own is obj), None)

    def reducer_override(self, obj: Any) -> Any:
        code = obj if isinstance(obj, type | FunctionType | BuiltinFunctionType) else type(obj)
        module = code.__module__ or ""
        if not (_is_core(module) or module.partition(".")[0] in _FIXED_CODE):
            raise pickle.PicklingError
        return NotImplemented


class _CoreUnpickler(pickle.Unpickler):
    def persistent_load(self, pid: Any) -> object:
        return _SENTINELS[pid]


def _is_core(module: str) -> bool:
    package, part, *_ = *module.split("."), ""
    return package == _PACKAGE and part in _CORE


def _members(modules: set[str]) -> Members:
    found: Members = {}
    for module in modules & sys.modules.keys():
        for name, value in list(vars(sys.modules[module]).items()):
            if name.startswith("__") or isinstance(value, ModuleType):
                continue
            found[module, name] = value
            if isinstance(value, type) and value.__module__ == module:
                inside = {k: a for k, a in vars(value).items() if callable(a) or k[:2] != "__"}
            else:
                inside = value if name.isupper() and type(value) is dict else {}
            found |= {(module, name, key): part for key, part in inside.items()}
    return found


def _source() -> str | None:
    with suppress(OSError):
        paths = (
            path for name in _CORE for end in (".py", "/**/*.py") for path in _ROOT.glob(name + end)
        )
        files = [path.read_bytes() for path in sorted(paths)]
        return hashlib.sha256(b"\0".join(files)).hexdigest() if files else None
    return None


@functools.cache
def _versions_and_processor() -> tuple:
    """The processor's model and instruction sets, or failing those the computer's own name."""
    versions = [sys.version, jax.__version__, *map(metadata.version, _DEPENDENCIES)]
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text("utf-8").partition("\n\n")[0].splitlines()
        if facts := [f for f in first if f.startswith(("model", "flags", "Features", "CPU part"))]:
            return versions, platform.machine(), facts
    return versions, tuple(platform.uname())


_SOURCE = _source()

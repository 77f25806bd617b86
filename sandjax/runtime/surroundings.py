"""All that a compiled program depends on, beyond its function and arguments."""

import functools
import hashlib
import os
import platform
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from types import ModuleType

import jax

from .settings import current_settings
from .threads import count_cores

PACKAGE = __name__.partition(".")[0]
_ROOT = Path(__file__).parents[1]
_DEPENDENCIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "optax")

Members = dict[tuple[str, ...], object]
_imported: Members = {}


def machine() -> str:
    """The versions, the processor and the settings, on which the compiler's output depends."""
    flags = sorted(item for item in os.environ.items() if item[0].startswith("XLA_"))
    settings = sorted(jax.config.values.items()), sorted(current_settings().items())
    return repr((_fixed(), flags, settings))


def library() -> str | None:
    """A hash of the library's source, or None if that is not the code which is running."""
    now = _members({key[0] for key in _imported})
    same = now.keys() == _imported.keys() and all(_is_same(now[k], _imported[k]) for k in now)
    return _SOURCE if same and _imported else None


def remember_library() -> None:
    """Note the library's members as imported, so that a later patch of one is noticed.

    If a file changed during the import, nothing is noted, and the hash is never trusted.
    """
    if _source() == _SOURCE:
        _imported.update(_members({name for name in sys.modules if name.split(".")[0] == PACKAGE}))


def _members(modules: set[str]) -> Members:
    found: Members = {}
    for module in modules & sys.modules.keys():
        for name, value in list(vars(sys.modules[module]).items()):
            if name.startswith("__") or isinstance(value, ModuleType):
                continue
            found[module, name] = dict(value) if name.isupper() and type(value) is dict else value
            if isinstance(value, type) and value.__module__ == module:
                own = (
                    item for item in vars(value).items() if callable(item[1]) or item[0][:2] != "__"
                )
                found |= {(module, name, member): part for member, part in own}
    return found


def _is_same(first: object, second: object) -> bool:
    if first is not second and type(first) is dict and type(second) is dict:
        return first.keys() == second.keys() and all(first[k] is second[k] for k in first)
    return first is second


def _source() -> str | None:
    with suppress(OSError):
        files = [path.read_bytes() for path in sorted(_ROOT.rglob("*.py"))]
        return hashlib.sha256(b"\0".join(files)).hexdigest() if files else None
    return None


@functools.cache
def _fixed() -> tuple:
    versions = [sys.version, jax.__version__, *map(metadata.version, _DEPENDENCIES)]
    return versions, _processor(), count_cores()


def _processor() -> object:
    """Its model and instruction sets, or failing those the computer's own name."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text("utf-8").partition("\n\n")[0].splitlines()
        if facts := [f for f in first if f.startswith(("model", "flags", "Features", "CPU part"))]:
            return platform.machine(), facts
    return tuple(platform.uname())


_SOURCE = _source()

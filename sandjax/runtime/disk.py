"""Compiled programs kept on disk, so that a later process neither traces nor compiles them.

Any trouble with the disk costs only time. JAX's persistent cache is no substitute on a CPU: it
must trace every program to find it, and its key does not hold the processor.
"""

import contextlib
import copyreg
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from ..numerics.arrays import is_traced
from ..numerics.loops import platform_in_use
from .rehearsal import start_compiling

MOST_BYTES = 500_000_000
_OFF = ("", "0", "off", "false", "no", "none")
_ON = ("1", "on", "true", "yes")
_DEPENDENCIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "optax")
# Equinox marks a module's structure with sentinels, which it compares by identity.
_SENTINELS = tuple(jax.tree.structure(eqx.nn.Identity()).node_data()[1])  # pyright: ignore[reportOptionalSubscript]
# This is read at import, so that it is the source of the code that is running.
_SOURCE = hashlib.sha256(
    b"\0".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
).hexdigest()

_logging_lock, _replaced = threading.Lock(), threading.Event()


def enable_compilation_cache(directory: str | os.PathLike[str] = "~/.cache/sandjax") -> None:
    """Turn on JAX's persistent cache for the whole process, in place of the library's.

    That helps on a GPU, and for programs that you jit yourself. On a CPU the library's cache is on
    by default, and is faster. Call this before the first fit. The directory holds executable code,
    so it should be writable only by you.

    Args:
        directory: the programs are kept in its folder `jax`. Beyond 500 MB, or any bound that
            you have given JAX, the least recently used go.

    >>> def main():  # a setting for the whole process belongs in its entry point
    ...     sj.enable_compilation_cache("compiled-programs")
    """
    jax.config.update("jax_compilation_cache_dir", str(Path(directory).expanduser() / "jax"))
    if jax.config.values["jax_compilation_cache_max_size"] < 0:
        jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _replaced.set()


def load_or_compile(jitted: Any, arrays: PyTree, name: object) -> Callable:
    """A jitted function's program for these arrays, under a name that determines it."""
    settings = jax.config.values
    debugging = any(settings[f"jax_{mode}"] for mode in ("disable_jit", "debug_nans", "debug_infs"))
    if debugging or jax.device_count() > 1:
        return jitted
    flags = sorted(item for item in os.environ.items() if item[0].startswith("XLA_"))
    label, folder = _to_bytes((name, machine(), repr(sorted(settings.items())), flags)), directory()
    lower = functools.partial(jitted.lower, jax.tree.map(_without_tracer, arrays))
    if label is None or folder is None:
        return start_compiling(lower, lambda lowered: lowered.compile())
    key = hashlib.sha256(label).hexdigest()
    with contextlib.suppress(Exception), _opened(folder) as cache:
        return _load(cache[key])
    return start_compiling(lower, functools.partial(_compile_and_store, folder, key))


def _without_tracer(a: Any) -> Any:
    return jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) if is_traced(a) else a


def _compile_and_store(folder: Path, key: str, lowered: Any) -> Callable:
    with _events() as seen:
        program = lowered.compile()
    # A program that came from JAX's cache cannot be stored again.
    if "/jax/compilation_cache/cache_hits" not in seen:
        with contextlib.suppress(Exception), _opened(folder) as cache:
            cache[key] = _dump(program)
    return program


def directory() -> Path | None:
    """The directory, made if need be. None if it is off, as on a GPU, or others can write there."""
    given = os.environ.get("SANDJAX_CACHE", "on").strip()
    if given.lower() in _OFF or _replaced.is_set() or platform_in_use() != "cpu":
        return None
    import platformdirs  # which, like diskcache, is not needed where the cache is off

    with contextlib.suppress(OSError, RuntimeError):
        usual = given.lower() in _ON
        root = platformdirs.user_cache_path("sandjax", False) if usual else Path(given).expanduser()
        for folder in (root, root / "programs"):
            folder.mkdir(0o700, parents=True, exist_ok=True)
        # An entry is run as code. On Windows the user's cache directory is private by its location.
        status = (root / "programs").stat()
        if not hasattr(os, "getuid") or (status.st_uid, status.st_mode & 0o022) == (os.getuid(), 0):
            return root / "programs"
    return None


@functools.cache
def machine() -> str:
    """The library's source, the versions and the processor. On another, a program can crash."""
    processor: object = tuple(platform.uname())
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text("utf-8").partition("\n\n")[0].splitlines()
        facts = [f for f in first if f.startswith(("model", "flags", "Features", "CPU part"))]
        processor = facts or processor
    return repr((_SOURCE, sys.version, *map(metadata.version, _DEPENDENCIES), processor))


def _opened(folder: Path) -> Any:
    import diskcache

    return diskcache.Cache(folder, 5, size_limit=MOST_BYTES, eviction_policy="least-recently-used")


def _dump(program: Any) -> bytes:
    if hasattr(example := jax.typeof(np.zeros(1, np.float32)), "layout"):
        # JAX 0.12 marks the default layout by one object, which must be pickled by its name.
        copyreg.pickle(type(example.layout), repr)  # pyright: ignore[reportAttributeAccessIssue]
    parts = serialize_executable.serialize(program)
    if (content := _to_bytes(parts)) is None or _from_bytes(content)[1:] != parts[1:]:
        raise pickle.PicklingError("The structure of the results would come back changed.")
    return zlib.compress(content, 1)  # whose checksum shows any damage


def _load(entry: bytes) -> Callable:
    # jaxlib finds LAPACK when it first lowers a call. Until then a loaded program would crash.
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    # On loading, XLA mistakes its tuning flags for features that the processor lacks, and says so.
    with _logging_lock:
        level = jax.config.values["jax_logging_level"]
        jax.config.update("jax_logging_level", "CRITICAL")
        try:
            return serialize_executable.deserialize_and_load(*_from_bytes(zlib.decompress(entry)))
        finally:
            jax.config.update("jax_logging_level", level or "WARNING")
            jax.config.update("jax_logging_level", level)


@contextlib.contextmanager
def _events() -> Iterator[set[str]]:
    seen: set[str] = set()
    jax.monitoring.register_event_listener(listener := lambda event, **_: seen.add(event))
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_listener(listener)


def _to_bytes(value: object) -> bytes | None:
    """None for what cannot be pickled, such as a class that a function defines."""
    with contextlib.suppress(Exception):
        writer = _Pickler(file := io.BytesIO())
        writer.fast = True  # with no memo, equal values give equal bytes
        writer.dump(value)
        return file.getvalue()
    return None


def _from_bytes(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content)).load()


class _Pickler(pickle.Pickler):
    def persistent_id(self, obj: Any) -> int | None:
        return next((j for j, sentinel in enumerate(_SENTINELS) if sentinel is obj), None)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, pid: Any) -> object:
        return _SENTINELS[pid]

"""Compiled programs kept on disk, for later processes.

A program that only the core's code defines is filed under its function and the structure of its
arguments, and is found without tracing. Any other is traced, and filed under what it computes.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import tempfile
import threading
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from ..numerics.jaxprs import fingerprint
from . import cache_key, disk, jax_internals

# Of XLA's custom calls, only LAPACK's and these annotations mean the same in every process.
_FOREIGN_CALL = re.compile(r'custom_call @"?(?!lapack_|Sharding|SPMD|mhlo\.topk)')
_SYMBOL = re.compile(r'@(?:"[^"]*"|[\w$.]+)')
_FUNCTION = re.compile(rf"\n  func\.func (?:public|private) ({_SYMBOL.pattern})")
_XLA_LOG = re.compile(rb"(?m)^([IWE]\d{4} .* \w+\.cc:\d+\] |WARNING: All log messages before).*\n")
_HIT = "/jax/compilation_cache/cache_hits"
_stderr_lock = threading.Lock()
_replaced = threading.Event()


def enable_compilation_cache(directory: str | os.PathLike[str] = "~/.cache/sandjax") -> None:
    """Turn on JAX's persistent cache for the whole process, in place of the library's own.

    That helps on a GPU, and for programs that you jit yourself. On a CPU the library's cache is on
    by default, and is faster. Call this before the first fit. The directory holds executable code,
    so it should be writable only by you.

    Args:
        directory: the programs are kept in its folder `jax`. Beyond 500 MB, or any bound that
            you have given JAX, the least recently used go.

    >>> def main():  # a setting for the whole process belongs in its entry point
    ...     sj.enable_compilation_cache("compiled-programs")
    """
    jax.config.update(
        "jax_compilation_cache_dir", os.path.join(os.path.expanduser(directory), "jax")
    )
    if jax.config.values["jax_compilation_cache_max_size"] < 0:
        jax.config.update("jax_compilation_cache_max_size", disk.MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _replaced.set()


def folder() -> Path | None:
    """The cache's directory, if programs compiled now may be kept there."""
    return disk.directory() if _can_compile_ahead() and not _replaced.is_set() else None


def load_or_compile(
    function: Callable[..., Any],
    arguments: tuple,
    options: dict[str, Any],
    name: object = None,
    start: Callable = lambda finish, _: finish(),
) -> Callable[..., Any]:
    """A program for these arguments, from the cache, or else compiled and put there.

    Args:
        options: the compiler's options.
        name: objects that determine the program, if they hold only the core's code.
        start: what to do with a function that compiles it, given the shapes of its results.
    """
    # With every argument kept, the program's text says which of them it reads.
    jitted = jax.jit(function, compiler_options=options, keep_unused=True)
    if not _can_compile_ahead():
        return jitted
    home, lowered, key = folder(), None, None
    label = None if home is None or name is None else cache_key.to_bytes(name)
    named = (source := label and cache_key.core_source()) is not None
    if home is not None and not named:
        lowered = (traced := jitted.trace(*arguments)).lower()
        source = None if _FOREIGN_CALL.search(text := lowered.as_text()) else _without_names(text)
        # Newer versions of JAX leave large constants out of the text, but store them in the entry.
        constants = fingerprint(traced.jaxpr).digest
        label = repr((jax.tree.leaves((lowered.args_info, lowered.out_info)), constants)).encode()
    if home is not None and source:
        chosen = {option: value for option, value in options.items() if "parallel" not in option}
        key = hashlib.sha256(
            repr((source, cache_key.machine(), chosen, label)).encode()
        ).hexdigest()
        if (entry := disk.read(home, key)) and (found := _load(entry, lowered)) is not None:
            return found
    lowered = lowered or jitted.lower(*arguments)

    def finish() -> Compiled:
        with _events() as seen:
            compiled = jax_internals.compile_with_settings(lowered)
        # A program that came from JAX's own cache cannot be stored again.
        if home and key and _HIT not in seen and (entry := _dump(compiled, named)):
            disk.write(home, key, entry)
        return compiled

    return start(finish, lowered.out_info)


def _can_compile_ahead() -> bool:
    """Whether a program compiled ahead of its call does all that `jax.jit` would."""
    settings = jax_internals.current_settings()
    debugging = any(settings.get(f"jax_{n}") for n in ("disable_jit", "debug_nans", "debug_infs"))
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    return one_cpu and not debugging and jax_internals.are_available()


@contextlib.contextmanager
def _events() -> Iterator[set[str]]:
    seen: set[str] = set()
    jax.monitoring.register_event_listener(listener := lambda event, **_: seen.add(event))
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_listener(listener)


def _without_names(module: str) -> str:
    """A module's text, with each function called by a hash of its body.

    Their names, and which of them are shared, depend on what the process has traced before.
    """
    head, *parts = _FUNCTION.split(module.rstrip().removesuffix("}"))
    bodies = dict(zip(parts[::2], parts[1::2], strict=True))

    @functools.cache
    def digest(name: str) -> str:
        if name not in bodies:
            return name
        body = _SYMBOL.sub(lambda found: digest(found[0]), bodies[name].strip())
        return hashlib.sha256(body.encode()).hexdigest()

    return head + digest("@main") if "@main" in bodies else module


def _dump(compiled: Compiled, with_trees: bool) -> bytes | None:
    try:
        if not jax_internals.types_survive_pickling():
            return None
        executable, *trees = serialize_executable.serialize(compiled)
    except Exception:  # whatever JAX cannot store is compiled again next time
        return None
    label = cache_key.to_bytes(trees) if with_trees else b""
    return None if label is None else zlib.compress(pickle.dumps((executable, label)), 1)


def _load(entry: bytes, lowered: Lowered | None) -> Compiled | None:
    try:
        executable, label = pickle.loads(zlib.decompress(entry))
        trees = (
            cache_key.from_bytes(label) if lowered is None else (lowered.in_tree, lowered.out_tree)
        )
        _bind_lapack()
        with _without_xla_logs():
            return serialize_executable.deserialize_and_load(executable, trees[0], trees[1])
    except Exception:
        return None


@functools.cache
def _bind_lapack() -> None:
    """jaxlib finds LAPACK when it first lowers a call. Until then a loaded program would crash."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


@contextlib.contextmanager
def _without_xla_logs() -> Iterator[None]:
    """Hold back standard error, and then pass on all but XLA's lines.

    On loading, XLA mistakes its own tuning flags for features that the processor lacks, and it has
    no setting that could still silence this once JAX is imported.
    """
    with _stderr_lock, tempfile.TemporaryFile() as held, open(os.dup(2), "wb") as stderr:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)
            held.seek(0)
            stderr.write(_XLA_LOG.sub(b"", held.read()))

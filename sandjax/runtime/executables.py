"""Compiled programs kept on disk, for later processes.

A program that only the library's code defines is filed under its function and the structure of its
arguments, and is found without tracing. Any other is traced, and filed under what it computes.
"""

import contextlib
import copyreg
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
from jax.stages import Compiled, Lowered, Traced

from . import disk, surroundings
from .fingerprints import fingerprint
from .labels import from_label, to_label
from .rehearsal import Promised, start
from .settings import compile_with_settings, current_settings

# Of XLA's custom calls, only LAPACK's and these annotations mean the same in every process.
_FOREIGN_CALL = re.compile(r'custom_call @"?(?!lapack_|Sharding|SPMD|mhlo\.topk)')
_SYMBOL = re.compile(r'@(?:"[^"]*"|[\w$.]+)')
_FUNCTION = re.compile(rf"\n  func\.func (?:public|private) ({_SYMBOL.pattern})")
_XLA_LOG = re.compile(rb"(?m)^([IWE]\d{4} .* \w+\.cc:\d+\] |WARNING: All log messages before).*\n")
_stderr_lock = threading.Lock()


def are_usable() -> bool:
    """Whether a program compiled ahead of its call does all that `jax.jit` would."""
    debugging = any(
        current_settings()[f"jax_{n}"] for n in ("disable_jit", "debug_nans", "debug_infs")
    )
    return jax.default_backend() == "cpu" and jax.device_count() == 1 and not debugging


def folder() -> Path | None:
    """The cache's directory, if programs compiled now may be kept there."""
    # A program that came from JAX's own cache cannot be stored again.
    elsewhere = jax.config.values["jax_compilation_cache_dir"]
    return disk.directory() if are_usable() and not elsewhere else None


def obtain(
    trace: Callable[[], Traced], options: dict[str, Any], name: object = None
) -> Compiled | Promised:
    """A program from the cache, or else compiled and put there.

    Args:
        trace: traces it, with `keep_unused=True` so that its text names every argument.
        options: the compiler's options, which `trace` has set.
        name: objects that determine it, if they hold only the library's code.
    """
    traced = functools.cache(trace)
    lower = functools.cache(lambda: traced().lower())

    def compile_then(store: Callable[[Compiled], None] = lambda _: None) -> Compiled | Promised:
        def finish(lowered: Lowered) -> Compiled:
            store(compiled := compile_with_settings(lowered))
            return compiled

        return start(functools.partial(finish, lower()), traced().out_info)

    if (home := folder()) is None:
        return compile_then()
    lowered, label = None, None if name is None else to_label(name)
    if label is None or (source := surroundings.library()) is None:
        lowered = lower()
        if _FOREIGN_CALL.search(text := lowered.as_text()):
            return compile_then()
        source = _without_names(text)
        # Newer versions of JAX leave large constants out of the text, but store them in the entry.
        constants = fingerprint(traced().jaxpr).digest
        label = repr((jax.tree.leaves((lowered.args_info, lowered.out_info)), constants)).encode()
    parts = (source, surroundings.machine(), options, label)
    key = hashlib.sha256(repr(parts).encode()).hexdigest()
    if (entry := disk.read(home, key)) is not None and (found := _load(entry, lowered)) is not None:
        return found

    def store(compiled: Compiled) -> None:
        if (entry := _dump(compiled, with_trees=lowered is None)) is not None:
            disk.write(home, key, entry)

    return compile_then(store)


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
        if not _types_survive_pickling():
            return None
        executable, *trees = serialize_executable.serialize(compiled)
    except Exception:  # whatever JAX cannot store is compiled again next time
        return None
    label = to_label(trees) if with_trees else b""
    return None if label is None else zlib.compress(pickle.dumps((executable, label)), 1)


@functools.cache
def _types_survive_pickling() -> bool:
    """If not, a loaded program's results would match no other array, as in a loop's carry."""
    example: Any = jax.typeof(np.zeros(1, np.float32))

    def survives() -> bool:
        return pickle.loads(pickle.dumps(example)) == example

    if not survives():
        # JAX 0.12 marks the default layout by one object, which must be pickled by its name.
        copyreg.pickle(type(example.layout), repr)
    return survives()


def _load(entry: bytes, lowered: Lowered | None) -> Compiled | None:
    try:
        executable, label = pickle.loads(zlib.decompress(entry))
        trees = from_label(label) if lowered is None else (lowered.in_tree, lowered.out_tree)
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

"""Every use of a name that JAX keeps private. Without them, programs are plain `jax.jit`s.

JAX's settings belong to a thread, and it has no public way to list them or to pass them on.
"""

import contextlib
import copyreg
import functools
import pickle
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.extend
import numpy as np

Settings = Mapping[str, object]

# These describe one machine's devices and disks, and do not change what is computed.
_OF_THE_MACHINE = re.compile("_platform|_pjrt|_cache|_cpu_|default_device")
_LOGGING = ("jax_log_compiles", "jax_explain_cache_misses")


@functools.cache
def are_available() -> bool:
    """Whether this version of JAX has all the names that are used here."""
    with contextlib.suppress(AttributeError, KeyError, TypeError):
        return "jax_enable_x64" in _options() and _callbacks(jax.jit(lambda: None).lower()) == []
    return False


def is_eager() -> bool:
    """Whether we are outside every JAX transformation. If that cannot be told, we are not."""
    with contextlib.suppress(AttributeError), jax.extend.core.take_current_trace() as trace:
        return type(trace).__name__ == "EvalTrace"
    return False


def current_settings() -> Settings:
    """Every setting that a context manager can change, as this thread sees it."""
    return {name: option.value for name, option in _options().items()}


def settings_key() -> str:
    """Equal for two calls only if the settings that can change a program are."""
    return repr([own.value for name, own in _options().items() if name not in _LOGGING])


def portable(settings: Settings) -> Settings:
    """The settings that mean the same on another machine."""
    return {name: value for name, value in settings.items() if not _OF_THE_MACHINE.search(name)}


@contextlib.contextmanager
def applied(settings: Settings) -> Iterator[None]:
    """Give this thread another's settings."""
    with contextlib.ExitStack() as stack:
        for name, option in _options().items():
            if name in settings and option.value != settings[name]:
                stack.enter_context(option(settings[name]))
        yield


def compile_with_settings(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile a program whose callbacks, which XLA runs on its own threads, see our settings.

    JAX converts a callback's arguments and results around the user's function, so it is JAX's
    own wrapper that must be wrapped.
    """
    settings = current_settings()

    def carry(callback: Callable[..., object]) -> Callable[..., object]:
        return applied(settings)(callback) if callable(callback) else callback

    if callbacks := _callbacks(lowered):
        lowered._lowering.compile_args["host_callbacks"] = list(map(carry, callbacks))  # pyright: ignore[reportAttributeAccessIssue]
    return lowered.compile()


def release_dropped_programs() -> None:
    """In JAX 0.12 a weak memo's values are its own keys, which keeps every executable alive.

    The public `jax.clear_caches` would make the user's own functions compile again.
    """
    with contextlib.suppress(KeyError, AttributeError):
        sys.modules["jax._src.interpreters.pxla"]._dce_jaxpr.cache_clear()


@functools.cache
def types_survive_pickling() -> bool:
    """If not, a loaded program's results would match no other array, as in a loop's carry."""
    example: Any = jax.typeof(np.zeros(1, np.float32))

    def survives() -> bool:
        return pickle.loads(pickle.dumps(example)) == example

    if not survives() and hasattr(example, "layout"):
        # JAX 0.12 marks the default layout by one object, which must be pickled by its name.
        copyreg.pickle(type(example.layout), repr)
    return survives()


def _callbacks(lowered: Any) -> list[Any]:
    return list(lowered._lowering.compile_args["host_callbacks"])


@functools.cache
def _options() -> dict[str, Any]:
    holders = getattr(jax.config, "_value_holders", {})
    return {name: own for name, own in holders.items() if callable(own)}

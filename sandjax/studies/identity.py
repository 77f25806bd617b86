"""Whether stored results belong to the study that is about to run.

A study is its seed, its options and what its parts compute. With the same libraries and processor,
the hashes of their traces show that exactly. With others, or for code that is not written in JAX,
it must give some of the stored replicates again.
"""

import dataclasses
import functools
import hashlib
import inspect
import itertools
import json
import platform
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from ..errors import StudyError
from ..estimators.estimator import Estimator
from ..estimators.user_code import is_users
from ..numerics.jaxprs import fingerprint
from ..runtime.disk import machine
from .outcomes import Chunk
from .program import GENERATOR, Program
from .task import OnHost

Identity = dict[str, Any]
Replay = Callable[[], tuple[Chunk, Chunk]]

_CAUSES = "perhaps through a file, a global or a SciPy object"
# The first guard had the unweighted variance, plus the square of its move.
_GUARD_VERSION = 2
_LONGEST_LISTED_ARRAY = 32


def versions() -> dict[str, str | None]:
    """Those of Python and of the libraries that a study's numbers pass through."""
    packages = ("sandjax", "jax", "jaxlib", "equinox", "numpy")
    return {"python": platform.python_version()} | {name: _version(name) for name in packages}


def identity_of(program: Program) -> Identity:
    """All that is stored to tell this study from others."""
    task, codes = program.task, {name: part.code for name, part in program.parts.items()}
    hashed = all(isinstance(piece, str) for code in codes.values() for piece in code)
    return {
        "seed": int(task.seed),
        "dtype": task.dtype,
        "generator": options_of(task.generate),
        "estimators": options_of(task.estimators),
        "names": list(task.estimators),
        "program": {
            "libraries": short_hash(machine().encode()),
            "threefry_partitionable": jax.threefry_partitionable.value,
            "guard": _GUARD_VERSION,
            "callbacks": task.needs_host or not hashed,
            "parts": {n: fingerprint([codes[n][0], a.arrays])[0] for n, a in program.parts.items()},
        },
    }


def options_of(value: Any) -> Any:
    """As JSON, the numbers and names with which something was made."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biuf":
        value = value.tolist() if value.size <= _LONGEST_LISTED_ARRAY else {}
    if isinstance(value, Estimator):
        variance, folds = value.variance, value.folds
        options = {"family": value.family, "covariance": value.covariance, "target": value.target}
        options |= {"method": value.method, "variance": variance and variance.name}
        options |= {"variance's fields": variance} if variance and is_users(variance) else {}
        options |= {"steps": getattr(variance, "steps", None), "max_steps": value.search.max_steps}
        value = options | {"folds": folds and folds.count, "guard": bool(value.guard)}
    elif isinstance(value, OnHost) and inspect.isfunction(function := value.function):
        # No trace shows this code. Its instructions can be compared within a version of Python.
        code, version = function.__code__, "{}.{}".format(*sys.version_info)
        constants = [a for a in code.co_consts if isinstance(a, int | float)]
        value = {"defaults": function.__defaults__, f"constants in Python {version}": constants}
        value[f"instructions in Python {version}"] = short_hash(code.co_code)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        public = (f.name for f in dataclasses.fields(value) if not f.name.startswith("_"))
        value = {"class": type(value).__name__} | {name: getattr(value, name) for name in public}
    elif isinstance(value, functools.partial):
        value = value.keywords
    if isinstance(value, Mapping):
        return {str(name): options_of(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(options_of, value))
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value if isinstance(value, bool | int | float | str | None) else {}


def differences(old: Any, new: Any, path: str = "") -> Iterator[str]:
    """Say where two descriptions differ, among the things that both describe."""
    old, new = (a[0] if isinstance(a, list) and len(a) == 1 else a for a in (old, new))
    if isinstance(old, dict) and isinstance(new, dict):
        for name in filter(new.__contains__, old):
            yield from differences(old[name], new[name], f"{path}.{name}" if path else name)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for j, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{path}[{j}]")
    elif old != new and _comparable(old, new):
        yield f"{path} was {old!r:.60} and is now {new!r:.60}"


def changed_parts(old: Identity | None, new: Identity) -> list[str] | None:
    """How the parts that two programs share differ, or None if they cannot be compared."""
    if old is not None and old["threefry_partitionable"] != new["threefry_partitionable"]:
        return ["jax_threefry_partitionable, which sets the random numbers, has changed"]
    if old is None or old["libraries"] != new["libraries"]:
        return None
    changed = (name for name, part in new["parts"].items() if old["parts"].get(name, part) != part)
    return [f"{name} computes something else, {_CAUSES}" for name in changed]


def check_identity(stored: Identity, wanted: Identity, replay: Replay, path: Path) -> None:
    """Refuse another study. `replay` gives some stored replicates, and the same computed now."""
    old, new = ({key: a[key] for key in a if key != "program"} for a in (stored, wanted))
    changed = changed_parts(stored.get("program"), wanted["program"])
    if changed or any(old[key] != new[key] for key in ("seed", "dtype", "names")):
        refuse(path, list(differences(old, new)) or changed or [])
    if changed is None or wanted["program"]["callbacks"] or stored["program"]["callbacks"]:
        # Other libraries may end a few searches elsewhere.
        tolerated = 1 / 8 if changed is None else 0
        changes = list(differences(old, new))
        if changes := changes or list(_disagreements(*replay(), stored, tolerated)):
            refuse(path, changes)


def check_addition(first: Identity, added: Identity, path: Path) -> None:
    """Refuse added estimators that saw other data than the first. This runs no code."""
    old, new = ({key: a[key] for key in ("seed", "dtype", "generator")} for a in (first, added))
    program = added.get("program") or {"parts": {}}
    generator = {name: part for name, part in program["parts"].items() if name == GENERATOR}
    # Earlier releases stored a summary in place of each hash.
    comparable = all(isinstance(part, str) for part in generator.values()) and generator
    changed = (
        changed_parts(first.get("program"), program | {"parts": generator}) if comparable else None
    )
    if changed is not None and not changed:
        del old["generator"]
    if changes := list(differences(old, new)) or changed:
        refuse(path, changes)


def guarded_otherwise(stored: Identity) -> list[str]:
    """The estimators whose results come from a guard with another variance than today's."""
    if (stored.get("program") or {}).get("guard") == _GUARD_VERSION:
        return []
    described = stored["estimators"].items()
    return [name for name, parts in described if '"guard": true' in json.dumps(parts)]


def refuse(path: Path, changes: Iterable[str]) -> NoReturn:
    """Raise the error for results of another study, with the first few changes."""
    other = "delete that addition" if path.name.startswith("added-") else "use another directory"
    raise StudyError(
        f"{path} holds results of a different study: {'; '.join(itertools.islice(changes, 5))}. "
        f"Undo the change, or {other}. Nothing was overwritten."
    )


def short_hash(content: bytes) -> str:
    """Sixteen hexadecimal digits."""
    return hashlib.sha256(content).hexdigest()[:16]


def _comparable(old: Any, new: Any) -> bool:
    """Releases describe objects, large arrays and unset arrays in different ways."""
    kinds = {type(old), type(new)}
    return dict not in kinds and kinds != {list, str} and not (old is None and new == [])


def _disagreements(stored: Chunk, again: Chunk, identity: Identity, share: float) -> Iterator[str]:
    """The estimators that differ on more than this share of the replicates."""
    for name, old, new in zip(identity["names"], stored.outcomes, again.outcomes, strict=True):
        if name in guarded_otherwise(identity):
            continue
        targets = max(old.estimate.shape[1], new.estimate.shape[1])
        old, new = old.widened(targets, ()), new.widened(targets, ())
        if old.estimate.shape != new.estimate.shape:
            yield f"estimator {name!r} has another number of targets"
            continue
        a, b = (np.hstack([fits.estimate, fits.se]) for fits in (old, new))
        tolerance = 1e-6 if a.dtype == np.float64 else 1e-3
        scale = np.median(np.abs(np.nan_to_num(a)), axis=0)
        close = np.isclose(a, b, tolerance, tolerance * scale, equal_nan=True).all(1)
        if (differs := (old.failed != new.failed) | ~(old.failed | close)).mean() > share:
            count = f"{differs.sum()} of {len(differs)} stored replicates"
            yield f"estimator {name!r} now gives other results on {count}, {_CAUSES}"


@functools.cache
def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # a source checkout that is not installed
        return None

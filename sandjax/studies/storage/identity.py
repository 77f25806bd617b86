"""Whether stored results belong to the study that is about to run.

A design is what it computes, and with the same libraries its traces show that exactly. With other
libraries, or through a callback, they do not. Then its description must not have changed, and it
must give some of the stored replicates again.
"""

import functools
import itertools
import json
import platform
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from ...numerics.jaxprs import fingerprint
from ..chunks import Chunk
from ..errors import StudyError
from ..running.description import describe, differences, short_hash
from ..running.program import Program
from ..running.tracing import GENERATOR, Part

Identity = dict[str, Any]
Replay = Callable[[], tuple[Chunk, Chunk]]

_CAUSES = "perhaps through a file, a global or a SciPy object"
# The first guard had the unweighted variance, plus the square of its move.
_GUARD_VERSION = 2
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def versions() -> dict[str, str | None]:
    """Those of Python and of the libraries that a study's numbers pass through."""
    packages = ("sandjax", "jax", "jaxlib", "equinox", "numpy")
    return {"python": platform.python_version()} | {name: _version(name) for name in packages}


def identity_of(program: Program) -> Identity:
    """All that is stored to tell this study from others."""
    task = program.task
    return {
        "seed": int(task.seed),
        "dtype": task.dtype,
        "generator": describe(task.generate),
        "estimators": describe(task.estimators),
        "names": list(task.estimators),
        "program": summarise(program),
    }


def summarise(program: Program) -> Identity:
    """What the parts compute, as JSON, with what it takes to compare that."""
    libraries = _own_code(), platform.python_version(), *map(_version, ("jax", "equinox", "optax"))
    callbacks = any(part.fingerprint.unseen for part in program.parts.values())
    return {
        "libraries": short_hash(repr(libraries).encode()),
        "threefry_partitionable": jax.threefry_partitionable.value,
        "guard": _GUARD_VERSION,
        "callbacks": program.task.needs_host or callbacks,
        "parts": {name: _summarise_part(part) for name, part in program.parts.items()},
    }


def changed_parts(old: Identity | None, new: Identity) -> list[str] | None:
    """How two summaries differ, or None if they cannot be compared."""
    if old is not None and old["threefry_partitionable"] != new["threefry_partitionable"]:
        return ["jax_threefry_partitionable, which sets the random numbers, has changed"]
    if old is None or old["libraries"] != new["libraries"]:
        return None
    return [
        f"{name} computes something else, {_CAUSES}"
        for name, part in new["parts"].items()
        if name not in old["parts"] or not _same_part(old["parts"][name], part)
    ]


def check_identity(stored: Identity, wanted: Identity, replay: Replay, path: Path) -> None:
    """Refuse another study. `replay` gives some stored replicates, and the same computed now."""
    old, new = ({key: own[key] for key in own if key != "program"} for own in (stored, wanted))
    changed = changed_parts(stored.get("program"), wanted["program"])
    # Other releases describe things by other fields.
    described = list(differences(old, new, shared_only=changed is None))
    if changed or any(old[key] != new[key] for key in ("seed", "dtype", "names")):
        refuse(path, described or changed or [])
    if changed is not None and not wanted["program"]["callbacks"]:
        return
    # Other libraries may end a few searches elsewhere.
    tolerated = 1 / 8 if changed is None else 0
    if changes := described or list(_disagreements(*replay(), stored, tolerated)):
        refuse(path, changes)
    # Code with no file has no source, and the first releases stored a hash of something else.
    if re.search(r'"source": null|"code": "', json.dumps([old, new])):
        warnings.warn(
            f"Since {path} was begun, any edit to your code that affects few replicates would go "
            "unnoticed: those computed again agree, but there is no source to compare. If you "
            "have made one, use another directory.",
            stacklevel=5,
        )


def check_addition(first: Identity, added: Identity, path: Path) -> None:
    """Refuse added estimators that saw other data than the first. This runs no code."""
    programs = [own.get("program") or {"parts": {}} for own in (first, added)]
    old, new = (own["parts"].get(GENERATOR, {}) for own in programs)
    traced = old and new and programs[0]["libraries"] == programs[1]["libraries"]
    changed = (
        ["the generator computes something else"] if traced and not _same_part(old, new) else []
    )
    vouched = traced and not changed and not all(own["callbacks"] for own in programs)
    keys = ("seed", "dtype") if vouched else ("seed", "dtype", "generator")
    old, new = ({key: own[key] for key in keys} for own in (first, added))
    if changes := list(differences(old, new, shared_only=not traced)) or changed:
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


def _summarise_part(part: Part) -> Identity:
    """A hash of the operations, and a sum of the constants that rounding hardly moves.

    A hash of the constants would differ between processors, wherever NumPy had computed them.
    """
    arrays = fingerprint(part.arrays)
    constants = [*part.fingerprint.constants, *arrays.constants]
    values = np.concatenate([np.zeros(0), *(a.ravel() for a in constants)], dtype=np.float64)
    spread = np.arcsinh(1e4 * np.nan_to_num(values, nan=np.e).clip(-1e300, 1e300))
    total = spread @ np.exp(1j * _GOLDEN_ANGLE * np.arange(len(values)))
    operations = short_hash((part.fingerprint.operations + arrays.operations).encode())
    return {"operations": operations, "count": len(values), "sum": [total.real, total.imag]}


def _same_part(old: Identity, new: Identity) -> bool:
    close = np.allclose(old["sum"], new["sum"], rtol=0, atol=1e-10 * np.sqrt(new["count"]))
    return old["operations"] == new["operations"] and close


@functools.cache
def _own_code() -> str:
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return short_hash(b"".join(path.read_bytes() for path in files))


@functools.cache
def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # a source checkout that is not installed
        return None

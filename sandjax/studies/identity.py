"""Whether stored results belong to the study that is about to run.

A design is what it computes. With the same libraries, traces show that exactly. With others, or
through a callback, they do not, and then some stored replicates must be computed again.
"""

import functools
import itertools
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from ..runtime.fingerprints import digest, fingerprint
from .chunks import Chunk
from .description import differences
from .errors import StudyError
from .tracing import Part

Provenance = dict[str, Any]

_CAUSES = "perhaps through a file, a global or a SciPy object"
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def versions() -> dict[str, str | None]:
    """Those of Python and of the libraries that a study's numbers pass through."""
    packages = ("sandjax", "jax", "jaxlib", "equinox", "numpy")
    return {"python": platform.python_version()} | {name: _version(name) for name in packages}


def summarise(parts: Mapping[str, Part], on_host: bool) -> Provenance:
    """What the parts compute, as JSON, with what it takes to compare that."""
    libraries = [
        _own_code(),
        *map(_version, ("jax", "equinox", "optax")),
        platform.python_version(),
    ]
    return {
        "libraries": digest([repr(libraries).encode()]),
        "threefry_partitionable": jax.threefry_partitionable.value,
        "callbacks": on_host or any(part.program.unseen for part in parts.values()),
        "parts": {name: _summarise_part(part) for name, part in parts.items()},
    }


def changed_parts(old: Provenance | None, new: Provenance) -> list[str] | None:
    """How two summaries differ, or None if they cannot be compared."""
    if old is None:
        return None
    if old["threefry_partitionable"] != new["threefry_partitionable"]:
        return ["jax_threefry_partitionable, which sets the random numbers, has changed"]
    if old["libraries"] != new["libraries"]:
        return None
    return [
        f"{name} computes something else, {_CAUSES}"
        for name, part in new["parts"].items()
        if name not in old["parts"] or not _same_part(old["parts"][name], part)
    ]


def check_identity(stored: Provenance, wanted: Provenance, path: Path) -> bool:
    """Refuse another study. Returns whether the two are now known to be the same."""
    old, new = ({key: own[key] for key in own if key != "program"} for own in (stored, wanted))
    if any(old[key] != new[key] for key in ("seed", "dtype", "names")):
        refuse(path, differences(old, new))
    changed = changed_parts(stored.get("program"), wanted["program"])
    if changed:
        refuse(path, list(differences(old, new)) or changed)
    if changed is not None and not wanted["program"]["callbacks"]:
        return True
    # Other releases of a library describe its objects by other fields.
    if changes := list(differences(old, new, shared_only=changed is None)):
        refuse(path, changes)
    return False


def check_replay(stored: Chunk, again: Chunk, names: list[str], exact: bool, path: Path) -> None:
    """Refuse a study that does not give its stored replicates again.

    Other libraries may end a few searches elsewhere, so then one replicate in eight may differ.
    """
    for name, old, new in zip(names, stored.outcomes, again.outcomes, strict=True):
        targets = max(old.estimate.shape[1], new.estimate.shape[1])
        old, new = old.widened(targets, ()), new.widened(targets, ())
        differs = old.failed != new.failed
        for a, b in ((old.estimate, new.estimate), (old.se, new.se)):
            if a.shape != b.shape:
                refuse(path, [f"estimator {name!r} has another number of targets"])
            tolerance = 1e-6 if a.dtype == np.float64 else 1e-3
            scale = np.median(np.abs(np.nan_to_num(a)), axis=0)
            differs |= ~old.failed & ~np.isclose(a, b, tolerance, tolerance * scale, True).all(1)
        if differs.mean() > (0 if exact else 1 / 8):
            count = f"{differs.sum()} of {len(differs)} stored replicates"
            refuse(path, [f"estimator {name!r} now gives other results on {count}, {_CAUSES}"])


def refuse(path: Path, changes: Any) -> NoReturn:
    """Raise the error for results of another study, with the first few changes."""
    raise StudyError(
        f"{path} holds results of a different study: {'; '.join(itertools.islice(changes, 5))}. "
        "Undo the change, or use another directory. Nothing was overwritten."
    )


def _summarise_part(part: Part) -> Provenance:
    """A hash of the operations, and a sum of the constants that rounding hardly moves.

    A hash of the constants would differ between processors, wherever NumPy had computed them.
    """
    arrays = fingerprint(part.arrays)
    constants = [np.zeros(0), *part.program.constants, *arrays.constants]
    values = np.concatenate([a.ravel() for a in constants], dtype=np.float64)
    spread = np.arcsinh(1e4 * np.nan_to_num(values, nan=np.e).clip(-1e300, 1e300))
    total = spread @ np.exp(1j * _GOLDEN_ANGLE * np.arange(len(values)))
    operations = digest([part.program.operations.encode(), arrays.operations.encode()])
    return {
        "operations": operations,
        "count": len(values),
        "sum": [float(total.real), float(total.imag)],
    }


def _same_part(old: Provenance, new: Provenance) -> bool:
    close = np.allclose(old["sum"], new["sum"], rtol=0, atol=1e-10 * np.sqrt(new["count"]))
    return old["operations"] == new["operations"] and close


@functools.cache
def _own_code() -> str:
    return digest(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))


@functools.cache
def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # a source checkout that is not installed
        return None

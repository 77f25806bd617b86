"""A study on disk: `study.json`, and one `.npz` file for each chunk of replicates.

Every chunk carries a copy of the header, so it can be checked, and understood, on its own.
Estimators that are added later have a directory of the same form inside it: `added-1`, and so on.
"""

import contextlib
import functools
import io
import json
import os
import uuid
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np

from ..errors import StudyError
from .identity import Identity, check_addition, differences, refuse, versions
from .outcomes import Chunk, Outcomes, join, merge

FORMAT_VERSION = 2
# What version 1 has of each estimator. It is read as having no messages and no extras.
_NUMBERS = ("estimate", "se", "df", "status", "failed")

Header = dict[str, Any]


class DamagedChunkError(StudyError):
    """A chunk's file is cut short or fails its checksum."""


class Results(NamedTuple):
    """The chunks of some estimators that were run together."""

    chunks: list[Chunk]
    header: Header

    @property
    def names(self) -> list[str]:
        return self.header["identity"]["names"]


def paired(groups: Sequence[Results], stop: int, order: Sequence[str] = ()) -> tuple[Chunk, Header]:
    """All the estimators, in this order if given, on the replicates below `stop` that all have."""
    merged, found = [merge(group.chunks, stop) for group in groups], {}
    shared = functools.reduce(np.intersect1d, [chunk.replicate for chunk in merged])
    for group, chunk in zip(groups, merged, strict=True):
        rows, names = np.searchsorted(chunk.replicate, shared), group.names
        found |= {
            name: join([outcomes], rows)
            for name, outcomes in zip(names, chunk.outcomes, strict=True)
        }
    names, first = [name for name in order or found if name in found], groups[0].header
    header = first | {"identity": first["identity"] | {"names": names}}
    return Chunk(shared, tuple(found[name] for name in names)), header


def make_header(identity: dict[str, Any], replicates: int, config: dict | None = None) -> Header:
    """What is stored about a study beside its results."""
    return {
        "format_version": FORMAT_VERSION,
        "replicates": replicates,
        "identity": identity,
        "config": config,
        "versions": versions(),
    }


class Store:
    """The directory of one study."""

    def __init__(self, directory: str | Path) -> None:
        self.directory = Path(directory).expanduser()
        self._header_path = self.directory / "study.json"

    def header(self) -> Header | None:
        """The stored header, or None where no study has been started."""
        if not self._header_path.exists():
            return None
        try:
            header = json.loads(self._header_path.read_bytes())
            _check_format(header, self._header_path)
            return {name: header[name] for name in make_header({}, 0)}
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
            raise StudyError(
                f"{self._header_path} is damaged. Remove it and run the study again: "
                "its chunks will be checked and kept."
            ) from error

    def sample(self) -> tuple[Identity, Chunk] | None:
        """The identity of the results that are stored, and the first sound chunk, if any."""
        self.header()
        for path in self.chunk_paths():
            with contextlib.suppress(DamagedChunkError):
                return _read_chunk(path, None)
        return None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock when its process ends, however it does."""
        lock = filelock.FileLock(self.directory / ".lock", blocking=False, fallback_to_soft=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise StudyError(
                f"Another run is writing to {self.directory}. Wait for it to end, or use another "
                "directory. Nothing was written."
            ) from None
        except (OSError, NotImplementedError):
            pass  # The disk is read-only or has no locks; `write` still checks whose study it is.
        try:
            yield
        finally:
            lock.release()

    def with_additions(self) -> list["Store"]:
        """This store, those of the estimators added to it, and one more that does not exist yet."""
        ends = (path.name.removeprefix("added-") for path in self.directory.glob("added-*"))
        last = max([0, *(int(end) for end in ends if end.isdecimal())])
        return [self, *(Store(self.directory / f"added-{j}") for j in range(1, last + 2))]

    def results(self) -> list[Results]:
        """All that is stored, additions included. Raises if a chunk is damaged."""
        groups = []
        for store in self.with_additions():
            paths = store.chunk_paths()
            if paths and (header := store.header()):
                groups.append(Results(store.chunks(header["identity"]), header))
                check_addition(groups[0].header["identity"], header["identity"], store.directory)
            elif paths and store is not self:
                raise StudyError(f"{store.directory} holds no study.json. Run the study again.")
        return groups

    def resume(self, header: Header) -> list[Chunk]:
        """Start or continue the study of `header`, and return its sound chunks."""
        chunks = []
        for path in self.chunk_paths():
            try:
                chunks.append(_read_chunk(path, header["identity"])[1])
            except DamagedChunkError:
                aside = path.replace(path.with_suffix(".damaged"))
                message = f"{path} is damaged. It is kept as {aside.name}, and will be run again."
                warnings.warn(message, stacklevel=5)
        self._update_header(header, started=bool(chunks))
        return chunks

    def write(self, chunk: Chunk, header: Header) -> None:
        """Add a chunk of consecutive replicates."""
        if (stored := self.header()) is not None and stored["identity"] != header["identity"]:
            refuse(self.directory, ["another run has begun one there"])
        arrays: dict[str, Any] = {"header": np.bytes_(json.dumps(header))}
        arrays["replicate"] = chunk.replicate
        for number, outcomes in enumerate(chunk.outcomes):
            arrays |= {f"{name}_{number}": array for name, array in _arrays_of(outcomes).items()}
        content = io.BytesIO()
        np.savez(content, **arrays)
        name = f"chunk-{chunk.replicate[0]:09d}-{chunk.replicate[-1]:09d}.npz"
        write_atomically(self.directory / name, content.getvalue())

    def _update_header(self, header: Header, started: bool) -> None:
        """Keep the longest length asked for, and the versions that the study began with."""
        stored = self.header()
        if stored is not None and started:
            for change in differences(stored["versions"], header["versions"]):
                warnings.warn(f"Since {self.directory} was begun, {change}.", stacklevel=6)
            replicates = max(stored["replicates"], header["replicates"])
            header = header | {"replicates": replicates, "versions": stored["versions"]}
        if header != stored:
            write_atomically(self._header_path, json.dumps(header, indent=1).encode() + b"\n")

    def chunks(self, identity: Identity) -> list[Chunk]:
        """This store's own results, which must be those of one study."""
        return [_read_chunk(path, identity)[1] for path in self.chunk_paths()]

    def chunk_paths(self) -> list[Path]:
        return sorted(self.directory.glob("chunk-*.npz"))


def _read_chunk(path: Path, identity: Identity | None) -> tuple[Identity, Chunk]:
    content = io.BytesIO(path.read_bytes())
    try:
        arrays = _read_archive(content)
        header = json.loads(arrays["header"].item())
        _check_format(header, path)
        if identity not in (None, found := header["identity"]):
            refuse(path, list(differences(found, identity)) or ["its code computed something else"])
        numbers, version = range(len(found["names"])), header["format_version"]
        outcomes = tuple(_outcomes_in(arrays, number, version) for number in numbers)
        return found, Chunk(arrays["replicate"], outcomes)
    except StudyError:
        raise
    except Exception as error:  # damage surfaces from zipfile, NumPy and json in many forms
        raise DamagedChunkError(
            f"{path} is damaged ({error}). Run the study again to replace it."
        ) from error


def _arrays_of(outcomes: Outcomes) -> dict[str, np.ndarray]:
    extras = np.reshape(list(outcomes.extras.values()), (-1, len(outcomes.status))).T
    arrays = {name: getattr(outcomes, name) for name in (*_NUMBERS, "message")}
    return arrays | {"extras": extras, "extra_names": np.array(list(outcomes.extras), str)}


def _outcomes_in(arrays: dict[str, np.ndarray], number: int, version: int) -> Outcomes:
    numbers = [arrays[f"{name}_{number}"] for name in _NUMBERS]
    if version == 1:
        return Outcomes(*numbers, message=np.full(len(numbers[0]), ""), extras={})
    names, values = arrays[f"extra_names_{number}"].tolist(), arrays[f"extras_{number}"].T
    extras = dict(zip(names, values, strict=True))
    return Outcomes(*numbers, message=arrays[f"message_{number}"], extras=extras)


def _read_archive(content: io.BytesIO) -> dict[str, np.ndarray]:
    """Read each member to its end, which is when its checksum is verified."""
    with zipfile.ZipFile(content) as archive:
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    return {name: np.load(io.BytesIO(data), allow_pickle=False) for name, data in members.items()}


def _check_format(header: Header, path: Path) -> None:
    if header["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise StudyError(
            f"{path} has format version {header['format_version']}, and this sandjax reads "
            f"up to version {FORMAT_VERSION}. Upgrade sandjax."
        )


def write_atomically(path: Path, content: bytes) -> None:
    """Write `content` beside `path`, flush it to the disk, and only then give it its name."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        advice = "Earlier results are intact: put this right and run again to resume"
        raise OSError(error.errno, f"{error.strerror}. {advice}", str(path)) from error
    finally:
        partial.unlink(missing_ok=True)

"""A private directory of checked entries, bounded in size. Any trouble with it is only a miss."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

VARIABLE = "SANDJAX_CACHE"
MOST_BYTES = 500_000_000
_OFF = ("", "0", "off", "false", "no", "none")
_ON = ("1", "on", "true", "yes")
_SUFFIX = ".program"
_CHECK_BYTES = hashlib.sha256().digest_size


def directory() -> Path | None:
    """The directory, made if need be. None if it is turned off, or others could write there."""
    given = os.environ.get(VARIABLE, "on").strip()
    if given.lower() in _OFF:
        return None
    with suppress(OSError, RuntimeError):
        usual = given.lower() in _ON
        root = platformdirs.user_cache_path("sandjax", False) if usual else Path(given)
        folder = root.expanduser() / "programs"
        for own in (folder.parent, folder):
            own.mkdir(0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    return None


def read(folder: Path, key: str) -> bytes | None:
    """An entry, if it is whole. Reading it marks it as recently used."""
    path = folder / f"{key}{_SUFFIX}"
    with suppress(OSError), path.open("rb") as file:
        check, content = file.read(_CHECK_BYTES), file.read()
        if _is_private(os.fstat(file.fileno())) and check == _checksum(key, content):
            with suppress(OSError):
                os.utime(path)
            return content
    return None


def write(folder: Path, key: str, content: bytes) -> None:
    """Add an entry all at once, and drop the least recently used beyond the bound."""
    with suppress(OSError):
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(draft, folder / f"{key}{_SUFFIX}")
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    entries, total = [], 0
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):  # another process may be trimming too
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """An entry is run as code. On Windows the user's cache directory is private by its location."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )

"""Write files so that a crash or a full disk leaves either the old content or the new."""

import os
import uuid
from pathlib import Path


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

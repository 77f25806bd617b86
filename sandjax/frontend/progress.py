"""A progress bar that appears only once the work has proved to be long."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 2.0


@contextmanager
def progress_bar(label: str, enabled: bool) -> Iterator[Callable[[int, int], None] | None]:
    """A callback for (done, total). The clock starts at its first call, after compiling."""
    start: float | None = None
    bar: Any = None

    def report(done: int, total: int) -> None:
        nonlocal start, bar
        start = time.monotonic() if start is None else start
        if bar is None and done < total and time.monotonic() - start >= _DELAY:
            from tqdm import tqdm

            bar = tqdm(desc=label, total=total, initial=done, leave=False)
        if bar is not None:
            bar.total = total
            bar.update(done - bar.n)

    try:
        yield report if enabled else None
    finally:
        if bar is not None:
            bar.close()

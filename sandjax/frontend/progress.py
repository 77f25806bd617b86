"""A progress bar that appears only once the work has proved to be long."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from ..runtime.meter import Meter

_DELAY = 2.0


class _Bar:
    """Follows passes that each count from 1. The clock starts after a pass has compiled."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._start: float | None = None
        self._bar: Any = None

    def __call__(self, done: int, total: int) -> None:
        if done >= total:
            return self.close()
        self._start = time.monotonic() if self._start is None else self._start
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif time.monotonic() - self._start >= _DELAY:
            self._bar = Meter(desc=self._label, total=total, initial=done, leave=False)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._start = self._bar = None


@contextmanager
def progress_bar(label: str, enabled: bool) -> Iterator[Callable[[int, int], None] | None]:
    """A callback for (done, total), or None if progress is not wanted."""
    with closing(_Bar(label)) as bar:
        yield bar if enabled else None

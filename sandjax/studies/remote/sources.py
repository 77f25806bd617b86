"""Load users' Python files as modules, here and on workers that cannot see those files."""

import hashlib
import importlib.util
import sys
import types
from pathlib import Path
from typing import NamedTuple


class Source(NamedTuple):
    """A file's path and text."""

    path: str
    text: str


_loaded: list[Source] = []


def load_file(path: Path) -> types.ModuleType:
    """Run a Python file as a module, once for each content that it has had."""
    return load_source(Source(str(path), importlib.util.decode_source(path.read_bytes())))


def load_source(source: Source) -> types.ModuleType:
    """Run source code as a module, under a name that is the same in every process."""
    name = f"_sandjax_file_{hashlib.sha256(repr(source).encode()).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = source.path
        try:
            exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        _loaded.append(source)
    return sys.modules[name]


def sources_named_in(pickled: bytes) -> list[Source]:
    """The loaded files that must be loaded again before `pickled` can be read."""
    return [source for source in _loaded if load_source(source).__name__.encode() in pickled]

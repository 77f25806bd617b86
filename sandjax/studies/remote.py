"""Run chunks on Dask workers. Results come back to the caller, so no disk need be shared."""

import contextlib
import functools
import pickle
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import jax

from .chunks import Chunk
from .program import Program
from .sources import Source, load_source, sources_named_in


class _Parcel(NamedTuple):
    """A program on its way to a worker. It is hashable, so the worker compiles it once."""

    task: bytes
    sources: tuple[Source, ...]
    batch_size: int | None


@contextlib.contextmanager
def connect(client: Any) -> Iterator[Any]:
    """Open, and afterwards close, a client for an address. Anything else passes through."""
    if not isinstance(client, str):
        yield client
        return
    with _distributed().Client(client, set_as_default=False) as opened:
        yield opened


def run_remotely(program: Program, spans: list[range], client: Any) -> Generator[Chunk, None, None]:
    """Yield chunks as they finish. Dask gives those of a lost worker to another."""
    distributed = _distributed()
    from .pickling import dumps

    task = dumps(program.task)
    parcel = _Parcel(task, tuple(sources_named_in(task)), program.requested_batch_size)
    with connect(client) as client:
        # A task's result, unlike scattered data, is rebuilt when the worker holding it dies.
        shared = client.submit(pickle.loads, pickle.dumps(parcel), pure=False)
        futures = client.map(_run_chunk, spans, parcel=shared, pure=False)
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
                future.release()
        finally:
            client.cancel([shared, *futures])


def _run_chunk(span: range, parcel: _Parcel) -> Chunk:
    return _unpack(parcel)(span)


@functools.lru_cache(maxsize=4)
def _unpack(parcel: _Parcel) -> Program:
    with jax.enable_x64(True):  # or float64 arrays would be rounded as they are read
        for source in parcel.sources:
            load_source(source)
        task = pickle.loads(parcel.task)
    return Program(task, parcel.batch_size)


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise ImportError("Running on a cluster needs Dask: pip install 'sandjax[dask]'") from error
    return distributed

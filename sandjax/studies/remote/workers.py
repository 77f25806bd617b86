"""Run chunks on Dask workers. Results come back to the caller, so no disk need be shared."""

import contextlib
import functools
import pickle
import uuid
import warnings
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax

from ...runtime.jax_internals import applied, current_settings, portable
from ..chunks import Chunk
from ..errors import StudyError
from ..running.description import differences
from ..running.hosted import program_for
from ..running.program import BatchSize, Program
from ..storage.identity import changed_parts, summarise, versions
from .sources import Source, load_source, sources_named_in

if TYPE_CHECKING:
    from distributed import Client

# A Dask client, the address of its scheduler, or None to run here.
Scheduler: TypeAlias = "Client | str | None"
# A chunk, and the versions of the process that made it.
Made = tuple[Chunk, dict[str, str | None]]


class _Parcel(NamedTuple):
    """A program on its way to a worker. It is hashable, so the worker traces it once a run.

    `context` holds the caller's JAX settings, and a summary of what the task computes there.
    """

    run: str
    task: bytes
    sources: tuple[Source, ...]
    batch_size: BatchSize
    context: bytes


@contextlib.contextmanager
def connect(client: Scheduler) -> Iterator[Scheduler]:
    """Open, and afterwards close, a client for an address. Anything else passes through."""
    if not isinstance(client, str):
        yield client
        return
    with _distributed().Client(client, set_as_default=False) as opened:
        yield opened


def run_remotely(program: Program, spans: list[range], client: Any) -> Generator[Made, None, None]:
    """Yield chunks as they finish. Dask gives those of a lost worker to another."""
    distributed = _distributed()
    from .pickling import dumps

    task = dumps(program.task)
    context = pickle.dumps((portable(current_settings()), summarise(program)))
    sources, others = tuple(sources_named_in(task)), set()
    parcel = _Parcel(uuid.uuid4().hex, task, sources, program.requested_batch_size, context)
    with connect(client) as client:
        # A task's result, unlike scattered data, is rebuilt when the worker holding it dies.
        shared = client.submit(pickle.loads, pickle.dumps(parcel), pure=False)
        futures = client.map(_run_chunk, spans, parcel=shared, pure=False)
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield (made := future.result())
                for change in set(differences(versions(), made[1])) - others:
                    others.add(change)
                    warnings.warn(f"A worker has other versions: {change}.", stacklevel=6)
                future.release()
        finally:
            client.cancel([shared, *futures])


def _run_chunk(span: range, parcel: _Parcel) -> Made:
    with applied(pickle.loads(parcel.context)[0]):
        program = _unpack(parcel)
        program.settle_batch_size(len(span))
        return program(span), versions()


@functools.lru_cache(maxsize=4)
def _unpack(parcel: _Parcel) -> Program:
    with jax.enable_x64(True):  # or float64 arrays would be rounded as they are read
        for source in parcel.sources:
            load_source(source)
        program = program_for(pickle.loads(parcel.task), parcel.batch_size)
    if changed := changed_parts(pickle.loads(parcel.context)[1], summarise(program)):
        raise StudyError(
            f"On a worker, {changed[0]}. Give the workers the same files and modules, or pass "
            "those values to the function as arguments."
        )
    return program


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise ImportError("Running on a cluster needs Dask: pip install 'sandjax[dask]'") from error
    return distributed

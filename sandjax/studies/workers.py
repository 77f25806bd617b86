"""Run chunks on Dask workers. Results come back to the caller, so no disk need be shared."""

import contextlib
import dataclasses
import functools
import io
import os
import pickle
import sys
import uuid
import warnings
from collections.abc import Generator, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import equinox as eqx
import jax

from ..errors import StudyError
from ..runtime.threads import applied, current_settings
from .hosted import program_for
from .identity import changed_parts, differences, identity_of, versions
from .outcomes import Chunk
from .program import Program
from .task import Task

if TYPE_CHECKING:
    from distributed import Client

# A Dask client, the address of its scheduler, or None to run here.
Scheduler: TypeAlias = "Client | str | None"
# A chunk, and the versions of the process that made it.
Made = tuple[Chunk, dict[str, str | None]]


# The names of the modules that a config's files are run as begin with this.
FILE_PREFIX = "_sandjax_file_"


class _Parcel(NamedTuple):
    """A program on its way to a worker. It is hashable, so the worker traces it once a run.

    `context` holds the caller's JAX settings, and a summary of what the task computes there.
    """

    run: str
    task: bytes
    batch_size: int | None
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

    settings = tuple(setting for setting in current_settings() if setting[0] != "default_device")
    context, others = pickle.dumps((settings, identity_of(program)["program"])), set()
    parcel = _Parcel(uuid.uuid4().hex, _dumps(program.task), program.requested_batch_size, context)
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
    # JAX would take most of a GPU's memory when it starts, and other workers may share that GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with applied(pickle.loads(parcel.context)[0]):
        return _unpack(parcel)(span), versions()


@functools.lru_cache(maxsize=4)
def _unpack(parcel: _Parcel) -> Program:
    with jax.enable_x64(True):  # or float64 arrays would be rounded as they are read
        program = program_for(pickle.loads(parcel.task), parcel.batch_size)
    if changed := changed_parts(pickle.loads(parcel.context)[1], identity_of(program)["program"]):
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


def _dumps(task: Task) -> bytes:
    """With the code of notebooks and of a config's files, which a worker cannot import."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            reduced: Any = super().reducer_override(obj)
            if reduced is NotImplemented or not isinstance(obj, type(eqx.Module)):
                return reduced
            make, (metaclass, name, bases, body, *tracking), *state = reduced
            return make, (metaclass, name, bases, body | _declarations(obj), *tracking), *state

    for name in [name for name in sys.modules if name.startswith(FILE_PREFIX)]:
        cloudpickle.register_pickle_by_value(sys.modules[name])
    Pickler(file := io.BytesIO()).dump(task)
    return file.getvalue()


def _declarations(cls: Any) -> dict[str, Any]:
    """Enough of a class body to give the same pytree. The real members then replace it.

    cloudpickle makes a class empty and fills it in, but Equinox fixes its structure at once.
    """
    static = {field.name: field.metadata.get("static", False) for field in dataclasses.fields(cls)}
    body = {name: eqx.field(static=is_static, kw_only=True) for name, is_static in static.items()}
    if "__init__" in vars(cls):
        body["__init__"] = lambda self: None
    return body | {"__annotations__": dict.fromkeys(static, object)}

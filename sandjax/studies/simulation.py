"""Run a study: find what is left to do, do it here or on a cluster, and keep it."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Generator as Stream
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from ..covariances import Covariance
from ..errors import StudyError, require_integer
from ..estimators.checking import find_fault
from ..runtime.threads import Meter, count_threads, threaded_map
from ..status import Status
from .hosted import program_for
from .identity import Identity, check_identity, guarded_otherwise, identity_of, refuse, versions
from .outcomes import Chunk, Outcomes, check_targets, merge, missing, split
from .program import Program
from .store import Results, Store, make_header, paired
from .study import Study
from .task import Fitter, Generator, Task
from .workers import Made, Scheduler, run_remotely

_REPLAYED = 32


class Group(NamedTuple):
    """Estimators that are run and stored together, and the identity that they were stored with."""

    program: Program
    store: Store | None = None
    stored: Identity | None = None


def simulate(
    generate: Generator,
    estimators: Mapping[str, Fitter],
    replicates: int = 1000,
    seed: int = 0,
    *,
    out: str | Path | None = None,
    chunk_size: int | None = None,
    batch_size: int | None = None,
    dtype: DTypeLike = "float64",
    devices: Sequence[Any] | None = None,
    client: Scheduler = None,
    progress: bool = True,
) -> Study:
    """Run estimators on simulated data sets, as one compiled program.

    Every estimator sees the same data. Replicate `i` is generated from
    `jax.random.fold_in(jax.random.key(seed), i)`, so how the work is divided changes no result
    beyond rounding. A fit that fails is recorded as such, and the study goes on.

    Args:
        generate: A JAX function from a random key to `Clusters`, or one wrapped in `on_host`.
        estimators: By name, each an `Estimator`, a `Selector`, or any JAX function of `Clusters`
            whose result has `.target` and, optionally, `.se`, `.df`, `.status` and a dict of
            `.extras`. One with a required argument named `key` is given a random key. Wrap one
            that is not written in JAX in `on_host`.
        replicates: How many data sets to generate.
        seed: A non-negative integer.
        out: A directory that receives each chunk as it finishes. The same call resumes from it,
            and one with more `replicates` or more `estimators` computes only what is new.
        chunk_size: Replicates in each stored file, or Dask task. By default 32 batches a device,
            or fewer if that would leave a core idle.
        batch_size: Replicates fitted at once on a device, which bounds the memory used. By default
            it follows from the size of a data set and the kind of device.
        dtype: "float64", whatever JAX's global setting, or "float32".
        devices: The JAX devices that share each chunk. By default, the one that
            `jax.default_device` names, or else every local one.
        client: A Dask `Client`, or a scheduler's address, whose workers run the chunks.
        progress: Show a progress bar, with the device and the time left.

    >>> def generate(key):
    ...     x, noise = jax.random.normal(key, (2, 30, 4))
    ...     return sj.Clusters.from_balanced(x + noise, x[..., None])
    >>> study = sj.simulate(generate, {"gee": sj.Estimator(method="gee", variance="CR3")}, 200)
    >>> int(study.summary(truth=1.0).loc["gee", "failures"])
    0
    """
    if client is not None and devices is not None:
        raise StudyError("Give devices or client, not both: each Dask worker uses its own devices.")
    task = Task(generate, estimators, seed, np.dtype(dtype).name)
    program = program_for(task, batch_size, devices)
    return run_study(
        program, replicates, out=out, chunk_size=chunk_size, client=client, progress=progress
    )


def run_study(
    program: Program,
    replicates: int,
    *,
    out: str | Path | None,
    chunk_size: int | None,
    client: Scheduler,
    progress: bool,
    config: dict | None = None,
) -> Study:
    """`simulate`, for a program already put together. `config` is stored with the results."""
    replicates = require_integer("replicates", replicates)
    chunk_size = None if chunk_size is None else require_integer("chunk_size", chunk_size)
    store, results = None if out is None else Store(out), []
    groups = verify(store, program, client) if store else [Group(program)]
    with store.locked() if store else contextlib.nullcontext():
        if store and any(place and not stored and place.sample() for _, place, stored in groups):
            groups = verify(store, program, client)  # another run has finished since
        for group in groups:
            results.append(_complete(group, replicates, chunk_size, client, progress, config))
    return Study(*paired(results, replicates, list(program.task.estimators)))


def verify(store: Store, program: Program, client: Scheduler) -> list[Group]:
    """Each stored group of estimators, and then the new ones. Another study is refused."""
    groups, estimators, new = [], program.task.estimators, dict(program.task.estimators)

    def only(names: Sequence[str]) -> Program:
        if list(names) == list(estimators):
            return program
        task = dataclasses.replace(program.task, estimators={n: estimators[n] for n in names})
        return program_for(task, program.requested_batch_size, program.devices)

    def replay(subset: Program, chunk: Chunk) -> tuple[Chunk, Chunk]:
        span = range(chunk.replicate[0], chunk.replicate[-1] + 1)[:_REPLAYED]
        ((again, _),) = _run(subset, [span], client)
        return merge([chunk], span.stop), again

    samples = [(part, part.sample()) for part in store.with_additions()]
    for part, (stored, chunk) in ((part, sample) for part, sample in samples if sample):
        if part is not store and not new.keys() & set(stored["names"]):
            continue  # an addition that was only tried, and that stays as it is
        if lost := [name for name in stored["names"] if new.pop(name, None) is None]:
            removed = " and ".join(f"estimators.{name} was removed" for name in lost)
            advice = "though a call that adds an estimator must pass the stored ones too"
            refuse(part.directory, [f"{removed}, {advice}"])
        groups.append(Group(theirs := only(stored["names"]), part, stored))
        check_identity(stored, identity_of(theirs), partial(replay, theirs, chunk), part.directory)
    empty = next(part for part, sample in samples if sample is None)
    return [*groups, Group(only(list(new)), empty)] if new else groups


def _complete(
    group: Group,
    replicates: int,
    chunk_size: int | None,
    client: Scheduler,
    progress: bool,
    config: dict | None,
) -> Results:
    """Run the replicates that a group lacks."""
    program, store, stored = group
    if (
        store
        and stored
        and (old := guarded_otherwise(stored))
        and missing(store.chunks(stored), replicates)
    ):
        raise StudyError(
            f"In {store.directory}, {' and '.join(map(repr, old))} had the guard of an earlier "
            "release, whose variance was another. More replicates would mix the two variances, so "
            "run the study in a new directory. load_study still opens this one."
        )
    # All chunks of a group carry the identity that it began with.
    header = make_header(stored or identity_of(program), replicates, config)
    chunks = store.resume(header) if store else []
    left = sum(map(len, todo := missing(chunks, replicates)))

    spans = split(todo, chunk_size or _usual_chunk_size(program, left, client))
    names, targets, explained = list(program.task.estimators), {}, set()

    def check(chunk: Chunk) -> None:
        for name, fits in zip(names, chunk.outcomes, strict=True):
            check_targets(name, fits, int(chunk.replicate[0]), targets)

    for chunk in chunks:
        check(chunk)
    look: dict[str, Any] = {"desc": _place(program, client), "disable": not progress}
    with (
        Meter(total=replicates, initial=replicates - left, unit=" replicates", **look) as bar,
        contextlib.closing(_run(program, spans, client)) as finished,
    ):
        for chunk, made_with in finished:
            check(chunk)
            if store:
                store.write(chunk, header | {"versions": made_with})
            chunks.append(chunk)
            bar.update(len(chunk.replicate))
            for name, fits in zip(names, chunk.outcomes, strict=True):
                if name not in explained and _explain(program, name, fits, chunk.replicate):
                    explained.add(name)
    return Results(chunks, header)


def _usual_chunk_size(program: Program, replicates: int, client: Scheduler) -> int:
    """What one call of the program runs, or fewer whole batches if a thread would be left idle."""
    threads = count_threads() if client is None and _is_threaded(program) else 1
    batches = math.ceil(replicates / (threads * program.batch_size))
    return min(program.capacity, batches * program.batch_size)


def _is_threaded(program: Program) -> bool:
    return len(program.devices) == 1 and not program.task.needs_host


def _run(program: Program, spans: list[range], client: Scheduler) -> Stream[Made, None, None]:
    if not spans:
        return
    if client is not None:
        yield from run_remotely(program, spans, client)
        return
    threaded = _is_threaded(program)
    chunks = threaded_map(program, spans, spans[0][:1]) if threaded else map(program, spans)
    yield from ((chunk, versions()) for chunk in chunks)


def _place(program: Program, client: Scheduler) -> str:
    if client is not None:
        return "Dask workers"
    first, count = program.devices[0], len(program.devices)
    return f"{first.device_kind}:{first.id}" if count == 1 else f"{count} x {first.device_kind}"


def _explain(program: Program, name: str, fits: Outcomes, replicates: np.ndarray) -> bool:
    """Warn of invalid data or covariances, or of only exceptions, and say if there were any."""
    invalid = np.isin(fits.status, (Status.INVALID_DATA, Status.INVALID_COVARIANCE))
    if not (invalid.any() or (fits.status == Status.RAISED).all()):
        return False
    first = int(replicates[invalid.argmax()])
    if cause := _cause(program, first, name) if invalid.any() else fits.message[0]:
        count = f"{fits.failed.sum()} of {len(fits.failed)} replicates in a chunk"
        message = f"Estimator {name!r} failed on {count}. On replicate {first}: {cause}"
        warnings.warn(message, stacklevel=5)
    return True


def _cause(program: Program, replicate: int, name: str) -> str | None:
    try:
        clusters = program.data(replicate)
    except ValueError as error:
        return str(error)
    except Exception:  # the generator runs only under jit, or reads a sharded study's axis
        return None
    covariance = getattr(program.task.estimators[name], "covariance", None)
    with program.context():
        fault = find_fault(covariance, clusters) if isinstance(covariance, Covariance) else None
    return fault and fault.message.replace("{cluster}", str(fault.cluster))

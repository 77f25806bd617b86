"""Saying why fits failed, where a status alone would leave the user guessing."""

import warnings

import numpy as np

from ..covariances import Covariance
from ..covariances.faults import find_fault
from ..status import Status
from .chunks import Chunk
from .program import Program

_INVALID = (Status.INVALID_DATA, Status.INVALID_COVARIANCE)


def explain_failures(program: Program, chunk: Chunk, explained: set[str]) -> None:
    """Warn, once for each estimator, of invalid data or covariances, or of only exceptions."""
    for (name, estimator), fits in zip(
        program.task.estimators.items(), chunk.outcomes, strict=True
    ):
        invalid, raised = np.isin(fits.status, _INVALID), fits.status == Status.RAISED
        if name in explained or not (invalid.any() or raised.all()):
            continue
        explained.add(name)
        replicate = int(chunk.replicate[invalid.argmax()])
        cause = fits.message[0] if raised.all() else _cause(program, replicate, estimator)
        if cause:
            count = f"{fits.failed.sum()} of {len(fits.failed)} replicates in a chunk"
            message = f"Estimator {name!r} failed on {count}. On replicate {replicate}: {cause}"
            warnings.warn(message, stacklevel=4)


def _cause(program: Program, replicate: int, estimator: object) -> str | None:
    try:
        clusters = program.data(replicate)
    except ValueError as error:
        return str(error)
    except Exception:  # the generator runs only under jit, or reads a sharded study's axis
        return None
    if not isinstance(covariance := getattr(estimator, "covariance", None), Covariance):
        return None
    with program.context():
        fault = find_fault(covariance, clusters)
    return fault and fault.message.replace("{cluster}", str(fault.cluster))

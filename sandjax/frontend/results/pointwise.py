"""One fit for each row of new data, whose linear predictor is that fit's target."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ...clusters import Clusters
from ...covariances.reporting import natural_scale
from ...estimation import Estimator
from ...estimation.estimator import VARIANCES, jit_around
from ...numerics.arrays import Vector
from ...numerics.loops import batch_bytes, batch_share
from ...numerics.trees import replace
from ...runtime.threads import threaded_map
from ...status import Status
from ..checks import check_model
from ..core_inputs import CoreInputs
from ..errors import ConvergenceWarning, InputError, counted, quote, unknown, warn
from ..progress import progress_bar
from ..specification import Specification
from .predict import Rows, wants_mean

_BATCH_ENTRIES = 20_000_000
_MOST_PER_BATCH = 8


def predict_pointwise(
    inputs: CoreInputs,
    model: Specification,
    rows: Rows,
    scale: str,
    level: float,
    variance: str | None,
) -> pd.DataFrame:
    """The table of `Fit.pointwise`."""
    family = model.mean_family() if wants_mean(scale) or inputs.sample.coefficients else None
    _check_rows(inputs, rows)
    if variance is not None:
        if variance not in VARIANCES:
            raise unknown("variance", variance, VARIANCES)
        model = dataclasses.replace(model, variance=variance)
        check_model(inputs.sample, model, clustered=True)
    estimator = inputs.estimator(model, None)
    eta, se, df, loss, status, covariances = _run(inputs, estimator, rows.z)
    statuses = [Status(int(code)) for code in status]
    _warn_of_failures(statuses)
    eta = np.where(status >= Status.BETA_FAILED, np.nan, eta + rows.offset)
    natural = natural_scale(covariances, len(eta), inputs.sample.column_names)
    more = {"loss": loss, **natural, "status": [each.name.lower() for each in statuses]}
    return rows.table(eta, se, df, family, level, more)


def _run(inputs: CoreInputs, estimator: Estimator, targets: Float[np.ndarray, "k p"]) -> tuple:
    """Vmap over the targets, in equal batches: a large one waits on its slowest member."""
    sample = inputs.sample
    refits = (
        min(len(sample.labels), 300) if estimator.variance not in ("CR0", "CR3", "model") else 1
    )
    each = refits * (sample.z.size + 8 * len(sample.labels) * sample.z.shape[1] ** 2)
    most = max(int(np.clip(_BATCH_ENTRIES // each, 1, _MOST_PER_BATCH)), batch_bytes() // each)
    count = -(-len(targets) // most)
    size = -(-len(targets) // count)
    batches = np.resize(targets, (count, size, targets.shape[1])).astype(inputs.dtype)
    results = []
    with inputs.clusters() as clusters, progress_bar("targets", True) as report:
        for result in threaded_map(jit_around(_batch, estimator, clusters), list(batches)):
            results.append(result)
            if report is not None:
                report(len(results), count)
    arrays, static = zip(*(eqx.partition(result, eqx.is_array) for result in results), strict=True)
    joined = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(targets)], *arrays)
    return eqx.combine(joined, static[0])


def _batch(estimator: Estimator, clusters: Clusters, targets: Float[Array, "k p"]) -> tuple:
    def one(target: Vector) -> tuple:
        estimate = replace(estimator, target=target)(clusters)
        se = estimate.target * np.nan if estimate.se is None else estimate.se
        numbers = (estimate.target[0], se[0], estimate.df[0], estimate.loss, estimate.status)
        return *numbers, estimate.covariance

    with batch_share(1 / len(targets)):
        return eqx.filter_vmap(one)(targets)


def _check_rows(inputs: CoreInputs, rows: Rows) -> None:
    labels, identification = rows.labels, inputs.sample.identification
    needs = identification.needs(rows.z)
    if needs.any():
        row, direction = np.argwhere(needs)[0]
        cluster = inputs.sample.labels[identification.owners[direction]]
        raise InputError(
            f"The row at index {quote(labels[row])} cannot be a target: cluster {quote(cluster)} "
            "alone identifies its mean."
        )
    empty = ~rows.z.any(axis=1)
    if empty.any():
        raise InputError(
            f"The row at index {quote(labels[empty.argmax()])} cannot be a target: every term is "
            "zero there."
        )


def _warn_of_failures(statuses: list[Status]) -> None:
    failures = [status for status in statuses if not status.ok]
    if failures:
        warn(
            f"The fit failed for {counted(len(failures), 'row')}; see the status column. "
            f"{failures[0].message}",
            ConvergenceWarning,
        )

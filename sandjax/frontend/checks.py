"""Whether the clusters can support the model and its target."""

from contextlib import suppress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..clusters import Cluster, Clusters
from ..covariances import Covariance, Independence
from ..covariances.space import count_parameters
from ..estimation import Estimate
from ..families import Gaussian
from . import limits
from .core_inputs import CoreInputs
from .defaults import slopes
from .errors import DataWarning, InferenceWarning, InputError, counted, listing, quote, warn
from .estimands.effects import Averaged, AverageEffect, conditions_of, read_effect
from .estimands.means import MarginalMeans, read_means
from .inputs.quantities import Affine, Differentiable, coefficients
from .inputs.sample import Sample
from .specification import Specification
from .types import Quantities

_FEW_CLUSTERS = 5


def check_model(sample: Sample, model: Specification, clustered: bool) -> None:
    """Refuse what cannot work."""
    count = len(sample.labels)
    least = 2 if model.method == "fixed" else 3
    if count < least:
        raise InputError(
            f"There are too few clusters: the data have {count}, and method={model.method!r} "
            f"needs at least {least}. Check that cluster= names the independent units."
        )
    if (model.folds or 0) > count:
        raise InputError(f"folds={model.folds} is more than the {count} clusters.")
    if not clustered:
        _check_unclustered(sample, model)
    limits.check_work(len(sample.names), count, model.refits(count))
    if model.variance == "CR2":
        sizes = np.bincount(sample.codes)
        limits.check_cr2(quote(sample.labels[sizes.argmax()]), int(sizes.max()))
    if sample.categories is not None and model.variance_for(count) in ("jackknife-exact", "refit"):
        _check_categories(sample)
    linear = isinstance(model.family.get(), Gaussian) and model.link_name == "identity"
    if linear and model.equation_name is None:
        _check_noise(sample)


def read_target(
    spec: Quantities | AverageEffect | MarginalMeans | None,
    inputs: CoreInputs,
    model: Specification,
) -> tuple[Affine | Differentiable | Averaged, Sample]:
    """The target, and the sample with all that it reads.

    The default is every coefficient that survives each deletion of a cluster. The adaptive method
    leaves out the intercept.
    """
    sample = inputs.sample
    if isinstance(spec, AverageEffect):
        inputs.predicting(model)
        names, conditions = conditions_of(spec, sample)
        if len(conditions) > 1:
            raise InputError(
                "An AverageEffect as target takes one value of each in at=, and no by=."
            )
        condition = dict(zip(names, conditions[0], strict=True))
        effect, sample = read_effect(spec, sample, model.family.get(), condition)
        where = "".join(f", {name} = {value}" for name, value in condition.items())
        return Averaged([name + where for name in effect.names], effect.average), sample
    if isinstance(spec, MarginalMeans):
        target = read_means(spec, sample, model).quantities()
        check_target(target, sample, model)
        return target, sample
    if spec is not None:
        target = sample.read(spec, model.by_name)
        if isinstance(target, Affine):
            check_target(target, sample, model)
        return target, sample
    lost = sample.identification.lost((shown := sample.shown).in_basis(sample.transform))
    if lost.all() and model.variance is None:
        check_target(shown, sample, model)
        return shown, sample
    if lost.all():
        raise InputError(
            "There are too few clusters for this model: no coefficient could have a standard "
            f"error. {_alone(sample, shown)} Use fewer terms, or pass variance=None."
        )
    every = coefficients(shown.names, ~lost).of(shown)
    return slopes(sample, every) if model.method == "adaptive" else every, sample


def check_target(target: Affine, sample: Sample, model: Specification) -> None:
    """Refuse to tune for a quantity whose variance between clusters cannot be seen."""
    idle = model.variance is None and isinstance(model.estimator.get().covariance, Independence)
    if model.tunes_for_target and not idle and _is_lost(target, sample):
        raise InputError(
            f"The target has no standard error to minimise. {_alone(sample, target)} Choose "
            "another target, or merge rare levels. For its estimate alone, pass variance=None "
            'with covariance="independence" or method="gee".'
        )


def has_nothing_to_tune(spec: Any, inputs: CoreInputs, model: Specification) -> bool:
    """Whether a call without a variance has a target that one cluster alone identifies."""
    if model.variance is not None or not len(inputs.sample.identification.owners):
        return False
    target = read_target(spec, inputs, model.varied(Independence(), "fixed", None))[0]
    return isinstance(target, Affine) and _is_lost(target, inputs.sample)


def _is_lost(target: Affine, sample: Sample) -> bool:
    return bool(sample.identification.lost(target.in_basis(sample.transform)).any())


def warn_of_weak_support(sample: Sample, estimate: Estimate, model: Specification) -> list[str]:
    """Warn of coefficients without a standard error and of few clusters; return the messages."""
    lost = sample.identification.lost(sample.shown.in_basis(sample.transform))
    count, width = len(sample.labels), int((~lost).sum())
    messages = []
    if lost.any():
        messages.append(
            f"{_alone(sample, sample.shown)} The variance between clusters cannot be "
            "seen in one cluster, so no standard error is given there. The others are valid."
        )
    if count <= width or count < _FEW_CLUSTERS:
        messages.append(
            f"There are too few clusters for reliable standard errors: {count} for "
            f"{counted(width, 'coefficient')}. Intervals are rough, and a joint test can have at "
            f"most {counted(count - 1, 'constraint')}."
        )
    parameters = count_parameters(estimate.covariance)
    if (
        not model.guard
        and model.ignores_tuning(estimate.variance)
        and parameters > max(2, count / 4)
    ):
        messages.append(
            f"The working covariance has {parameters} parameters tuned on {count} clusters, and "
            f"variance={estimate.variance!r} ignores that, so the standard errors may be far too "
            'small. Use variance="jackknife", folds=5, or a simpler covariance.'
        )
    for message in messages:
        warn(message, InferenceWarning)
    return messages


def _alone(sample: Sample, quantities: Affine) -> str:
    """Say which clusters alone identify which quantities."""
    needs = sample.identification.needs(quantities.in_basis(sample.transform))
    owners, names = sample.identification.owners, np.array(quantities.names)
    clusters = np.unique(owners[needs.any(axis=0)])
    clauses = [
        f"Cluster {quote(sample.labels[cluster])} alone identifies "
        f"{listing(names[needs[:, owners == cluster].any(axis=1)], 4)}."
        for cluster in clusters[:3]
    ]
    if len(clusters) > 3:
        clauses.append(f"The same holds of {counted(len(clusters) - 3, 'other cluster')}.")
    return " ".join(clauses)


def _check_unclustered(sample: Sample, model: Specification) -> None:
    """Without clusters, a covariance can still weight the rows, but cannot correlate them."""
    matrix = _trial_matrix(model.estimator.get().covariance, sample)
    if not np.nan_to_num(np.triu(matrix, 1)).any():
        return
    message = (
        f"{model.covariance_name} correlates the rows within a cluster, but without cluster= each "
        "row is its own, so that has no effect. Name the column of the independent units."
    )
    if np.allclose(np.diag(matrix), matrix[0, 0]):
        raise InputError(message)
    warn(f"{message} Only its variances were used.", DataWarning)


def _trial_matrix(covariance: Covariance, sample: Sample) -> np.ndarray:
    """P for a few rows taken as one cluster, off the start, where a correlation may be zero."""
    if isinstance(covariance, Independence):
        return np.eye(1)
    rows = np.unique(np.linspace(0, len(sample.y) - 1, 16).astype(int))
    features = {name: values[rows] for name, values in sample.features.items()}
    # A covariance that cannot take these rows is left for the fit to judge.
    with jax.enable_x64(), suppress(TypeError, ValueError, IndexError):
        clusters = Clusters.from_long(
            sample.y[rows], sample.x[rows], 0 * rows, features=features, padding="none"
        )
        start = covariance.initialize(clusters)
        moved = jax.tree.map(lambda a: a + 0.3 if eqx.is_inexact_array(a) else a, start)
        ones, time = np.ones(len(rows)), np.arange(len(rows), dtype=float)
        columns = {name: values.reshape(len(rows), -1) * 1.0 for name, values in features.items()}
        fields = sample.x[rows], time, ones, ones, columns, len(rows)
        return np.asarray(moved.matrix(Cluster(*jax.tree.map(jnp.asarray, fields))))
    return np.eye(1)


def _check_categories(sample: Sample) -> None:
    for code, level in enumerate(sample.categories if sample.categories is not None else ()):
        if len(owners := np.unique(sample.codes[sample.seen & (sample.y == code)])) == 1:
            raise InputError(
                f"The category {quote(level)} of {sample.response!r} is empty without cluster "
                f"{quote(sample.labels[owners[0]])}, so the jackknife cannot fit its cut. Merge it "
                'with a neighbour, or use variance="CR3".'
            )


def _check_noise(sample: Sample) -> None:
    y = sample.y if (base := sample.base) is None else sample.y - base
    residual = y - sample.z @ (y @ sample.z / len(y))
    if np.linalg.norm(residual) <= 1e-13 * np.linalg.norm(
        y if sample.absorption is None else sample.y
    ):
        raise InputError(
            f"The terms fit {sample.response!r} exactly, so there is no variance to estimate. "
            "Check that the response is not also among the covariates."
        )

"""Explaining, in the user's terms, an estimate that failed or looks wrong."""

import numpy as np
from jaxtyping import Bool, Float

from ..equations import Nonlinear
from ..estimation import Estimate
from ..families import Binomial, Family
from ..runtime.compilation import cached_jit
from ..status import Status
from .core_inputs import CoreInputs
from .errors import ConvergenceWarning, FitError, InferenceWarning, InputError, listing, quote, warn
from .frames.table import refuse_rows
from .inputs.basis import partners_of, triangle_of
from .inputs.sample import Sample
from .inputs.separation import separating_columns
from .results import dropout
from .results.outcome import Outcome
from .results.rowwise import moments, predictions
from .specification import Specification

_EXTREME = 1e-6
_SUSPECTS = 3
_RESTRAINED = (
    "The objective was lowest at a gamma that spoils the fit, by moving it far from the unweighted "
    "one. So gamma was tuned again, with a penalty on that distance."
)
_WEAK_F = 10
_MOST_WEIGHT = 20
_CERTAIN = (
    "The dropout model finds some visits certain to be seen, so some of its coefficients have no "
    "finite value. The weights are right all the same."
)
_SURVIVABLE = (Status.TUNING_FAILED, Status.VARIANCE_FAILED)


def refuse_failure(
    estimate: Estimate, inputs: CoreInputs, model: Specification, nonlinear: bool
) -> None:
    """Raise if there is no valid estimate."""
    status, sample, family = Status(int(estimate.status)), inputs.sample, model.family.get()
    failed = not status.ok and status not in _SURVIVABLE
    if failed or _is_extreme(sample, family, np.asarray(estimate.beta)):
        _refuse_separation(sample, family)
    if status in (Status.BETA_FAILED, Status.SINGULAR) and sample.categories is None:
        _explain_no_root(inputs, model)
    if failed:
        hint = " Check too that the target's gradient is finite and not zero." * nonlinear
        raise FitError(f"The fit did not converge. {status.message}{hint}")


def diagnose(estimate: Estimate, sample: Sample, family: Family) -> list[str]:
    """Warn of what is amiss with a valid estimate, and return that."""
    status = Status(int(estimate.status))
    culprit = _pivotal_cluster(estimate, sample, family)
    messages = [status.message] * (not status.ok) + [culprit] * bool(culprit)
    if status is Status.TUNING_FAILED and _never_improved(estimate):
        messages.insert(0, "The optimizer never improved on its start.")
    if messages:
        warn(" ".join(messages), InferenceWarning if status.ok else ConvergenceWarning)
    return messages + [_RESTRAINED] * bool(estimate.restrained)


def warn_of_weak_instruments(sample: Sample) -> list[str]:
    """Warn of a weak first stage, and return the message."""
    if sample.first_stage is None or (table := sample.first_stage.table).F.min() >= _WEAK_F:
        return []
    message = (
        f"The instruments are weak for {listing(table[table.F < _WEAK_F].index)}: the first "
        f"stage's F is {table.F.min():.3g}, under {_WEAK_F}. The estimate is then biased, and its "
        "interval too short. Use stronger or fewer instruments, or test the effect by regressing "
        "the response on them."
    )
    warn(message, InferenceWarning)
    return [message]


def warn_of_extreme_weights(outcome: Outcome) -> list[str]:
    """Warn of visits that were hardly likely to be seen, and return the notes."""
    if (model := (sample := outcome.sample).dropout) is None:
        return []
    chances, weights = dropout.chances(outcome), dropout.weights(outcome)
    notes = [_CERTAIN] * bool(chances[model.at_risk].max() > 1 - _EXTREME)
    if weights.max() > _MOST_WEIGHT or chances.min() < 1 / _MOST_WEIGHT:
        row = weights.argmax() if weights.max() > _MOST_WEIGHT else chances.argmin()
        cluster = quote(sample.labels[sample.codes[row]])
        notes.append(
            f"The weights for dropout are extreme: cluster {cluster} had a chance of "
            f"{1 / weights[row] if weights[row] else chances[row]:.2g} of being seen at one visit. "
            "A few responses, or none, then stand for many, so the estimates and their intervals "
            "are unreliable. Use fewer terms in dropout=, or leave out the late visits."
        )
        warn(notes[-1], InferenceWarning)
    return notes


def _explain_no_root(inputs: CoreInputs, model: Specification) -> None:
    """For an equation that has a start, say what is wrong with that or with a parameter."""
    sample, equation = inputs.sample, inputs.mean_equation(model)
    if not isinstance(equation, Nonlinear):
        return
    given = sample.z, np.zeros(len(sample.y)) if sample.offset is None else sample.offset
    mean, slopes = predictions(equation, equation.start, *given)
    valid = np.isfinite(slopes).all((1, 2)) & (moments(model.family.get(), mean[:, 0])[2] > 0)
    fault = "At the start, the mean is out of the family's range or has no finite derivative"
    valid &= np.asarray(equation.supports(mean[:, 0]))
    refuse_rows(~valid, sample.index[sample.keep], fault, "Give another start, or drop those rows.")
    with inputs.clusters() as clusters:
        end = np.asarray(cached_jit(Nonlinear.initial_beta)(equation, clusters), np.float64)
    where = ", ".join(
        f"{name} = {value:.4g}" for name, value in zip(sample.names, end, strict=True)
    )
    triangle = triangle_of(np.nan_to_num(predictions(equation, end, *given)[1][:, 0]))
    lengths = np.linalg.norm(triangle, axis=0)
    if (flat := np.abs(np.diag(triangle)) <= 1e-5 * lengths).any():
        j = int(flat.argmax())
        partners = [sample.names[k] for k in partners_of(triangle, j)] if lengths[j] else []
        effect = f"as {listing(partners)} can" if partners else "not at all"
        raise InputError(
            f"The parameter {sample.names[j]!r} is not identified at {where}, where the search "
            f"ended: it changes the mean {effect}. Fix a parameter, or give a better start. "
            f"The mean receives a row of the columns {listing(sample.design.names)}."
        )
    raise FitError(
        f"No root was found from this start, and the search ended at {where}. Give a start nearer "
        "the data. If one cluster alone identifies a parameter, remove that."
    )


def _never_improved(estimate: Estimate) -> bool:
    if estimate.history is None:
        return False
    history = np.atleast_2d(estimate.history)
    return bool((~(history[:, 1:] < history[:, :1]).any(axis=1)).any())


def _sides(sample: Sample, family: Family) -> Float[np.ndarray, " rows"]:
    """-1 or 1 where the response is a limit that the mean reaches only as η runs off."""
    if family.link.name in ("identity", "sqrt"):
        return np.zeros(len(sample.y))
    top = isinstance(family, Binomial) and family.link.name != "log"
    bottom = not np.asarray(family.supports(np.array([-0.5])))[0]
    return 1.0 * (top & (sample.y == 1)) - 1.0 * (bottom & (sample.y == 0))


def _is_extreme(sample: Sample, family: Family, theta: Float[np.ndarray, " p"]) -> bool:
    """The cheap sign of separation: a fitted mean that has all but reached such a response."""
    side = _sides(sample, family)
    if not side.any():
        return False
    eta = sample.predictor(theta)
    means = moments(family, np.array([eta.min(), eta.max()]))[0]
    gap = min(means.min() / sample.y.mean(), 1 - means.max() if side.max() > 0 else 1)
    return not gap > _EXTREME


def _separating(sample: Sample, family: Family, rows: Bool[np.ndarray, " rows"]) -> str:
    rows = rows & sample.seen
    x, sides = sample.x[rows], _sides(sample, family)[rows]
    if sample.categories is not None:
        # A row is separated if the cut above it can rise away from it, and the one below can fall.
        cuts, y = np.eye(len(sample.categories) - 1), sample.y[rows].astype(int)
        above, below = y < len(cuts), y > 0
        x = np.block([[-x[above, 1:], cuts[y[above]]], [-x[below, 1:], cuts[y[below] - 1]]])
        sides = np.repeat([1.0, -1.0], [above.sum(), below.sum()])
    columns = separating_columns(x, sides)
    return "" if columns is None else listing(np.array(sample.names)[columns])


def _refuse_separation(sample: Sample, family: Family) -> None:
    names = _separating(sample, family, np.ones(len(sample.y), dtype=bool))
    if names:
        raise InputError(
            f"The data show separation: {names} can predict {sample.response!r} exactly in some "
            "rows, so the estimate is infinite. Remove the term, merge its levels, or drop those "
            "rows."
        )


def _pivotal_cluster(estimate: Estimate, sample: Sample, family: Family) -> str:
    """Name a cluster without which the data are separated, if a deletion moved β very far."""
    if estimate.vcov is None or not _sides(sample, family).any():
        return ""
    shifts = np.asarray(estimate.leave_one_out)[: len(sample.labels)] - np.asarray(estimate.beta)
    distance = np.nan_to_num(np.linalg.norm(shifts, axis=1), nan=np.inf)
    far = np.flatnonzero(distance > 1)
    for cluster in far[np.argsort(-distance[far])][:_SUSPECTS]:
        if names := _separating(sample, family, sample.codes != cluster):
            return (
                f"Without cluster {quote(sample.labels[cluster])} the data show separation by "
                f"{names}, so standard errors that involve these terms are not reliable."
            )
    return ""

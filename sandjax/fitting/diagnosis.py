"""Explaining, in the user's terms, an estimate that failed or looks wrong."""

import numpy as np
from jaxtyping import Bool, Float

from ..covariances.space import count_parameters
from ..data.basis import partners_of, triangle_of
from ..data.data import Data
from ..data.table import refuse_rows
from ..data.visits import RETURNS
from ..equations import Nonlinear
from ..errors import (
    ConvergenceWarning,
    FitError,
    InferenceWarning,
    InputError,
    counted,
    listing,
    quote,
    warn,
)
from ..estimates.estimate import Estimate
from ..families import Binomial, Family
from ..results.result import Result, dropout_chances, dropout_weights
from ..results.rowwise import moments, predictions
from ..runtime.programs import compiled
from ..status import Status
from .options import who_identifies

_EXTREME = 1e-6
_SUSPECTS, _FEW_CLUSTERS = 3, 5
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
_MISSED = (
    "Some clusters miss a visit and are seen later. The weights assume that, given the terms of "
    "dropout=, neither leaving nor missing a visit depends on any response that was not seen, even "
    "an earlier one. That is more than monotone dropout needs."
)
_SURVIVABLE = (Status.TUNING_FAILED, Status.VARIANCE_FAILED)
_BATCH = 2_000
_ROUNDS = 50
_SLACK = 1e-6


def refuse_failure(estimate: Estimate, data: Data, nonlinear: bool) -> None:
    """Raise if there is no valid estimate."""
    status, family = Status(int(estimate.status)), data.family
    if status is Status.DEGENERATE:
        heaviest = quote(data.labels[np.argmax(estimate.leverage[: len(data.labels)])])
        raise FitError(f"The fit collapsed, above all on cluster {heaviest}. {status.message}")
    failed = not status.ok and status not in _SURVIVABLE
    if failed or _is_extreme(data, family, np.asarray(estimate.beta)):
        _refuse_separation(data, family)
    if status in (Status.BETA_FAILED, Status.SINGULAR) and data.categories is None:
        _explain_no_root(data)
    if failed:
        hint = " Check too that the target's gradient is finite and not zero." * nonlinear
        raise FitError(f"The fit did not converge. {status.message}{hint}")


def diagnose(estimate: Estimate, data: Data, family: Family) -> list[str]:
    """Warn of what is amiss with a valid estimate, and return that."""
    status = Status(int(estimate.status))
    culprit = _pivotal_cluster(estimate, data, family)
    messages = [status.message] * (not status.ok) + [culprit] * bool(culprit)
    if status is Status.TUNING_FAILED and _never_improved(estimate):
        messages.insert(0, "The optimizer never improved on its start.")
    if messages:
        warn(" ".join(messages), InferenceWarning if status.ok else ConvergenceWarning)
    return messages + [_RESTRAINED] * bool(estimate.restrained)


def warn_of_weak_support(result: Result) -> list[str]:
    """Warn of coefficients without a standard error and of few clusters; return the messages."""
    data, estimate = result.data, result.estimate
    lost = data.identification.lost(data.shown.in_basis(data.transform))
    count, width = len(data.labels), int((~lost).sum())
    messages = []
    if lost.any() and estimate.variance is not None:
        messages.append(
            f"{who_identifies(data, data.shown)} The variance between clusters cannot be "
            "seen in one cluster, so no standard error is given there. The others are valid."
        )
    if count <= width or count < _FEW_CLUSTERS:
        messages.append(
            f"There are too few clusters for reliable standard errors: {count} for "
            f"{counted(width, 'coefficient')}. Intervals are rough, and a joint test can have at "
            f"most {counted(count - 1, 'constraint')}."
        )
    parameters = count_parameters(estimate.covariance)
    if not result.guard and result.ignores_tuning and parameters > max(2, count / 4):
        messages.append(
            f"The working covariance has {parameters} parameters tuned on {count} clusters, and "
            f"variance={estimate.variance!r} ignores that, so the standard errors may be far too "
            'small. Use variance="jackknife", folds=5, or a simpler covariance.'
        )
    for message in messages:
        warn(message, InferenceWarning)
    return messages


def warn_of_weak_instruments(data: Data) -> list[str]:
    """Warn of a weak first stage, and return the message."""
    if data.first_stage is None or (table := data.first_stage.table).F.min() >= _WEAK_F:
        return []
    message = (
        f"The instruments are weak for {listing(table[table.F < _WEAK_F].index)}: the first "
        f"stage's F is {table.F.min():.3g}, under {_WEAK_F}. The estimate is then biased, and its "
        "interval too short. Use stronger or fewer instruments, or test the effect by regressing "
        "the response on them."
    )
    warn(message, InferenceWarning)
    return [message]


def warn_of_extreme_weights(result: Result) -> list[str]:
    """Warn of visits that were hardly likely to be seen, and return the notes."""
    if (model := (data := result.data).dropout) is None:
        return []
    both, weights = dropout_chances(result), dropout_weights(result)
    chances, certain = both.prod(0), both[0, model.at_risk].max() > 1 - _EXTREME
    notes = [_CERTAIN] * bool(certain or ((both > 1 - _EXTREME) & (both < 1)).any())
    notes += [_MISSED] * (RETURNS in data.features)
    if weights.max() > _MOST_WEIGHT or chances.min() < 1 / _MOST_WEIGHT:
        row = weights.argmax() if weights.max() > _MOST_WEIGHT else chances.argmin()
        cluster = quote(data.labels[data.codes[row]])
        notes.append(
            f"The weights for dropout are extreme: cluster {cluster} had a chance of "
            f"{1 / weights[row] if weights[row] else chances[row]:.2g} of being seen at one visit. "
            "A few responses, or none, then stand for many, so the estimates and their intervals "
            "are unreliable. Use fewer terms in dropout=, or leave out the late visits."
        )
        warn(notes[-1], InferenceWarning)
    return notes


def _explain_no_root(data: Data) -> None:
    """For an equation that has a start, say what is wrong with that or with a parameter."""
    equation = data.mean_equation
    if not isinstance(equation, Nonlinear):
        return
    given = data.z, np.zeros(len(data.y)) if data.offset is None else data.offset
    mean, slopes = predictions(equation, equation.start, *given)
    valid = np.isfinite(slopes).all((1, 2)) & (moments(data.family, mean[:, 0])[2] > 0)
    fault = "At the start, the mean is out of the family's range or has no finite derivative"
    valid &= np.asarray(equation.supports(mean[:, 0]))
    refuse_rows(~valid, data.index[data.keep], fault, "Give another start, or drop those rows.")
    with data.clusters() as clusters:
        end = np.asarray(compiled(Nonlinear.initial_beta)(equation, clusters), np.float64)
    where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(data.names, end, strict=True))
    triangle = triangle_of(np.nan_to_num(predictions(equation, end, *given)[1][:, 0]))
    lengths = np.linalg.norm(triangle, axis=0)
    if (flat := np.abs(np.diag(triangle)) <= 1e-5 * lengths).any():
        j = int(flat.argmax())
        partners = [data.names[k] for k in partners_of(triangle, j)] if lengths[j] else []
        effect = f"as {listing(partners)} can" if partners else "not at all"
        raise InputError(
            f"The parameter {data.names[j]!r} is not identified at {where}, where the search "
            f"ended: it changes the mean {effect}. Fix a parameter, or give a better start. "
            f"The mean receives a row of the columns {listing(data.design.names)}."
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


def _sides(data: Data, family: Family) -> Float[np.ndarray, " rows"]:
    """-1 or 1 where the response is a limit that the mean reaches only as η runs off."""
    if family.link.name in ("identity", "sqrt"):
        return np.zeros(len(data.y))
    top = isinstance(family, Binomial) and family.link.name != "log"
    bottom = not np.asarray(family.supports(np.array([-0.5])))[0]
    return 1.0 * (top & (data.y == 1)) - 1.0 * (bottom & (data.y == 0))


def _is_extreme(data: Data, family: Family, theta: Float[np.ndarray, " p"]) -> bool:
    """The cheap sign of separation: a fitted mean that has all but reached such a response."""
    side = _sides(data, family)
    if not side.any():
        return False
    eta = data.predictor(theta)
    means = moments(family, np.array([eta.min(), eta.max()]))[0]
    gap = min(means.min() / data.y.mean(), 1 - means.max() if side.max() > 0 else 1)
    return not gap > _EXTREME


def _separating(data: Data, family: Family, rows: Bool[np.ndarray, " rows"]) -> str:
    rows = rows & data.seen
    x, sides = data.x[rows], _sides(data, family)[rows]
    if data.categories is not None:
        # A row is separated if the cut above it can rise away from it, and the one below can fall.
        cuts, y = np.eye(len(data.categories) - 1), data.y[rows].astype(int)
        above, below = y < len(cuts), y > 0
        x = np.block([[-x[above, 1:], cuts[y[above]]], [-x[below, 1:], cuts[y[below] - 1]]])
        sides = np.repeat([1.0, -1.0], [above.sum(), below.sum()])
    columns = separating_columns(x, sides)
    return "" if columns is None else listing(np.array(data.names)[columns])


def _refuse_separation(data: Data, family: Family) -> None:
    names = _separating(data, family, np.ones(len(data.y), dtype=bool))
    if names:
        raise InputError(
            f"The data show separation: {names} can predict {data.response!r} exactly in some "
            "rows, so the estimate is infinite. Remove the term, merge its levels, or drop those "
            "rows."
        )


def _pivotal_cluster(estimate: Estimate, data: Data, family: Family) -> str:
    """Name a cluster without which the data are separated, if a deletion moved β very far."""
    if estimate.vcov is None or not _sides(data, family).any():
        return ""
    shifts = np.asarray(estimate.leave_one_out)[: len(data.labels)] - np.asarray(estimate.beta)
    distance = np.nan_to_num(np.linalg.norm(shifts, axis=1), nan=np.inf)
    far = np.flatnonzero(distance > 1)
    for cluster in far[np.argsort(-distance[far])][:_SUSPECTS]:
        if names := _separating(data, family, data.codes != cluster):
            return (
                f"Without cluster {quote(data.labels[cluster])} the data show separation by "
                f"{names}, so standard errors that involve these terms are not reliable."
            )
    return ""


def separating_columns(
    x: Float[np.ndarray, "rows p"], side: Float[np.ndarray, " rows"]
) -> Bool[np.ndarray, " p"] | None:
    """The columns of a sparse b with side · xb ≥ 0, xb = 0 where side is 0, and xb not all 0.

    `side` is -1 or 1 for a response at the lower or upper end of the mean's range. The linear
    program starts from a few rows and takes in those that its solution violates.
    """
    scales = np.sqrt(np.mean(x**2, axis=0))
    signed = x / np.where(scales > 0, scales, 1) * np.where(side == 0, 1, side)[:, None]
    inner = side == 0
    if inner.all():
        return None
    total = signed[~inner].mean(axis=0)
    active = np.arange(0, len(x), max(1, len(x) // _BATCH))
    for _ in range(_ROUNDS):
        direction = _sparsest(signed[active], inner[active], total)
        if direction is None:
            return None
        margins = signed @ direction
        violations = np.where(inner, np.abs(margins), -margins)
        worst = np.argsort(-violations)[:_BATCH]
        if violations[worst[0]] < _SLACK:
            return np.abs(direction) > _SLACK * np.abs(direction).max()
        active = np.union1d(active, worst[violations[worst] >= _SLACK])
    return None


def _sparsest(
    signed: Float[np.ndarray, "rows p"],
    inner: Bool[np.ndarray, " rows"],
    total: Float[np.ndarray, " p"],
) -> Float[np.ndarray, " p"] | None:
    """The feasible b of least ‖b‖₁, written as the difference of two non-negative vectors."""
    from scipy.optimize import linprog

    split = np.hstack([signed, -signed])
    result = linprog(
        np.ones(split.shape[1]),
        A_ub=np.vstack([-split[~inner], np.concatenate([-total, total])]),
        b_ub=np.append(np.zeros((~inner).sum()), -1),
        A_eq=split[inner],
        b_eq=np.zeros(inner.sum()),
    )
    return np.subtract(*np.split(result.x, 2)) if result.success else None

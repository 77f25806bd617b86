"""What a fit's summary says."""

from numbers import Real

import numpy as np
import pandas as pd

from ...numerics.arrays import Dispersion
from ...numerics.batches import flatten
from ...status import Status
from ..errors import counted, quote
from ..estimands.effects import Averaged
from ..inputs.arguments import source_name
from ..inputs.sample import Sample
from ..specification import Specification
from . import dropout
from .averages import target_table
from .layout import Block, Cells, Facts, Summary, lay_out, number
from .outcome import Outcome
from .record import Record

_TITLES = {
    "sandwich": "Sandwich regression",
    "stabilized": "Stabilized sandwich regression",
    "adaptive": "Adaptive sandwich regression",
}
_MOST_VALUES = 10
_TUNED = (
    "This is a weighting, tuned for the target. It is not an estimate of the ICC or of any "
    'correlation or variance: for those, use fit.icc(), or method="reml" or "gee".'
)
_EDGE = "Tuning ended on the edge of gamma's range."
_GUARDED = "keeps {:.0%} of the change that the weights make to the unweighted fit"
_RELEASED = ". It is looser than usual, since dropout biases that fit"


def summarise(
    fit: Record, outcome: Outcome, table: pd.DataFrame, level: float, exponentiate: bool
) -> Summary:
    """The model, the coefficients, the target beside the unweighted fit, and any notes."""
    blocks: list[Block] = [
        Facts(_model_facts(fit, outcome)),
        _estimates("", table, level, exponentiate),
    ]
    if not set(outcome.target.names) <= set(table.index):
        exponentiate &= not isinstance(outcome.exact_target, Averaged)
        target = target_table(outcome, level, exponentiate)
        blocks.append(_estimates("Target", target, level, exponentiate))
    blocks += _beside_unweighted(outcome) if fit.variance else []
    if (first := fit.first_stage) is not None:
        rows = [[str(name), number(f), number(r2)] for name, f, r2 in first.itertuples()]
        blocks.append(Cells(["First stage", "F", "partial R2"], rows))
    if outcome.sample.dropout is not None:
        table = dropout.model_table(outcome, level)
        blocks.append(_estimates("Log odds of being seen", table, level, exponentiate=False))
    notes = [*_tuning_notes(fit), *outcome.notes]
    blocks += [f"Note: {note}" for note in notes]
    title = _TITLES.get(fit.method, "Estimating equations")
    return lay_out(f"{title}: {fit.formula}", blocks)


def _model_facts(fit: Record, outcome: Outcome) -> list[tuple[str, str]]:
    sample, model = outcome.sample, outcome.model
    loglik = "" if fit.loglik is None else f", log-likelihood {fit.loglik:.2f}"
    folds = "" if model.folds is None else f", cross-fitted over {model.folds} folds"
    ignored = fit.dispersion and model.ignores_tuning(fit.variance)
    held = ", with gamma held" if model.guard else ", which treats gamma as known"
    held, released = held * bool(ignored), outcome.inputs.dropout > 0
    df = "; Satterthwaite's df" * (outcome.inference.adjustment is not None)
    weights = sample.weights is not None and (sample.weights_name or "unnamed values")
    offset = sample.offset is not None and (source_name(sample.offset_source) or "unnamed values")
    order = " < ".join(map(str, () if sample.categories is None else sample.categories))
    facts = [
        _mean_fact(model, fit.scale),
        ("Response", sample.event and f"{sample.response} = {sample.event} counts as 1"),
        ("Response", order and f"{order}; a positive slope favours the later ones"),
        ("Data", _data(sample)),
        ("Dropped", _dropped(sample)),
        ("Instruments", sample.first_stage and ", ".join(sample.first_stage.excluded)),
        ("Dropout", sample.dropout and _dropout(outcome)),
        ("Weights", weights),
        ("Offset", offset),
        ("Time", sample.time_name),
        ("Absorbed", _absorbed(sample)),
        *(_findings(outcome) or _covariance(model.covariance_name, fit.dispersion)),
        ("", fit.dispersion and model.tunes_for_target and _TUNED),
        ("Method", f"{fit.method}{folds}, loss {number(fit.loss, 6)}{loglik}"),
        ("Guard", model.guard and _GUARDED.format(fit.guard_weight) + _RELEASED * released),
        ("Guard", model.unguarded and f"none, since {model.unguarded}"),
        ("Variance", f"{fit.variance or 'not computed'}{held}{df}"),
    ]
    return [(name, value) for name, value in facts if value]


def _mean_fact(model: Specification, scale: float) -> tuple[str, str]:
    if model.family_name == "ordinal":
        return "Family", f"ordinal, cumulative {model.link_name} link"
    if model.equation_name is None:
        return "Family", f"{_family(model)}, {model.link_name} link, scale {number(scale)}"
    variance = f", {_family(model)} variance" if model.family_name else ""
    return "Equation", f"{model.equation_name}{variance}, scale {number(scale)}"


def _dropout(outcome: Outcome) -> str:
    seen = (weights := dropout.weights(outcome))[weights > 0]
    span = f"{number(seen.min())} to {number(seen.max())}"
    return f"{len(seen):,} of {len(weights):,} planned visits were seen, with weights from {span}"


def _family(model: Specification) -> str:
    """Its name, and any parameters, which are given and not estimated."""
    values = (item for family in model.family.contents for item in vars(family).items())
    given = [
        f"{name} = {float(value):g}"
        for name, value in values
        if isinstance(value, Real) or getattr(value, "shape", None) == ()
    ]
    return model.family_name + (f" with {' and '.join(given)} (given)" if given else "")


def _data(sample: Sample) -> str:
    sizes = np.bincount(sample.codes[sample.seen])
    span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
    return f"{counted(int(sizes.sum()), 'row')} in {counted(len(sizes), 'cluster')} of {span}"


def _dropped(sample: Sample) -> str:
    incomplete = int((~sample.keep[: sample.n_input]).sum()) - sample.n_weightless
    columns = ", ".join(f"{quote(name)}: {count:,}" for name, count in sample.missing.items())
    parts = [
        f"{counted(incomplete, 'row')} with missing values ({columns})" if incomplete else "",
        f"{counted(sample.n_weightless, 'row')} of weight zero" if sample.n_weightless else "",
    ]
    return "; ".join(filter(None, parts))


def _absorbed(sample: Sample) -> str:
    absorption = sample.absorption
    factors = ", ".join(names := sample.factors.names if sample.factors else ())
    if absorption is None or (sample.factors and sample.factors.cells):
        return factors
    exact = int((np.bincount(sample.codes) == absorption.present.sum(1)).sum())
    idle = f"; in {counted(exact, 'cluster')} that leaves nothing to fit" if exact else ""
    own = f"{', '.join(absorption.design.names)}, in each cluster{idle}"
    cluster = sample.labels.name
    if absorption.design.names == ["Intercept"] and {cluster, f"C({cluster})"} & set(names):
        return factors + idle
    return f"{factors}; {own}" if factors else own


def _findings(outcome: Outcome) -> list[tuple[str, str]]:
    """Words in place of the parameters, if the covariance has any."""
    covariance = next(iter(outcome.covariance.contents), None)
    if covariance is None or (found := covariance.findings(outcome.sample.column_names)) is None:
        return []
    nothing = " little correlation, and nearly equal variances"
    lead = f"{outcome.model.covariance_name}, which found{':' if found else nothing}"
    return [("Covariance", lead), *(("", finding) for finding in found)]


def _covariance(label: str, dispersion: Dispersion) -> list[tuple[str, str]]:
    """One line if there is one parameter, and otherwise a line for each."""
    values = [f"{name} = {number(value)}" for name, value in flatten(dispersion).items()]
    if len(values) <= 1:
        return [("Covariance", ", ".join([label, *values]))]
    if len(values) > _MOST_VALUES:
        values[_MOST_VALUES - 1 :] = [f"{len(values) - _MOST_VALUES + 1:,} more in fit.dispersion"]
    return [("Covariance", label), *(("", value) for value in values)]


def _estimates(title: str, table: pd.DataFrame, level: float, exponentiate: bool) -> Cells:
    tail = 50 * (1 - level)
    first = "exp(estimate)" if exponentiate else "estimate"
    rows = [
        [
            str(name),
            number(estimate),
            number(se),
            "-" if np.isnan(t) else f"{t:.2f}",
            "-" if np.isnan(df) else f"{df:.1f}".removesuffix(".0"),
            _p_value(p),
            number(lower),
            number(upper),
        ]
        for name, estimate, se, t, df, p, lower, upper in table.itertuples()
    ]
    return Cells([title, first, "se", "t", "df", "p", f"{tail:.4g}%", f"{100 - tail:.4g}%"], rows)


def _p_value(p: float) -> str:
    return "-" if np.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}"


def _beside_unweighted(outcome: Outcome) -> list[Block]:
    """The target as it is reported, as it would be if the model were trusted, and unweighted."""
    reported, plain = outcome.on_natural_scale()
    if plain is None:
        return []
    # Beside these variances the unweighted fit has CR3.
    others = ("CR0", "CR2", "model") if outcome.inference.cr3_baseline else ("model",)
    header, fits = ["Target", "reported", "se"], [reported, plain]
    if outcome.model.guard:
        header += ["trusting the model", "se"]
        fits.insert(1, outcome.before_guard().on_natural_scale()[0])
    header += ["unweighted", "CR3 se" if outcome.estimate.variance in others else "se"]
    columns = [map(number, column) for own in fits for column in (own.value, own.se)]
    return [Cells(header, list(zip(outcome.target.names, *columns, strict=True)))]


def _tuning_notes(fit: Record) -> list[str]:
    if fit.status in (Status.FLAT, Status.STOPPED) and fit.dispersion:
        return [fit.status.message]
    return [_EDGE] * (fit.status is Status.EDGE)

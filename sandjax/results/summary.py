"""What a fit's summary says, laid out as terminal text and as HTML."""

import html
import textwrap
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.arguments import source_name
from ..data.checks import tunes_for_target
from ..data.data import Data
from ..data.quantities import Averaged
from ..data.visits import RETURNS
from ..errors import LeftBehind, counted, number, quote
from ..numerics.arrays import Dispersion
from ..numerics.scales import flatten
from ..status import Status
from .effects import target_table
from .record import Record
from .result import Result, dropout_model_table, dropout_weights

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
_WIDTH = 88


class Facts(NamedTuple):
    """Pairs of a name and a value."""

    pairs: Sequence[tuple[str, str]]


class Cells(NamedTuple):
    """A table whose first column holds labels."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = Facts | Cells | str


class Summary(str):
    """Text that shows itself without quotes in a terminal, and as tables in a notebook."""

    _html: str

    def __new__(cls, text: str, html: str = "") -> "Summary":
        summary = super().__new__(cls, text)
        summary._html = html
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(
    fit: Record, result: Result, table: pd.DataFrame, level: float, exponentiate: bool
) -> Summary:
    """The model, the coefficients, the target beside the unweighted fit, and any notes."""
    blocks: list[Block] = [
        Facts(_model_facts(fit, result)),
        _estimates("", table, level, exponentiate),
    ]
    if not set(result.target.names) <= set(table.index):
        exponentiate &= not isinstance(result.exact_target, Averaged)
        target = target_table(result, level, exponentiate)
        blocks.append(_estimates("Target", target, level, exponentiate))
    blocks += _beside_unweighted(result) if fit.variance else []
    if (first := fit.first_stage) is not None:
        rows = [[str(name), number(f), number(r2)] for name, f, r2 in first.itertuples()]
        blocks.append(Cells(["First stage", "F", "partial R2"], rows))
    if result.data.dropout is not None:
        table = dropout_model_table(result, level)
        title = (
            "Log odds of staying" if RETURNS in result.data.features else "Log odds of being seen"
        )
        blocks.append(_estimates(title, table, level, exponentiate=False))
    notes = [*_tuning_notes(fit), *result.notes]
    blocks += [f"Note: {note}" for note in notes]
    title = _TITLES.get(fit.method, "Estimating equations")
    return lay_out(f"{title}: {fit.formula}", blocks)


def _model_facts(fit: Record, result: Result) -> list[tuple[str, str]]:
    data = result.data
    loglik = "" if fit.loglik is None else f", log-likelihood {fit.loglik:.2f}"
    folds = "" if result.folds is None else f", cross-fitted over {result.folds} folds"
    ignored = fit.dispersion and result.ignores_tuning
    held = ", with gamma held" if result.guard else ", which treats gamma as known"
    held, released = held * bool(ignored), result.dropout > 0
    df = "; Satterthwaite's df" * (result.inference.adjustment is not None)
    weights = data.weights is not None and (data.weights_name or "unnamed values")
    offset = data.offset is not None and (source_name(data.offset_source) or "unnamed values")
    order = " < ".join(map(str, () if data.categories is None else data.categories))
    facts = [
        _mean_fact(data, fit.scale),
        ("Response", data.event and f"{data.response} = {data.event} counts as 1"),
        ("Response", order and f"{order}; a positive slope favours the later ones"),
        ("Data", _rows_fact(data)),
        ("Dropped", _dropped(data)),
        ("Instruments", data.first_stage and ", ".join(data.first_stage.excluded)),
        ("Dropout", data.dropout and _dropout(result)),
        ("Weights", weights),
        ("Offset", offset),
        ("Time", data.time_name),
        ("Absorbed", _absorbed(data)),
        *(_findings(result) or _covariance(result.covariance_name, fit.dispersion)),
        ("", fit.dispersion and tunes_for_target(result.method) and _TUNED),
        ("Method", f"{fit.method}{folds}, loss {number(fit.loss, 6)}{loglik}"),
        ("Guard", result.guard and _GUARDED.format(fit.guard_weight) + _RELEASED * released),
        ("Guard", result.unguarded and f"none, since {result.unguarded}"),
        ("Variance", f"{fit.variance or 'not computed'}{held}{df}"),
    ]
    return [(name, value) for name, value in facts if value]


def _mean_fact(data: Data, scale: float) -> tuple[str, str]:
    if data.family_name == "ordinal":
        return "Family", f"ordinal, cumulative {data.link_name} link"
    if data.equation_name is None:
        return "Family", f"{_family(data)}, {data.link_name} link, scale {number(scale)}"
    variance = f", {_family(data)} variance" if data.family_name else ""
    return "Equation", f"{data.equation_name}{variance}, scale {number(scale)}"


def _dropout(result: Result) -> str:
    seen = (weights := dropout_weights(result))[weights > 0]
    span = f"{number(seen.min())} to {number(seen.max())}"
    return f"{len(seen):,} of {len(weights):,} planned visits were seen, with weights from {span}"


def _family(data: Data) -> str:
    """Its name, and any parameters, which are given and not estimated."""
    values = vars(data.family).items()
    given = [
        f"{name} = {float(value):g}"
        for name, value in values
        if isinstance(value, Real) or getattr(value, "shape", None) == ()
    ]
    return data.family_name + (f" with {' and '.join(given)} (given)" if given else "")


def _rows_fact(data: Data) -> str:
    sizes = np.bincount(data.codes[data.seen])
    span = f"{sizes.min():,}" + (f" to {sizes.max():,}" if sizes.max() > sizes.min() else "")
    return f"{counted(int(sizes.sum()), 'row')} in {counted(len(sizes), 'cluster')} of {span}"


def _dropped(data: Data) -> str:
    incomplete = int((~data.keep[: data.n_input]).sum()) - data.n_weightless - data.eventless[0]
    rows, levels = map(counted, data.eventless, ("row", "level"))
    columns = ", ".join(f"{quote(name)}: {count:,}" for name, count in data.missing.items())
    parts = [
        f"{counted(incomplete, 'row')} with missing values ({columns})" if incomplete else "",
        f"{counted(data.n_weightless, 'row')} of weight zero" if data.n_weightless else "",
        f"{rows} in {levels} with no event" if data.eventless[0] else "",
    ]
    return "; ".join(filter(None, parts))


def _absorbed(data: Data) -> str:
    absorption = data.absorption
    factors = ", ".join(names := data.factors.names if data.factors else ())
    if absorption is None or (data.factors and data.factors.cells):
        return factors
    exact = int((np.bincount(data.codes) == absorption.present.sum(1)).sum())
    idle = f"; in {counted(exact, 'cluster')} that leaves nothing to fit" if exact else ""
    each_cluster = f"{', '.join(absorption.design.names)}, in each cluster{idle}"
    cluster = data.labels.name
    if absorption.design.names == ["Intercept"] and {cluster, f"C({cluster})"} & set(names):
        return factors + idle
    return f"{factors}; {each_cluster}" if factors else each_cluster


def _findings(result: Result) -> list[tuple[str, str]]:
    """Words in place of the parameters, if the covariance has any."""
    covariance, labels = result.estimate.covariance, result.data.column_names
    if isinstance(covariance, LeftBehind) or (found := covariance.findings(labels)) is None:
        return []
    nothing = " little correlation, and nearly equal variances"
    lead = f"{result.covariance_name}, which found{':' if found else nothing}"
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


def _beside_unweighted(result: Result) -> list[Block]:
    """The target as it is reported, as it would be if the model were trusted, and unweighted."""
    reported, plain = result.on_natural_scale()
    if plain is None:
        return []

    header, fits = ["Target", "reported", "se"], [reported, plain]
    if result.guard:
        header += ["trusting the model", "se"]
        fits.insert(1, result.before_guard().on_natural_scale()[0])
    header += ["unweighted", " ".join(filter(None, (result.baseline_variance, "se")))]
    columns = [map(number, column) for shown in fits for column in (shown.value, shown.se)]
    return [Cells(header, list(zip(result.target.names, *columns, strict=True)))]


def _tuning_notes(fit: Record) -> list[str]:
    if fit.status in (Status.FLAT, Status.STOPPED) and fit.dispersion:
        return [fit.status.message]
    return [_EDGE] * (fit.status is Status.EDGE)


def lay_out(title: str, blocks: Sequence[Block]) -> Summary:
    """The title and blocks in both forms. Every string is shown as text, never as markup."""
    text = "\n\n".join([_visible(title), *map(_text, blocks)])
    body = "".join([f"<p><strong>{_escape(title)}</strong></p>", *map(_html, blocks)])
    return Summary(text, f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>')


def _text(block: Block) -> str:
    if isinstance(block, Facts):
        width = max(len(name) for name, _ in block.pairs) + 2
        return "\n".join(_wrap(value, name.ljust(width)) for name, value in block.pairs)
    if isinstance(block, str):
        return _wrap(block, "")
    rows = [[_visible(cell) for cell in row] for row in (block.header, *block.rows)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]) for label, *cells in rows
    ]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(
        _visible(text),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _html(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{_escape(block)}</p>"
    if isinstance(block, Facts):
        return f"<table>{''.join(_row(pair, 'td', 'left') for pair in block.pairs)}</table>"
    body = "".join(_row(row, "td", "right") for row in block.rows)
    return f"<table><thead>{_row(block.header, 'th', 'right')}</thead><tbody>{body}</tbody></table>"


def _row(cells: Sequence[str], tag: str, align: str) -> str:
    label, *rest = map(_escape, cells)
    values = "".join(f'<{tag} style="text-align:{align}">{cell}</{tag}>' for cell in rest)
    return f'<tr><th style="text-align:left">{label}</th>{values}</tr>'


def _escape(text: str) -> str:
    return html.escape(_visible(text))


def _visible(text: str) -> str:
    """The text with its control characters spelled out, so that a terminal does not obey them."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)

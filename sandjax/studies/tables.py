"""Gather the stored cells of a config into tidy tables."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..status import Status
from .config import Cell, spell
from .errors import StudyError
from .objects import located
from .store import Results, Store, paired, write_atomically
from .study import MEASURES, Study

_COLUMNS = ("design", "estimator", "target", "replicates", "failures", "status", "failed", "count")
_FORMULA = re.compile(r"(?!-\d+\.?\d*(e[-+]?\d+)?\Z)\s*[-+=@]")


def axes_of(cells: Sequence[Cell]) -> list[str]:
    """The arguments that some cell's grid varies. Each becomes a column of the tables."""
    axes = list(dict.fromkeys(axis for cell in cells for axis in cell.point))
    results = (*_COLUMNS, *MEASURES, *["rejection"] * any(cell.null for cell in cells))
    for axis in axes:
        if axis.removesuffix("_mcse") in results:
            raise StudyError(f"grid.{axis} has the name of a column of results. Rename it.")
    return axes


def stored_groups(cells: Sequence[Cell], out: Path) -> list[tuple[Cell, list[Results]]]:
    """The cells that have results, each with the stored groups of the config's estimators."""
    stored = ((cell, Store(cell.directory(out)).results()) for cell in cells)
    return [
        (cell, [group for group in groups if cell.task.estimators.keys() & set(group.names)])
        for cell, groups in stored
        if groups
    ]


def study_of(cell: Cell, *groups: Results) -> Study:
    """The replicates that some groups share, up to the number in the config."""
    return Study(*paired(groups, cell.settings["replicates"], list(cell.task.estimators)))


def write_tables(
    stored: Sequence[tuple[Cell, list[Results]]], axes: list[str], out: Path
) -> pd.DataFrame:
    """Write summary.csv and statuses.csv, with each estimator on all of its own replicates."""
    summaries, statuses = [], []
    for cell, groups in stored:
        with located(cell.label):
            summaries.append(_labelled(_summaries(cell, groups), cell, axes))
        counts = [count_statuses(study_of(cell, group)) for group in groups]
        statuses.append(_labelled(counts, cell, axes))
    summary = pd.concat(summaries, ignore_index=True)
    for name, table in {"summary": summary, "statuses": pd.concat(statuses)}.items():
        # A cell is quoted only if it holds a character of the line's ending.
        text = (
            table.map(_as_text).rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n")
        )
        write_atomically(out / f"{name}.csv", text.encode())
    return summary


def count_statuses(study: Study) -> pd.DataFrame:
    """How many of each estimator's fits ended in each way."""
    fits = study.to_frame().query("target == 0")
    names = {status.value: status.name for status in Status}
    counts = fits.groupby(["estimator", "status", "failed"], sort=False).size()
    table = counts.to_frame("count").reset_index()
    return table.assign(status=[names.get(code, str(code)) for code in table["status"]])


def _as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _summaries(cell: Cell, groups: list[Results]) -> list[pd.DataFrame]:
    """Each group's rows. Only `relative_mse` keeps to the replicates that the baseline has."""

    def summary(*groups: Results, baseline: str | None = None) -> pd.DataFrame:
        options = {"baseline": baseline, "level": cell.settings["level"], "null": cell.null}
        table = study_of(cell, *groups).summary(cell.truth, **options).reset_index()
        return table.assign(target=table.get("target", 0)).set_index(["estimator", "target"])

    baseline = cell.settings.get("baseline") or next(iter(cell.task.estimators))
    base = next((group for group in groups if baseline in group.names), None)
    if base is None:
        message = f"{cell.label} has no relative_mse until its baseline {baseline!r} has been run."
        warnings.warn(message, stacklevel=2)
    tables, relative = [summary(group) for group in groups], ["relative_mse", "relative_mse_mcse"]
    for table, group in zip(tables, groups, strict=True):
        table[relative] = summary(base, group, baseline=baseline)[relative] if base else np.nan
    return [table.reset_index() for table in tables]


def _labelled(parts: list[pd.DataFrame], cell: Cell, axes: list[str]) -> pd.DataFrame:
    """Put the design and its arguments in front. They stay as they were written: 5, not 5.0."""
    order = {name: j for j, name in enumerate(cell.task.estimators)}
    table = pd.concat(parts).sort_values(
        "estimator", key=lambda column: column.map(order), kind="stable"
    )
    table = table.reset_index(drop=True)
    values = {axis: cell.settings["arguments"].get(axis, "") for axis in axes}
    labels = {"design": cell.design} | {axis: spell(value) for axis, value in values.items()}
    return pd.concat([pd.DataFrame(labels, index=table.index), table], axis=1)

"""Gather the stored cells of a config into tidy tables."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...status import Status
from ..config.cells import Cell, spell
from ..config.reading import located
from ..errors import StudyError
from ..performance import MEASURES
from ..storage.files import write_atomically
from ..storage.store import Store, paired
from ..study import Study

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


def stored_studies(cells: Sequence[Cell], out: Path) -> dict[str, Study]:
    """Each cell's replicates so far, up to the number in the config, by its label."""
    studies = {}
    for cell in cells:
        if groups := Store(cell.directory(out)).results():
            names = list(cell.task.estimators)
            study = Study(*paired(groups, cell.settings["replicates"], names))
            if (baseline := cell.settings.get("baseline") or names[0]) in study.estimators:
                studies[cell.label] = study
            else:
                message = f"{cell.label} is left out until its baseline {baseline!r} has been run."
                warnings.warn(message, stacklevel=2)
    return studies


def write_tables(cells: Sequence[Cell], studies: dict[str, Study], out: Path) -> pd.DataFrame:
    """Write summary.csv and statuses.csv for the stored cells, and return the summary."""
    summaries, statuses = [], []
    for cell in cells:
        if study := studies.get(cell.label):
            with located(cell.label):
                summaries.append(_labelled(_summary(cell, study), cell, axes_of(cells)))
            statuses.append(_labelled(count_statuses(study), cell, axes_of(cells)))
    summary = pd.concat(summaries, ignore_index=True)
    for name, table in {"summary": summary, "statuses": pd.concat(statuses)}.items():
        text = table.map(_as_text).rename(columns=_as_text).to_csv(index=False)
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


def _summary(cell: Cell, study: Study) -> pd.DataFrame:
    baseline, level = cell.settings.get("baseline"), cell.settings["level"]
    table = study.summary(cell.truth, baseline=baseline, level=level, null=cell.null).reset_index()
    if "target" not in table:
        table.insert(1, "target", 0)
    return table


def _labelled(table: pd.DataFrame, cell: Cell, axes: list[str]) -> pd.DataFrame:
    """Put the design and its arguments in front. They stay as they were written: 5, not 5.0."""
    values = {axis: cell.settings["arguments"].get(axis, "") for axis in axes}
    labels = {"design": cell.design} | {axis: spell(value) for axis, value in values.items()}
    return pd.concat([pd.DataFrame(labels, index=table.index), table], axis=1)

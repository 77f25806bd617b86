"""Run a config: check all of it, run the chosen cells, and report on all that are stored."""

import dataclasses
import importlib.util
import io
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..config.cells import Cell, expand, select
from ..config.reading import Settings, located, read_config
from ..errors import StudyError, require_integer, require_known
from ..figures import measure_figure, parameters_figure
from ..performance import MEASURES
from ..remote.workers import Scheduler, connect
from ..running.description import describe
from ..running.program import Program
from ..simulation import run_study, verify
from ..storage.files import write_atomically
from ..storage.store import Store
from ..study import Study, parameters_of
from .tables import axes_of, count_statuses, stored_groups, study_of, write_tables

_FIGURES = ["relative_mse", "coverage", "variance_ratio"]
_QUICK_REPLICATES = 32


@dataclasses.dataclass(frozen=True)
class Plan:
    """All the cells of a config, those to run now, and the most replicates to run of each."""

    cells: list[Cell]
    programs: list[tuple[Cell, Program]]
    limit: int
    figures: list[str]


def plan(path: Path, *, quick: bool, only: Sequence[str], replicates: int | None) -> Plan:
    """Read and check a config, and choose the cells to run."""
    with located(str(path)):
        config = read_config(path)
        require_known(config.get("figures", []), (*MEASURES, "rejection", "gamma"), "figure")
        cells = expand(config, path.parent)
        tests = any(cell.null for cell in cells)
        figures = config.get("figures", _FIGURES + ["rejection"] * tests)
        if "rejection" in figures and not tests:
            raise StudyError("The figure rejection needs a hypothesis, such as null = 0.0.")
        axes_of(cells)
        if replicates is not None:
            cells = [_lengthened(cell, replicates) for cell in cells]
        with located("[quick]"):
            small, limit = _quick(config.get("quick", {}), cells)
        chosen = select(cells, only) if only else small if quick else cells
        programs = [(cell, _program(cell)) for cell in chosen]
    return Plan(cells, programs, limit if quick else sys.maxsize, figures)


def carry_out(plan: Plan, out: Path, scheduler: str | None, quiet: bool) -> pd.DataFrame:
    """Run or resume the plan's cells, write tables and figures, and return the summary."""
    with connect(scheduler) as client:
        chosen = {cell.label: program for cell, program in plan.programs}
        for cell in plan.cells:
            if (store := Store(cell.directory(out))).directory.exists():
                with located(cell.label):
                    verify(store, chosen.get(cell.label) or cell.program(), client)
        for number, (cell, program) in enumerate(plan.programs, 1):
            if not quiet:
                _say(f"[{number}/{len(plan.programs)}] {cell.label}")
            with located(cell.label):
                _run_cell(cell, program, plan.limit, out, client, quiet)
    summary = write_tables(stored := stored_groups(plan.cells, out), axes_of(plan.cells), out)
    studies = [(cell.label, study_of(cell, own)) for cell, groups in stored for own in groups]
    _write_figures(plan, summary, studies, out)
    return summary


def _lengthened(cell: Cell, replicates: int) -> Cell:
    change = {"replicates": require_integer("--replicates", replicates)}
    return dataclasses.replace(cell, settings=cell.settings | change)


def _quick(table: Settings, cells: list[Cell]) -> tuple[list[Cell], int]:
    """The cells and replicates of a quick run: by default, a few of each design's first cell."""
    firsts = {cell.design: cell for cell in reversed(cells)}
    first = [cell for cell in cells if cell is firsts[cell.design]]
    replicates = require_integer("replicates", table.get("replicates", _QUICK_REPLICATES))
    return select(cells, table["only"]) if table.get("only") else first, replicates


def _program(cell: Cell) -> Program:
    with located(cell.label):
        return cell.program()


def _run_cell(
    cell: Cell, program: Program, limit: int, out: Path, client: Scheduler, quiet: bool
) -> None:
    started = time.perf_counter()
    study = run_study(
        program,
        min(cell.settings["replicates"], limit),
        out=cell.directory(out),
        chunk_size=cell.settings.get("chunk_size"),
        client=client,
        progress=not quiet,
        config=describe({"design": cell.design} | cell.settings),
    )
    if not quiet:
        _say(f"  done in {time.perf_counter() - started:.1f} s")
    for row in count_statuses(study).query("failed").to_dict("records"):
        count = f"{row['count']} of {study.replicates}"
        _say(f"  {cell.label}: {row['estimator']} failed {count} times ({row['status']})")


def _write_figures(
    plan: Plan, summary: pd.DataFrame, studies: list[tuple[str, Study]], out: Path
) -> None:
    measures = [name for name in plan.figures if name in summary and any(summary[name].notna())]
    if (measures or "gamma" in plan.figures) and importlib.util.find_spec("matplotlib") is None:
        _say("Figures need matplotlib. Install 'sandjax[plot]' and run this again.")
        return
    levels = {cell.settings["level"] for cell in plan.cells}
    level = levels.pop() if len(levels) == 1 else None
    for measure in measures:
        _save(measure_figure(summary, measure, axes_of(plan.cells), level), out / f"{measure}.png")
    if "gamma" in plan.figures and not (fits := parameters_of(studies)).empty:
        _save(parameters_figure(fits, list(summary["estimator"].unique())), out / "gamma.png")


def _save(figure: Any, path: Path) -> None:
    figure.savefig(content := io.BytesIO(), format="png", dpi=120)
    write_atomically(path, content.getvalue())


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)

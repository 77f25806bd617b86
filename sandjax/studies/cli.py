"""The `sandjax` command: check a config, run the chosen cells, and report on those stored."""

import argparse
import dataclasses
import importlib.util
import io
import re
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import StudyError, require_integer, require_known
from ..status import Status
from .config import Cell, Settings, expand, located, read_config, select, spell
from .figures import measure_figure, parameters_figure
from .identity import options_of
from .program import Program
from .simulation import run_study, verify
from .store import Results, Store, paired, write_atomically
from .study import MEASURES, Study, parameters_of
from .workers import Scheduler, connect

_COLUMNS = ("design", "estimator", "target", "replicates", "failures", "status", "failed", "count")
_FORMULA = re.compile(r"(?!-\d+\.?\d*(e[-+]?\d+)?\Z)\s*[-+=@]")

_FIGURES = ["relative_mse", "coverage", "variance_ratio"]
_QUICK_REPLICATES = 32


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


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit status is 2 for a mistake in its input, and 1 for other trouble."""
    options = _parser().parse_args(argv)
    try:
        _run(options)
    except (StudyError, OSError, ImportError) as error:
        if options.traceback:
            raise
        print(f"sandjax: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, StudyError | FileNotFoundError) else 1
    except KeyboardInterrupt:
        print("sandjax: interrupted. The same command resumes.", file=sys.stderr)
        return 130
    return 0


def _run(options: argparse.Namespace) -> None:
    work = plan(
        options.config, quick=options.quick, only=options.only, replicates=options.replicates
    )
    if options.dry_run:
        for cell, _ in work.programs:
            print(f"{cell.label}: {min(cell.settings['replicates'], work.limit)} replicates")
        return
    out = options.out or Path("results", options.config.stem)
    summary = carry_out(work, out, options.scheduler, options.quiet)
    if not options.quiet:
        print(_digest(summary), f"Tables and figures are in {out}", sep="\n\n")


def _digest(summary: pd.DataFrame) -> str:
    """The columns of the summary that fit a terminal."""
    hidden = [name for name in summary.columns if name.endswith("_mcse") or name == "width"]
    hidden += [] if any(summary["target"]) else ["target"]
    table = summary.drop(columns=hidden).dropna(axis=1, how="all")
    return table.to_string(index=False, float_format="{:.3g}".format)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sandjax", description="Sandwich regression in JAX.")
    run = parser.add_subparsers(dest="command", required=True).add_parser(
        "run",
        allow_abbrev=False,
        help="run, or resume, the simulation study in a config",
        description="Run a grid of designs and estimators, and write tables and figures. The same "
        "command resumes an interrupted run. A config can name Python code, which is then run.",
    )
    add = run.add_argument
    add("config", type=Path, help="a TOML file")
    add("--out", type=Path, metavar="DIR", help="where results go (default: results/CONFIG_NAME)")
    add("--quick", action="store_true", help="run a few replicates of a few cells")
    add(
        "--only",
        action="append",
        default=[],
        metavar="CELLS",
        help="run only these cells, such as 'linear*,n_clusters=20'; may be repeated",
    )
    add("--replicates", type=int, metavar="N", help="replace the config's number of replicates")
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    add("--dry-run", action="store_true", help="check the config and list the cells to run")
    add("--quiet", action="store_true", help="print only failures and errors")
    add("--traceback", action="store_true", help="show where an error was raised")
    return parser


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
    studies = [(cell.label, study_of(cell, group)) for cell, groups in stored for group in groups]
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
        config=options_of({"design": cell.design} | cell.settings),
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

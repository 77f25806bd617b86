"""The `sandjax` command: check a config, run the chosen cells, and report on those stored."""

import argparse
import dataclasses
import importlib.util
import io
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .config import Cell, expand, read_config, select
from .errors import StudyError, require_integer, require_known
from .figures import measure_figure, parameters_figure
from .identity import options_of
from .objects import Settings, located
from .program import Program
from .simulation import run_study, verify
from .store import Store, write_atomically
from .study import MEASURES, Study, parameters_of
from .tables import axes_of, count_statuses, stored_groups, study_of, write_tables
from .workers import Scheduler, connect

_FIGURES = ["relative_mse", "coverage", "variance_ratio"]
_QUICK_REPLICATES = 32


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

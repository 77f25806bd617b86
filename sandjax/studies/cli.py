"""The `sandjax` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .command.runner import carry_out, plan
from .errors import StudyError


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

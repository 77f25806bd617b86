"""The command line, tables and figures that the scripts share."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

COLOURS = {
    "unweighted": "#555555",
    "gee": "#0072B2",
    "eqml": "#56B4E9",
    "sandwich": "#D55E00",
}


def command_line(name: str, description: str | None, quick: bool = True) -> argparse.ArgumentParser:
    """A parser with `--out` and, if there is a small version to run, `--quick`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results", name), help="where results go")
    if quick:
        parser.add_argument("--quick", action="store_true", help="run a small version")
    return parser


def report(table: pd.DataFrame, path: Path, show: bool = True) -> None:
    """Save a table as CSV, and print it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, index=False)
    if show:
        print(table.to_string(index=False, float_format="{:.6g}".format), end="\n\n")


def panels(count: int) -> tuple[Any, list[Any]]:
    """A figure of `count` panels side by side."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.2 + 4.2 * count, 3.4), dpi=120, layout="constrained")
    axes = [figure.add_subplot(1, count, number + 1) for number in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def run_config(name: str, out: Path, quick: bool) -> pd.DataFrame:
    """Run, or resume, configs/NAME.toml and return its summary."""
    from sandjax.studies.cli import main

    config = Path(__file__).parents[2] / "configs" / f"{name}.toml"
    if status := main(["run", str(config), "--out", str(out), *(["--quick"] if quick else [])]):
        raise SystemExit(status)
    return pd.read_csv(out / "summary.csv")

"""The bare call on samples from real populations, beside the unweighted fit."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import sandjax as sj

sys.path.append(str(Path(__file__).parents[1] / "populations"))
from populations import HALVES

CALLS = {"a target": {"target": "x1"}, "no target": {}}


def measure(population, world, count, replicates):
    """A row for each call, or none if the population is too small."""
    if (drawn := population.samples(world, count, replicates)) is None:
        return []
    rows, truth = population.padded()
    names = [f"x{j}" for j in range(1, len(truth))]
    model = {"formula": f"y ~ {' + '.join(names)}", "family": population.family, "cluster": "id"}
    model |= {"time": population.time and "time", "progress": False}
    tables, refused = [], 0
    for y, x, time, mask in zip(*map(drawn[0].get, ("y", "x", "time", "mask")), strict=True):
        data = pd.DataFrame(x[mask][:, 1:], columns=names)
        data = data.assign(y=y[mask], time=time[mask], id=np.nonzero(mask)[0])
        try:
            plain = sj.fit(data=data, covariance="independence", **model).tidy()
        except (sj.InputError, sj.FitError):
            continue
        if plain["se"].notna().all():
            try:
                tables.append(
                    [plain, *(sj.fit(data=data, **model | o).tidy() for o in CALLS.values())]
                )
            except (sj.InputError, sj.FitError):
                refused += 1
    errors = np.array([[table["estimate"] - truth for table in own] for own in tables])
    halves = np.array([[table.eval("upper - estimate")["x1"] for table in own] for own in tables])
    # Drawing without replacement lowers the variance of the real responses' estimates.
    finite = np.sqrt(1 - count / len(rows["y"])) if world == "real" else 1
    coverage = 100 * (np.abs(errors[:, :, 1]) <= finite * halves).mean(0)
    ratios = (errors**2).mean(0) / (errors[:, 0] ** 2).mean(0)
    kind = "linear" if population.family == "gaussian" else "binary and counts"
    cell = {"source": population.name, "kind": kind, "world": world, "clusters": count}
    return [
        cell
        | {"call": call, "samples": len(tables), "refused": refused, "mse": ratios[j, 1]}
        | {"worst coefficient": ratios[j].max(), "coverage": coverage[j], "plain": coverage[0]}
        | {"length": np.median(halves[:, j] / halves[:, 0])}
        for j, call in enumerate(CALLS, 1)
    ]


def jobs(replicates, half):
    return [
        (measure, population, world, count, replicates // (1 + (count > 50)))
        for count in (50, 20, 200)
        for population in HALVES[half]
        for world in ("true", "real")
    ]


def tables(rows):
    cells = pd.DataFrame(rows)

    def summary(own):
        return pd.Series(
            {
                "Sources": str(len(own)),
                "MSE": f"{stats.gmean(own.mse):.3f}",
                "Worst MSE": f"{own.mse.max():.2f} ({own.source[own.mse.idxmax()]})",
                "Worst of any coefficient": f"{own['worst coefficient'].max():.2f}",
                "Coverage, %": f"{own.coverage.mean():.1f}",
                "Unweighted, %": f"{own.plain.mean():.1f}",
                "Worst shortfall": f"{(own.plain - own.coverage).max():.1f}",
                "Length": f"{stats.gmean(own.length):.3f}",
                "Refused": f"{own.refused.sum()} of {own.samples.sum() + own.refused.sum()}",
            }
        )

    def by(chosen, *keys):
        return chosen.groupby([*keys, "clusters", "call"]).apply(summary).reset_index()

    true, real = (cells[cells.world == world] for world in ("true", "real"))
    each = cells.query("clusters == 50 and call == 'a target'").sort_values(["world", "source"])
    shown = ["world", "source", "mse", "worst coefficient", "coverage", "plain", "length"]
    return {
        "True mean model": by(true),
        "Real responses": by(real),
        "Real responses, by kind": by(real, "kind"),
        "Each source, with 50 clusters and a target": each[shown].round(2),
    }

"""Bias and coverage with absorbed effects, missed visits and one treated cluster.

python experiments/panels/coverage.py > experiments/panels/coverage.md
"""

import argparse
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy import special

import sandjax as sj

UNITS, YEARS = SHAPE = 100, 5
UNIT, YEAR = np.indices(SHAPE)
ROOT = np.linalg.cholesky(0.7 ** abs(np.subtract.outer(range(YEARS), range(YEARS))))


def frame(**columns):
    columns |= {"unit": UNIT, "year": YEAR, "state": UNIT // 2, "turn": UNIT % 2 * 9 + YEAR}
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})


def serial(rng):
    return rng.normal(size=SHAPE) @ ROOT.T


def prices(rng):
    effect, (z, z2, noise), error = (
        rng.normal(size=(UNITS, 1)),
        rng.normal(size=(3, *SHAPE)),
        serial(rng),
    )
    x = 0.5 * z + 0.3 * z2 + 0.6 * error + 0.6 * noise + effect + YEAR / 5
    return frame(y=0.3 * x + error + 2 * effect, x=x, z=z + effect, z2=z2)


def counts(rng):
    effect = rng.normal(size=(UNITS, 1))
    x = effect / 2 + rng.normal(size=SHAPE)
    return frame(y=rng.poisson(np.exp(0.3 * x + effect + YEAR / 10 + 0.6 * serial(rng))), x=x)


def trial(rng, leaving):
    """A high last response makes a miss more likely, and with `leaving`, an exit too."""
    arm = UNIT % 2
    y = 0.3 * arm * YEAR + serial(rng)
    last, present = y[:, 0].copy(), np.ones(UNITS, bool)
    for year in range(1, YEARS):
        present &= ~(leaving & (rng.random(UNITS) > special.expit(2.7 - 0.6 * last)))
        seen = present & (rng.random(UNITS) < special.expit(2.0 - 0.6 * last))
        last, y[~seen, year] = np.where(seen, y[:, year], last), np.nan
    return frame(y=y, x=arm * YEAR)


POISSON, MISSED = {"family": "poisson"}, {"dropout": "lag(y)"}
STATES = POISSON | {"cluster": "state", "time": "turn"}
CASES = {
    "One instrument": (prices, "y ~ [x ~ z] | unit + year", {}),
    "Two instruments": (prices, "y ~ [x ~ z + z2] | unit + year", {}),
    "Counts": (counts, "y ~ x | unit + year", POISSON),
    "Counts, two units in a cluster": (counts, "y ~ x | unit + year", STATES),
    "Missed visits": (lambda rng: trial(rng, False), "y ~ x + year", MISSED),
    "Missed visits and exits": (lambda rng: trial(rng, True), "y ~ x + year", MISSED),
    "The same, unweighted": (lambda rng: trial(rng, True), "y ~ x + year", {}),
}
FITS = {
    "Independence": {"covariance": "independence"},
    "Default, AR(1)": {"covariance": "ar1"},
}


def study(name, replicates):
    (generate, formula, options), rows = CASES[name], []
    warnings.simplefilter("ignore", sj.SandjaxWarning)
    for label, method in FITS.items():
        given, found = {"cluster": "unit", "time": "year", "target": "x"} | options | method, []
        for seed in range(replicates):
            try:
                found.append(sj.fit(formula, generate(np.random.default_rng(seed)), **given).target)
            except sj.FitError:
                continue
        table = pd.concat(found)
        error, covers = table.estimate - 0.3, (table.lower < 0.3) & (table.upper > 0.3)
        figures = f"{error.mean() / error.std():.2f}", f"{100 * covers.mean():.1f}"
        rows.append((name, label, replicates - len(found), *figures, f"{error.std():.4f}"))
    return rows


def one_treated(replicates):
    """The share of permutation tests that reject a true null, with one of 20 clusters treated."""
    rejected = []
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        data = frame(y=serial(rng), x=1.0 * (UNIT == 0) * (YEAR > 2)).query("unit < 20")
        options = {"cluster": "unit", "time": "year", "target": "x", "variance": None}
        fit = sj.fit("y ~ x | unit + year", data, **options)
        rejected.append(fit.permutation_test("x", None)["p_value"].iloc[0] <= 0.05)
    return np.mean(rejected)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main(replicates):
    row("Design", "Fit", "Failed", "Bias / sd", "Coverage, %", "sd")
    row(*["---"] * 6)
    os.environ["SANDJAX_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        size = pool.submit(one_treated, replicates)
        for rows in pool.map(study, CASES, [replicates] * len(CASES)):
            for cells in rows:
                row(*cells)
    print(
        f"\nWith one treated cluster of 20, the 5% permutation test rejected {size.result():.1%}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    main(parser.parse_args().replicates)

"""Measure the shift and dropout checks, and the coverage of average effects, through `sj.fit`.

python experiments/estimands/run.py > experiments/estimands/results.md
"""

import argparse
import itertools
import multiprocessing
import os
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import designs
import numpy as np
from scipy import special

CLUSTERS = (20, 50, 400)
TRIAL_CLUSTERS = (30, 100)
OVER = ("rows", "clusters")
PAPER = {"method": "sandwich", "df": "clusters"}


def fits(generate, model, count, replicates):
    """Each fit that succeeds, with the text of its warnings."""
    import sandjax as sj

    for replicate in range(replicates):
        data = generate(np.random.default_rng([count, replicate]), count)
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                fit = sj.fit(data=data, cluster="id", progress=False, **PAPER | model)
            except (sj.InputError, sj.FitError):
                continue
        yield fit, " ".join(str(warning.message) for warning in caught)


def alarms(name, count, replicates):
    generate, model = (designs.RIGHT | designs.WRONG)[name]
    texts = [text for _, text in fits(generate, model, count, replicates)]
    phrases = ["changed what is estimated", "predict dropout"]
    seen = [any(phrase in text for phrase in phrases) for text in texts]
    return [[name, count, len(texts), f"{100 * np.mean(seen):.2f}"]]


def coverage(count, replicates):
    model, found = {"formula": "y ~ arm", "family": "binomial", "target": "arm"}, defaultdict(list)
    for method in ("gee", "sandwich"):
        for fit, _ in fits(designs.trial, model | {"method": method}, count, replicates):
            for over in OVER:
                coefficient = fit.tidy(exponentiate=True).loc["arm"]
                found[over, "odds ratio", f"coefficient, {method}"].append(coefficient)
                if method == "sandwich":
                    table = fit.average_effect("arm", kind="odds_ratio", over=over, augmented=True)
                    found[over, "odds ratio", "augmented"].append(table.iloc[0])
    for fit, _ in fits(designs.trial, model | {"formula": "y ~ arm + x"}, count, replicates):
        for over in OVER:
            for label, augmented in (("standardised", False), ("augmented", True)):
                table = fit.average_effect("arm", over=over, augmented=augmented)
                found[over, "difference", label].append(table.iloc[0])
    return [_performance(count, *key, rows) for key, rows in sorted(found.items())]


def _performance(count, over, scale, label, rows):
    risks = designs.trial_risks(over)
    truth = np.diff(risks) if scale == "difference" else np.exp(np.diff(special.logit(risks)))
    estimate, lower, upper = np.array([row[["estimate", "lower", "upper"]] for row in rows]).T
    covered = 100 * ((lower <= truth) & (truth <= upper)).mean()
    numbers = f"{truth.item():.3f}", f"{np.median(estimate):.3f}", f"{covered:.1f}"
    return [count, len(rows), scale, over, label, *numbers]


def show(title, headings, jobs):
    print(f"## {title}\n")
    rows = (row for job in jobs for row in job.result())
    for row in itertools.chain([headings, ["---"] * len(headings)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    replicates = parser.parse_args().replicates
    os.environ |= {"SANDJAX_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        trials = [pool.submit(coverage, count, -(-replicates // 2)) for count in TRIAL_CLUSTERS]
        right, wrong = (
            [pool.submit(alarms, name, count, runs) for name in names for count in CLUSTERS]
            for names, runs in ((designs.RIGHT, replicates), (designs.WRONG, -(-replicates // 4)))
        )
        rates = ["Design", "Clusters", "Fits", "Warned of a shift or of dropout, %"]
        show("False alarms", rates, right)
        show("Power", rates, wrong)
        headings = [
            "Clusters",
            "Fits",
            "Effect",
            "Over",
            "Estimator",
            "Truth",
            "Median",
            "Coverage, %",
        ]
        show("A trial with informative cluster sizes", headings, trials)

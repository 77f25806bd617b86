"""Time sandjax beside its peers, on the same data, one process at a time.

    python experiments/benchmark/run.py [--only TEXT ...] [--python OTHER_PYTHON ...]

A peer that is not installed is skipped. The tables are printed as Markdown.
"""

import argparse
import functools
import importlib.util
import itertools
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cases import (
    AUTO,
    BALANCED,
    CASES,
    COPIED,
    EDITED,
    EQUATION_CLUSTERS,
    EQUATIONS,
    GROWTH,
    MASKED,
    SKEWED,
    SPEED,
)

HERE = Path(__file__).resolve().parent
ENVIRONMENT = os.environ | {"PYTHONPATH": str(HERE.parents[1]), "SANDJAX_CACHE": "off"}
# An installed package has its byte code, so the checkout gets its own.
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)
# The largest difference from a peer's GEE coefficients, in standard errors. geepack solves the
# same equations to its own tolerance; statsmodels has other moment estimators of ρ.
AGREEMENT = {"geepack": 0.01, "geepack-jackknife": 0.01, "statsmodels": 0.5, "pyfixest": 1e-6}

IN_PYTHON = ("statsmodels", "pyfixest")
# A script, whether an earlier process has filled the cache, and the most times statsmodels' time.
SCRIPTS = {
    "one model, nothing cached": ("one", False, 4),
    "one model, later": ("one", True, 2),
    "eight models, nothing cached": ("eight", False, 3.5),
    "eight other models, later": ("others", True, 2),
}


def output(*command, **variables):
    environment = ENVIRONMENT | variables
    result = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    if result.returncode:
        raise SystemExit(f"{command} failed:\n{result.stderr}")
    return result.stdout.strip()


@functools.cache
def installed(peer):
    if peer in IN_PYTHON:
        return importlib.util.find_spec(peer) is not None
    question = f"cat(requireNamespace('{peer.split('-')[0]}', quietly = TRUE))"
    return bool(shutil.which("Rscript")) and output("Rscript", "-e", question) == "TRUE"


@functools.cache
def run_peer(peer, name):
    case = CASES[name]
    if peer in IN_PYTHON:
        return run_worker(sys.executable, peer, name)
    with tempfile.TemporaryDirectory() as folder:
        case.frame().to_csv(path := Path(folder) / "data.csv", index=False)
        arguments = (peer, path, case.formula, case.family, case.structure)
        return json.loads(output("Rscript", HERE / "peers.R", *arguments))


def run_worker(python, package, *case, **variables):
    return json.loads(output(python, HERE / "worker.py", package, *case, **variables))


def check_agreement(name, ours, peer, theirs):
    if "loglik" in theirs:
        agrees = ours["loglik"] >= theirs["loglik"] - 1e-4
        detail = f"log-likelihood {ours['loglik'] - theirs['loglik']:+.4g} beside {peer}'s"
    else:
        gap = (
            max(abs(a - b) for a, b in zip(ours["coef"], theirs["coef"], strict=True)) / ours["se"]
        )
        agrees, detail = gap < AGREEMENT[peer], f"{gap:.1g} standard errors from {peer}"
    if not agrees:
        raise SystemExit(f"{name}: the answers disagree: {detail}.")
    return detail


def seconds(value):
    scaled, unit = (value, "s") if value >= 1 else (value * 1e3, "ms")
    return f"{scaled:.3g} {unit}"


def memory(timing):
    return f"{timing['first']:.0f}, {timing['megabytes']:.0f}"


def judged(target, met):
    return f"{target:g} {'met' if met else 'MISSED'}"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*headings):
    print()
    row(*headings)
    row(*["---"] * len(headings))


def speed(names, pythons):
    table("Work", "JAX", "Cold", "Warm", "MB", "Peers", "Ratio", "Target", "Pays from", "Agreement")
    for name in names:
        case = SPEED[name]
        same = name.removesuffix(", the paper's method")
        peers = {peer: run_peer(peer, same) for peer in case.peers if installed(peer)}
        theirs = ", ".join(
            f"{p} {seconds(r['warm'])} {r['megabytes']:.0f} MB" for p, r in peers.items()
        )
        fastest = min((result["warm"] for result in peers.values()), default=math.nan)
        for version, python in pythons.items():
            ours = run_worker(python, "sandjax", name)
            checks = "; ".join(check_agreement(name, ours, *item) for item in peers.items())
            ratio, saving = fastest / ours["warm"], fastest - ours["warm"]
            compiling = ours["cold"] - ours["warm"] * (case.design[2] if case.design else 1)
            target = judged(case.target, ratio >= case.target) if peers and case.target else ""
            if case.target and case.against in peers:
                own = peers[case.against]["warm"] / ours["warm"]
                target = f"{judged(case.target, own >= case.target)}: {own:.3g} for {case.against}"
            pays = math.ceil(compiling / saving) if saving > 0 else "never"
            timings = seconds(ours["cold"]), seconds(ours["warm"]), memory(ours)
            row(
                name,
                version,
                *timings,
                theirs,
                f"{ratio:.3g}",
                target,
                pays,
                checks,
            )


def growth(names, pythons):
    table("Default fit, 5 coefficients", "JAX", "Cold", "Warm", "MB")
    cold = {}
    for name, (version, python) in itertools.product(names, pythons.items()):
        ours = run_worker(python, "sandjax", name)
        cold[name, version] = ours["cold"]
        row(name, version, seconds(ours["cold"]), seconds(ours["warm"]), memory(ours))
    if {BALANCED, SKEWED} <= {*names}:
        table("Cold", "JAX", "Balanced", "Skewed", "Times as long", "Target")
        for version in pythons:
            pair("skewed sizes", version, cold[BALANCED, version], cold[SKEWED, version], 1.5)


def equations(names, pythons):
    """The targets are 3 times a binomial fit, and 12 times the time and memory of the row above."""
    headings = "Cold", "Warm", "MB", "Binomial", "Times as long", "Target", "Growth", "Target"
    table("Equation", "Clusters of 10", "JAX", *headings)
    for name, (version, python) in itertools.product(names, pythons.items()):
        runs = {n: run_worker(python, "sandjax", name, str(n)) for n in EQUATION_CLUSTERS}
        for count, own in runs.items():
            ratio, growth = own["warm"] / own["binomial"], ["", ""]
            if smaller := runs.get(count // 10):
                time, size = (own[key] / smaller[key] for key in ("warm", "megabytes"))
                growth = (
                    f"{time:.1f} in time, {size:.1f} in memory",
                    judged(12, max(time, size) <= 12),
                )
            timings = (
                seconds(own["cold"]),
                seconds(own["warm"]),
                memory(own),
                seconds(own["binomial"]),
            )
            row(
                name,
                f"{count:,}",
                version,
                *timings,
                f"{ratio:.2f}",
                judged(3, ratio <= 3),
                *growth,
            )


def pair(name, version, usual, other, target):
    verdict = judged(target, other <= target * usual)
    row(name, version, seconds(usual), seconds(other), f"{other / usual:.2f}", verdict)


def pairs(names, pythons, headings, target):
    """Two ways of doing one piece of work, timed in one process."""
    table(headings[0], "JAX", *headings[1:], "Times as long", "Target")
    for name, (version, python) in itertools.product(names, pythons.items()):
        pair(name, version, *run_worker(python, "sandjax", name), target)


def auto(pythons):
    table("Auto", "JAX", "Baseline", "Auto", "Times as long", "Target")
    rows = {
        "warm under jit, beside one fit in statsmodels": 3,
        "compiling, beside the default estimator": 2,
        "50 columns, beside 5": 40,
    }
    for version, python in pythons.items():
        for (name, target), own in zip(
            rows.items(), run_worker(python, "sandjax", AUTO), strict=True
        ):
            pair(name, version, *own, target)


def edited(python):
    """The targets are over one fit in statsmodels: 100 times after an edit, and 5 when warm."""
    headings = "statsmodels", "First fit", "After an edit", "Times as long", "Target", "Warm"
    table("A dense covariance", *headings, "Times as long", "Target", "Warm, the paper's method")
    for parameters in (3, 5):
        peer, first, after, warm, paper = run_worker(python, "sandjax", EDITED, str(parameters))
        cells = [f"{parameters} parameters", seconds(peer), seconds(first)]
        for ours, target in ((after, 100), (warm, 5)):
            cells += [seconds(ours), f"{ours / peer:.3g}", judged(target, ours <= target * peer)]
        row(*cells, seconds(paper))


def script_time(python, package, script, cache):
    start = time.perf_counter()
    output(python, HERE / "scripts.py", package, script, SANDJAX_CACHE=cache)
    return time.perf_counter() - start


def new_process(pythons):
    """The packages take turns. A later process finds what the one before it left in the cache."""
    table("A new process", "JAX", "statsmodels", "sandjax", "Times as long", "Target")
    for version, python in pythons.items():
        times = {label: [] for label in SCRIPTS}
        for _ in range(3):
            with tempfile.TemporaryDirectory() as folder:
                cache = folder
                for label, (script, later, _) in SCRIPTS.items():
                    cache = cache if later else tempfile.mkdtemp(dir=folder)
                    packages = ("statsmodels", "sandjax")
                    times[label].append([script_time(python, p, script, cache) for p in packages])
        for label, own in times.items():
            pair(label, version, *map(statistics.median, zip(*own, strict=True)), SCRIPTS[label][2])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", default=[""], help="run the cases whose names hold this"
    )
    parser.add_argument(
        "--python", nargs="+", default=[], help="interpreters with other JAX versions"
    )
    arguments = parser.parse_args()
    question = "import jax; print(jax.__version__)"
    pythons = {
        output(python, "-c", question): python for python in [sys.executable, *arguments.python]
    }

    def wanted(names):
        return [name for name in names if any(text in name for text in arguments.only)]

    if names := wanted(SPEED):
        speed(names, pythons)
    if wanted(["new process"]):
        new_process(pythons)
    if wanted([AUTO]):
        auto(pythons)
    # The rest show how the time grows, for which one JAX is enough.
    pythons = dict([next(iter(pythons.items()))])
    if names := wanted(GROWTH):
        growth(names, pythons)
    if names := wanted(EQUATIONS):
        equations(names, pythons)
    if names := wanted(COPIED):
        pairs(names, pythons, ("A copy outside the package", "Built-in", "Copy"), 1.1)
    if wanted([EDITED]):
        edited(sys.executable)
    if names := wanted(MASKED):
        pairs(names, pythons, ("A replicate", "Balanced", "Masked"), 2)


if __name__ == "__main__":
    main()

"""Time the tests for few clusters beside statsmodels, and absorbed factors beside pyfixest.

python experiments/analyses/speed.py
"""

import os
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pyfixest as pf
import statsmodels.api as sm

os.environ["SANDJAX_CACHE"] = "off"

import sandjax as sj

PAPER = {"method": "sandwich", "df": "clusters"}

TURNS = 5


def trial_cases(family):
    random = np.random.default_rng(0)
    ids = np.repeat(np.arange(20), random.integers(10, 31, 20))
    data = pd.DataFrame({"id": ids, "arm": ids % 2, "x": random.normal(size=len(ids))})
    y = 0.3 * (data.arm + random.normal(size=20)[ids]) + data.x + random.normal(size=len(ids))
    data["y"] = y if family == "gaussian" else 1 * (y > 0)
    fit = sj.fit("y ~ arm + x", data, cluster="id", family=family, target="arm", **PAPER)

    def peer():
        for _ in range(50):
            own = {"family": getattr(sm.families, family.title())()}
            sm.GEE.from_formula(
                "y ~ arm + x", "id", data, cov_struct=sm.cov_struct.Exchangeable(), **own
            ).fit()

    for name, test in (("Permutation", fit.permutation_test), ("Bootstrap", fit.wild_bootstrap)):
        for what, level in (("p-value", None), ("with its interval", 0.95)):
            own = lambda test=test, level=level: test("arm", level)  # noqa: E731
            yield f"{name}, {family}, {what}", own, "50 statsmodels fits", peer


def panel_cases():
    random, county = np.random.default_rng(0), np.repeat(np.arange(3000), 20)
    shares = random.dirichlet(np.full(50, 2))
    states = {"equal": county // 60, "unequal": random.choice(50, 3000, p=shares)[county]}
    for name, state in states.items():
        data = pd.DataFrame(
            {"county": county, "state": state, "year": np.tile(np.arange(20), 3000)}
        )
        data["law"] = 1.0 * ((state % 2 == 0) & (data.year > 5 + state % 10))
        data["x"] = random.normal(size=len(data))
        data["y"] = (
            data.law + data.x + random.normal(size=3000)[county] + random.normal(size=len(data))
        )
        formula = "y ~ law + x | county + year"
        yield (
            f"3,000 counties in 50 {name} states, 20 years",
            lambda data=data, formula=formula: sj.fit(formula, data, cluster="state", **PAPER),
            "pyfixest, CRV1",
            lambda data=data, formula=formula: pf.feols(formula, data, vcov={"CRV1": "state"}),
        )


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


if __name__ == "__main__":
    lines = ["| Work | First call, s | Warm, s | Peer | Its time, s | Ratio |", "|---" * 6 + "|"]
    for name, own, label, peer in (
        *trial_cases("gaussian"),
        *trial_cases("binomial"),
        *panel_cases(),
    ):
        first, _ = seconds(own), peer()
        warm, other = np.median([(seconds(own), seconds(peer)) for _ in range(TURNS)], axis=0)
        lines.append(
            f"| {name} | {first:.2f} | {warm:.3f} | {label} | {other:.3f} | {warm / other:.2f} |"
        )
    versions = f"JAX {jax.__version__}, statsmodels {sm.__version__} and pyfixest {pf.__version__}"
    lines.append(f"\nThese are medians on {os.cpu_count()} CPU cores, with {versions}.\n")
    Path(__file__).with_suffix(".md").write_text("\n".join(lines))

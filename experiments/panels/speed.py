"""Time instruments and counts with absorbed effects beside pyfixest, each in a new process.

python experiments/panels/speed.py > experiments/panels/speed.md
"""

import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

CASES = {
    "Instruments": ("y ~ w + [x ~ z] | unit + year", "feols", "y ~ w | unit + year | x ~ z"),
    "Counts": ("n ~ w + x | unit + year", "fepois", "n ~ w + x | unit + year"),
}


def panel(units):
    rng, (unit, year) = np.random.default_rng(0), np.indices((units, 10)).reshape(2, -1)
    effect, (z, w, error) = rng.normal(size=units)[unit], rng.normal(size=(3, len(unit)))
    x = z + error / 2 + effect + year / 10
    n = rng.poisson(np.exp(0.2 * x + 0.1 * w + effect / 2))
    columns = {"unit": unit, "year": year, "z": z, "w": w, "x": x, "n": n}
    return pd.DataFrame(columns | {"y": x + w + effect + error})


def measure(name, package, units):
    """The first and the warm time, the peak memory in GB, and the coefficient of x."""
    (ours, function, theirs), data, times = CASES[name], panel(units), []
    os.environ["SANDJAX_CACHE"] = "off"
    library = __import__(package)
    for _ in range(4):
        start = time.perf_counter()
        if package == "sandjax":
            family = "poisson" if name == "Counts" else "gaussian"
            found = library.fit(ours, data, cluster="unit", family=family, variance="CR0").coef
        else:
            found = getattr(library, function)(theirs, data, vcov={"CRV1": "unit"}).coef()
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return times[0], np.median(times[1:]), peak, found["x"]


def apart(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


if __name__ == "__main__":
    print("| Model | Rows | First call, s | Warm, s | GB | pyfixest, s | Its GB | Ratio |")
    print("|---" * 8 + "|")
    for name in CASES:
        for units in (10_000, 100_000):
            ours, theirs = (apart(name, package, units) for package in ("sandjax", "pyfixest"))
            if abs(ours[3] - theirs[3]) > 1e-6:
                raise SystemExit(f"{name}: the estimates differ, {ours[3]} and {theirs[3]}.")
            figures = (f"{a:.2f}" for a in (*ours[:3], *theirs[1:3], ours[1] / theirs[1]))
            print(f"| {name} | {10 * units:,} | {' | '.join(figures)} |", flush=True)

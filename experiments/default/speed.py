"""Time the bare call beside the paper's method, each in new processes with nothing cached.

python experiments/default/speed.py > experiments/default/speed.md
"""

import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import sandjax as sj

CALLS = {}, {"method": "sandwich", "df": "clusters"}
TURNS = 3


def panel(count):
    rng, ids = np.random.default_rng(0), np.arange(10 * count) // 10
    data = pd.DataFrame(rng.normal(size=(len(ids), 9)), columns=list("abcdefghi"))
    data = data.assign(id=ids, y=data.a + rng.normal(size=count)[ids] + rng.normal(size=len(ids)))
    return {"formula": f"y ~ {' + '.join('abcdefghi')}", "data": data, "cluster": "id"}


CASES = {
    "Bangladesh, binary": lambda: {
        "formula": "use ~ livch + urban + age + I(age**2)",
        "data": sj.datasets.contraception(),
        "cluster": "district",
        "family": "binomial",
    },
    "Pigs' weights": lambda: {
        "formula": "Weight ~ Time + Cu",
        "data": sj.datasets.dietox(),
        "cluster": "Pig",
    },
    "5,000 clusters of 10": lambda: panel(5000),
    "A million rows": lambda: panel(100_000),
}


def measure(name, options):
    """The first call's seconds, the later calls' median, and the peak memory in GB."""
    arguments, times = CASES[name]() | options, []
    while len(times) < 4 or sum(times[1:]) < 1:
        start = time.perf_counter()
        sj.fit(**arguments, progress=False).tidy()
        times.append(time.perf_counter() - start)
    return times[0], np.median(times[1:]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    os.environ["SANDJAX_CACHE"] = "off"
    print('Each pair is the bare call, and then `method="sandwich", df="clusters"`.\n')
    print("| Data | First call, s | Warm, s | Peak memory, GB |\n| --- | --- | --- | --- |")
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawning, max_tasks_per_child=1) as pool:
        for name in CASES:
            turns = [[pool.submit(measure, name, o).result() for o in CALLS] for _ in range(TURNS)]
            pairs = (f"{bare:.3g}, {paper:.3g}" for bare, paper in np.median(turns, 0).T)
            print(f"| {name} | {' | '.join(pairs)} |", flush=True)

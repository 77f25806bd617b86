"""Compare the methods on samples from real populations, and on simulated designs.

python experiments/populations/run.py worlds
python experiments/populations/run.py losses
"""

import argparse
import multiprocessing
import os
import pickle
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import fits
import report
from populations import HALVES, WORLDS
from simulated import DESIGNS
from tqdm import tqdm

HERE = Path(__file__).parent
ON_PAPER = ("sandwich", "eqml", "adaptive", "auto")
STUDIES = {"worlds": fits.WORLDS, "losses": (*fits.WORLDS[:2], *fits.LOSSES, fits.INTERVALS)}


def plan(study, half, counts):
    """The sources that share compiled programs, with the slowest programs first."""
    jobs = defaultdict(list)
    for method in reversed(STUDIES[study]):
        for count in sorted(counts, reverse=True):
            designs = DESIGNS if study == "worlds" and count <= 50 else []
            for source in [*HALVES[half], *designs]:
                serial = method.startswith("auto") and source.time is not None
                jobs[method, count, source.family, serial].append(source)
    return jobs


def work(study, method, count, sources, replicates):
    replicates //= 2 if study == "worlds" and count > 50 else 1
    return {
        (world, source.name, count, name): errors
        for source in sources
        for world in (WORLDS if study == "worlds" else ("true",))
        for name, errors in fits.errors(method, source, world, count, replicates).items()
    }


def work_on_paper(method, name, replicates):
    return {("true", name, 100, method): fits.paper_errors(method, name, replicates)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--half", choices=HALVES, default="reporting")
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--clusters", type=int, nargs="*", default=[20, 50, 200])
    parser.add_argument("--output", type=Path, default=HERE, help="the folder for the tables")
    parser.add_argument("--raw", type=Path, help="also keep every replicate, in this pickle")
    options = parser.parse_args()
    os.environ |= {"SANDJAX_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        planned = plan(options.study, options.half, options.clusters)
        jobs = [
            pool.submit(work, options.study, method, count, sources, options.replicates)
            for (method, count, *_), sources in planned.items()
        ]
        jobs += [
            pool.submit(work_on_paper, method, name, options.replicates)
            for method in reversed(ON_PAPER if options.study == "losses" else ())
            for name in fits.PAPER
        ]
        for job in tqdm(as_completed(jobs), total=len(jobs), unit="job"):
            job.result()
        results = {key: errors for job in jobs for key, errors in job.result().items()}
    if options.raw:
        options.raw.write_bytes(pickle.dumps(results))
    populations, path = HALVES[options.half], options.output / f"{options.study}.md"
    if options.study == "losses":
        path.write_text(report.losses(results, populations, fits.PAPER))
    else:
        path.write_text(report.worlds(results, populations, DESIGNS))

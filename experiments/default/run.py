"""Measure the bare call of `sj.fit`.

python experiments/default/run.py real
python experiments/default/run.py trials
"""

import argparse
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import real
import trials
from tqdm import tqdm

import sandjax as sj


def work(job):
    warnings.simplefilter("ignore", sj.SandjaxWarning)
    return job[0](*job[1:])


def markdown(title, table):
    lines = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=("real", "trials"))
    parser.add_argument("--half", choices=real.HALVES, default="reporting")
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent, help="a folder")
    options = parser.parse_args()
    os.environ |= {"SANDJAX_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:

        def rows(jobs):
            return [row for own in tqdm(pool.map(work, jobs), total=len(jobs)) for row in own]

        if options.study == "real":
            tables = real.tables(rows(real.jobs(options.replicates, options.half)))
        else:
            planned = trials.jobs(options.replicates).items()
            tables = {title: pd.DataFrame(rows(jobs)) for title, jobs in planned}
    text = "\n".join(markdown(*own) for own in tables.items())
    (options.output / f"{options.study}.md").write_text(text)

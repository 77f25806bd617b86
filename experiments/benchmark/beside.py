"""Time this checkout beside an earlier commit. The two take turns, and each keeps its best times.

python experiments/benchmark/beside.py COMMIT [--only TEXT ...]
"""

import argparse
import sys

from cases import BALANCED, SKEWED, SPEED, UNPADDED
from run import HERE, checked_out, row, run_worker, seconds, table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--turns", type=int, default=2)
    arguments, root = parser.parse_args(), HERE.parents[1]
    table("Work", "Cold then", "Cold now", "Change", "Warm then", "Warm now", "Change")
    with checked_out(arguments.commit) as earlier:
        for name in (*SPEED, BALANCED, SKEWED, *UNPADDED):
            if not any(text in name for text in arguments.only):
                continue
            sources, cells = [earlier, str(root)] * arguments.turns, []
            runs = [run_worker(sys.executable, "sandjax", name, PYTHONPATH=own) for own in sources]
            for kind in ("cold", "warm"):
                then, now = (min(run[kind] for run in runs[j::2]) for j in (0, 1))
                cells += [seconds(then), seconds(now), f"{now / then - 1:+.0%}"]
            row(name, *cells)


if __name__ == "__main__":
    main()

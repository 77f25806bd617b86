"""Time this checkout beside an earlier commit. The two take turns, and each keeps its best times.

python experiments/benchmark/beside.py COMMIT [--only TEXT ...]
"""

import argparse
import contextlib
import subprocess
import sys
import tempfile

from cases import BALANCED, SKEWED, SPEED
from run import HERE, row, run_worker, seconds, table


@contextlib.contextmanager
def checked_out(commit):
    """A folder with the package as it was at a commit."""
    archive = subprocess.check_output(["git", "archive", commit, "sandjax"], cwd=HERE.parents[1])
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def in_turns(python, name, earlier, turns):
    """The best cold and warm times of an earlier checkout and of this one."""
    sources = [earlier, str(HERE.parents[1])] * turns
    runs = [run_worker(python, "sandjax", name, PYTHONPATH=own) for own in sources]
    return {
        kind: [min(run[kind] for run in runs[j::2]) for j in (0, 1)] for kind in ("cold", "warm")
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--turns", type=int, default=2)
    arguments = parser.parse_args()
    table("Work", "Cold then", "Cold now", "Change", "Warm then", "Warm now", "Change")
    with checked_out(arguments.commit) as earlier:
        for name in (*SPEED, BALANCED, SKEWED):
            if not any(text in name for text in arguments.only):
                continue
            cells = []
            for then, now in in_turns(sys.executable, name, earlier, arguments.turns).values():
                cells += [seconds(then), seconds(now), f"{now / then - 1:+.0%}"]
            row(name, *cells)


if __name__ == "__main__":
    main()

"""Time this checkout beside an earlier commit. The two take turns, and each keeps its best times.

python experiments/benchmark/beside.py COMMIT [--only TEXT ...]
"""

import argparse
import json
import subprocess
import sys
import tempfile

from cases import BALANCED, SKEWED, SPEED
from run import HERE, output, row, seconds, table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--turns", type=int, default=2)
    arguments, root = parser.parse_args(), HERE.parents[1]
    table("Work", "Cold then", "Cold now", "Change", "Warm then", "Warm now", "Change")
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", arguments.commit, "sandjax"], cwd=root)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name in (*SPEED, BALANCED, SKEWED):
            if not any(text in name for text in arguments.only):
                continue
            command = sys.executable, HERE / "worker.py", "sandjax", name
            sources = [earlier, str(root)] * arguments.turns
            runs, cells = [json.loads(output(*command, PYTHONPATH=own)) for own in sources], []
            for kind in ("cold", "warm"):
                then, now = (min(run[kind] for run in runs[j::2]) for j in (0, 1))
                cells += [seconds(then), seconds(now), f"{now / then - 1:+.0%}"]
            row(name, *cells)


if __name__ == "__main__":
    main()

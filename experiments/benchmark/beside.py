"""Time this checkout beside an earlier commit. The two take turns, and each keeps its best times.

python experiments/benchmark/beside.py COMMIT [--only TEXT ...]
"""

import argparse
import sys

from cases import BALANCED, SKEWED, SPEED
from run import checked_out, in_turns, row, seconds, table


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

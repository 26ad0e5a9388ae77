"""The long run of the whole-system simulation: `make simulation`."""

import argparse
import itertools
import logging
import math
import sys
import time
from collections import Counter

from tests.system.world import simulate


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.system", description=__doc__)
    parser.add_argument("--transactions", type=int, default=1_000_000, help="stop after so many")
    parser.add_argument("--plants", type=int, help="or after so many plants")
    parser.add_argument("--minutes", type=float, default=math.inf, help="or after so long")
    parser.add_argument("--seed", type=int, default=0, help="of the first plant; the rest count up")
    parser.add_argument("--trace", action="store_true", help="show every frame")
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("rtubus").setLevel(logging.DEBUG if options.trace else logging.CRITICAL)

    counts = Counter()
    deadline = time.monotonic() + 60 * options.minutes
    for seed in itertools.islice(itertools.count(options.seed), options.plants):
        counts += simulate(seed)
        if counts["plants"] % 10 == 0:
            print(f"seed {seed}: {counts['transactions']:,} transactions", file=sys.stderr)
        if counts["transactions"] >= options.transactions or time.monotonic() > deadline:
            break
    for name, count in sorted(counts.items()):
        print(f"{count:>12,}  {name}")
    print(f"{counts['faults'] / counts['transactions']:>12.2%}  of transactions met a fault")
    print("Every invariant held.")


if __name__ == "__main__":
    main()

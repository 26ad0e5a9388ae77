"""Measure rtubus and other masters on simulated lines, and print the results as Markdown."""

import argparse
import json
import math
import os
import platform
import signal
import sys
import time
from pathlib import Path

from benchmarks import noise
from benchmarks.building import Missing
from benchmarks.cases import CASES
from benchmarks.rig import Rig
from benchmarks.run import Run
from benchmarks.trial import Failed

METHOD = """\
Unless a table says otherwise: 32 units that answer after 5 ms, 38400 baud, a pty, and the
simulator in its own process. The limit is request + latency + reply + t3.5, so a share above 100%
is not legal. Peers wait 100 ms for a reply, and do not try again.

Figures are medians (least to most) of {rounds} round(s), or of {fewer} in the longer cases. Where
microseconds count, the masters take turns of {seconds:g} s; where timeouts do, they run side by
side. A ratio is the median of the rounds' own ratios, with its 95% interval. An interval that
spans 1 is a tie.

Counts are totals. Early: a request less than t3.5 after the last byte. Unrested: one less than
20 ms after a damaged frame. Excused: one that was not judged, because the simulator was late.
Failed: a read of a live unit that gave no value. Wrong: one that gave another than the unit held.
"""


def positive(kind):
    def parse(text):
        if not 0 < (number := kind(text)) < math.inf:
            raise ValueError(text)
        return number

    parse.__name__ = f"positive {kind.__name__}"
    return parse


def parse_arguments(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog="cases:\n" + "\n".join(f"  {name:10}{case.__doc__}" for name, case in CASES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="all, unless some are named")
    add("--quick", action="store_true", help="one short round of the main tables")
    add("--seconds", type=positive(float), help="the length of a turn (0.4)")
    add("--rounds", type=positive(int), help="how many turns each master gets (9)")
    add("--only", action="append", default=[], metavar="TEXT", help="masters with this in the name")
    add("--released", type=Path, metavar="FOLDER", help="a built checkout to measure as well")
    add("--newer-python", metavar="PATH", help="a Python 3.12 or later, for tmodbus")
    add("--sleepy", action="store_true", help="let the simulator sleep, as on a single core")
    add(
        "--wait", type=positive(float), default=0.0, metavar="SECONDS",
        help="spend up to so long in all on waiting for a quiet machine before each round",
    )  # fmt: skip
    add("--json", type=Path, metavar="FILE", help="keep every round's figures there")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; the cases are {', '.join(CASES)}")
    if options.released and not (options.released / "src/rtubus").is_dir():
        parser.error(f"{options.released} is not a checkout of rtubus")
    if options.json and not options.json.parent.is_dir():
        parser.error(f"there is no folder {options.json.parent}")
    return options


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return (
        f"{next(models, platform.machine())}, {len(os.sched_getaffinity(0))} cores, "
        f"{platform.system()} {platform.release()}, Python {platform.python_version()}"
    )


def main(arguments: list[str] | None = None) -> int:
    """Returns 1 if a case could not be measured, or if rtubus read a wrong value."""
    options = parse_arguments(arguments)
    seconds = options.seconds or 0.4
    rounds = options.rounds or (1 if options.quick else 9)
    machine, tables, status = hardware(), [], 0
    print(f"## Benchmarks on a simulated line\n\n{machine}.", end=" ")
    print(f"Load average at the start: {os.getloadavg()[0]:.2f}.\n")
    if options.sleepy:
        print("With --sleepy, the simulator sleeps between bytes in every case.\n")
    began, took = time.monotonic(), {}
    with Rig(may_spin=not options.sleepy) as rig:
        masters = tuple(options.only), options.newer_python, options.released
        run = Run(rig, seconds, rounds, options.quick, *masters, options.wait)
        print(METHOD.format(rounds=rounds, fewer=run.fewer_rounds, seconds=seconds), flush=True)
        for name in options.cases or CASES:
            try:
                since = noise.stolen_and_total()
                for table in CASES[name](run):
                    table.stolen, since = noise.stolen_share(since), noise.stolen_and_total()
                    if table.rows:
                        tables.append(table)
                        print(table.markdown(), end="\n\n", flush=True)
            except (Failed, Missing) as error:
                print(f"### {name}\n\nNot measured: {error}.\n", flush=True)
                status = 1
            took[name] = time.monotonic() - began - sum(took.values())
    versions = {name.split()[0].rstrip(","): each.version for name, each in run.masters.items()}
    if versions:
        print("Versions: " + ", ".join(map(" ".join, versions.items())) + ".")
    each = ", ".join(f"{name} {seconds:.0f}" for name, seconds in took.items())
    print(f"\nThe run took {sum(took.values()):.0f} s: {each}.")
    for name, reason in run.skipped.items():
        print(f"\nSkipped {name}: {reason}.")
    if options.json:
        results = {
            "format": 1,
            "hardware": machine,
            "seconds": seconds,
            "rounds": rounds,
            "versions": versions,
            "skipped": run.skipped,
            "tables": {table.name: table.as_json() for table in tables},
        }
        options.json.write_text(json.dumps(results, indent=1) + "\n")
    return 1 if any(table.has_wrong_value_from_rtubus for table in tables) else status


if __name__ == "__main__":
    # Leave through the `with` blocks, which end the master and the simulator.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)

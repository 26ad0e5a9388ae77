"""On a virtual machine the host takes the cores away at times, and that delays every master."""

import statistics
import time
from pathlib import Path

NAP = 0.001
NAPS = 300
QUIET = 110e-6
"""The mean overrun of a nap on a quiet machine, with Python's 50 us of timer slack."""


def stolen_and_total() -> tuple[int, int]:
    """Clock ticks of all cores so far: those that the host kept, and all of them."""
    ticks = [int(each) for each in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[-1], sum(ticks)


def stolen_share(since: tuple[int, int]) -> float:
    stolen, total = stolen_and_total()
    return (stolen - since[0]) / max(total - since[1], 1)


def overrun() -> float:
    """How late a sleeping thread wakes just now, on average."""
    late = []
    for _ in range(NAPS):
        began = time.monotonic()
        time.sleep(NAP)
        late.append(time.monotonic() - began - NAP)
    return statistics.fmean(late)


def wait_for_quiet(patience: float) -> float:
    """Until threads wake on time, or for `patience` seconds. Returns the patience that is left."""
    deadline = time.monotonic() + patience
    while (left := deadline - time.monotonic()) > 0 and overrun() > QUIET:
        pass
    return max(left, 0.0)

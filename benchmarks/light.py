"""A simulator in C for when there are too many lines for `rtubus.sim`.

    with LightLines(128) as lines:
        path.write_text(lines.plant())  # or open lines.ports yourself
        before = lines.counts()
        ...
        shares(before, lines.counts())

Every unit is a healthy `km5` that answers function 3 alone. Its raw `pv` goes up by one in each
reply that holds it, from 1 to 9999 and round to 0; `dP` is 1. The rest hold still.
"""

import json
import mmap
import os
import struct
import subprocess
import tty
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, Self

from benchmarks.building import compiled
from rtubus.sim import Controller
from rtubus.wire.timing import Timing

POINTS = ("pv", "active_setpoint", "power", "alarms")
REGISTERS = 65536
STEADY, COUNTING = 1, 2
COUNTS = struct.Struct("7q")


class Counts(NamedTuple):
    """One line so far. `least_ns` is the least legal time for the good exchanges before
    `last_request_ns`, and `late_ns` sums how late the simulator was with each reply's last byte.
    No request counts as `early` for 0.2 s after the simulator has stalled for 10 ms."""

    requests: int
    replies: int
    early: int
    bad: int
    last_request_ns: int
    least_ns: int
    late_ns: int


def shares(before: Sequence[Counts], after: Sequence[Counts]) -> list[float]:
    """Each line's share of its limit, from 0 to 1. Give it two moments of running lines."""
    return [
        (last.least_ns - first.least_ns) / max(1, last.last_request_ns - first.last_request_ns)
        for first, last in zip(before, after, strict=True)
    ]


class LightLines:
    """`ports` are ptys, and `pid` is the simulator's, for the length of a `with` block."""

    def __init__(
        self, lines: int, *, units: int = 32, baud: int = 38400, latency: float = 0.005
    ) -> None:
        self.lines, self.units, self.baud, self.latency = lines, units, baud, latency

    def __enter__(self) -> Self:
        program, timing = compiled(Path(__file__).with_suffix(".c")), Timing(self.baud)
        with ExitStack() as stack, ExitStack() as handed_over:
            shared = os.memfd_create("light")
            handed_over.callback(os.close, shared)
            os.ftruncate(shared, 3 * REGISTERS + self.lines * COUNTS.size)
            self._memory = stack.enter_context(mmap.mmap(shared, 0))
            self._fill()
            self.ports, ends = [], []
            for _ in range(self.lines):
                end, terminal = os.openpty()
                handed_over.callback(os.close, end)
                stack.callback(os.close, terminal)
                tty.setraw(terminal)
                os.set_blocking(end, False)
                ends.append(end)
                self.ports.append(os.ttyname(terminal))
            times = [round(1e9 * each) for each in (timing.character, timing.t35, self.latency)]
            self._process = subprocess.Popen(
                [program, *map(str, (shared, self.units, *times, *ends))],
                stdin=subprocess.PIPE,
                pass_fds=(shared, *ends),
                start_new_session=True,
            )
            stack.enter_context(self._process)
            stack.callback(self._process.kill)
            self.pid, self._stack = self._process.pid, stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def counts(self) -> list[Counts]:
        if self._process.poll() is not None:
            raise ChildProcessError(f"the simulator stopped with status {self._process.returncode}")
        lines = COUNTS.iter_unpack(self._memory[3 * REGISTERS :])
        return [Counts(*line) for line in lines]

    def plant(self, points: Sequence[str] = POINTS, every: float = 0) -> str:
        """A plant file for all the lines. Unit 7 of `line3` is the device `line3-oven7`."""
        return "".join(
            f'[[bus]]\nname = "line{number}"\nport = "{port}"\nbaud = {self.baud}\n'
            f'[[bus.device]]\nname = "line{number}-oven{{unit}}"\nunits = "1-{self.units}"\n'
            f'profile = "km5"\npoll = [{{ points = {json.dumps(points)}, every = {every} }}]\n'
            for number, port in enumerate(self.ports, 1)
        )

    def _fill(self) -> None:
        oven = Controller(1, "km5")
        counting = oven.profile.point("pv").addresses
        for address in oven.profile.readable():
            struct.pack_into("H", self._memory, 2 * address, oven.peek(address))
            self._memory[2 * REGISTERS + address] = COUNTING if address in counting else STEADY

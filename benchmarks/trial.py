"""One master at work on fresh lines, watched from outside."""

import ctypes
import os
import select
import signal
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.rig import RemoteLine, Rig
from benchmarks.roster import ROOT, Master
from benchmarks.workload import Workload
from rtubus.sim import LineStatistics
from rtubus.sim.log import SeenRequest

WARM_UP = 0.25
PATIENCE = 60.0
VIOLATIONS = ("early", "unrested", "collisions", "excused")
LIBC = ctypes.CDLL(None)
PR_SET_PDEATHSIG = 1


class Failed(Exception):
    """A master did not start, stopped, or read nothing."""


def cpu_seconds(pid: int) -> float:
    """User and system time of all the threads of a process."""
    clock = ctypes.c_int()
    if LIBC.clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise Failed(f"process {pid} has gone")
    return time.clock_gettime(clock.value)


def resident_megabytes(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def violations(before: list[LineStatistics], after: list[LineStatistics]) -> dict[str, float]:
    return {
        kind: sum(getattr(line, kind) for line in after)
        - sum(getattr(line, kind) for line in before)
        for kind in VIOLATIONS
    }


@dataclass(frozen=True)
class Mark:
    """The counters at one moment."""

    time: float
    cpu: float
    simulator_cpu: float
    megabytes: float
    lines: list[LineStatistics]

    @property
    def requests(self) -> int:
        return sum(line.requests for line in self.lines)


@dataclass(frozen=True)
class Window:
    first: Mark
    last: Mark

    @property
    def seconds(self) -> float:
        return self.last.time - self.first.time

    @property
    def rates(self) -> list[float]:
        """Requests a second on each line, between the simulator's timestamps of two of them."""
        return [
            (last.requests - first.requests) / (last.last_request - first.last_request)
            for first, last in zip(self.first.lines, self.last.lines, strict=True)
        ]

    @property
    def cpu(self) -> float:
        return self.last.cpu - self.first.cpu

    @property
    def cpu_ms_each(self) -> float:
        return 1e3 * self.cpu / (self.last.requests - self.first.requests)

    @property
    def violations(self) -> dict[str, float]:
        return violations(self.first.lines, self.last.lines)

    def within(self, requests: list[SeenRequest]) -> list[SeenRequest]:
        return [each for each in requests if self.first.time <= each.time <= self.last.time]


class Trial:
    def __init__(self, name: str, process: subprocess.Popen, lines: list[RemoteLine]) -> None:
        self._name, self._process, self._rig, self.lines = name, process, lines[0].rig, lines

    def mark(self) -> Mark:
        if self._process.poll() is not None:
            raise Failed(f"{self._name} stopped with status {self._process.returncode}")
        pid, lines = self._process.pid, self._rig.statistics(self.lines)
        cpu, simulator_cpu = cpu_seconds(pid), cpu_seconds(self._rig.pid)
        return Mark(time.monotonic(), cpu, simulator_cpu, resident_megabytes(pid), lines)

    def watch(self, seconds: float, requests: int = 2) -> Window:
        """Wait for so long, and then until each line has had so many requests."""
        first = self.mark()
        time.sleep(seconds)
        while True:
            last = self.mark()
            pairs = zip(first.lines, last.lines, strict=True)
            if all(after.requests - before.requests >= requests for before, after in pairs):
                return Window(first, last)
            if last.time > first.time + seconds + PATIENCE:
                raise Failed(f"{self._name} has stopped sending")
            time.sleep(0.2)

    def finish(self, window: Window) -> dict[str, float]:
        """Stop the master. Gives the violations in `window`, and its bad reads from the start."""
        self._process.terminate()
        right, failed, wrong = map(int, self.hear().split())
        if not right:
            raise Failed(f"{self._name} read no value right")
        return {**window.violations, "failed": failed, "wrong": wrong}

    def hear(self) -> bytes:
        output = self._process.stdout
        if not select.select([output], [], [], PATIENCE)[0] or not (said := output.readline()):
            raise Failed(f"{self._name} did not answer")
        return said


def _tether() -> None:
    """Keep Ctrl-C for the runner, and end the master with it even if it is killed."""
    os.setsid()
    LIBC.prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))


@contextmanager
def trial(rig: Rig, master: Master, workload: Workload) -> Iterator[Trial]:
    """The master, under way and warmed up."""
    with ExitStack() as stack:
        lines = [stack.enter_context(rig.serve(workload.line)) for _ in range(workload.lines)]
        stack.enter_context(rig.awake(workload.leaves_a_core))
        command, task = master.launch(workload.task([line.port for line in lines]))
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=ROOT, preexec_fn=_tether
        )
        stack.enter_context(process)
        stack.callback(process.kill)
        process.stdin.write(task)
        process.stdin.close()
        running = Trial(master.name, process, lines)
        running.hear()
        running.watch(WARM_UP)
        yield running


def sweep_seconds(requests: list[SeenRequest], dead: tuple[int, ...]) -> float:
    """The mean time from one read of a live unit's block to the next read of the same block."""
    latest, intervals = {}, []
    for request in requests:
        if request.unit not in dead:
            key = request.unit, request.address
            if key in latest:
                intervals.append(request.time - latest[key])
            latest[key] = request.time
    return statistics.fmean(intervals)

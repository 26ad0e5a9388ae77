"""One master at work on a line of its own, watched from outside. See masters/task.py."""

import ctypes
import os
import select
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.building import ROOT
from benchmarks.masters.task import REPORT, REST
from benchmarks.rig import RemoteLine, Rig
from benchmarks.roster import Master
from benchmarks.workload import Workload
from rtubus.sim import LineStatistics
from rtubus.sim.log import SeenRequest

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


def wait_until(done: Callable[[], object], what: str, every: float = 0.1) -> None:
    deadline = time.monotonic() + PATIENCE
    while not done():
        if time.monotonic() > deadline:
            raise Failed(f"waited {PATIENCE:.0f} s for {what}")
        time.sleep(every)


@contextmanager
def child(command: list[str], **options: Any) -> Iterator[subprocess.Popen]:
    """A process that Ctrl-C does not reach, and that ends with this one even if that is killed."""

    def tether() -> None:
        os.setsid()
        LIBC.prctl(PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))

    with subprocess.Popen(command, cwd=ROOT, preexec_fn=tether, **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Tally(NamedTuple):
    """What a master has said of itself. `settled` is when it knew all the dead units, or 0."""

    right: int = 0
    failed: int = 0
    wrong: int = 0
    settled: float = 0.0


@dataclass(frozen=True)
class Window:
    """A stretch of one master's work.

    `counts` and `cpu_ms_each` are of its whole turn, from rest to rest, since a master that works
    in batches would otherwise be charged for one more or one less.
    """

    start: float
    cpu_ms_each: float
    megabytes: float
    requests: list[SeenRequest]
    counts: dict[str, float]

    @property
    def rate(self) -> float:
        """Requests a second, between the simulator's timestamps of the first and the last."""
        return (len(self.requests) - 1) / (self.requests[-1].time - self.requests[0].time)


class Trial:
    def __init__(
        self, name: str, process: subprocess.Popen, line: RemoteLine, workload: Workload
    ) -> None:
        self.name, self.line, self.workload, self._process = name, line, workload, process
        self.tally = self._counted = Tally()
        self._seen: list[LineStatistics] = []

    def go(self) -> None:
        self._process.send_signal(signal.SIGCONT)

    def report(self) -> Tally:
        self._process.send_signal(REPORT)
        return self._hear()

    def rest(self) -> None:
        self._process.send_signal(REST)
        self.wait_for_rest()
        if not self.tally.right:
            raise Failed(f"{self.name} read no value right")

    def wait_for_rest(self) -> None:
        """A master begins at rest, once it has loaded."""
        self._hear()
        os.waitid(os.P_PID, self._process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def warm_up(self, requests: int) -> None:
        """Wait until the running master has sent so many requests in all."""
        wait_until(lambda: self._sent() >= requests, f"{self.name} to send")

    def turn(self, seconds: float) -> Window:
        """Let a resting master work. The simulator is asked nothing meanwhile, and so is never
        held up. A turn that the host stalled goes on until it holds two requests."""
        pid = self._process.pid
        while True:
            cpu = cpu_seconds(pid)
            self.go()
            start = time.monotonic() + self.workload.settling
            time.sleep(self.workload.settling + seconds)
            end = time.monotonic()
            self.rest()
            cpu, sent = cpu_seconds(pid) - cpu, self.line.take_requests()
            requests = [each for each in sent if start <= each.time <= end]
            if len(requests) >= 2:
                cpu_ms_each, megabytes = 1e3 * cpu / len(sent), resident_megabytes(pid)
                return Window(start, cpu_ms_each, megabytes, requests, self.counts())
            if (seconds := 2 * seconds) > PATIENCE:
                raise Failed(f"{self.name} has stopped sending")

    def counts(self) -> dict[str, float]:
        """The violations since the last call, and the bad reads in the reports since then."""
        before, self._seen = self._seen, [self.line.statistics()]
        old, self._counted = self._counted, self.tally
        bad = {"failed": self.tally.failed - old.failed, "wrong": self.tally.wrong - old.wrong}
        return violations(before, self._seen) | bad

    def forget_start(self) -> None:
        """Leave the warm-up out of the counts, but for any wrong value."""
        self.line.take_requests()
        self.counts()
        self._counted = self._counted._replace(wrong=0)

    def end(self) -> None:
        self._process.kill()

    def _sent(self) -> int:
        if self._process.poll() is not None:
            raise Failed(f"{self.name} stopped with status {self._process.returncode}")
        return self.line.statistics().requests

    def _hear(self) -> Tally:
        output = self._process.stdout
        if not select.select([output], [], [], PATIENCE)[0] or not (said := output.readline()):
            raise Failed(f"{self.name} did not answer")
        *counts, settled = said.split()
        self.tally = Tally(*map(int, counts), float(settled))
        return self.tally


@contextmanager
def trial(rig: Rig, master: Master, workload: Workload) -> Iterator[Trial]:
    """The master, still loading. Call `wait_for_rest` and then `go`."""
    with rig.serve(workload.line) as line:
        command, task = master.launch(workload.task(line.port))
        pipe = subprocess.PIPE
        with child(command, stdin=pipe, stdout=pipe, env=master.environment) as process:
            # One that dies as it loads is reported when it fails to answer.
            with suppress(BrokenPipeError), process.stdin:
                process.stdin.write(task)
            yield Trial(master.name, process, line, workload)

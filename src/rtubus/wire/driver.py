"""What the three drivers have in common: their interface, and the way in and out of the C core."""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NoReturn

from rtubus.errors import PortLost
from rtubus.wire._core import ffi, lib
from rtubus.wire.jobs import Job, Outcome, Report
from rtubus.wire.timing import REST, Timing

NEVER_NS = 2**63 - 1

Framing = Literal["rtu", "tcp"]

_OUTCOMES = {int(outcome): outcome for outcome in Outcome}
_ECHO_CODES = {None: lib.RTU_ECHO_UNKNOWN, False: lib.RTU_ECHO_NO, True: lib.RTU_ECHO_YES}
_ECHOES = {code: echo for echo, code in _ECHO_CODES.items()}

# `rtu_job` and the head of `rtu_report`. One struct call costs a fraction of cffi's field by field.
JOB = struct.Struct(f"IHHqqqqq???{lib.RTU_MAX_FRAME}s")
REPORT = struct.Struct("IBBHqqq")
_REPORT_SIZE: int = ffi.sizeof("rtu_report")


class HungUp(PortLost):
    """The other end closed a connection, as many do with one that is idle. A new one may work."""


class OutOfStep(PortLost):
    """A Modbus TCP stream held something else, and only a new connection can be trusted."""

    def __init__(self, name: str) -> None:
        super().__init__(f"lost {name}: what it sends is not Modbus TCP")


@dataclass(frozen=True)
class Link:
    """What the core must know of a line. An `echo` of None is learned. A `remote` line is behind
    a converter or a gateway, which may gather a whole frame before it passes any of it on.
    An `allowance` of 0 says that the link holds nothing back at all."""

    timing: Timing
    allowance: float
    late_window: float = 0.5
    echo: bool | None = None
    framing: Framing = "rtu"
    remote: bool = False

    def for_core(self) -> tuple[Any, int]:
        """The `rtu_timing *` and the `rtu_echo`. Rounded up, so that no silence comes out short."""
        times = self.timing.character, self.timing.t35, REST, self.allowance, self.late_window
        rounded = [math.floor(seconds * 1e9) + 1 for seconds in times]
        held = lib.RTU_MAX_FRAME if self.remote else lib.RTU_LARGEST_FIFO
        held = held if self.allowance else 0
        framing = lib.RTU_FRAMING_TCP if self.framing == "tcp" else lib.RTU_FRAMING_RTU
        return ffi.new("rtu_timing *", [*rounded, held, framing]), _ECHO_CODES[self.echo]


class Driver(ABC):
    """Moves bytes between an open port and the C core, until the port is lost or closed."""

    low_latency: bool | None = None
    _add: Callable[[Any], bool]
    _collect: Callable[[Any], int]
    """The way into the core and out of it, with an `rtu_job *` and an `rtu_report[]`."""

    def __init__(self) -> None:
        self._job = ffi.new("rtu_job *")
        self._reports = ffi.new("rtu_report[]", lib.RTU_MAX_REPORTS)
        self._job_bytes = memoryview(ffi.buffer(self._job))
        self._report_bytes = ffi.buffer(self._reports)

    @abstractmethod
    async def run(self, on_news: Callable[[], None]) -> NoReturn:
        """Call `on_news` whenever there are reports or the alarm is due. Raises `PortLost`."""

    @abstractmethod
    def alarm(self, at: float) -> None:
        """Have `on_news` called once at `at`, which may be past or infinite, and not before."""

    @abstractmethod
    def recall(self) -> None:
        """Take back every unsent job. Each is reported as `RETURNED`."""

    @abstractmethod
    def has_replies(self) -> bool:
        """Whether any request has been answered on this port, collected or not."""

    @abstractmethod
    def stop(self) -> None:
        """Send nothing more. Every job that is left has a report afterwards."""

    @abstractmethod
    async def aclose(self) -> None:
        """Release the port, after `stop` and the last `collect`."""

    def add(self, job: Job) -> None:
        """Stage a job behind the others."""
        frame = job.request.frame
        JOB.pack_into(
            self._job_bytes,
            0,
            job.id,
            len(frame),
            job.request.reply_size,
            int(job.timeout * 1e9),
            math.ceil(job.gap * 1e9),
            math.ceil(job.unit_gap * 1e9),
            int(job.patience * 1e9),
            int(job.listen * 1e9),
            job.prompt,
            job.linger,
            job.rest_after_exception,
            frame,
        )
        if not self._add(self._job):
            raise RuntimeError("the core has no room for the job, or the job is malformed")

    def collect(self) -> list[Report]:
        """Every report since the last call, oldest first."""
        reports, raw = [], self._report_bytes
        for start in range(0, self._collect(self._reports) * _REPORT_SIZE, _REPORT_SIZE):
            id, outcome, echo, size, sent, first, ended = REPORT.unpack_from(raw, start)
            data = raw[start + REPORT.size : start + REPORT.size + size]
            head = id, _OUTCOMES[outcome], _ECHOES[echo], data
            reports.append(tuple.__new__(Report, (*head, sent / 1e9, first / 1e9, ended / 1e9)))
        return reports


def to_ns(seconds: float) -> int:
    return NEVER_NS if seconds == math.inf else round(seconds * 1e9)

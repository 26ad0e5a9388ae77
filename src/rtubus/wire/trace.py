"""Every frame in hex, for the `rtubus.trace` logger at DEBUG level."""

import logging
from collections.abc import Callable
from datetime import datetime
from functools import partial

from rtubus.wire.jobs import Outcome, Report
from rtubus.wire.messages import Request, describe_exception, overheard
from rtubus.wire.timing import Timing

log = logging.getLogger("rtubus.trace")
is_tracing = partial(log.isEnabledFor, logging.DEBUG)

_MEANINGS = {
    Outcome.TIMEOUT: "no reply",
    Outcome.CORRUPT: "the reply failed its CRC",
    Outcome.CUT_OFF: "the reply stopped short",
    Outcome.GARBLED: "no intact reply",
    Outcome.MISMATCH: "no reply that fits the request",
    Outcome.DOUBLED: "not trusted: it was answered twice",
    Outcome.CONTENDED: "not trusted: another master spoke",
    Outcome.BABBLE: "given up: the bytes do not stop",
    Outcome.ABORTED: "the port closed",
    Outcome.NOISE: "not a frame",
}


class Tracer:
    """Takes the core's reports. A request is only known to have gone when its report comes, so what
    is sighted in its wait is held back until then, and the lines come out in the wire's order."""

    def __init__(self, name: str, timing: Timing, wall_time: Callable[[float], float]) -> None:
        self._name, self._timing, self._wall_time = name, timing, wall_time
        self._last_byte: float | None = None
        self._held: list[Report] = []

    def __call__(self, request: Request | None, report: Report) -> None:
        if report.outcome is Outcome.RETURNED:
            return
        if request is None:
            self._held.append(report)
            if report.sent == 0 or len(self._held) > 64:
                self._flush()
            return
        if report.outcome is Outcome.JAMMED:
            return
        self._line(">", report.sent, request.frame, f"unit {request.unit}: {request}")
        self._flush()
        if report.outcome is Outcome.REPLIED or report.outcome is Outcome.EXCEPTION:
            self._line("<", report.first, report.data, _meaning(request, report))
        elif report.outcome is not Outcome.BROADCAST:
            self._line("!", report.ended, b"", _meaning(request, report))

    def _flush(self) -> None:
        for report in self._held:
            self._line("?", report.first, report.data, _meaning(None, report))
        self._held.clear()

    def _line(self, mark: str, start: float, data: bytes, meaning: str) -> None:
        gap = "" if self._last_byte is None else f"{(start - self._last_byte) * 1e3:+.2f} ms"
        if data:
            self._last_byte = start + len(data) * self._timing.character
        clock = datetime.fromtimestamp(self._wall_time(start)).strftime("%H:%M:%S.%f")
        frame = data.hex(" ").upper()
        log.debug("%s %s %11s %s %s  %s", clock, self._name, gap, mark, frame, meaning)


def _meaning(request: Request | None, report: Report) -> str:
    if report.outcome is Outcome.REPLIED and request is not None:
        if request.is_read:
            return "values " + " ".join(map(str, request.values(report.data)))
        return "acknowledged"
    if report.outcome is Outcome.EXCEPTION:
        return describe_exception(report.data[2])
    if report.outcome is Outcome.STRAY_REPLY:
        return f"a reply from unit {report.data[0]} that answers nothing in flight"
    if report.outcome is Outcome.STRAY_REQUEST:
        return f"another master, to unit {report.data[0]}: {overheard(report.data)}"
    return _MEANINGS[report.outcome]

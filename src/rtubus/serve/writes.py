"""The account of the writes that clients ask for: the log, the counts and the observers."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from rtubus.errors import Error
from rtubus.profiles import Value
from rtubus.schedule.writes.write import WriteResult
from rtubus.serve.commands import describe
from rtubus.serve.observers import WriteReport
from rtubus.serve.values import Station

log = logging.getLogger("rtubus.writes")


@dataclass
class Attempt:
    """One write. `what` is its text in the log. Whoever carries it out sets `result`."""

    interface: str
    source: str
    what: str
    station: Station | None = None
    point: str | None = None
    value: Value | None = None
    result: WriteResult = WriteResult.WRITTEN


class WriteLog:
    """`counts` goes by interface and outcome."""

    def __init__(self, tell: Callable[[WriteReport], None]) -> None:
        self.counts: Counter[tuple[str, str]] = Counter()
        self._tell = tell

    def ended(self, attempt: Attempt, outcome: WriteResult | Error) -> None:
        if isinstance(outcome, Error):
            kind = describe(outcome)["error"]
            self._report(attempt, logging.WARNING, kind, str(outcome), f": {str(outcome)!r:.500}")
        else:
            self._report(attempt, logging.INFO, outcome.value)

    def interrupted(self, attempt: Attempt) -> None:
        message = "it may have been sent"
        self._report(attempt, logging.WARNING, "interrupted", message, f", so {message}")

    def _report(
        self, attempt: Attempt, level: int, outcome: str, message: str = "", remark: str = ""
    ) -> None:
        interface, source, what = attempt.interface, attempt.source, attempt.what
        log.log(level, "%s %s: %s: %s%s", interface, source, what, outcome, remark)
        self.counts[interface, outcome] += 1
        subject = attempt.station, attempt.point, attempt.value
        self._tell(WriteReport(time.time(), interface, source, *subject, what, outcome, message))

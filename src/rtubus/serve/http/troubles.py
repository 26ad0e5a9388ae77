"""What is wrong with a device, in an operator's words, and how much it matters."""

from typing import NamedTuple

from rtubus.profiles import Quality
from rtubus.schedule.statistics import UnitStatistics
from rtubus.serve.values import Station

FAULT = 3.0
"""A trouble of this rank or more is a fault, and any other is a warning."""
REFERENCE_WINDOW = 0.02
"""For a device whose profile gives no reply window."""
NOTABLE_SHARE, NOTABLE_COUNT = 0.01, 3
_NO_FAULT = (Quality.GOOD, Quality.UNAVAILABLE, Quality.OFFLINE)


class Trouble(NamedTuple):
    rank: float
    title: str
    detail: str


PORT_LOST = Trouble(4, "Offline", "its port is not open")
SILENT = Trouble(5, "Offline", "does not answer")


def of_values(station: Station, now: float) -> list[Trouble]:
    found = [Trouble(6, "Alarm", ", ".join(alarms))] if (alarms := station.alarms()) else []
    bad, stale = [], []
    for entry in station.polled():
        if entry.reading.quality not in _NO_FAULT:
            bad.append(f"{entry.reading.point}: {entry.reading.quality}")
        elif entry.is_stale(now):
            stale.append(entry.reading.point)
    if bad:
        found.append(Trouble(FAULT, "Bad value", ", ".join(bad)))
    elif station.is_unreadable():
        found.append(Trouble(FAULT, "No values", "it refuses every polled point"))
    if stale:
        found.append(Trouble(2, "Stale", f"no current reading of {', '.join(stale)}"))
    return found


def of_exchanges(unit: UnitStatistics) -> list[Trouble]:
    """Counted from the start of the service."""
    found = []
    failed = sum(unit.errors.values()) - unit.errors.get("exception", 0)
    if _is_notable(failed, unit.requests, NOTABLE_COUNT):
        share = min(failed / unit.requests, 1)
        found.append(Trouble(2 + 0.9 * share, "Errors", f"{share:.0%} of tries fail"))
    window = unit.window or REFERENCE_WINDOW
    for name, latency in (("reads", unit.reads), ("writes", unit.writes)):
        if _is_notable(latency.late, latency.count, 1 if latency.late_is_breach else NOTABLE_COUNT):
            share = latency.late / latency.count
            rank = 1 + share * (1 - window / (window + (latency.p50 or 0)))
            title = "Breaks its window" if latency.late_is_breach else "Slow"
            found.append(Trouble(rank, title, f"{share:.0%} of {name} over {1000 * window:g} ms"))
    if any(poll.asked and (poll.achieved or 0) > 1.2 * poll.asked for poll in unit.polls):
        found.append(Trouble(0.5, "Behind", "polls miss their periods"))
    return found


def _is_notable(count: int, of: int, least: int) -> bool:
    return count >= least and count > NOTABLE_SHARE * of

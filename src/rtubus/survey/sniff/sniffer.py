"""Makes sense of the bytes of a line that another master drives. It has no I/O and no clock."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from rtubus.schedule.meter import Histogram, Meter
from rtubus.survey.adapter import attachment_of
from rtubus.survey.figures import (
    LineFigures,
    Overheard,
    Subject,
    UnitFigures,
    common_bauds,
)
from rtubus.survey.sniff.estimate import Demand
from rtubus.survey.sniff.framing import Framer, Piece
from rtubus.survey.sniff.naming import Named, Namer
from rtubus.survey.sniff.pairing import GLITCH, Exchange, Pairer, Result
from rtubus.survey.sniff.silences import Silences
from rtubus.wire.driver import Link
from rtubus.wire.jobs import Job, Outcome, Report
from rtubus.wire.messages import BROADCAST
from rtubus.wire.timing import REST

_OUTCOMES: dict[Result, Outcome] = {
    "replied": Outcome.REPLIED,
    "uncertain": Outcome.REPLIED,
    "refused": Outcome.EXCEPTION,
    "damaged": Outcome.GARBLED,
    "unanswered": Outcome.TIMEOUT,
    "broadcast": Outcome.BROADCAST,
}


class Heard(NamedTuple):
    """An exchange, the name of its device if it has one, and the points that it read."""

    exchange: Exchange
    device: str | None
    points: tuple[Named, ...]


@dataclass
class _Unit:
    results: Counter[Result] = field(default_factory=Counter)
    reads: Histogram = field(default_factory=Histogram)
    writes: Histogram = field(default_factory=Histogram)


class Sniffer:
    """Feed it each read of the port, and call `advance` when `deadline` passes with none."""

    def __init__(self, name: str, link: Link, subjects: Iterable[Subject], now: float) -> None:
        self._name, self._link, self._timing = name, link, link.timing
        self._subjects = {subject.unit: subject for subject in subjects}
        self._framer = Framer(link.timing.character)
        self._pairer = Pairer(link.late_window, now)
        self._namer = Namer(self._subjects, link.late_window)
        self._meter = Meter(link.timing, now)
        self._demand = Demand(link.timing)
        self._silences = Silences(link.timing)
        self._units: defaultdict[int, _Unit] = defaultdict(_Unit)
        self._counts: Counter[str] = Counter()
        self._last: Piece | None = None
        self._read_at = now

    @property
    def deadline(self) -> float:
        if self._framer.waiting:
            return self._read_at + REST + self._link.allowance + self._timing.t35
        return self._pairer.deadline

    def feed(self, data: bytes, now: float) -> list[Heard]:
        self._read_at = now
        return self._hear(self._framer.feed(data, now))

    def advance(self, now: float) -> list[Heard]:
        if now < self.deadline:
            return []
        heard = self._hear(self._framer.flush())
        return heard + [self._book(exchange) for exchange in self._pairer.expire(now)]

    def figures(self, port: str, now: float) -> LineFigures:
        counts, meter = self._counts, self._meter
        units = tuple(self._unit_figures(number) for number in sorted(self._units))
        profiles = {unit.unit: self._subject(unit.unit).profile for unit in units}
        latencies = {u.unit: u.reads.total / u.reads.count for u in units if u.reads.count}
        usual = meter.split(now).latency / max(sum(unit.replies for unit in units), 1)
        frames, seconds = self._demand.cost(dict.fromkeys(profiles, usual) | latencies, profiles)
        elapsed = now - meter.started
        return LineFigures(
            name=self._name,
            port=port,
            timing=self._timing,
            bauds=common_bauds(profiles.values()),
            seconds=elapsed,
            transactions=meter.transactions,
            load=meter.load(now),
            time=meter.split(now),
            held=0.0,
            noise_bytes=counts["noise_bytes"],
            units=units,
            attachment=attachment_of(port),
            overheard=Overheard(
                **self._silences.verdict()._asdict(),
                uncertain=counts["uncertain"],
                stray=counts["stray"] + counts["late"],
                other=counts["other"],
                frames_needed=frames,
                load_needed=seconds / elapsed if elapsed > 0 else 0.0,
            ),
        )

    def _subject(self, unit: int) -> Subject:
        return self._subjects.get(unit) or Subject(unit, f"unit{unit}")

    def _hear(self, pieces: list[Piece]) -> list[Heard]:
        heard: list[Heard] = []
        for piece in pieces:
            exchanges = list(self._pairer.take(piece))
            is_answer = any(exchange.answer is piece for exchange in exchanges)
            if piece.kind == "request" and not is_answer and self._last is not None:
                self._silences.add(self._last, piece)
            if piece.kind == "noise":
                self._counts["noise_bytes"] += len(piece.data)
            else:
                self._silences.hear(piece)
            if piece.kind != "noise" or len(piece.data) > GLITCH:
                self._last = piece
            heard += map(self._book, exchanges)
        return heard

    def _book(self, exchange: Exchange) -> Heard:
        result, request = exchange.result, exchange.request
        self._counts[result] += 1
        if request is None:
            return Heard(exchange, None, self._namer.take(exchange))
        if exchange.asked is not None:
            # The meter adds the silence before each request, which a wait in vain already holds.
            end = exchange.end - (self._timing.t35 if result == "unanswered" else 0.0)
            data = exchange.answer.data if exchange.answer else b""
            report = Report(1, _OUTCOMES[result], None, data, exchange.start, math.nan, end)
            self._meter.account(Job(1, request, 0.0), report)
        if result in ("replied", "uncertain", "refused", "broadcast"):
            self._demand.add(request, refused=result == "refused")
        if request.unit == BROADCAST:
            return Heard(exchange, None, self._namer.take(exchange))
        unit, subject = self._units[request.unit], self._subject(request.unit)
        unit.results[result] += 1
        if exchange.latency is not None:
            window = subject.profile.window if subject.profile else None
            histogram = unit.reads if request.is_read else unit.writes
            histogram.add(exchange.latency, 3 * self._timing.character - 1e-6, window)
        return Heard(exchange, subject.name, self._namer.take(exchange))

    def _unit_figures(self, number: int) -> UnitFigures:
        unit, subject = self._units[number], self._subject(number)
        results, profile = unit.results, subject.profile
        window = profile.window if profile else None
        covers_reads = profile is not None and profile.window_covers_reads
        return UnitFigures(
            unit=number,
            name=subject.name,
            requests=results.total() - results["late"],
            replies=results["replied"]
            + results["uncertain"]
            + results["refused"]
            + results["late"],
            timeouts=results["unanswered"],
            damaged=results["damaged"],
            window=window,
            reads=unit.reads.statistics(late_is_breach=window is not None and covers_reads),
            writes=unit.writes.statistics(late_is_breach=window is not None),
        )

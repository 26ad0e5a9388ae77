"""Some devices, polled by the real scheduler on an ideal line."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, Self

from rtubus.bus.reading import select
from rtubus.bus.traits import traits_of
from rtubus.plant.ideal_line import IdealLine
from rtubus.plant.model import PlantDevice, PlantPoll
from rtubus.profiles import Profile
from rtubus.schedule.demands import Demand, Poll
from rtubus.schedule.dispatch import BusSettings
from rtubus.schedule.scheduler import Scheduler
from rtubus.schedule.unit import ASSUMED_LATENCY, Unit
from rtubus.wire.driver import Link

TICK = 1e-6


@contextmanager
def unlogged() -> Iterator[None]:
    """For a command that only forecasts: the scheduler would warn as if the line were real."""
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


class Kind(NamedTuple):
    """All of a device that bears on a forecast. Alike devices, and alike lines, share theirs."""

    profile: Profile
    polls: tuple[PlantPoll, ...]
    latency: float
    silence: float
    unit_change_pause: float
    pause: float

    @classmethod
    def of(cls, device: PlantDevice, link: Link) -> Self:
        # A gateway keeps the silences, so they are part of the latency that is measured through it.
        assumed = ASSUMED_LATENCY + (link.timing.t35 if link.framing == "tcp" else 0.0)
        return cls(
            device.profile,
            device.polls,
            assumed if device.latency is None else device.latency,
            device.options.get("silence", 0.0),
            device.options.get("unit_change_pause", 0.0),
            device.options.get("pause", device.profile.pause),
        )


class Trial:
    """All polls are due at its start. `rounds` has when each poll's rounds ended.

    Each device has been read once before, so that what the scheduler does only on first meeting a
    device is not taken for a lasting cost. For `boundless`, see `IdealLine`.
    """

    def __init__(self, link: Link, kinds: Sequence[Kind], *, boundless: bool = False) -> None:
        self._scheduler = scheduler = Scheduler(BusSettings("forecast", link), 0.0)
        numbered = {number % 256: kind for number, kind in enumerate(kinds, 1)}
        latencies = {number: kind.latency for number, kind in numbered.items()}
        self.line = IdealLine(scheduler, link, latencies, boundless=boundless)
        units = {scheduler.unit(number): kind for number, kind in numbered.items()}
        for unit, kind in units.items():
            pause = 0.0 if boundless else kind.pause
            unit.declare(traits_of(kind.profile), kind.silence, kind.unit_change_pause, pause)
            unit.measured(kind.latency, is_read=True)
        self._read_once(units)
        self.start = self.line.start_afresh(1 + max((kind.pause for kind in kinds), default=0))
        self.rounds: dict[Poll, list[float]] = {}
        self.polls = [[self._poll(unit, k, each) for each in k.polls] for unit, k in units.items()]

    @property
    def elapsed(self) -> float:
        return self.line.now - self.start

    @property
    def busy(self) -> float:
        return math.fsum(self.line.spent.values())

    @property
    def all_on_time(self) -> bool:
        return all(map(self.on_time, self.rounds))

    def run(self, until: float) -> Self:
        """Play all that happens in the first `until` seconds."""
        self.line.run(self.start + until)
        return self

    def on_time(self, poll: Poll) -> bool:
        return not poll.period or not (poll.missed or self.line.now > poll.due + poll.period + TICK)

    def achieved(self, poll: Poll) -> float | None:
        if poll.period and self.on_time(poll):
            return poll.period
        # At first all polls are due at once, which is not how it goes on.
        settled = [time for time in self.rounds[poll] if time > self.start + self.elapsed / 4]
        times = settled if len(settled) > 2 else self.rounds[poll]
        if len(times) < 2:
            return None
        return max((times[-1] - times[0]) / (len(times) - 1), poll.period)

    def _read_once(self, units: dict[Unit, Kind]) -> None:
        answers: list[object] = []
        for unit, kind in units.items():
            for poll in kind.polls:
                needs = select(kind.profile, poll.points).needs
                self._scheduler.reads.submit(
                    Demand(unit, needs, poll.priority, answers.append), 0.0
                )
        count = sum(len(kind.polls) for kind in units.values())
        while len(answers) < count:
            self.line.step()

    def _poll(self, unit: Unit, kind: Kind, wanted: PlantPoll) -> Poll:
        times: list[float] = []
        needs = select(kind.profile, wanted.points).needs
        poll = Poll(unit, needs, wanted.priority, partial(self._note, times), wanted.every)
        self.rounds[poll] = times
        self._scheduler.reads.submit(poll, self.start)
        return poll

    def _note(self, times: list[float], samples: object) -> None:
        times.append(self.line.now)

"""The twisted pair: who is sending when, what collides, and what reaches the master."""

import math
from bisect import insort
from collections import deque
from collections.abc import Iterator
from operator import attrgetter
from random import Random

from rtubus.sim.monitor import Monitor
from rtubus.sim.transmission import Transmission
from rtubus.wire.timing import Timing

BACKLOG = 1.0
"""Endless traffic older than this is not kept for a master that was away."""

_start = attrgetter("start")


class Pair:
    def __init__(self, timing: Timing, monitor: Monitor, log: deque[Transmission]) -> None:
        self.character = timing.character
        self.batch = 1
        self.master_end = -math.inf
        self._monitor = monitor
        self._log = log
        self._random = Random(0)
        # In order of start. Only the first hands bytes over, so none overtakes another.
        self._incoming: list[Transmission] = []
        self._traffic: dict[Iterator[Transmission], Transmission] = {}
        self._from_master: Transmission | None = None
        self._last_handed: Transmission | None = None
        self._last_due = -math.inf

    def next_event(self) -> float:
        due = self._incoming[0].due if self._incoming else math.inf
        return min(due, *map(_start, self._traffic.values())) if self._traffic else due

    def ends_frame_next(self) -> bool:
        return bool(self._incoming) and self._incoming[0].upto == len(self._incoming[0].data)

    def add(self, new: Transmission) -> None:
        """Schedule bytes that the master will hear."""
        if new.on_wire:
            for other in self._incoming:
                if other.on_wire and other.overlaps(new):
                    self._collide(other, new)
            if self._from_master is not None and self._from_master.overlaps(new):
                self._collide(self._from_master, new)
        insort(self._incoming, new, key=_start)
        self._log.append(new)

    def add_traffic(self, traffic: Iterator[Transmission]) -> None:
        """Schedule transmissions that may never end, as their time comes."""
        if (upcoming := next(traffic, None)) is not None:
            self._traffic[traffic] = upcoming

    def send(self, data: bytes, now: float) -> Transmission:
        """Put the master's bytes on the wire, after any that it is still sending."""
        sent = Transmission("master", data, max(now, self.master_end), self.character)
        if self._traffic:
            self._draw_traffic(sent.end)
        for other in self._incoming:
            if other.on_wire and other.overlaps(sent):
                self._collide(other, sent)
        self._from_master = sent
        self.master_end = sent.end
        self._monitor.carried(sent.start, sent.end)
        return sent

    def hand_over(self, now: float) -> bytes:
        """The bytes that have reached the master by `now`."""
        if self._traffic:
            self._draw_traffic(now)
        incoming, monitor = self._incoming, self._monitor
        data = b""
        while incoming and incoming[0].due <= now:
            self._last_handed = first = incoming[0]
            self._last_due = first.due
            data += first.take(self.batch)
            if first.on_wire:
                monitor.carried(first.start, self._heard(first, 0.0))
            if first.handed == len(first.data):
                del incoming[0]
                monitor.replies += first.is_reply
        return data

    def written(self, began: float, ended: float) -> None:
        """The bytes last handed over really went to a port between these times."""
        if (last := self._last_handed) is None:
            return
        self._last_handed = None
        self._monitor.ran_late(ended - self._last_due)
        if last.on_wire:
            self._heard(last, began - self._last_due)
        if last.handed == len(last.data):
            self._monitor.ended_late(began - self._last_due)

    def catch_up(self, now: float) -> None:
        """A master that has the start of a frame must allow for bytes that are being held back."""
        if self._incoming and (first := self._incoming[0]).handed and first.on_wire:
            self._monitor.quiet_from = max(self._monitor.quiet_from, min(now, first.end))

    def abandon(self, *, keep_late_after: float = math.inf) -> bool:
        """Drop what has not reached the master, and say whether there was any."""
        before = len(self._incoming)
        self._incoming = [
            each for each in self._incoming if each.fault == "late" and each.start > keep_late_after
        ]
        return len(self._incoming) < before

    def _heard(self, transmission: Transmission, lateness: float) -> float:
        monitor = self._monitor
        at = transmission.start + transmission.handed * self.character + lateness
        if at > monitor.quiet_from:
            monitor.quiet_from = at
        if transmission.damaged and at > monitor.damage_from:
            monitor.damage_from = at
        return at

    def _draw_traffic(self, until: float) -> None:
        for traffic in list(self._traffic):
            while (upcoming := self._traffic.get(traffic)) and upcoming.start <= until:
                if upcoming.end > until - BACKLOG:
                    self.add(upcoming)
                del self._traffic[traffic]
                self.add_traffic(traffic)

    def _collide(self, one: Transmission, other: Transmission) -> None:
        self._monitor.collisions += not (one.collided or other.collided)
        earlier, later = (one, other) if one.start <= other.start else (other, one)
        earlier.garble(earlier.overlap(later), self._random)
        later.garble(later.overlap(earlier), self._random)
        if earlier.source != "master":
            # A receiver makes one character of two that overlap.
            later.masked = max(later.masked, later.overlap(earlier).stop)

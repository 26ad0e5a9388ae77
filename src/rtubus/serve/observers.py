"""How the MQTT bridge and the record hear from the hub, and how they report their own health."""

from collections.abc import Sequence
from typing import NamedTuple

from rtubus.profiles import Value
from rtubus.serve.values import Entry, Station


class WriteReport(NamedTuple):
    """A write that a client asked for, whether or not it was carried out.

    `what` is the log's text for it. `point` and `value` are None for a write by address, and
    `station` for one that named no device of the plant. `outcome` is a `WriteResult`, the kind of
    the error that `message` explains, or "interrupted" if it may have been sent.
    """

    time: float
    interface: str
    source: str
    station: Station | None
    point: str | None
    value: Value | None
    what: str
    outcome: str
    message: str


class Observer:
    """Override what is of interest, and pass it to `Hub.observing`.

    The methods run on the event loop between two turns of the lines, so they only queue work.
    """

    def changed(self, entries: list[Entry]) -> None:
        """Polled points whose value or quality is new. None is merged or left out.

        After a write to a device, each of its points comes once more even if it is the same: with
        its next reading, and before that as stale if reading it fails. Every reading of a point
        that clears when it is read counts as new.
        """

    def presence(self, station: Station, online: bool) -> None:
        """A device was heard for the first time, went offline, or returned."""

    def wrote(self, write: WriteReport) -> None:
        """A write has ended, or was refused."""

    def removed(self, station: Station, points: list[str]) -> None:
        """A reload took these points' values away."""

    def reloaded(self) -> None:
        """The hub's stations and buses are now those of the new plant."""


class Figure(NamedTuple):
    """A number for `/metrics`: a counter if `name` ends in _total, and otherwise a gauge."""

    name: str
    help: str
    value: float


class Condition(NamedTuple):
    """How a component of the service is doing. `problem` is None while it works, and `summary` is
    its line on the status page."""

    problem: str | None
    summary: str
    figures: Sequence[Figure] = ()

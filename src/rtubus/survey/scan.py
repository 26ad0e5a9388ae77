"""Finding the units on a line, by reads alone."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import anyio

from rtubus.bus.bus import Bus, units_of
from rtubus.bus.checks import seconds
from rtubus.bus.opening import open_bus
from rtubus.controller.identity import (
    GATEWAY_CODES,
    NOT_READY,
    Identity,
    is_identifiable,
    recognise,
)
from rtubus.errors import BadReply, ConfigError, NoReply, Refused
from rtubus.profiles import BUILT_IN, Point, Profile, Raw, load_profile
from rtubus.schedule.priority import Priority
from rtubus.wire.messages import check_unit
from rtubus.wire.ports import socket_address
from rtubus.wire.timing import Timing
from rtubus.wire.virtual import VirtualLine

EVERY_UNIT = range(1, 256)
RESERVED_UNITS = (249, 253)
"""Modbus gives these to no device, so whatever answers at both answers at any."""
TRIES = 3
MOST_GARBLED = 12
"""So many garbled exchanges in a row are the line's doing, and not any unit's."""

FELL_SILENT = "it answered, and then fell silent or was too slow"
GARBLED = "its replies are garbled; two devices may share the address"


@dataclass(frozen=True, kw_only=True)
class FoundUnit:
    """A unit that answered. `latency` is its slowest reply in seconds and `median_latency` its
    usual one, if any was measured."""

    unit: int
    baud: int
    identity: Identity
    latency: float | None = None
    median_latency: float | None = None


async def scan(
    port: str | os.PathLike[str] | VirtualLine,
    units: Iterable[int] = EVERY_UNIT,
    *,
    bauds: Iterable[int] | None = None,
    profiles: Iterable[str | os.PathLike[str] | Profile] = (),
    timeout: float = 0.05,
    patience: float = 1.0,
    progress: Callable[[int, int], None] | None = None,
    **line: Any,
) -> list[FoundUnit]:
    """Open `port`, and find and identify the units on it. Nothing is written.

    Each unit is asked once, with a short wait. Those that answer, in time or late, and those whose
    turn was disturbed are then asked again with a long one. Any reply, an exception included,
    shows that a unit is there. On `tcp://` the gateway's own timeout sets the pace, so every wait
    is twice `patience`; and if none of all the units answers there, unit 0 is tried.

    bauds: the rates to try, each in full; the usual rate of `open_bus` unless given.
    profiles: more profiles to recognise, beside the built-in ones.
    timeout, patience: the short and the long wait, in seconds.
    progress: called with the steps done and the steps in all, which grow as units are found.
    line: further options of `open_bus`, such as `parity`.
    """
    survey = _Survey(units, profiles, timeout, patience, progress)
    baud = line.pop("baud", None)
    rates = [baud] if bauds is None else list(dict.fromkeys(bauds))
    for rate in filter(None, rates):
        Timing(rate)  # refuses a wrong rate now, and not after the others have been scanned
    if len(rates) > 1 and isinstance(port, str) and socket_address(port):
        raise ConfigError(f"{port} is a converter, whose baud rate cannot be changed from here")
    # The bus's own timeout counts only behind a gateway.
    line |= {"retries": 0, "late_window": survey.patience, "timeout": min(2 * survey.patience, 60)}
    found = []
    survey.expect(len(rates))
    for rate in rates:
        async with open_bus(port, rate, **line) as bus:
            found += await survey.run(bus)
    return found


async def scan_bus(
    bus: Bus,
    units: Iterable[int] | None = None,
    *,
    profiles: Iterable[str | os.PathLike[str] | Profile] = (),
    timeout: float = 0.05,
    patience: float = 1.0,
    progress: Callable[[int, int], None] | None = None,
) -> list[FoundUnit]:
    """`scan` on a bus that is open, in its spare time. Units that the bus did not know leave no
    trace in its statistics or its log."""
    survey = _Survey(EVERY_UNIT if units is None else units, profiles, timeout, patience, progress)
    survey.expect(1)
    return await survey.run(bus)


class _Survey:
    def __init__(
        self,
        units: Iterable[int],
        profiles: Iterable[str | os.PathLike[str] | Profile],
        timeout: float,
        patience: float,
        progress: Callable[[int, int], None] | None,
    ) -> None:
        units = list(units)
        for unit in units:
            check_unit(unit, broadcast=True)
        self._units = sorted(set(units))
        self._timeout = seconds("timeout", timeout, least=0.001)
        self.patience = max(seconds("patience", patience), self._timeout)
        self._profiles = [p if isinstance(p, Profile) else load_profile(p) for p in profiles]
        for profile in self._profiles:
            if not is_identifiable(profile):
                raise ConfigError(f"the {profile.name} profile has no identification")
        self._profiles = list(dict.fromkeys([*self._profiles, *map(load_profile, BUILT_IN)]))
        family = load_profile(BUILT_IN[0])
        self._probe = family.point(family.identification.code or "")
        self._progress, self._done, self._steps = progress, 0, 0

    def expect(self, runs: int) -> None:
        self._steps = runs * len(self._units)

    async def run(self, bus: Bus) -> list[FoundUnit]:
        if not units_of(bus).unit(0).is_broadcast:  # as only on tcp://
            with units_of(bus).trial([0], self.patience):  # or it would stay in the statistics
                return await self._through_gateway(bus)
        for unit in self._units:
            check_unit(unit)
        with units_of(bus).trial(self._units, self._timeout):
            candidates = await self._sweep(bus)
        self._steps += len(candidates)
        return await self._examine(bus, candidates, self.patience)

    async def _through_gateway(self, bus: Bus) -> list[FoundUnit]:
        """A request that is sent before the gateway has given up on the last only queues there."""
        wait, units = self.patience, self._units
        found = await self._examine(bus, dict.fromkeys(units[:2], False), wait)
        if len(found) == 2 and found[0].identity == found[1].identity:
            self._steps += len(RESERVED_UNITS)
            others = await self._examine(bus, dict.fromkeys(RESERVED_UNITS, False), wait)
            if [each.identity for each in others] == [each.identity for each in found]:
                only = next(each for each in found if each.unit)
                note = "; ".join(filter(None, (only.identity.note, "it answers at every unit")))
                return [replace(only, identity=replace(only.identity, note=note))]
        found += await self._examine(bus, dict.fromkeys(units[2:], False), wait)
        if not found and units == list(EVERY_UNIT):
            self._steps += 1
            return await self._examine(bus, {0: False}, wait)
        return found

    async def _sweep(self, bus: Bus) -> dict[int, bool]:
        """The units worth a second look, and whether each has been heard."""
        records = {unit: units_of(bus).unit(unit) for unit in self._units}
        late_before = {unit: record.late_replies for unit, record in records.items()}
        candidates: dict[int, bool] = {}
        asked: dict[int, float] = {}
        garbled, noise = 0, bus.statistics(units=False).noise_bytes

        def suspect(since: float) -> None:
            # A slow unit's reply that ran into another exchange has hidden both units.
            for unit, at in asked.items():
                if at >= since - self.patience:
                    candidates.setdefault(unit, False)

        for unit in self._units:
            began, damaged = anyio.current_time(), False
            try:
                await self._knock(bus, unit)
                candidates[unit] = True
            except NoReply:
                pass
            except BadReply as error:
                damaged = True
                if garbled + 1 >= MOST_GARBLED:
                    raise BadReply(f"the line is too noisy to scan: {error}") from None
            asked[unit], garbled = anyio.current_time(), garbled + 1 if damaged else 0
            before, noise = noise, bus.statistics(units=False).noise_bytes
            if damaged or noise > before:
                suspect(began)
            if candidates.get(unit):
                del asked[unit]
            self._step()
        began = anyio.current_time()
        if asked:
            await anyio.sleep_until(max(asked.values()) + self.patience)
        if bus.statistics(units=False).noise_bytes > noise:
            suspect(began)
        late = (unit for unit, record in records.items() if record.late_replies > late_before[unit])
        return candidates | dict.fromkeys(late, True)

    async def _examine(self, bus: Bus, candidates: dict[int, bool], wait: float) -> list[FoundUnit]:
        found, baud = [], bus.statistics(units=False).baud
        for unit, heard in sorted(candidates.items()):
            with units_of(bus).trial([unit], wait):
                identity = await self._identify(bus, unit, heard)
                if identity and identity.note == NOT_READY:
                    await anyio.sleep(self.patience)
                    identity = await self._identify(bus, unit, heard=True)
                if identity:
                    reads = units_of(bus).unit(unit).statistics((), connected=True).reads
                    times = {"latency": reads.max, "median_latency": reads.p50}
                    found.append(FoundUnit(unit=unit, baud=baud, identity=identity, **times))
            self._step()
        return found

    async def _identify(self, bus: Bus, unit: int, heard: bool) -> Identity | None:
        answers: dict[tuple[object, ...], tuple[int, ...] | Refused] = {}

        async def read(point: Point) -> Raw | None:
            nonlocal heard
            key, tries = (point.table, point.addresses[0], point.width), 0
            if _would_clear(bus, unit, point):
                return None
            while key not in answers:
                tries += 1
                try:
                    answers[key] = await _read(bus, unit, point)
                except (NoReply, BadReply) as error:
                    if (isinstance(error, NoReply) and not heard) or tries == TRIES:
                        raise
            heard, words = True, answers[key]
            if isinstance(words, Refused):
                raise words
            return point.to_raw(words)

        try:
            with suppress(Refused):
                await read(self._probe)
            return await recognise(read, self._profiles)
        except NoReply:
            return Identity(note=FELL_SILENT) if heard else None
        except BadReply:
            return Identity(note=GARBLED)

    async def _knock(self, bus: Bus, unit: int) -> None:
        """Returns if the unit gives any answer, or if it is declared and must not be asked."""
        if not _would_clear(bus, unit, self._probe):
            await _read(bus, unit, self._probe)

    def _step(self) -> None:
        self._done += 1
        if self._progress:
            self._progress(self._done, self._steps)


def _would_clear(bus: Bus, unit: int, point: Point) -> bool:
    declared, first = units_of(bus).profile(unit), point.addresses[0]
    span = range(first, first + point.width)
    return declared is not None and not declared.clearing(point.table).isdisjoint(span)


async def _read(bus: Bus, unit: int, point: Point) -> tuple[int, ...] | Refused:
    address, table = point.addresses[0], point.table
    try:
        return tuple(await bus.read(unit, address, point.width, table=table, priority=Priority.LOW))
    except Refused as refusal:
        if refusal.code in GATEWAY_CODES:  # the gateway's answer, and not the unit's
            raise NoReply(str(refusal)) from None
        return refusal

"""Finding the units on a line, by reads alone."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import anyio

from rtubus.bus.bus import Bus
from rtubus.bus.checks import seconds
from rtubus.bus.opening import open_bus
from rtubus.controller.identity import Identity, is_identifiable, recognise
from rtubus.errors import BadReply, ConfigError, NoReply, Refused
from rtubus.profiles import BUILT_IN, Point, Profile, Raw, load_profile
from rtubus.wire.messages import check_unit
from rtubus.wire.ports import socket_address
from rtubus.wire.timing import Timing
from rtubus.wire.virtual import VirtualLine

TRIES = 3
MOST_GARBLED = 12
"""So many garbled exchanges in a row are the line's doing, and not any unit's."""


@dataclass(frozen=True, kw_only=True)
class FoundUnit:
    """A unit that answered. `latency` is its slowest reply in seconds, if one was measured."""

    unit: int
    baud: int
    identity: Identity
    latency: float | None = None


async def scan(
    port: str | os.PathLike[str] | VirtualLine,
    units: Iterable[int] = range(1, 256),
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
    shows that a unit is there.

    bauds: the rates to try, each in full; the usual rate of `open_bus` unless given.
    profiles: more profiles to recognise, beside the built-in ones.
    timeout, patience: the short and the long wait, in seconds.
    progress: called with the steps done and the steps in all, which grow as units are found.
    line: further options of `open_bus`, such as `parity`.
    """
    numbers = list(units)
    for unit in numbers:
        check_unit(unit)
    numbers = sorted(set(numbers))
    timeout = seconds("timeout", timeout, least=0.001)
    patience = max(seconds("patience", patience), timeout)
    known = [p if isinstance(p, Profile) else load_profile(p) for p in (*profiles, *BUILT_IN)]
    for profile in known:
        if not is_identifiable(profile):
            raise ConfigError(f"the {profile.name} profile has no identification")
    baud = line.pop("baud", None)
    rates = [baud] if bauds is None else list(dict.fromkeys(bauds))
    for rate in filter(None, rates):
        Timing(rate)  # refuses a wrong rate now, and not after the others have been scanned
    if len(rates) > 1 and isinstance(port, str) and socket_address(port):
        raise ConfigError(f"{port} is a converter, whose baud rate cannot be changed from here")
    line |= {"retries": 0, "late_window": patience}
    survey = _Survey(known, patience, len(numbers) * len(rates), progress)
    found = []
    for rate in rates:
        async with open_bus(port, rate, timeout=timeout, **line) as bus:
            candidates = await survey.sweep(bus, numbers)
        if candidates:
            async with open_bus(port, rate, timeout=patience, **line) as bus:
                found += await survey.examine(bus, candidates)
    return found


class _Survey:
    def __init__(
        self,
        profiles: Sequence[Profile],
        patience: float,
        steps: int,
        progress: Callable[[int, int], None] | None,
    ) -> None:
        self._profiles, self._patience, self._progress = profiles, patience, progress
        self._done, self._steps = 0, steps
        family = load_profile(BUILT_IN[0])
        self._probe = family.point(family.identification.code or "")

    async def sweep(self, bus: Bus, units: Sequence[int]) -> dict[int, bool]:
        """The units worth a second look, and whether each has been heard."""
        candidates: dict[int, bool] = {}
        asked: dict[int, float] = {}
        garbled = noise = 0

        def suspect(since: float) -> None:
            # A slow unit's reply that ran into another exchange has hidden both units.
            for unit, at in asked.items():
                if at >= since - self._patience:
                    candidates.setdefault(unit, False)

        for unit in units:
            began, damaged = anyio.current_time(), False
            try:
                await _read(bus, unit, self._probe)
                candidates[unit] = True
            except NoReply:
                pass
            except BadReply as error:
                damaged = True
                if garbled + 1 >= MOST_GARBLED:
                    raise BadReply(f"the line is too noisy to scan: {error}") from None
            asked[unit], garbled = anyio.current_time(), garbled + 1 if damaged else 0
            before, noise = noise, bus.statistics().noise_bytes
            if damaged or noise > before:
                suspect(began)
            if candidates.get(unit):
                del asked[unit]
            self._step()
        began = anyio.current_time()
        if asked:
            await anyio.sleep_until(max(asked.values()) + self._patience)
        statistics = bus.statistics()
        if statistics.noise_bytes > noise:
            suspect(began)
        candidates |= {unit: True for unit, seen in statistics.units.items() if seen.late_replies}
        self._steps += len(candidates)
        return candidates

    async def examine(self, bus: Bus, candidates: dict[int, bool]) -> list[FoundUnit]:
        found = []
        for unit, heard in sorted(candidates.items()):
            if identity := await self._identify(bus, unit, heard):
                statistics = bus.statistics()
                latency = statistics.units[unit].reads.max
                found.append(
                    FoundUnit(unit=unit, baud=statistics.baud, identity=identity, latency=latency)
                )
            self._step()
        return found

    async def _identify(self, bus: Bus, unit: int, heard: bool) -> Identity | None:
        answers: dict[tuple[object, ...], tuple[int, ...] | None] = {}

        async def read(point: Point) -> Raw | None:
            key, tries = (point.table, point.addresses[0], point.width), 0
            while key not in answers:
                tries += 1
                try:
                    answers[key] = await _read(bus, unit, point)
                except (NoReply, BadReply) as error:
                    absent = isinstance(error, NoReply) and not heard and not answers
                    if absent or tries == TRIES:
                        raise
            words = answers[key]
            return None if words is None else point.to_raw(words)

        try:
            await read(self._probe)
            return await recognise(read, self._profiles)
        except NoReply:
            if heard or answers:
                return Identity(note="it answered, and then fell silent or was too slow")
            return None
        except BadReply:
            return Identity(note="its replies are garbled; two devices may share the address")

    def _step(self) -> None:
        self._done += 1
        if self._progress:
            self._progress(self._done, self._steps)


async def _read(bus: Bus, unit: int, point: Point) -> tuple[int, ...] | None:
    try:
        return tuple(await bus.read(unit, point.addresses[0], point.width, table=point.table))
    except Refused:
        return None

"""Bringing many parameters to wanted values, and keeping account of each."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

from rtubus.controller.changes import Change, ChangeReport, Incomplete, Status
from rtubus.controller.parameters import (
    Held,
    context_of,
    is_writable,
    read_held,
    rescaling,
    resolve,
    shown,
    value_of,
    with_context,
)
from rtubus.controller.protocol import Controller
from rtubus.errors import Error, InvalidValue, NotVerified, OutcomeUnknown
from rtubus.profiles import Point, Profile, Raw

log = logging.getLogger("rtubus")

Progress = Callable[[ChangeReport], None]

MOST_WRITES = 2
"""A parameter is written once more if a later write moved it."""


async def prepare(device: Controller, values: Mapping[str, object], *notes: str) -> Update:
    """Check `values` against each other and the device. Raises `InvalidValue`; writes nothing."""
    values = {device.profile.point(name).name: value for name, value in values.items()}
    held = await read_held(device, values)
    wanted, problems = resolve(device.profile, values, held)
    for name in values:
        if name not in wanted:
            problems.setdefault(name, f"the scale of {name} is not available")
    if problems:
        raise InvalidValue("\n".join(f"{device.name}: {text}" for text in problems.values()))
    return Update(device, wanted, held, notes=notes)


class Update:
    """The writes that take a device from `held` to `wanted`."""

    def __init__(
        self,
        device: Controller,
        wanted: Mapping[str, Raw],
        held: Held,
        *,
        left_out: Sequence[Change] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._device, self._profile = device, device.profile
        self._wanted, self._left_out, self._notes = wanted, left_out, notes
        self._before, self._held, self._meant = held, dict(held), {**held, **wanted}
        self._first = [name for name in rescaling(self._profile) if name in wanted]
        self._writes: Counter[str] = Counter()
        self._sent: dict[str, tuple[Status, str]] = {}
        self._progress: Progress | None = None
        self._plan()

    def preview(self) -> ChangeReport:
        """What `run` would write, as far as that can be told beforehand."""
        if rescaled := [name for name in self._steps if name in self._first]:
            return self._report(
                "planned",
                f"The device is read again after {', '.join(rescaled)}, which can change what "
                "other parameters mean, so the rest of this list may then differ.",
            )
        return self._report("planned")

    async def run(self, progress: Progress | None = None) -> ChangeReport:
        """Write and read back, or raise `Incomplete`. `progress` gets the report at each step,
        and a last one however this ends."""
        self._progress = progress
        failures = []
        try:
            async with self._device.batch():
                try:
                    await self._write_all()
                except Error as error:  # caught here, so that a failed checksum is heard of too
                    failures.append(error)
            if self._sent and not failures and self._profile.commit_address is not None:
                await self._read(self._wanted)
        except Error as error:
            failures.append(error)
        except BaseException:
            report = self._conclude(read_back=False)
            if progress is None:
                log.warning("%s: writing was interrupted\n%s", self._device.name, report)
            raise
        report = self._conclude(read_back=not failures)
        if failures:
            raise Incomplete("\n".join(map(str, failures)), report) from failures[0]
        if not report.verified:
            wrong = [c for c in report.changes if c.status in ("differs", "not written")]
            reasons = (f"{self._device.name} {c.point}: {c.reason}" for c in wrong)
            raise Incomplete("\n".join(reasons), report)
        return report

    async def _write_all(self) -> None:
        while self._steps:
            while self._steps:
                await self._write(name := self._steps.pop(0))
                if name in self._first:
                    await self._read(self._first)
                    if not self._steps or self._steps[0] not in self._first:
                        break
            await self._read(self._wanted)

    async def _write(self, name: str) -> None:
        raw = self._wanted[name]
        value = value_of(self._profile.point(name), raw, self._meant)
        self._writes[name] += 1
        self._sent[name] = "unknown", "it was under way"
        if self._progress:
            self._progress(self._report("planned"))
        try:
            # Nothing may be written on the strength of a sensor or a unit that did not take.
            await self._device.write(name, value, verify=name in self._first)
        except (OutcomeUnknown, NotVerified) as error:
            self._sent[name] = "unknown", str(error)
            raise
        except Error as error:
            self._sent[name] = "differs" if self._writes[name] > 1 else "not written", str(error)
            raise
        self._sent[name] = "written", ""
        self._held[name] = raw

    async def _read(self, names: Iterable[str]) -> None:
        readings = await self._device.read_many(with_context(self._profile, names))
        self._held.update({name: reading.raw for name, reading in readings.items()})
        self._plan()

    def _differing(self) -> list[str]:
        return [name for name, raw in self._wanted.items() if self._held[name] != raw]

    def _plan(self) -> None:
        wanted = {
            name: self._wanted[name]
            for name in self._differing()
            if self._held[name] is not None and self._writes[name] < MOST_WRITES
        }
        self._steps = write_order(self._profile, wanted, self._held, self._meant)

    def _conclude(self, *, read_back: bool) -> ChangeReport:
        differing, notes = self._differing(), []
        for name in differing if read_back else ():
            if name in self._sent:
                value = shown(self._profile.point(name), self._held)
                self._sent[name] = "differs", f"it reads back as {value}"
        verified = read_back and not differing
        rescaled = [n for n in self._first if n in self._sent and self._sent[n][0] != "not written"]
        if rescaled and not verified:
            notes.append(
                f"Changing {', '.join(rescaled)} can change what other parameters mean: "
                "do not rely on the device's settings until this has been done in full."
            )
        report = self._report("not written", *notes, verified=verified)
        if self._progress:
            self._progress(report)
        return report

    def _report(self, rest: Status, *notes: str, verified: bool = False) -> ChangeReport:
        states = dict(self._sent)
        for name in self._steps:
            states[name] = ("differs", "it has moved since") if name in states else (rest, "")
        for name in self._differing():
            if name not in states:
                states[name] = "not written", self._obstacle(name)
        changes = [
            Change(
                point=name,
                before=shown(point := self._profile.point(name), self._before),
                wanted=shown(point, self._meant),
                status=status,
                reason=reason,
            )
            for name, (status, reason) in states.items()
        ]
        return ChangeReport(
            changes=(*changes, *self._left_out), verified=verified, notes=(*self._notes, *notes)
        )

    def _obstacle(self, name: str) -> str:
        if self._held[name] is None:
            return "the device, as it is configured, does not have it"
        point = self._profile.point(name)
        legal = point.describe_range(context_of(point, self._held))
        return f"{shown(point, self._meant)} cannot be written. Legal: {legal}"


def write_order(profile: Profile, wanted: Mapping[str, Raw], held: Held, meant: Held) -> list[str]:
    """Order `wanted` so that each value is legal when its turn comes. One that never is, is left
    out. `held` is the device now, and `meant` the device as it should end up.

    Scales go first and limits before what they bound. Of two limits that bound each other, the
    one that the other's old value permits goes first.
    """
    first = [name for name in rescaling(profile) if name in wanted]
    # A device keeps a setpoint that its limits have moved away from. Such a value can be written
    # again only while the old limits hold.
    stranded = {
        name
        for name, raw in wanted.items()
        if not is_writable(profile.point(name), raw, meant, meant)
    }
    names = dict.fromkeys([*first, *(name for name in wanted if name in stranded), *wanted])
    waiting = {name: profile.point(name) for name in names}
    now, order = dict(held), []

    def waits(point: Point) -> bool:
        limits = (waiting[name] for name in point.bounded_by if name in waiting)
        return point.name not in stranded and any(point.name not in p.bounded_by for p in limits)

    def legal(point: Point) -> bool:
        return is_writable(point, wanted[point.name], meant, now)

    while point := next(filter(legal, sorted(waiting.values(), key=waits)), None):
        now[point.name] = wanted[point.name]
        order.append(point.name)
        del waiting[point.name]
    return order

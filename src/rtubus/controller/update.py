"""Bringing many parameters to wanted values, and keeping account of each."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from rtubus.controller.changes import Change, ChangeReport, Incomplete, Status
from rtubus.controller.groups import Group, groups_of
from rtubus.controller.ordering import place_switch, write_order
from rtubus.controller.parameters import (
    RawValues,
    context_of,
    raw_of,
    rescaling,
    resolve,
    shown,
    time_remarks,
    value_of,
    with_context,
)
from rtubus.controller.protocol import Controller
from rtubus.controller.reading import read_confirmed, read_raw_values
from rtubus.errors import Error, InvalidValue, NotVerified, OutcomeUnknown
from rtubus.profiles import Raw

log = logging.getLogger("rtubus")

Progress = Callable[[ChangeReport], None]

MOST_WRITES = 2
"""A parameter is written once more if a later write moved it."""


async def prepare(device: Controller, values: Mapping[str, object], *notes: str) -> "Update":
    """Check `values` against each other and the device. Raises `InvalidValue`; writes nothing."""
    profile = device.profile
    values = {profile.point(name).name: value for name, value in values.items()}
    present = await read_raw_values(device, values)
    wanted, problems = resolve(profile, values, present)
    for name in values:
        if name not in wanted:
            problems.setdefault(name, f"the scale of {name} is not available")
    if problems:
        raise InvalidValue("\n".join(f"{device.name}: {text}" for text in problems.values()))
    remarks = time_remarks(profile, values, {**present, **wanted})
    return Update(device, wanted, present, notes=(*notes, *remarks))


class Update:
    """The writes that take a device from the values `present` to those `wanted`.

    An event is off while more than one of its values changes. A program, an event or a timer with
    a value that cannot be written is left wholly as it is.
    """

    def __init__(
        self,
        device: Controller,
        wanted: Mapping[str, Raw],
        present: RawValues,
        *,
        left_out: Sequence[Change] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._device, self._profile = device, device.profile
        self._wanted, self._left_out, self._notes = dict(wanted), left_out, notes
        self._groups = [g for g in groups_of(self._profile) if wanted.keys() & g.members]
        self._group_of = {name: group for group in self._groups for name in group.members}
        for group in self._groups:
            if group.switch and (raw := present.get(group.switch)) is not None:
                self._wanted.setdefault(group.switch, raw)
        self._before, self._present, self._meant = present, dict(present), {**present, **wanted}
        self._scales = [name for name in rescaling(self._profile) if name in wanted]
        self._writes: Counter[str] = Counter()
        self._sent: dict[str, tuple[Status, str]] = {}
        self._switched_off: dict[Group, bool] = {}  # whether that is certain
        self._progress: Progress | None = None
        self._plan()

    def preview(self) -> ChangeReport:
        """What `run` would write, as far as that can be told beforehand."""
        if rescaled := [name for name in self._steps if name in self._scales]:
            return self._report(
                "planned",
                f"The device is read again after {', '.join(rescaled)}, which can change what "
                "other parameters mean, so the rest of this list may then differ.",
            )
        return self._report("planned")

    def obstacles(self) -> dict[str, str]:
        """Why, for each value that is already known not to be writable."""
        return {name: self._obstacle(name) for name in self._unwritable}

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

    # Writing

    async def _write_all(self) -> None:
        """Each `_read` plans the steps afresh, since a write may have moved other values."""
        while self._steps:
            await self._switch_off_for(self._steps[0])
            await self._write(name := self._steps.pop(0))
            if name in self._scales:
                await self._read(self._scales)
            was_last_scale = name in self._scales and not self._scale_is_next()
            if was_last_scale or not self._steps:
                await self._read(self._wanted)

    def _scale_is_next(self) -> bool:
        return bool(self._steps) and self._steps[0] in self._scales

    async def _switch_off_for(self, name: str) -> None:
        group = self._group_of.get(name)
        if group is None or group.switch is None or group.switch == name:
            return
        switch = group.switch
        changing = sum(step in group.members for step in self._steps)
        if changing > 1 and self._present.get(switch) not in (None, self._off(switch)):
            self._switched_off[group] = False
            await self._device.write(switch, "off", verify=True)
            self._switched_off[group] = True
            self._present[switch] = self._off(switch)
            if switch not in self._steps:
                self._steps.append(switch)
            place_switch(self._steps, group, going_off=False)

    async def _write(self, name: str) -> None:
        raw, group = self._wanted[name], self._group_of.get(name)
        value = value_of(self._profile.point(name), raw, self._meant)
        self._writes[name] += 1
        self._sent[name] = "unknown", "it was under way"
        if self._progress:
            self._progress(self._report("planned"))
        # Later writes rely on a scale, and switching an event on relies on the rest of it.
        relied_on = name in self._scales or bool(group and group.switch)
        try:
            await self._device.write(name, value, verify=relied_on)
        except (OutcomeUnknown, NotVerified) as error:
            self._sent[name] = "unknown", str(error)
            raise
        except Error as error:
            self._sent[name] = "differs" if self._writes[name] > 1 else "not written", str(error)
            raise
        self._sent[name] = "written", "" if raw != self._before[name] else self._why_again(name)
        self._present[name] = raw

    async def _read(self, names: Iterable[str]) -> None:
        readings = await read_confirmed(self._device, with_context(self._profile, names))
        self._present.update({name: reading.raw for name, reading in readings.items()})
        self._plan()

    # Planning

    def _differing(self) -> list[str]:
        return [name for name, raw in self._wanted.items() if self._present[name] != raw]

    def _off(self, switch: str) -> Raw:
        return raw_of(self._profile.point(switch), "off", {})

    def _plan(self) -> None:
        differing = [name for name in self._differing() if self._writes[name] < MOST_WRITES]
        wanted = {name: self._wanted[name] for name in differing if self._present[name] is not None}
        order = write_order(self._profile, wanted, self._present, self._meant)
        self._unwritable = [name for name in wanted if name not in order]
        self._untouched: dict[Group, str] = {}
        for group in self._groups:
            # What a program lacks may appear as it is written; an event must not go on without it.
            missing = self._differing() if group.switch else self._unwritable
            cause = next((n for n in missing if n in group.members and n not in order), None)
            if cause and (group.switch or self._sent.keys().isdisjoint(group.members)):
                self._untouched[group] = cause
                order = [name for name in order if name not in group.members]
            elif group.switch and group.switch in order:
                going_off = self._wanted[group.switch] == self._off(group.switch)
                place_switch(order, group, going_off=going_off)
        self._steps = order

    # Reporting

    def _conclude(self, *, read_back: bool) -> ChangeReport:
        differing = self._differing()
        for name in differing if read_back else ():
            if name in self._sent:
                value = shown(self._profile.point(name), self._present)
                self._sent[name] = "differs", f"it reads back as {value}"
        verified = read_back and not differing
        warnings = () if verified else self._warnings(differing)
        report = self._report("not written", *warnings, verified=verified)
        if self._progress:
            self._progress(report)
        return report

    def _warnings(self, differing: list[str]) -> Iterator[str]:
        touched = [name for name, (status, _) in self._sent.items() if status != "not written"]
        if rescaled := [name for name in self._scales if name in touched]:
            yield (
                f"Changing {', '.join(rescaled)} can change what other parameters mean: "
                "do not rely on the device's settings until this has been done in full."
            )
        for group in self._groups:
            title, members = group.title.capitalize(), set(group.members)
            if group in self._switched_off and (
                group.switch in differing or group.switch not in touched
            ):
                sure = self._switched_off[group] and group.switch not in touched
                yield f"{title} {'is' if sure else 'may be'} left off, as it could not be changed."
            elif not group.switch and members & {*touched} and members & {*differing}:
                yield f"{title} may now mix old and new values: do not run it as it is."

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

    def _why_again(self, name: str) -> str:
        """Why a parameter was written with the value that it had at the start."""
        group = self._group_of.get(name)
        if group and group.switch == name:
            return f"{group.title} was off while it changed"
        return "another write had moved it"

    def _obstacle(self, name: str) -> str:
        if self._present[name] is None:
            return "the device, as it is configured, does not have it"
        group = self._group_of.get(name)
        if group and group in self._untouched and name not in self._unwritable:
            return (
                f"{group.title} is left as it is, since {self._untouched[group]} cannot be written"
            )
        point = self._profile.point(name)
        legal = point.describe_range(context_of(point, self._meant))
        return f"{shown(point, self._meant)} cannot be written. Legal: {legal}"

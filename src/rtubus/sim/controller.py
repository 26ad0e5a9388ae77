"""A simulated device that plays a profile."""

import os
from collections.abc import Hashable, Sequence
from datetime import datetime, timedelta

from rtubus.errors import ConfigError, InvalidValue, Refused
from rtubus.profiles import Point, Profile, Quality, Table, Value, load_profile
from rtubus.sim.clock import Clock
from rtubus.sim.device import ILLEGAL_ADDRESS, ILLEGAL_VALUE, NOT_READY, Device, refusal
from rtubus.sim.factory import factory_words
from rtubus.sim.memory import Memory
from rtubus.sim.process import Process
from rtubus.sim.reactions import REACTIONS, haccp_records, select_setpoint, set_mode
from rtubus.sim.writing import Written, store_checked
from rtubus.wire.messages import READ_HOLDING, WRITE_COIL, WRITE_COILS, as_words

TABLES = {table.read_function: table for table in Table}
WRITTEN_TABLES = {WRITE_COIL: Table.COIL, WRITE_COILS: Table.COIL}
UNIT_POINTS = frozenset({"Add", "t.AS"})
PROCESS_POINTS = frozenset({"pv", "power", "heating_power", "Lt", "Ht", "ot"})


class Controller(Device):
    """A device with the registers, limits and exceptions of a profile.

    `profile` is a built-in name, a path or a `Profile`. Time moves on only with each request, so
    `get` and `clock` give what the latest request saw.

    Attributes:
        process: Whether `pv` follows the setpoint. Setting `pv`, or anything else that the process
            drives, with `set` or `poke` switches it off, so that the value stays.
        checksum_owed: Whether parameters were written and the checksum write has not followed.
        checksums_written: How many checksum writes there have been.
    """

    def __init__(
        self,
        unit: int,
        profile: str | os.PathLike[str] | Profile,
        *,
        latency: float = 0.005,
        process: bool = True,
    ) -> None:
        self.profile = profile if isinstance(profile, Profile) else load_profile(profile)
        super().__init__(unit, latency, self.profile.functions)
        self.obeys_broadcast = self.profile.broadcast
        self.pause = self.profile.pause
        self.deaf_after_write = self.profile.pause_after_write
        self.process = process
        self.checksum_owed = False
        self.checksums_written = 0
        self._unavailable: set[int] = set()
        self._last_write: Written | None = None
        self._write_before: Written | None = None
        self._memory = memory = Memory(self.profile)
        memory.words[:] = factory_words(self.profile)
        for name in (*UNIT_POINTS, *self.profile.identification.serial[-1:]):
            memory.put(name, unit)
        set_mode("control_mode", memory)
        select_setpoint(memory)
        self._process = Process(memory) if Process.fits(memory) else None
        self._clock = Clock(memory) if "clock.second" in memory else None

    def __repr__(self) -> str:
        return f"<Controller {self.unit} {self.profile.name}>"

    def get(self, name: str) -> Value | Quality:
        """A point's value in engineering units, or the quality that stands in its place."""
        return self._memory.value(self.profile.point(name))

    def set(self, name: str, value: object) -> None:
        """Set any point, read-only ones too, to a value or to a fault such as "overrange".

        Commands act as they do from the line. Limits set by other points are not checked.
        """
        point = self.profile.point(name)
        self._change_by_hand(point, self._memory.encode(point, value))

    def peek(self, address: int, *, table: str = "holding") -> int:
        """The unsigned word at a wire address."""
        return self._memory.words[self._cell(address, table)]

    def poke(self, address: int, word: int, *, table: str = "holding") -> None:
        """Put any word, legal or not, at a wire address and its aliases."""
        cell, cells = self._cell(address, table), self._memory.cells
        if not cell:
            raise InvalidValue(f"address 0x{address:04X} is reserved, and always reads 0")
        (self._memory.words[cell],) = as_words([word])
        for point in cells.owners.get(cell, ()):
            self._change_by_hand(point, self._memory.held(point))

    def set_available(self, name: str, available: bool) -> None:
        """While a point is not available, a request that touches it gets exception 6."""
        cells = self._memory.cells.of[self.profile.point(name)]
        if available:
            self._unavailable.difference_update(cells)
        else:
            self._unavailable.update(cells)

    @property
    def clock(self) -> datetime:
        """The calendar clock. When set, it runs on from that moment at the next request."""
        return self._calendar().get()

    @clock.setter
    def clock(self, moment: datetime) -> None:
        self._calendar().set(moment)

    def add_haccp(self, kind: str, start: datetime, duration: timedelta, peak: object) -> None:
        """Record an alarm such as "H1" in the first empty place. A full log drops its first."""
        memory = self._memory
        records = [list(map(self.profile.point, names)) for names in haccp_records(memory)]
        if not records:
            raise ConfigError(f"{self.profile.name} has no HACCP log")
        began = (start.year % 100, start.month, start.day, start.hour, start.minute)
        values = (kind, *began, *divmod(duration // timedelta(minutes=1), 60), peak)
        new = [memory.encode(point, value) for point, value in zip(records[0], values, strict=True)]
        kept = [
            [point.to_words(memory.load(point)) for point in record]
            for record in records
            if memory.value(record[0]) is not Quality.UNAVAILABLE
        ]
        for record, contents in zip(records, [*kept, new][-len(records) :], strict=False):
            for point, words in zip(record, contents, strict=True):
                memory.store(point, words)
        memory.flag("alarms2", "HACCP", True)

    def _join(self, baud: int) -> None:
        if self.baud is None:
            self._memory.choose("bAud", str(baud))

    def _stored(self, function: int, address: int) -> tuple[Hashable, int] | None:
        cells = self._memory.cells
        if function in TABLES:
            cell = cells.reads[TABLES[function]].get(address)
        else:
            cell = cells.writes[WRITTEN_TABLES.get(function, Table.HOLDING)].get(address)
        return None if cell is None else (cell, self._memory.words[cell])

    def _answer(self, request: bytes, now: float) -> bytes:
        # Any request at all uses up an unlock.
        self._write_before, self._last_write = self._last_write, None
        return super()._answer(request, now)

    def _read(self, function: int, address: int, count: int, now: float) -> Sequence[int]:
        memory, profile = self._memory, self.profile
        if function >= READ_HOLDING and not profile.min_read <= count <= profile.max_read:
            raise refusal(ILLEGAL_VALUE)
        cells = self._reach(memory.cells.reads[TABLES[function]], address, count)
        self._advance(now)
        words = [memory.words[cell] for cell in cells]
        for point in memory.cells.clearing:
            if not set(memory.cells.of[point]).isdisjoint(cells):
                memory.store(point, (0,) * point.width)
        return words

    def _write(self, function: int, address: int, values: Sequence[int], now: float) -> None:
        memory, profile = self._memory, self.profile
        table = WRITTEN_TABLES.get(function, Table.HOLDING)
        holding, write = table is Table.HOLDING, Written(address, tuple(values), function)
        if holding and len(values) > profile.max_write:
            raise refusal(ILLEGAL_VALUE)
        if holding and address == profile.commit_address and len(values) == 1:
            self.checksum_owed = False
            self.checksums_written += 1
            return
        if write in memory.cells.unlocks and address not in memory.cells.writes[table]:
            self._last_write = write
            return
        self._reach(memory.cells.writes[table], address, len(values))
        self._advance(now)
        before = memory.words.copy()
        try:
            changed = store_checked(memory, table, write, self._write_before)
        except Refused:
            memory.words[:] = before
            raise
        self._last_write = write
        for point, words in changed:
            # An earlier point's reaction may have overwritten this one.
            memory.store(point, words)
            self._react(point, now)
        if holding and any(map(profile.needs_commit, range(address, address + len(values)))):
            self.checksum_owed = True

    def _reach(self, cell_at: dict[int, int], address: int, count: int) -> list[int]:
        try:
            cells = [cell_at[each] for each in range(address, address + count)]
        except KeyError:
            raise refusal(ILLEGAL_ADDRESS) from None
        if self._unavailable and not self._unavailable.isdisjoint(cells):
            raise refusal(min(self.profile.unavailable_codes, default=NOT_READY))
        return cells

    def _advance(self, now: float) -> None:
        if self._clock is not None:
            self._clock.advance(now)
        if self._process is not None:
            if self.process:
                self._process.advance(now)
            else:
                self._process.rest()

    def _change_by_hand(self, point: Point, words: Sequence[int]) -> None:
        self._memory.store(point, words)
        if self._process is not None and PROCESS_POINTS & {point.name, *point.other_names}:
            self.process = False
            self._process.rest()
        self._react(point, None)

    def _react(self, point: Point, now: float | None) -> None:
        memory = self._memory
        for name in (point.name, *point.other_names):
            if name not in memory:
                continue
            if reaction := REACTIONS.get(name):
                reaction(memory)
            elif name in UNIT_POINTS:
                self.unit = memory.get(name)
            elif name == "bAud" and memory.choice(name).isdecimal():
                self.baud = int(memory.choice(name))
            elif self._clock is not None and name == "clock.second":
                self._clock.restart(now)
        if self._clock is not None:
            self._clock.show()

    def _cell(self, address: int, table: str) -> int:
        cells = self._memory.cells
        if table not in cells.reads:
            raise InvalidValue(f"a table is one of {', '.join(Table)}, not {table!r}")
        cell = cells.reads[Table(table)].get(address, cells.writes[Table(table)].get(address))
        if cell is None:
            raise InvalidValue(f"{self.profile.name} has nothing at {table} address {address}")
        return cell

    def _calendar(self) -> Clock:
        if self._clock is None:
            raise ConfigError(f"{self.profile.name} has no clock")
        return self._clock

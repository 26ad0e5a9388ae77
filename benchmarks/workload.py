"""What is on the line and what the masters are asked to read: the registers of km5s."""

from dataclasses import dataclass, replace

from benchmarks.masters.task import Block, Field, Task
from rtubus.profiles import load_profile
from rtubus.sim import Line, RawDevice
from rtubus.wire.timing import Timing

LATENCY = 0.005
FAULT_EVERY = 11

FIELDS = {
    field.name: field
    for field in (
        Field("pv", 1, decimals=1),
        Field("dP", 2),
        Field("active_setpoint", 3, decimals=1),
        Field("power", 4, decimals=2),
        Field("setpoint_selection", 5, labels=("SP", "SP2")),
        Field("setpoint", 6, decimals=1),
        Field("SP2", 7, decimals=1),
        Field("SP3", 8, decimals=1),
        Field("SP4", 9, decimals=1),
        Field("alarms", 10),
        Field("outputs", 11),
        Field("status", 12),
        Field("alarm_reset", 13),
        Field("alarm_acknowledge", 14),
        Field("control_mode", 15, labels=("auto", "manual")),
        Field("remote_setpoint", 16, decimals=1),
        Field("program.step", 0x246),
        Field("program.remaining", 0x247),
    )
}
SIXTEEN = tuple(FIELDS)[:16]


def raw_value(unit: int, field: Field) -> int:
    """Numbers differ by unit and by register, so that a value in the wrong place is caught."""
    if field.name == "dP":
        return 1
    return unit * 20 + field.address - 300 if field.decimals else unit % 2


class Oven(RawDevice):
    """Its `pv` changes with every read, so that no master can live on what it decoded before."""

    def __init__(self, unit: int) -> None:
        profile = load_profile("km5")
        holding = dict.fromkeys(profile.readable(), 0)
        for field in FIELDS.values():
            for address in profile.point(field.name).addresses:
                holding[address] = raw_value(unit, field)
        super().__init__(unit, latency=LATENCY, holding=holding, max_read=profile.max_read)
        self._pv = profile.point("pv").addresses

    def _read(self, function, address, count, now):
        for each in self._pv:
            self.holding[each] ^= 1
        return super()._read(function, address, count, now)


@dataclass(frozen=True)
class Workload:
    """Every unit's `points`, read over and over.

    Peers send one frame for each run of addresses in `blocks`, or else one for each point.

    Attributes:
        dead: Units with no power; with `starts_alive`, the case takes it from them later.
        period: The seconds from one sweep to the next, or 0 for no pause.
        write_every: The mean seconds between urgent writes, or 0 for none.
        declared: Whether rtubus is told the units' profile even for plain reads.
        fault: What every 11th reply meets.
        sleeps: Whether the simulator hands over each byte by itself, and sleeps in between.
        disturbance: Other work in the master's process: "thread" or "loop".
    """

    baud: int = 38400
    units: int = 32
    points: tuple[str, ...] = SIXTEEN
    blocks: tuple[range, ...] = (range(1, 17),)
    dead: tuple[int, ...] = ()
    starts_alive: bool = False
    period: float = 0.0
    write_every: float = 0.0
    declared: bool = False
    fault: str = ""
    sleeps: bool = False
    disturbance: str = ""

    def but(self, **changes) -> "Workload":
        return replace(self, **changes)

    @property
    def limit(self) -> float:
        """The most 16-register reads a second that are legal: request, latency, reply, t3.5."""
        return 1 / Timing(self.baud).exchange(8, 5 + 2 * 16, LATENCY)

    @property
    def simulator_spins(self) -> bool:
        """Whether the simulator may have one of two cores to itself."""
        return self.disturbance != "thread" and not self.sleeps

    @property
    def warm_up(self) -> int:
        """The requests before a master is measured. The first to each unit costs the most."""
        return 8 if self.disturbance else self.frames_per_sweep + 8

    @property
    def settling(self) -> float:
        """The seconds that a master works before each window."""
        return 0.04 + 1.5 / self.limit

    @property
    def frames_per_sweep(self) -> int:
        return self.units * len(self.blocks or self.points)

    def line(self) -> Line:
        ovens = [Oven(unit) for unit in range(1, self.units + 1)]
        for oven in ovens:
            oven.online = self.starts_alive or oven.unit not in self.dead
        line = Line(ovens, baud=self.baud, **{"granularity": 0} if self.sleeps else {})
        if self.fault:
            line.faults.script(self.fault, every=FAULT_EVERY)
        return line

    def task(self, port: str) -> Task:
        fields = [FIELDS[name] for name in self.points]
        spans = self.blocks or [range(field.address, field.address + 1) for field in fields]
        blocks = []
        for unit in range(1, self.units + 1):
            for span in spans:
                inside = tuple(field for field in fields if field.address in span)
                values = tuple(
                    [
                        f.decode(raw_value(unit, f) & 0xFFFF ^ (odd and f.name == "pv"))
                        for f in inside
                    ]
                    for odd in (False, True)
                )
                blocks.append(Block(unit, span.start, len(span), inside, values))
        doing = self.dead, self.period, self.write_every, self.declared, self.disturbance
        return Task(port, self.baud, Timing(self.baud).t35, 1 / self.limit, blocks, *doing)


FIRST_FOUR = Workload(points=SIXTEEN[:4], blocks=(range(1, 5),))
LOOP = Workload(
    points=(
        "pv", "active_setpoint", "power", "setpoint", "alarms", "outputs", "status", "control_mode",
    ),
    blocks=(range(1, 16),),
)  # fmt: skip

"""What is on the line and what the masters are asked to read: km5 registers that hold still."""

from dataclasses import dataclass, replace

from benchmarks.masters.task import Block, Field, Task
from rtubus.profiles import load_profile
from rtubus.sim import Line, RawDevice
from rtubus.wire.timing import Timing

LATENCY = 0.005
DEAD = (8, 16, 24)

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


@dataclass(frozen=True)
class Workload:
    """Every unit's `points`, read over and over.

    Peers send one frame for each run of addresses in `blocks`, or else one for each point.
    """

    baud: int = 38400
    units: int = 32
    lines: int = 1
    points: tuple[str, ...] = SIXTEEN
    blocks: tuple[range, ...] = (range(1, 17),)
    dead: tuple[int, ...] = ()
    flip_every: int = 0
    retries: int = 0
    disturbance: str = ""

    def but(self, **changes) -> "Workload":
        return replace(self, **changes)

    @property
    def limit(self) -> float:
        """The most 16-register reads a second that are legal: request, latency, reply, t3.5."""
        return 1 / Timing(self.baud).exchange(8, 5 + 2 * 16, LATENCY)

    @property
    def leaves_a_core(self) -> bool:
        """Whether the master is light enough for the simulator to have one of two cores."""
        return self.disturbance != "thread"

    @property
    def frames_per_sweep(self) -> int:
        return self.units * len(self.blocks or self.points)

    def line(self) -> Line:
        profile, devices = load_profile("km5"), []
        for unit in range(1, self.units + 1):
            holding = dict.fromkeys(profile.readable(), 0)
            for field in FIELDS.values():
                for address in profile.point(field.name).addresses:
                    holding[address] = raw_value(unit, field)
            device = RawDevice(unit, latency=LATENCY, holding=holding, max_read=profile.max_read)
            device.online = unit not in self.dead
            devices.append(device)
        line = Line(devices, baud=self.baud, log=100_000)
        if self.flip_every:
            line.faults.script("flip", every=self.flip_every)
        return line

    def task(self, ports: list[str]) -> Task:
        fields = [FIELDS[name] for name in self.points]
        spans = self.blocks or [range(field.address, field.address + 1) for field in fields]
        blocks = []
        for unit in range(1, self.units + 1):
            for span in spans:
                inside = tuple(field for field in fields if field.address in span)
                values = [field.decode(raw_value(unit, field) & 0xFFFF) for field in inside]
                blocks.append(Block(unit, span.start, len(span), inside, values))
        t35 = Timing(self.baud).t35
        return Task(ports, self.baud, t35, blocks, self.dead, self.retries, self.disturbance)

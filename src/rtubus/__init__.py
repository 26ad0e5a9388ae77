"""An async Modbus RTU bus scheduler with a C core.

The names in `__all__`, here and in `rtubus.sim`, are the public ones. All else may change.
"""

from rtubus.bus.bus import Bus
from rtubus.bus.commission.backup import Backup, load_backup
from rtubus.bus.commission.restore import Difference
from rtubus.bus.commission.scan import FoundUnit, scan
from rtubus.bus.device import Device
from rtubus.bus.opening import open_bus
from rtubus.bus.parts.events import Event
from rtubus.bus.parts.haccp import HaccpRecord
from rtubus.bus.parts.identity import Identity
from rtubus.bus.parts.programs import Program, ProgramState, Segment
from rtubus.bus.parts.report import Change, ChangeReport, Incomplete
from rtubus.bus.parts.timer import TimerState
from rtubus.bus.selection import Reading
from rtubus.bus.stream import PollStream
from rtubus.errors import (
    BadReply,
    ConfigError,
    Error,
    InvalidValue,
    NoReply,
    NotVerified,
    OutcomeUnknown,
    Overloaded,
    PortLost,
    Refused,
)
from rtubus.plant import (
    Plant,
    PlantBus,
    PlantDevice,
    PlantPoll,
    RunningPlant,
    load_plant,
    open_plant,
)
from rtubus.profiles import Certainty, Profile, Quality, Table
from rtubus.schedule.priority import Priority
from rtubus.schedule.statistics import (
    BusStatistics,
    LatencyStatistics,
    LineTime,
    PollStatistics,
    UnitStatistics,
)
from rtubus.schedule.write import WriteResult

__all__ = [
    "Backup",
    "BadReply",
    "Bus",
    "BusStatistics",
    "Certainty",
    "Change",
    "ChangeReport",
    "ConfigError",
    "Device",
    "Difference",
    "Error",
    "Event",
    "FoundUnit",
    "HaccpRecord",
    "Identity",
    "Incomplete",
    "InvalidValue",
    "LatencyStatistics",
    "LineTime",
    "NoReply",
    "NotVerified",
    "OutcomeUnknown",
    "Overloaded",
    "Plant",
    "PlantBus",
    "PlantDevice",
    "PlantPoll",
    "PollStatistics",
    "PollStream",
    "PortLost",
    "Priority",
    "Profile",
    "Program",
    "ProgramState",
    "Quality",
    "Reading",
    "Refused",
    "RunningPlant",
    "Segment",
    "Table",
    "TimerState",
    "UnitStatistics",
    "WriteResult",
    "load_backup",
    "load_plant",
    "open_bus",
    "open_plant",
    "scan",
]

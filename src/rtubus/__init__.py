"""An async Modbus RTU bus scheduler with a C core.

The names in `__all__`, here and in `rtubus.blocking` and `rtubus.sim`, are the public ones. All
else may change.
"""

from rtubus.bus.bus import Bus
from rtubus.bus.device import Device
from rtubus.bus.opening import open_bus
from rtubus.bus.polling import PollStream
from rtubus.controller.backup import Backup, load_backup
from rtubus.controller.changes import Change, ChangeReport, Incomplete
from rtubus.controller.events import Event
from rtubus.controller.haccp import HaccpRecord
from rtubus.controller.identity import Identity
from rtubus.controller.programs import Program, ProgramState, Segment
from rtubus.controller.restore import Difference
from rtubus.controller.timer import TimerState
from rtubus.errors import (
    BadReply,
    ConfigError,
    Error,
    ForeignLoop,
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
    PlantChanges,
    PlantDevice,
    PlantPoll,
    RunningPlant,
    load_plant,
    open_plant,
)
from rtubus.profiles import Certainty, Profile, Quality, Reading, Table
from rtubus.schedule.priority import Priority
from rtubus.schedule.statistics import (
    BusStatistics,
    LatencyStatistics,
    LineTime,
    PollStatistics,
    UnitStatistics,
)
from rtubus.schedule.writes.write import WriteResult
from rtubus.survey.scan import FoundUnit, scan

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
    "ForeignLoop",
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
    "PlantChanges",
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

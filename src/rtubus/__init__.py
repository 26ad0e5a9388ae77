"""An async Modbus RTU bus scheduler with a C core.

The names in `__all__`, here and in `rtubus.sim`, are the public ones. All else may change.
"""

from rtubus.bus.bus import Bus
from rtubus.bus.device import Device
from rtubus.bus.opening import open_bus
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
from rtubus.profiles import Quality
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
    "BadReply",
    "Bus",
    "BusStatistics",
    "ConfigError",
    "Device",
    "Error",
    "InvalidValue",
    "LatencyStatistics",
    "LineTime",
    "NoReply",
    "NotVerified",
    "OutcomeUnknown",
    "Overloaded",
    "PollStatistics",
    "PollStream",
    "PortLost",
    "Priority",
    "Quality",
    "Reading",
    "Refused",
    "UnitStatistics",
    "WriteResult",
    "open_bus",
]

"""What goes into the C core and what comes out. Times are seconds on the driver's clock."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from rtubus.wire._core import lib
from rtubus.wire.messages import Request

MAX_JOBS: int = lib.RTU_MAX_JOBS


class Outcome(IntEnum):
    """See `rtu_outcome` in csrc/exchange.h."""

    REPLIED = lib.RTU_REPLIED
    BROADCAST = lib.RTU_BROADCAST
    EXCEPTION = lib.RTU_EXCEPTION
    TIMEOUT = lib.RTU_TIMEOUT
    CORRUPT = lib.RTU_CORRUPT
    CUT_OFF = lib.RTU_CUT_OFF
    GARBLED = lib.RTU_GARBLED
    MISMATCH = lib.RTU_MISMATCH
    DOUBLED = lib.RTU_DOUBLED
    CONTENDED = lib.RTU_CONTENDED
    BABBLE = lib.RTU_BABBLE
    ABORTED = lib.RTU_ABORTED
    RETURNED = lib.RTU_RETURNED
    JAMMED = lib.RTU_JAMMED
    STRAY_REPLY = lib.RTU_STRAY_REPLY
    STRAY_REQUEST = lib.RTU_STRAY_REQUEST
    NOISE = lib.RTU_NOISE


@dataclass(slots=True, eq=False)
class Job:
    """One try at one request. See `rtu_job` in csrc/exchange.h."""

    id: int
    request: Request
    timeout: float
    gap: float = 0.0
    unit_gap: float = 0.0
    prompt: bool = True
    linger: bool = False
    patience: float = 0.0
    listen: float = 0.0
    rest_after_exception: bool = False


class Report(NamedTuple):
    """How a job ended or, with an `id` of 0, something else that was seen on the line.

    `data` is in RTU's form on every link. For a failed job it is what was heard instead of a reply.
    """

    id: int
    outcome: Outcome
    echo: bool | None
    data: bytes
    sent: float
    first: float
    ended: float

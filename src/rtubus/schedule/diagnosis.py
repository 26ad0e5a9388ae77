"""How a failure is put to the user."""

from rtubus.errors import BadReply, Error, NoReply, OutcomeUnknown, Refused
from rtubus.schedule.holes import Absent, Ignored
from rtubus.schedule.unit import Unit
from rtubus.schedule.work import Transfer
from rtubus.wire.jobs import Outcome
from rtubus.wire.messages import Request, describe_exception

SILENT = "check its power, wiring, address and baud rate"
SECOND_MASTER = "another master is on the line, or a controller is set to retransmit"
BABBLING = "a device never stops sending, another master is on the line, or the pair lacks bias"
DAMAGE = "look for noise, missing termination, a wrong baud rate, or two devices on one address"
UNROUTED = "the gateway has no route to this unit; check its table of units"

_BAD_REPLIES = {
    Outcome.CORRUPT: f"the reply failed its CRC; {DAMAGE}",
    Outcome.GARBLED: f"the reply was garbled; {DAMAGE}",
    Outcome.CUT_OFF: f"the reply was cut off; {DAMAGE}",
    Outcome.DOUBLED: "two different replies came; "
    "two devices share the address, or a converter hands over old replies",
    Outcome.MISMATCH: "the reply does not fit the request; "
    "the device is very slow or off the standard, or two devices share the address",
    Outcome.CONTENDED: f"someone else's request was heard; {SECOND_MASTER}",
    Outcome.BABBLE: f"the bytes never stopped; {BABBLING}",
    Outcome.JAMMED: f"the line was never quiet enough to send; {BABBLING}",
    Outcome.ABORTED: "the connection closed before the reply came",
}

# The tables that the old five-digit notation numbers from 1, by the first address typed for each.
_NOTATIONS = {10001: "discrete input", 30001: "input register", 40001: "holding register"}


def failure(transfer: Transfer, outcome: Outcome) -> Error:
    where = _where(transfer)
    if outcome is Outcome.TIMEOUT:
        tries = f"{transfer.sent} tries" if transfer.sent > 1 else "time"
        return NoReply(f"{where}: no reply in {tries}; {transfer.unit.advice or SILENT}")
    if transfer.oddity:
        return BadReply(f"{where}: the reply does not fit the request; {transfer.oddity}")
    return BadReply(f"{where}: {_BAD_REPLIES[outcome]}")


def doubted(transfer: Transfer) -> BadReply:
    return BadReply(
        f"{_where(transfer)}: the reply was not used, as it may answer an earlier request; "
        "set late_window above the unit's slowest reply"
    )


def ignored(transfer: Transfer) -> Ignored:
    return Ignored(
        f"{_where(transfer)}: no reply, though the unit answers other requests; "
        "check that address in its register list"
    )


def refusal(transfer: Transfer, code: int, *, absent: bool = False) -> Refused:
    text = f"{_where(transfer)}: refused with {describe_exception(code)}"
    if absent or code in transfer.unit.traits.unavailable_codes:
        hint = _notation_hint(transfer.request) if code == 2 else None
        text += hint or "; the device, as it is configured, does not have it"
    elif transfer.was_busy and code in transfer.unit.traits.busy_codes | {6}:
        text += f"; it stayed so for {transfer.sent} tries"
    elif code == 3:
        too_long = "the frame may be too long for the device"
        text += f"; {too_long}" if transfer.request.is_read else "; the value may be out of range"
    elif code == 10:
        text += f"; {UNROUTED}"
    return Absent(text, code) if absent else Refused(text, code)


def offline(unit: Unit) -> NoReply:
    return NoReply(f"{unit.label}: it is offline, and nothing was sent; {unit.advice or SILENT}")


def unknown_outcome(cause: Error) -> OutcomeUnknown:
    return OutcomeUnknown(f"{cause}. The write may or may not have been applied: read it back")


def _where(transfer: Transfer) -> str:
    return f"{transfer.unit.label}: {transfer.request}"


def _notation_hint(request: Request) -> str | None:
    for first, table in _NOTATIONS.items():
        # Five-digit discrete inputs would clash with ordinary register addresses.
        if first <= request.address < first + 9999 and (first > 10001 or request.function == 2):
            return (
                f"; addresses here are wire addresses. If {request.address} is in the "
                f"{first} notation, it means {table} {request.address - first}"
            )
    return None

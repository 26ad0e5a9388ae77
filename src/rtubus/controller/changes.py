"""The account of writing many parameters: what was, was not, and may have been written."""

from dataclasses import dataclass
from typing import Literal

from rtubus.errors import OutcomeUnknown
from rtubus.profiles import Value

Status = Literal["planned", "written", "not written", "unknown", "differs", "left out"]

_HEADINGS: dict[Status, str] = {
    "planned": "To be written",
    "written": "Written",
    "unknown": "May have been written",
    "differs": "Written, but read back otherwise",
    "not written": "Not written",
    "left out": "Left out",
}


@dataclass(frozen=True, kw_only=True)
class Change:
    """One parameter that was not as wanted. `before` is None if the device did not have it.

    `status` is one of:
        "planned": it is yet to be written, as in a dry run.
        "written": the device acknowledged it.
        "unknown": it may or may not have been written.
        "differs": the device acknowledged it, and then read back as something else.
        "not written": it was not sent, or was refused.
        "left out": a link setting or an action, which is never restored.
    """

    point: str
    before: Value | None
    wanted: Value | None
    status: Status
    reason: str = ""


@dataclass(frozen=True, kw_only=True)
class ChangeReport:
    """The changes, in the order of writing. `verified` means that all was read back as wanted."""

    changes: tuple[Change, ...]
    verified: bool = False
    notes: tuple[str, ...] = ()

    def points(self, status: Status) -> tuple[str, ...]:
        """The names of the points with this status."""
        return tuple(change.point for change in self.changes if change.status == status)

    def __str__(self) -> str:
        lines = [
            f"{heading}: {', '.join(names)}"
            for status, heading in _HEADINGS.items()
            if (names := self.points(status))
        ]
        return "\n".join([*(lines or ["Nothing differs"]), *self.notes])


class Incomplete(OutcomeUnknown):
    """Writing many parameters stopped, or left some not as wanted. `report` says which."""

    def __init__(self, reason: str, report: ChangeReport) -> None:
        super().__init__(reason, report)
        self.reason = reason
        self.report = report

    def __str__(self) -> str:
        return f"{self.reason}\n{self.report}"

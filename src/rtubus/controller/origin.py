"""Which device a backup came from."""

from typing import NamedTuple


class Origin(NamedTuple):
    """Whatever is not known is None."""

    name: str | None = None
    unit: int | None = None
    serial: str | None = None

    def __str__(self) -> str:
        details = []
        if self._given_name and self.unit is not None:
            details.append(f"unit {self.unit}")
        if self._given_serial:
            details.append(f"serial number {self.serial}")
        who = self._given_name or ("some device" if self.unit is None else f"unit {self.unit}")
        return f"{who} ({', '.join(details)})" if details else who

    def is_other_than(self, other: "Origin") -> bool:
        """Whether anything that both of them know differs."""
        ours = self._given_name, self.unit, self._given_serial
        theirs = other._given_name, other.unit, other._given_serial
        return any(
            None not in pair and pair[0] != pair[1] for pair in zip(ours, theirs, strict=True)
        )

    @property
    def _given_name(self) -> str | None:
        """A device that nobody named is called after its unit."""
        return None if self.name == f"unit{self.unit}" else self.name

    @property
    def _given_serial(self) -> str | None:
        return self.serial if self.serial and self.serial.strip("0") else None

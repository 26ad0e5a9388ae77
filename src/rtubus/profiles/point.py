"""A point: one named value of a device."""

from collections.abc import Mapping
from dataclasses import dataclass

from rtubus.profiles import decoding, encoding
from rtubus.profiles.definition import NO_CONTEXT, Definition
from rtubus.profiles.values import Kind


@dataclass(frozen=True, eq=False, repr=False, slots=True, kw_only=True)
class Point(Definition):
    """A definition, with the means to decode and encode its values."""

    def __post_init__(self) -> None:
        # A time reads "01:30" in either unit, so its selector matters only for writing.
        only_times = all(coding.kind is Kind.TIME for coding in self.codings.values())
        object.__setattr__(self, "scaled_by", None if only_times else self.selector)
        selector = (self.selector,) if self.selector else ()
        object.__setattr__(self, "requires", tuple(dict.fromkeys(selector + self.bounded_by)))
        object.__setattr__(self, "decode", decoding.decoder(self))

    def encode(self, value: object, context: Mapping[str, int] = NO_CONTEXT) -> tuple[int, ...]:
        """Return the unsigned words that hold `value`; for a bit or a coil, (0,) or (1,).

        Takes whatever `decode` gives, and the same as text. Numbers are rounded half away from
        zero. Raises `InvalidValue`, naming the legal values, for anything else.
        """
        return encoding.encode(self, value, context)

    def check(self, value: object) -> None:
        """Raise `InvalidValue` if `value` cannot be written whatever the device's settings."""
        encoding.check(self, value)

    def describe_range(self, context: Mapping[str, int] = NO_CONTEXT) -> str:
        """Say which values are legal, in engineering units as far as `context` allows."""
        return encoding.describe_range(self, context)

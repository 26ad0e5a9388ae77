"""A point: one named value of a device."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from functools import cached_property
from typing import Any

from rtubus.profiles import decoding, encoding, ranges
from rtubus.profiles.definition import NO_CONTEXT, Definition
from rtubus.profiles.values import Decoder, Raw

_DEFAULTS = {
    each.name: each.default_factory()
    for each in fields(Definition)
    if each.default_factory is not MISSING
}
"""Of the fields whose default is not on the class. Nothing changes them, so they are shared."""


class Point(Definition):
    """A definition, with the means to decode and encode its values."""

    def __init__(self, **keys: Any) -> None:
        # A frozen dataclass sets its fields one by one, which took a seventh of loading a profile.
        vars(self).update(_DEFAULTS | keys)

    @cached_property
    def decode(self) -> Decoder:
        """`decode(words, offset=0, scale=None)` gives (value, quality, raw) and does not raise.

        `words` are unsigned, with the point's first register at `offset`. `scale` is the raw value
        of `scaled_by`. The value is None unless the quality is good.
        """
        return decoding.decoder(self)

    def to_raw(self, words: Sequence[int], offset: int = 0) -> Raw:
        """Return the raw value of the point whose first register is at `offset`."""
        return self.decode(words, offset)[2]

    def encode(self, value: object, context: Mapping[str, int] = NO_CONTEXT) -> tuple[int, ...]:
        """Return the unsigned words that hold `value`; for a bit or a coil, (0,) or (1,).

        Takes whatever `decode` gives, and the same as text. Numbers are rounded half away from
        zero. Raises `InvalidValue`, naming the legal values, for anything else.
        A field comes in its place among zeros: see `merge`.
        """
        return encoding.encode(self, value, context)

    def check(self, value: object) -> None:
        """Raise `InvalidValue` if `value` cannot be written whatever the device's settings."""
        encoding.check(self, value)

    def describe_range(self, context: Mapping[str, int] = NO_CONTEXT) -> str:
        """Say which values are legal, in engineering units as far as `context` allows."""
        return ranges.describe_range(self, context)

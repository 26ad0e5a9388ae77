"""Values to registers, refusing whatever the device would refuse or misread."""

from collections.abc import Mapping

from rtubus.errors import InvalidValue
from rtubus.profiles.definition import Definition
from rtubus.profiles.parsing import PARSERS, Wrong, fold_word, unscaled
from rtubus.profiles.ranges import describe_range
from rtubus.profiles.values import Coding, DataType, Kind, Raw


def encode(point: Definition, value: object, context: Mapping[str, int]) -> tuple[int, ...]:
    """See `Point.encode`."""
    if not point.writable:
        raise InvalidValue(f"{point.name} is read-only")
    try:
        return point.to_words(_raw(point, value, context))
    except Wrong as wrong:
        raise _refusal(point, value, context, wrong) from None


def check(point: Definition, value: object) -> None:
    """See `Point.check`."""
    if point.selector is None or not point.writable:
        encode(point, value, {})
        return
    reasons = []
    for scale in point.codings:
        try:
            _raw(point, value, {point.selector: scale})
        except Wrong as wrong:
            reasons.append(wrong)
        else:
            return
    raise _refusal(point, value, {}, reasons[0])


def _refusal(
    point: Definition, value: object, context: Mapping[str, int], why: Wrong
) -> InvalidValue:
    if isinstance(value, int) and value.bit_length() > 256:
        shown = "a number that large"  # Python will not print the very largest.
    else:
        shown = repr(value) if isinstance(value, str) else str(value)
    reason = str(why) if str(why).endswith("?") else f"{why}."
    legal = describe_range(point, context)
    return InvalidValue(f"{point.name} cannot be {shown[:80]}: {reason} Legal: {legal}")


def _raw(point: Definition, value: object, context: Mapping[str, int]) -> Raw:
    if point.type is DataType.TEXT:
        return _checked(point, _text(point, value), context)
    if isinstance(value, str):
        value = value.strip()
        for code, word in point.specials.items():
            if fold_word(word) == fold_word(value):
                return code if point.type.is_integer else point.pack_float(code)
    if point.scaled_by and (scale := context.get(point.scaled_by)) not in point.codings:
        state = "is not known" if scale is None else f"reads {scale}, which is not possible"
        raise Wrong(f"it depends on {point.scaled_by}, which {state}")
    number = _number(point, point.coding_in(context), value)
    if number in point.specials:
        word = point.specials[int(number)]
        raise Wrong(f"the device would take it for {word!r}; write {word!r} if that is meant")
    raw = int(number) if point.type.is_integer else point.pack_float(number)
    return _checked(point, raw, context)


def _number(point: Definition, coding: Coding, value: object) -> int | float:
    """The raw number for `value`, as the point's registers can hold it."""
    try:
        if not point.type.is_integer:
            exact = PARSERS[Kind.ENUM](coding, value) if coding.enum else unscaled(coding, value)
            return point.unpack_float(point.pack_float(float(exact)))
        raw = PARSERS[coding.kind](coding, value)
    except OverflowError:
        raise Wrong("it is too large") from None
    except Wrong:
        word = fold_word(value) if isinstance(value, str) else None
        meant = [code for code, text in point.meanings.items() if fold_word(text) == word]
        if len(meant) != 1:
            raise
        return meant[0]
    if point.exact_range and coding.kind is Kind.NUMBER:
        low, high = point.exact_range
        if low <= unscaled(coding, value) <= high:  # Rounding must not take it out of the range.
            first, last = point.limits()
            return max(first, min(raw, last))
    return raw


def _checked(point: Definition, raw: Raw, context: Mapping[str, int]) -> Raw:
    if raw in point.faults:
        raise Wrong(f"that is the code for {point.faults[raw]}")
    if not point.is_legal(raw, context):
        raise Wrong("it is out of range")
    return raw


def _text(point: Definition, value: object) -> tuple[int, ...]:
    if not isinstance(value, str):
        raise Wrong("text is needed")
    if not value.isprintable() or max(value, default=" ") > "\xff":
        raise Wrong("only printable Latin-1 characters fit")
    if len(value) > point.width * point.characters:
        raise Wrong("it is too long")
    return point.pack_text(value)

"""Saying in words which values a point takes."""

from collections.abc import Mapping
from decimal import Decimal

from rtubus.profiles.definition import Definition
from rtubus.profiles.values import Coding, Kind, time_text

_MOST_ZEROS = 6


def describe_range(point: Definition, context: Mapping[str, int]) -> str:
    """See `Point.describe_range`."""
    coding = point.coding_in(context)
    if coding.kind is Kind.BOOL:
        return "true or false"
    if coding.kind is Kind.TEXT:
        return f"text of up to {point.width * point.characters} characters"
    if not point.type.is_integer:
        return ", ".join([_describe_floats(point, coding), *point.specials.values()])
    if point.packs:
        return ", ".join(
            f"{p.point} {p.minimum} to {p.maximum} in bits {p.shift}-{p.shift + p.size - 1}"
            for p in point.packs
        )
    if coding.kind is Kind.ENUM and point.scaled_by and point.scaled_by not in context:
        return "; ".join(
            f"with {point.scaled_by} {scale}: {describe_range(point, {point.scaled_by: scale})}"
            for scale in point.codings
        )
    return ", ".join([_describe_integers(point, context), *point.specials.values()])


def _describe_floats(point: Definition, coding: Coding) -> str:
    choices = [f"{name} ({code})" for code, name in coding.enum.items()]
    if point.minimum is None or point.maximum is None:
        return ", ".join(choices) or f"any {point.type} number"
    ends = sorted(float(n * coding.step + coding.offset) for n in (point.minimum, point.maximum))
    return ", ".join([*choices, f"{ends[0]:g} to {ends[1]:g} {coding.unit}".rstrip()])


def _describe_integers(point: Definition, context: Mapping[str, int]) -> str:
    coding = point.coding_in(context)
    low, high = point.limits(context)
    meanings = {code: text for code, text in point.meanings.items() if low <= code <= high}
    if coding.kind is Kind.ENUM:
        named = [
            f"{name} ({code}: {meanings[code]})" if code in meanings else f"{name} ({code})"
            for code, name in coding.enum.items()
            if low <= code <= high
        ]
        unnamed = point.minimum is not None and len(named) <= high - low
        return ", ".join(named + [f"a code from {low} to {high}"] * unnamed)

    limits = [(low, point.at_least), (high, point.at_most)]
    if coding.step < 0:
        limits.reverse()
    ends = []
    for (raw, bound), side in zip(limits, ("at least", "at most"), strict=True):
        shown = _shown(raw, coding)
        if bound:
            gap = bound.offset if coding.step > 0 else -bound.offset
            name = f"{bound.point}{gap:+}" if gap else bound.point
            shown += f" ({name})" if bound.point in context else f" ({side} {name})"
        ends.append(shown)
    text = " to ".join(ends)
    if point.scaled_by and context.get(point.scaled_by) not in point.codings:
        return f"{text} before {point.scaled_by} is applied"
    if coding.bits:
        return f"{text}, the sum of " + ", ".join(f"{n} ({1 << b})" for b, n in coding.bits.items())
    explained = [f"{_shown(code, coding)} ({meaning})" for code, meaning in meanings.items()]
    if len(explained) > high - low:
        return ", ".join(explained)
    return ", ".join([f"{text} {coding.unit}".rstrip(), *explained])


def _shown(raw: int, coding: Coding) -> str:
    if coding.kind is Kind.TIME:
        return time_text(raw)
    number = raw * coding.step + coding.offset
    text = f"{Decimal(number.numerator) / number.denominator:.{coding.decimals}f}"
    return text.rstrip("0").rstrip(".") if coding.decimals > _MOST_ZEROS else text

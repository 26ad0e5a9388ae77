"""What a vendor's table says of a value's scale, offset, unit, range and codes."""

import re
from contextlib import suppress
from fractions import Fraction
from typing import Any

from rtubus.profiles.importing import cells
from rtubus.profiles.importing.columns import Section
from rtubus.profiles.importing.listing import Listing, Unfit
from rtubus.profiles.importing.sheet import Row

_NUMERIC = ("factor", "step", "divisor", "offset", "minimum", "maximum", "unit")
_FACTOR_IN_TEXT = re.compile(
    r"(?<![\d.,])0[.,]0{0,5}1(?!\d)|(?:(?<!\w)[x\xd7]|[*/÷]) ?10{1,5}\b|\b10{1,5} ?[x\xd7](?!\w)"
    r"|\b(?:tenth|hundredth|thousandth|zehntel|hundertstel)s?\b|\b\d decimals?\b"
    r"|\b(?:divided?|multipl(?:y|ied)|scaled?|factor|gain)(?: by| of)?[ :=]{1,3}\d[\d.,]{0,9}"
    r"|\bper (?:bit|count|digit|lsb)\b|\b\d{1,9} ?= ?\d{1,9}[.,]\d{1,9}",
    re.I,
)


class Scales:
    """The scales of one section. Raises `ConfigError` if it is not clear what its factors do."""

    def __init__(self, section: Section, listing: Listing, factors: str | None) -> None:
        self._section = section
        self._listing = listing
        self._mark = cells.decimal_mark(section.all(*_NUMERIC))
        self._labels = set(section.all("name", "title", "description"))
        self._factors = factors or self._evident()

    def _evident(self) -> str:
        """Vendors write both 0.1 and 10 for tenths, and some write -1."""
        listed = []
        for text in self._section.all("factor"):
            with suppress(Unfit):
                factor, settled = cells.factor(text, self._mark)
                listed += [] if settled else [factor]
        if (found := set(listed)) <= {0, 1}:
            return "multiply"
        header = self._section.columns["factor"].header
        fractions = sum(0 < abs(factor) < 1 for factor in listed)
        if fractions and fractions >= sum(abs(factor) > 1 for factor in listed):
            self._listing.assume(
                f"A value is its register multiplied by {header}. If it is divided by it, give "
                "--factors divide."
            )
            return "multiply"
        example = max(found - {0, 1}, key=lambda factor: (factor > 1, -abs(factor)))
        choices = [
            f"multiply if a register of 5 with {float(example):g} means {float(5 * example):g}"
        ]
        choices.append(f"divide if it means {float(5 / example):g}")
        if all(factor.denominator == 1 and abs(factor) < 10 for factor in found):
            choices.append(f"power if it means {5 * 10.0 ** int(example):g}")
        raise self._listing.refusal(
            f"it does not say what the column {header} does. Give --factors: {'; '.join(choices)}"
        )

    def keys(self, row: Row, layout: dict[str, Any]) -> dict[str, Any]:
        """The keys that go with those of a row's `layout`."""
        if layout["type"] in ("text", "bool") or layout.get("bits") is not None:
            return {}
        unit, within = cells.unit(self._section.cell(row, "unit"), self._mark)
        if within > 1 and not unit:
            raise Unfit(f"its unit is the bare number {float(within):g}")
        keys: dict[str, Any] = {"unit": unit}
        scales = {within, *self._scales(row, keys, layout["type"])} - {1}
        if len(scales) > 1:
            shown = " and ".join(f"{float(scale):g}" for scale in sorted(scales))
            raise Unfit(f"its columns give different scales, {shown}")
        keys["scale"] = scales.pop() if scales else 1
        if not keys["scale"]:
            raise Unfit("its scale is 0")
        if (text := self._section.cell(row, "offset")) and (
            offset := cells.number(text, self._mark)
        ):
            keys["offset"] = offset
            self._listing.assume("Offset is added to a value after it has been scaled.")
        if keys["scale"] == 1 and not keys.keys() & {"offset", "exponent"}:
            self._look_for_a_factor(row)
            texts = (self._section.cell(row, role) for role in ("values", "unit", "remark"))
            keys["meanings"] = next(filter(None, map(cells.meanings, texts)), None)
        return keys if "exponent" in keys else keys | {"range": self._range(row, keys)}

    def _look_for_a_factor(self, row: Row) -> None:
        for role in ("name", "title", "description", "remark"):
            if found := _FACTOR_IN_TEXT.search(self._section.cell(row, role)):
                reason = f"only the {found[0]!r} in its text; if that is a factor, add `scale`"
                self._listing.omit(row.line, "", reason)
                return

    def _scales(self, row: Row, keys: dict[str, Any], data_type: str) -> list[Fraction]:
        """The scale by each column that gives one. A factor that names a row is an exponent."""
        cell, scales = self._section.cell, []
        if (text := cell(row, "factor")) in self._labels and not re.match(r"[\d.,+-]", text):
            keys["exponent"] = text
            self._listing.assume("A factor that names another row is a power of ten in that row.")
        elif text:
            factor, settled = cells.factor(text, self._mark)
            if settled or self._factors == "multiply":
                scales.append(factor)
            else:
                scales.append(_power(factor) if self._factors == "power" else _inverse(factor))
        if text := cell(row, "divisor"):
            factor, settled = cells.factor(text, self._mark)
            scales.append(factor if settled else _inverse(factor))
        if text := cell(row, "formula"):
            scales.append(cells.formula(text, self._mark))
        # Beside a factor, these two say how to show a value. A float has its own decimals.
        if self._section.columns.keys() & {"factor", "divisor"} or "float" in data_type:
            return scales
        if text := cell(row, "step"):
            if not re.match(r"\d", text):
                raise Unfit(f"the resolution {text[:40]!r} is not a number")
            scales.append(cells.unit(text, self._mark)[1])
        if text := cell(row, "decimals"):
            scales.append(_power(-cells.number(text)))
        return scales

    def _range(self, row: Row, keys: dict[str, Any]) -> tuple[Fraction, Fraction] | None:
        cell = self._section.cell
        try:
            ends = cells.limits(cell(row, "values"), self._mark) or (
                cells.number(cell(row, "minimum"), self._mark),
                cells.number(cell(row, "maximum"), self._mark),
            )
        except Unfit:
            return None
        if ends[0] == ends[1] == 0:  # That is how some lists say that there is none.
            return None
        if keys["scale"] != 1:
            self._listing.assume("Ranges are in a value's own unit, and not in raw counts.")
        return ends


def _inverse(divisor: Fraction) -> Fraction:
    return 1 / divisor if divisor else divisor


def _power(exponent: Fraction) -> Fraction:
    if exponent.denominator != 1 or abs(exponent) > 18:
        raise Unfit(f"{float(abs(exponent)):g} is no likely power of ten")
    return Fraction(10) ** int(exponent)

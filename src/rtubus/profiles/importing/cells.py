"""The ways in which vendors spell a number, a type, a table, an access, an order and a unit.

Each function takes the text of one cell, and raises `Unfit` for what it cannot be sure of.
"""

import re
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

from rtubus.profiles.importing.listing import Unfit, order_keys
from rtubus.profiles.values import DataType, Table

_NOTHING = {"", "-", "--", "---", "/", "\\", "n/a", "na", "n.a.", "none", "null", "#n/a"}
_YES = ("1", "true", "yes", "y", "x", "ja", "wahr", "oui", "✓", "√")
_NO = ("0", "false", "no", "n", "nein", "falsch", "non")
_NUMBER = r"[+-]?(?:\d[\d.,' ]{0,30}|[.,]\d{1,30})(?:e[+-]?\d{1,2})?"
_GROUPED = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"

_FAMILIES = {
    "bool": "bool|boolean|bit|binary|digital|flag|coil|discrete",
    "text": "str|string|ascii|text|chars?|utf",
    "float": "f|fp|fl|flt|float|real|single|ieee|ieeefloat|floatingpoint|floatieee",
    "bcd": "bcd",
    "uint": "u|ui|uint|unsigned|unsignedint|unsignedinteger|intu|intunsigned|integerunsigned"
    "|word|enum|acc|hex",
    "bits": "bits|bitfield|bitmap|bitmask|bitword|mask",
    "int": "s|i|si|sint|signed|signedint|signedinteger|ints|intsigned|integersigned|sunssf",
    "integer": "int|integer|",
}
_SIZED = {
    ("int", 16): "short|signedshort|signedword|sword",
    ("uint", 16): "ushort|unsignedshort|unsignedword",
    ("int", 32): "dint|long|slong|signedlong|signeddword",
    ("uint", 32): "udint|dword|ulong|unsignedlong|doubleword|unsigneddword",
    ("int", 64): "lint|longlong",
    ("uint", 64): "ulint|lword|qword|ulonglong",
    ("uint", 8): "byte|usint|uchar",
    ("float", 64): "double|lreal",
}
STRUCT_TYPES = {"h": "int16", "i": "int32", "l": "int32", "q": "int64"}
STRUCT_TYPES |= {code.upper(): f"u{name}" for code, name in STRUCT_TYPES.items()}
STRUCT_TYPES |= {"e": "float16", "f": "float32", "d": "float64"}
_ORDERS = {
    (False, False): "ab|abcd|abcdefgh|big|bigendian|be|msw|mswfirst|hilo|highlow|highwordfirst",
    (True, False): "cdab|ghefcdab|lsw|lswfirst|lohi|lowhigh|lowwordfirst|wordswap|wordswapped|sw",
    (False, True): "ba|badc|badcfehg|byteswap|byteswapped",
    (True, True): "dcba|hgfedcba",
}
_TABLES = {
    Table.DISCRETE: r"discrete|input ?status|digital input|^di$|^1x+$",
    Table.COIL: r"coil|^do$|^0x+$",
    Table.HOLDING: r"holding|halte|^hr$|^4x+$",
    Table.INPUT: r"input|eingang|^ir$|^3x+$",
}
_FUNCTIONS = {3: Table.HOLDING, 4: Table.INPUT, 1: Table.COIL, 2: Table.DISCRETE}
_FUNCTIONS |= {6: Table.HOLDING, 16: Table.HOLDING, 5: Table.COIL, 15: Table.COIL}
_ACCESS = {
    "r": "r|ro|read|readonly|ronly|rd|lesen|nurlesen|lecture|lectura|lettura",
    "rw": "rw|wr|readwrite|writeread|readandwrite|rorw|rdwr|ls|lesenschreiben|lectureécriture",
    "w": "w|wo|write|writeonly|schreiben",
}


class Type(NamedTuple):
    """What a type's spelling says. `family` may also be "bits", or "integer" if it has no sign."""

    family: str
    size: int | None
    """In bits, or for text in characters."""
    order: dict[str, Any]


def is_blank(cell: str) -> bool:
    return cell.casefold() in _NOTHING


def _squeezed(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.casefold())


def _find(spellings: dict[Any, str], text: str) -> Any:
    return next((key for key, words in spellings.items() if re.fullmatch(words, text)), None)


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark that a list's numbers show to be its decimal one, or "" if they leave it open."""
    shown = r"(?<![\d.,])(?:0([.,])\d+|\d+([.,])(?:\d{1,2}|\d{4,}))(?![\d.,])"
    marks = {"".join(found) for cell in cells for found in re.findall(shown, cell[:40])}
    return marks.pop() if len(marks) == 1 else ""


def number(cell: str, mark: str = "") -> Fraction:
    """A number with either decimal mark, and perhaps with its thousands set apart."""
    text = cell.casefold().strip()
    if re.fullmatch("0x[0-9a-f]{1,16}", text):
        return Fraction(int(text, 16))
    if re.fullmatch(_NUMBER, text):
        if re.fullmatch(_GROUPED % "[' ]" + r"([.,]\d+)?", text):
            text = re.sub("[' ]", "", text)
        for group, point in (",.", ".,"):
            if re.fullmatch(_GROUPED % re.escape(group) + f"([{point}]\\d+)?", text):
                if point in text or text.count(group) > 1 or mark == point:
                    text = text.replace(group, "")
                elif not mark:
                    plain = text.replace(group, "")
                    raise Unfit(
                        f"{cell!r} could be {plain} or have decimals; write it without a mark"
                    )
                break
        if re.fullmatch(r"[+-]?\d*[.,]?\d*(e.*)?", text):
            return Fraction(text.replace(",", "."))
    raise Unfit(f"{cell[:40]!r} is not a number")


def factor(cell: str, mark: str) -> tuple[Fraction, bool]:
    """A scale, and whether its spelling settles that the raw value is multiplied by it."""
    text = cell.casefold().strip()
    if power := re.fullmatch(r"10\s*(?:\^|\*\*)\s*\(?([+-]?\d{1,2})\)?", text):
        return Fraction(10) ** int(power[1]), False
    if ratio := re.fullmatch(r"([\d.,]*)\s*[/÷]\s*([\d.,]+)", text):
        if not (below := number(ratio[2], mark)):
            raise Unfit(f"{cell!r} divides by zero")
        return number(ratio[1] or "1", mark) / below, True
    return number(re.sub(r"^[x*\xd7]\s*|\s*[x*\xd7]$", "", cell, flags=re.I), mark), False


def formula(cell: str, mark: str) -> Fraction:
    """The scale in a formula that does nothing else: "raw / 10", "x * 0.5" or "scale(0.1)"."""
    text = cell.casefold().replace(" ", "")
    if found := re.fullmatch(
        r"scale\(([\d.e-]+)\)|(?:raw|x|value)\*([\d.,]+)|\*?(0[.,]\d+|1)", text
    ):
        return number(found[1] or found[2] or found[3], mark)
    if found := re.fullmatch(r"(?:raw|x|value)?(/[\d.,]+)", text):
        return factor(found[1], mark)[0]
    raise Unfit(f"the formula {cell[:40]!r} is not a plain factor")


def unit(cell: str, mark: str) -> tuple[str, Fraction]:
    """A unit, and the factor within it: "0.1 V", "1/10 V" and "V/10" are all tenths of a volt."""
    text = re.sub(r"^\[(.*)\]$", r"\1", cell)
    if is_blank(text) or len(text) > 40 or "=" in text:
        return "", Fraction(1)
    if re.search(r"[*x\xd7]\s*10+$|^[*x\xd7]\s*10", text):
        raise Unfit(
            f"the unit {text!r} may mean times or divided by; put a factor in its own column"
        )
    if found := re.fullmatch(r"[*x\xd7]?\s*(\d[\d.,]*(?:/\d+)?)\s*([^\d\s/.,~^-][^\d]*\d?|)", text):
        return found[2], factor(found[1], mark)[0]
    if found := re.fullmatch(r"(\D+?)\s*(/\s*10+)", text):
        return found[1], factor(found[2], mark)[0]
    if found := re.fullmatch(r"(\D+?)\s*[*x\xd7]\s*(0[.,]\d+)", text):
        return found[1], number(found[2])
    if re.search(r"\b(0[.,]0*1|10+)\b|^(tenth|hundredth)", text.casefold()):
        raise Unfit(f"the unit {text!r} seems to hold a factor; put that in its own column")
    return text, Fraction(1)


def data_type(cell: str) -> Type:
    if found := re.fullmatch(r"([<>!])(\w)", cell):
        name, little = STRUCT_TYPES.get(found[2]), found[1] == "<"
        if name:
            swaps = order_keys(low_word_first=little, low_byte_first=little)
            return Type(DataType(name).family, 16 * DataType(name).width, swaps)
    text = re.sub(r"ieee[ -]?754|utf-?8", lambda m: m[0][:4].rstrip("-8"), cell[:60].casefold())
    text, swaps = re.sub(r"_t$", "", text), {}
    if (found := re.fullmatch(r"(.*?)[ _(-]*([a-h]{4}|[a-h]{8}|[ml]sw|sw|be)\)?", text)) and (
        known := _find(_ORDERS, found[2])
    ):
        text, swaps = found[1], order_keys(low_word_first=known[0], low_byte_first=known[1])
    digits = re.findall(r"\d+", text)
    word = _squeezed(re.sub(r"\d+(?:[ -]?bits?\b)?", "", text))
    size = int(digits[0]) if digits else None
    if len(digits) < 2 and (word or size):
        if sized := _find(_SIZED, word):
            return Type(sized[0], size or sized[1], swaps)
        if family := _find(_FAMILIES, word):
            if family == "bool" and size not in (None, 1):
                family = "bits"
            # INT16 and IEC 61131's INT are signed. A bare "integer" or "16 bit" does not say.
            return Type("int" if word == "int" else family, size, swaps)
    raise Unfit(f"the type {cell[:40]!r} is not known")


def order(cell: str, header: str) -> dict[str, Any]:
    """ "little" and "yes" are clear only below a header that says what is swapped."""
    text, of_words = _squeezed(cell), re.search("word|mixed", header) and "byte" not in header
    if re.search("swap|mixed", header) and text in _YES + _NO:
        text = "ab" if text in _NO else "cdab" if of_words else "ba" if "byte" in header else text
    if of_words and text in ("little", "littleendian", "le"):
        text = "cdab"
    if not (known := _find(_ORDERS, text)):
        raise Unfit(f"the order {cell[:40]!r} is not clear; write ABCD, CDAB, BADC or DCBA")
    return order_keys(low_word_first=known[0], low_byte_first=known[1])


def table(cell: str) -> Table:
    for found, pattern in _TABLES.items():
        if re.search(pattern, cell.casefold()):
            return found
    if re.match("f(c|unction)", cell, re.I):
        return functions(cell)[0]
    raise Unfit(f"{cell[:40]!r} is none of holding, input, coil and discrete")


def functions(cell: str) -> tuple[Table, set[int]]:
    """The table that function codes such as "03/06/16" or "03H, 10H" work on, and the codes."""
    found = re.findall(r"0x([\da-f]{1,2})\b|\b([\da-f]{2})h\b|(\d{1,9})", cell[:80].casefold())
    codes = {int(a or b, 16) if a or b else int(c) for a, b, c in found}
    codes = {16 if code == 10 else code for code in codes} - {23}  # 10 is 16 in hexadecimal
    if not codes or not codes <= _FUNCTIONS.keys():
        raise Unfit(f"{cell[:40]!r} is not a function that reads or writes registers or coils")
    return next(place for code, place in _FUNCTIONS.items() if code in codes), codes


def access(cell: str) -> str:
    found: str | None = _find(_ACCESS, _squeezed(cell))
    if found is None:
        raise Unfit(f"the access {cell[:40]!r} is none of R, W and R/W")
    return found


def truth(cell: str) -> bool:
    if cell.casefold() not in _YES + _NO:
        raise Unfit(f"{cell[:40]!r} is neither yes nor no")
    return cell.casefold() in _YES


def bits(cell: str) -> tuple[int, int]:
    """The first and last bit of "3", "Bit 3", "0-7" or "15..8"."""
    one = r"(?:bits?|b)?\s*(\d\d?)"
    if not (found := re.fullmatch(rf"{one}(?:\s*(?:[-~:…]|\.\.+|to)\s*{one})?", cell.casefold())):
        raise Unfit(f"{cell[:40]!r} is not a bit or a range of bits")
    first, last = sorted((int(found[1]), int(found[2] or found[1])))
    return first, last


def limits(cell: str, mark: str) -> tuple[Fraction, Fraction] | None:
    """The ends of a range such as "0..100" or "-20 to 50", if the cell is one."""
    end = r"([+-]?\d+(?:[.,]\d+)?)"
    found = re.fullmatch(rf"\[?{end}\s*(?:\.\.+|[-~…÷]|to|bis)\s*{end}\]?", cell[:80])
    return (number(found[1], mark), number(found[2], mark)) if found else None


def meanings(cell: str) -> dict[int, str] | None:
    """The words for the codes in "0=Off; 1=On", if the cell is such a list."""
    _, *parts = re.split(r"(?:^|[;,|\n]|(?<!\s)\s)\s*(\d{1,9})\s*[=:]", cell[:5000])
    words = [" ".join(part.split()).strip(";,|")[:100] for part in parts[1::2]]
    if len(words) < 2 or not all(words) or re.search(r"\bbit", cell, re.I):
        return None
    return dict(zip(map(int, parts[::2]), words, strict=True))

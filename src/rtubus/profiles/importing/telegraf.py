"""Reading Telegraf's `inputs.modbus`, in its register, request and metric styles."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from rtubus.errors import ConfigError
from rtubus.files import Document, parse_duration
from rtubus.files.syntax import parse_toml
from rtubus.files.tables import SourceTable
from rtubus.profiles.importing.listing import (
    Device,
    Listing,
    Unfit,
    choice_of,
    order_keys,
    value_of,
)
from rtubus.profiles.values import ONE_BIT, DataType, Table

KIND = "a Telegraf configuration"

_LISTS = {"discrete_inputs": Table.DISCRETE, "coils": Table.COIL}
_LISTS |= {"holding_registers": Table.HOLDING, "input_registers": Table.INPUT}
_STYLES = {"register": tuple(_LISTS), "request": ("request",), "metric": ("metric",)}
_TABLES = {table.value: table for table in Table}
_ORDERS = {
    name: order_keys(low_word_first=words, low_byte_first=in_words)
    for names, words, in_words in (
        ("ab abcd abcdefgh msw-be", False, False),
        ("badc badcfehg msw-le", False, True),
        ("cdab ghefcdab lsw-be", True, False),
        ("ba dcba hgfedcba lsw-le", True, True),
    )
    for name in names.split()
}
_TYPES: dict[str, dict[str, Any]] = {
    f"{family}{size}": {"type": f"{family}{size}"}
    for family in ("int", "uint", "float")
    for size in (16, 32, 64)
}
_TYPES |= {
    f"{family}8{half}": {"type": f"{family}16", "field": bits}
    for family in ("int", "uint")
    for half, bits in (("l", (0, 7)), ("h", (8, 15)))
}
_TYPES |= {"string": {"type": "text"}, "bit": {"type": "bool"}}
# In the register style FLOAT32 is an old name for UFIXED, and the true floats end in -IEEE.
_FIXED = {"fixed": "int", "ufixed": "uint", "float32": "uint"}
_TOKEN = re.compile(
    r"""\#[^\n]*|"{3}.*?(?:"{3}|\Z)|'{3}.*?(?:'{3}|\Z)|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?"""
    r"""|\$\{[^}\n"]{0,200}\}|\$\w+|[{}\[\],\n]|[^\s{}\[\],#"'$]++""",
    re.DOTALL,
)


def recognises(text: str, path: str) -> bool:
    if re.search(r"(?m)^[ \t]*\[\[?[ \t]*inputs\.modbus\b", text):
        return True
    if re.search(r"(?m)^[ \t]*\[\[(in|out)puts\.", text):
        raise ConfigError(f"{path}: this Telegraf configuration has no [[inputs.modbus]]")
    return False


def _strict(text: str) -> str:
    """Telegraf takes more than TOML: bare variables, and line ends or a last comma in braces.

    Those line ends move behind the closing brace, so that every table still starts on its line.
    """
    pieces: list[str] = []
    open_brackets: list[str] = []
    held = end = 0
    last = -1
    for found in _TOKEN.finditer(text):
        token = found[0]
        pieces.append(text[end : found.start()])
        end = found.end()
        if token[0] == "#":
            continue
        if token == "\n":
            held += 1
            if "{" not in open_brackets[-2:]:
                pieces.append("\n" * held)
                held = 0
            continue
        if token in "{[":
            open_brackets.append(token)
        elif token in "]}":
            del open_brackets[-1:]
        if token == "}" and last >= 0 and pieces[last] == ",":
            pieces[last] = ""
        last = len(pieces)
        pieces.append(f'"{token}"' if token[0] == "$" else token)
    return "".join(pieces)


def read(text: str, listing: Listing) -> None:
    text = _strict(text)
    document = Document(listing.path, text, parse_toml(text, listing.path))
    if "processors" in document.data:
        listing.assume("No value needs the file's processors, which are not carried.")
    for inputs in _tables(document.data, "inputs"):
        for plugin in _tables(inputs, "modbus"):
            with listing.row(document.line(plugin.where), "inputs.modbus"):
                _Plugin(plugin, document, listing).read()


def _tables(parent: Mapping[str, Any], key: str) -> Iterator[SourceTable]:
    value = parent.get(key)
    return (
        t for t in (value if isinstance(value, list) else [value]) if isinstance(t, SourceTable)
    )


class _Plugin:
    """One `[[inputs.modbus]]`."""

    def __init__(self, keys: SourceTable, document: Document, listing: Listing) -> None:
        self._keys = keys
        self._document = document
        self._listing = listing
        self._workarounds: Mapping[str, Any] = next(_tables(keys, "workarounds"), {})

    def read(self) -> None:
        self._choose_device(self._keys)
        in_use = choice_of(self._keys, "configuration_type", _STYLES, "register")
        for key in (key for keys in _STYLES.values() for key in keys if self._keys.get(key)):
            if key not in in_use:
                line = self._document.line((*self._keys.where, key))
                self._listing.omit(line, key, "Telegraf ignores it under this configuration_type")
        for key in in_use:
            for group in [self._keys] if key in _LISTS else _tables(self._keys, key):
                self._choose_device(group)
                self._carry_workarounds()
                for field in _tables(group, key if key in _LISTS else "fields"):
                    line, label = self._document.line(field.where), str(field.get("name", ""))
                    with self._listing.row(line, label):
                        keys = (
                            self._listed(field, key) if key in _LISTS else self._asked(field, group)
                        )
                        if not value_of(field, "omit", bool, False):
                            self._listing.add(line, label, **keys)
                        elif group.get("optimization", "none") == "none":
                            self._keep_readable(keys)

    def _choose_device(self, group: Mapping[str, Any]) -> None:
        name = self._keys.get("name", "")
        self._listing.device = Device(str(name), str(group.get("slave_id", "")))

    def _carry_workarounds(self) -> None:
        try:
            if pause := parse_duration(self._workarounds.get("pause_between_requests", 0)):
                self._listing.set(pause=f"{pause * 1000:g}ms")
        except ConfigError as error:
            raise Unfit(f"pause_between_requests: {error}") from None
        for key in ("one_request_per_field", "read_coils_starting_at_zero"):
            if self._workarounds.get(key):
                self._listing.assume(f"The device does not need the workaround {key}.")

    def _keep_readable(self, keys: dict[str, Any]) -> None:
        width = keys.get("registers") or DataType(keys.get("type", "bool")).width
        if 0 <= keys["address"] <= 0x10000 - width and width <= 125:
            span = range(keys["address"], keys["address"] + width)
            self._listing.read_spans.append((self._listing.device, keys["table"], span))

    def _listed(self, field: SourceTable, key: str) -> dict[str, Any]:
        """A field of the register style, which lists every address that it takes."""
        addresses = field.get("address")
        if not isinstance(addresses, list) or not addresses or type(addresses[0]) is not int:
            raise Unfit("`address` must be a list of addresses")
        first, count = addresses[0], len(addresses)
        if addresses != list(range(first, first + count)):
            raise Unfit("its addresses do not follow each other")
        keys = {"table": _LISTS[key], "address": first}
        if _LISTS[key] in ONE_BIT:
            return keys
        name = value_of(field, "data_type", str).casefold()
        if name == "float32":
            self._listing.assume("FLOAT32 is an unsigned integer, as it is to Telegraf.")
        name = f"{_FIXED[name]}{16 * count}" if name in _FIXED else name.removesuffix("-ieee")
        coding = self._coding({**field, "data_type": name, "length": count}, "data_type", field)
        if coding["type"] != "text" and DataType(coding["type"]).width != count:
            raise Unfit(f"its type does not take {count} registers")
        return keys | coding

    def _asked(self, field: SourceTable, group: SourceTable) -> dict[str, Any]:
        """A field of the request or the metric style."""
        table = choice_of({**group, **field}, "register", _TABLES, "holding")
        keys = {"table": table, "address": value_of(field, "address", int, 0)}
        return keys if table in ONE_BIT else keys | self._coding(field, "type", group)

    def _coding(
        self, field: Mapping[str, Any], type_key: str, ordered: Mapping[str, Any]
    ) -> dict[str, Any]:
        keys = choice_of(field, type_key, _TYPES, "") | choice_of(
            ordered, "byte_order", _ORDERS, "ab"
        )
        if keys["type"] == "text":
            halves = self._workarounds.get("string_register_location") in ("lower", "upper")
            length = value_of(field, "length", int)
            return keys | {"registers": length, "characters": 1 if halves else None}
        if keys["type"] == "bool":
            return keys | {"field": value_of(field, "bit", int, 0)}
        return keys | {"scale": value_of(field, "scale", float, 0.0) or None}

"""Reading Home Assistant's `modbus:` YAML."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from rtubus.files.yaml import Tagged, YamlTable, parse_yaml
from rtubus.profiles.importing.cells import STRUCT_TYPES
from rtubus.profiles.importing.listing import (
    Device,
    Listing,
    Unfit,
    choice_of,
    order_keys,
    value_of,
)
from rtubus.profiles.values import ONE_BIT, DataType, Table

KIND = "a Home Assistant configuration"

_TABLES = {"holding": Table.HOLDING, "input": Table.INPUT, "coil": Table.COIL}
_TABLES |= {"discrete_input": Table.DISCRETE, "holdings": Table.HOLDING, "coils": Table.COIL}
_SWAPS = {
    name: order_keys(low_word_first="word" in name, low_byte_first="byte" in name)
    for name in ("none", "byte", "word", "word_byte")
}
_TYPES = {f"{f}{n}": f"{f}{n}" for f in ("int", "uint", "float") for n in (16, 32, 64)}
_TYPES |= {"string": "text", "custom": "custom"}
_MODES = ("hvac_mode", "hvac_action", "fan_mode", "swing_mode")
_MODE_PREFIX = re.compile("^(swing_mode_state|state_fan|state|action)_")
_SENSOR_KEYS = re.compile(
    "name|unique_id|icon|(device|state)_class|scan_interval|lazy_error_count|slave"
    "|(device_)?address|(input|data)_type|((slave|virtual)_)?count|structure|swap|scale"
    "|offset|precision|unit_of_measurement|(min|max|nan)_value|zero_suppress"
)
_COVER = {"closed": 0, "open": 1, "opening": 2, "closing": 3}


def recognises(text: str, path: str) -> bool:
    key = r"(?m)^[ \t-]*(modbus( \w+)?|(binary_)?sensors|switches|climates):(\s|$)"
    return path.casefold().endswith((".yaml", ".yml")) or bool(re.search(key, text))


def read(text: str, listing: Listing) -> None:
    root = parse_yaml(text, listing.path)
    if isinstance(root, YamlTable) and not root.keys() & _PLATFORMS.keys():
        keys = [key for key in root if str(key).partition(" ")[0] == "modbus"]
        hubs = [hub for key in keys for hub in _tables(root, key, listing)]
    else:  # the file that `modbus: !include` names
        hubs = [hub for hub in _listed(root) if isinstance(hub, YamlTable)]
    if not any(hub.keys() & _PLATFORMS.keys() for hub in hubs) and not listing.omissions:
        raise listing.refusal("found no `modbus:` with sensors, switches or other entities in it")
    for hub in hubs:
        read_addresses: set[tuple[Device, Table, int]] = set()
        for platform, add in _PLATFORMS.items():
            listing.device = Device()
            for keys_of_one in list(_tables(hub, platform, listing)):
                unit = keys_of_one.get("slave", keys_of_one.get("device_address", 1))
                listing.device = Device(str(hub.get("name", "")), str(unit))
                entity = _Entity(keys_of_one, listing, read_addresses)
                with listing.row(keys_of_one.line, entity.label):
                    add(entity)
                    if wait := value_of(hub, "message_wait_milliseconds", int, 0):
                        listing.set(pause=f"{wait}ms")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _tables(parent: YamlTable, key: str, listing: Listing) -> Iterator[YamlTable]:
    for item in _listed(parent.get(key)):
        if isinstance(item, YamlTable):
            yield item
        elif isinstance(item, Tagged):
            reason = f"{item} is not followed; import that file, with `{key}:` above its list"
            listing.omit(item.line, key, reason)
        else:
            listing.omit(parent.line, key, "one of its entries is not a table of keys")


class _Entity:
    """One sensor, switch, thermostat or cover, which gives one point or several."""

    def __init__(
        self, keys: YamlTable, listing: Listing, read: set[tuple[Device, Table, int]]
    ) -> None:
        self.label = str(keys.get("name") or "")
        self._keys = keys
        self._listing = listing
        self._read = read

    def _add(
        self, suffix: str, table: Table, address: int, access: str = "r", /, **keys: Any
    ) -> None:
        """A register that a sensor reads already is only written here, as a command."""
        place = (self._listing.device, table, address)
        if access == "rw" and place in self._read:
            access = "w"
        if "r" in access:
            self._read.add(place)
        label = f"{self.label} {suffix}".strip()
        self._listing.add(
            self._keys.line, label, table=table, address=address, **keys, access=access
        )

    def _place(self, key: str, default: str) -> tuple[Table, int]:
        return choice_of(self._keys, key, _TABLES, default), value_of(self._keys, "address", int)

    def _copies(self) -> Iterator[tuple[int, str]]:
        count = value_of(
            self._keys, "slave_count", int, value_of(self._keys, "virtual_count", int, 0)
        )
        return ((index, str(index or "")) for index in range(count + 1))

    def _check_sensor_keys(self) -> None:
        """Earlier releases had `reverse_order` and `register_type`, and later ones may add more."""
        for key in self._keys:
            if not _SENSOR_KEYS.fullmatch(str(key)):
                raise Unfit(f"the key {str(key)[:40]!r} is not known, and may change its value")

    def sensor(self) -> None:
        self._check_sensor_keys()
        table, address = self._place("input_type", "holding")
        skipped, keys = self._layout()
        if keys["type"] != "text":
            keys |= self._scale("") | {"faults": self._faults(DataType(keys["type"]))}
            keys["unit"] = str(self._keys.get("unit_of_measurement") or "")
        for index, suffix in self._copies():
            self._add(
                suffix, table, address + skipped + index * DataType(keys["type"]).width, **keys
            )
        for key in ("min_value", "max_value", "zero_suppress"):
            if key in self._keys:
                reason = f"only {key}: a value is shown as the device gives it"
                self._listing.omit(self._keys.line, self.label, reason)

    def binary_sensor(self) -> None:
        self._check_sensor_keys()
        table, address = self._place("input_type", "coil")
        keys = {} if table in ONE_BIT else {"type": "bool", "field": 0}
        for index, suffix in self._copies():
            self._add(suffix, table, address + index, **keys)

    def switch(self) -> None:
        table, address = self._place("write_type", "holding")
        verify = self._keys.get("verify")
        verify = verify if isinstance(verify, dict) else {}
        on = value_of(self._keys, "command_on", int, 1)
        off = value_of(self._keys, "command_off", int, 0)
        written = {on: "on"} if on == off else {off: "off", on: "on"}
        state = choice_of(verify, "input_type", _TABLES, table.value)
        state_address = value_of(verify, "address", int, address)
        shown = _codes({"off": verify.get("state_off", off), "on": verify.get("state_on", on)})
        apart = (state, state_address, shown) != (
            table,
            address,
            written,
        ) and "verify" in self._keys
        keys = _two_states(table, written)
        if self._keys.get("write_type") == "holdings":
            keys["write_function"] = 16
        self._add("", table, address, "w" if apart else "rw", **keys)
        if apart:
            self._add("state", state, state_address, **_two_states(state, shown, is_read=True))
        for name in ("brightness", "color_temp"):
            if f"{name}_address" in self._keys:
                where = value_of(self._keys, f"{name}_address", int)
                self._add(name, Table.HOLDING, where, "rw", type="uint16", range=(0, 100))

    def cover(self) -> None:
        table, address = self._place("input_type", "holding")
        states = _codes({k: self._keys.get(f"state_{k}", code) for k, code in _COVER.items()})
        keys = {} if table in ONE_BIT else {"type": "uint16", "enum": states}
        apart = "status_register" in self._keys
        self._add("", table, address, "w" if apart else "rw", **keys)
        if apart:
            table = choice_of(self._keys, "status_register_type", _TABLES, "holding")
            where = value_of(self._keys, "status_register", int)
            self._add("state", table, where, type="uint16", enum=states)

    def climate(self) -> None:
        given = self._keys
        table, address = self._place("input_type", "holding")
        skipped, keys = self._layout()
        keys["unit"] = "°F" if given.get("temperature_unit") == "F" else "°C"
        targets = list(_codes({"target_temp_register": given.get("target_temp_register")}))
        if (table, [address]) != (Table.HOLDING, targets):
            self._add(
                "temperature", table, address + skipped, **keys, **self._scale("current_temp_")
            )
        keys |= self._scale("target_temp_") | _function(given, "target_temp_write_registers")
        keys["range"] = [
            value_of(given, "min_temp", float, 5),
            value_of(given, "max_temp", float, 35),
        ]
        for index, target in enumerate(targets):
            self._add(f"target {index or ''}", Table.HOLDING, target + skipped, "rw", **keys)
        if "hvac_onoff_coil" in given:
            self._add("on", Table.COIL, value_of(given, "hvac_onoff_coil", int), "rw")
        if "hvac_onoff_register" in given:
            states = _codes(
                {"off": given.get("hvac_off_value", 0), "on": given.get("hvac_on_value", 1)}
            )
            keys = _two_states(Table.HOLDING, states) | _function(given, "write_registers")
            self._add(
                "on", Table.HOLDING, value_of(given, "hvac_onoff_register", int), "rw", **keys
            )
        for name in _MODES:
            if isinstance(mode := given.get(f"{name}_register"), dict):
                self._mode(name, mode)

    def _mode(self, name: str, mode: dict[str, Any]) -> None:
        keys = _function(mode, "write_registers")
        if isinstance(address := mode.get("address"), list) and len(address) == 1:
            mode, keys = mode | {"address": address[0]}, {"write_function": 16}
        values = mode.get("values")
        values = values if isinstance(values, dict) else {}
        enum = _codes({_MODE_PREFIX.sub("", str(key)): code for key, code in values.items()})
        self._add(
            name.removeprefix("hvac_"),
            choice_of(mode, "input_type", _TABLES, "holding"),
            value_of(mode, "address", int),
            "r" if name == "hvac_action" else "rw",
            **{"type": "uint16", "enum": enum or None, **keys},
        )

    def _layout(self) -> tuple[int, dict[str, Any]]:
        """The registers to pass over, and the keys that say how the value lies in the next."""
        order = choice_of(self._keys, "swap", _SWAPS, "none")
        kind = choice_of(self._keys, "data_type", _TYPES, "int16")
        if kind == "text":
            return 0, {"type": kind, "registers": value_of(self._keys, "count", int), **order}
        if kind != "custom":
            if value_of(self._keys, "count", int, width := DataType(kind).width) != width:
                raise Unfit(f"`count` is not the {width} of {kind}")
            return 0, {"type": kind, **order}
        structure = value_of(self._keys, "structure", str).replace(" ", "")
        found = re.fullmatch(
            r"([<>!])((?:\d{0,3}x){0,9})1?([a-zA-Z])((?:\d{0,3}x){0,9})", structure
        )
        if not found or found[3] not in (*STRUCT_TYPES, "b", "B"):
            raise Unfit(
                f"the structure {structure[:40]!r} is not one number in a stated byte order"
            )
        if order != _SWAPS["none"] and (found[1] == "<" or found[2] or found[4]):
            raise Unfit("a swap is carried only with a plain big-endian structure")
        skipped, odd = divmod(sum(int(n or 1) for n in re.findall(r"(\d*)x", found[2])), 2)
        if found[3] in "bB":
            kind = "int16" if found[3] == "b" else "uint16"
            return skipped, {"type": kind, "field": (0, 7) if odd else (8, 15)}
        if odd:
            raise Unfit("its number starts in the middle of a register")
        order = _SWAPS["word_byte"] if found[1] == "<" else order
        return skipped, {"type": STRUCT_TYPES[found[3]], **order}

    def _scale(self, prefix: str) -> dict[str, float]:
        return {
            key: value_of(self._keys, prefix + key, float, value_of(self._keys, key, float, plain))
            for key, plain in (("scale", 1.0), ("offset", 0.0))
        }

    def _faults(self, kind: DataType) -> dict[str, str] | None:
        """Users give `nan_value` as a bit pattern or as a value, and mean either."""
        if (given := self._keys.get("nan_value")) is None:
            return None
        try:
            number = (
                given
                if type(given) is int
                else int(str(given), 10 if str(given).lstrip("-").isdigit() else 16)
            )
        except ValueError:
            raise Unfit(f"`nan_value` must be a whole number, not {str(given)[:40]!r}") from None
        is_pattern = kind.is_integer and number > 255 and number >= kind.limits[1]
        return {f"0x{number:X}" if is_pattern else str(number): "unavailable"}


def _codes(names: Mapping[str, Any]) -> dict[int, str]:
    """The name of each code. Of several codes with one name, the later ones are numbered."""
    codes: dict[int, str] = {}
    for name, given in names.items():
        for index, item in enumerate(_listed(given) or [None]):
            code = value_of({name: item}, name, int)
            codes.setdefault(code, f"{name}_{code}" if index else name)
    return codes


def _two_states(table: Table, names: dict[int, str], *, is_read: bool = False) -> dict[str, Any]:
    if names == {0: "off", 1: "on"}:
        return {"type": "bool"}
    if table not in ONE_BIT:
        return {"type": "uint16", "enum": names, "command": not is_read}
    if not is_read and (names.get(0) == "on" or 0 not in names):
        raise Unfit("its coil is not simply 1 for on and 0 for off")
    return {}


def _function(keys: Mapping[str, Any], key: str) -> dict[str, Any]:
    return {"write_function": 16} if value_of(keys, key, bool, False) else {}


_PLATFORMS = {
    "sensors": _Entity.sensor,
    "binary_sensors": _Entity.binary_sensor,
    "climates": _Entity.climate,
    "covers": _Entity.cover,
    **dict.fromkeys(("switches", "lights", "fans"), _Entity.switch),
}

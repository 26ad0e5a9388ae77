"""From a listing to the text of a profile that is sure to load."""

import re
import textwrap
import unicodedata
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from rtubus.errors import ConfigError
from rtubus.files import Document
from rtubus.files.saving import comment, entry, table
from rtubus.files.syntax import parse_toml
from rtubus.files.text import MAX_BYTES
from rtubus.profiles.building import Builder
from rtubus.profiles.expansion import Expansion
from rtubus.profiles.importing.listing import Device, Entry, Listing, Omission
from rtubus.profiles.profile import Profile
from rtubus.profiles.schema import ProfileFile
from rtubus.profiles.values import ONE_BIT, DataType, Table
from rtubus.spelling import either, loose

_FIRST = ("name", "other_names", "description", "table", "address", "type", "registers", "field")
_DEFAULTS: dict[str, object] = {
    "table": "holding",
    "access": "r",
    "byte_order": "big",
    "scale": 1,
    "offset": 0,
}
_DEFAULTS |= {"unit": "", "description": "", "command": False}
_DISPENSABLE = ("range", "meanings")
"""A point reads the same without these, so a mistake in one does not cost the row."""
_MOST_PASSES = 6
_MOST_SHOWN = 20


@dataclass(frozen=True)
class Draft:
    text: str
    profile: Profile
    assumptions: list[str]
    omissions: list[Omission]


def draft(listing: Listing, wanted: str | None, kind: str, *, aliases: bool) -> Draft:
    """The profile of one of a listing's devices. `kind` says what the list was.

    With `aliases`, rows that differ only in name are one point. Without, that is a mistake.
    """
    device = _device(listing, wanted)
    listing.omissions = [each for each in listing.omissions if each.device in (device, Device())]
    listing.device = device
    entries = [each for each in listing.entries if each.device == device]
    settings = listing.settings.get(device, {}) | listing.settings.get(Device(), {})
    settings = {"word_order": _word_order(entries, settings), **settings}
    for each in entries:
        _tidy(each.keys, settings["word_order"] or "big")
    entries = _merged(_named(entries)) if aliases else _named(entries)
    profile, entries = _judged(listing, settings, entries)
    omissions = sorted(listing.omissions, key=lambda each: each.line)

    head = [f"Imported from {Path(listing.path).name}, {kind}."]
    for title, remarks in (("Assumed", list(listing.assumptions)), ("Left out", omissions)):
        head += ["", f"{title}:"] if remarks else []
        for remark in remarks:
            head += textwrap.wrap(f"- {remark}", 98, subsequent_indent="  ")
    text = "".join(comment(line).rstrip() + "\n" for line in head)
    text += "\n" + _body({"format": 1, **settings}, entries, _reserved(listing, profile))
    return Draft(_within_size(text, listing), profile, list(listing.assumptions), omissions)


def _within_size(text: str, listing: Listing) -> str:
    if len(text.encode(errors="replace")) > MAX_BYTES:
        raise listing.refusal(f"its profile would be over {MAX_BYTES // 10**6} MB; split the list")
    return text


def _device(listing: Listing, wanted: str | None) -> Device:
    maps: dict[Device, list[dict[str, Any]]] = {}
    for each in listing.entries:
        maps.setdefault(each.device, []).append(each.keys)
    if not maps:
        raise _no_points(listing)
    fits = [
        d for d in maps if wanted is None or loose(wanted) in map(loose, (d.name, d.unit, str(d)))
    ]
    if not fits or any(maps[device] != maps[fits[0]] for device in fits):
        choices = either(repr(str(device)) for device in list(fits or maps)[:_MOST_SHOWN])
        if list(maps) == [Device()]:
            raise listing.refusal("it names no devices, so leave out --device")
        problem = "its devices differ" if fits else f"it has no device {wanted!r}"
        raise listing.refusal(f"{problem}, and a profile is for one kind: give --device {choices}")
    if len(fits) > 1:
        listing.assume(f"{len(fits)} devices have the same registers. The names are {fits[0]}'s.")
    return fits[0]


def _no_points(listing: Listing) -> ConfigError:
    omissions = sorted(listing.omissions, key=lambda each: each.line)[:_MOST_SHOWN]
    return ConfigError([f"{listing.path}: no row of it makes a point", *map(str, omissions)])


def _is_wide(keys: dict[str, Any]) -> bool:
    return DataType(keys.get("type", "int16")).width > 1


def _word_order(entries: list[Entry], settings: dict[str, Any]) -> str | None:
    """The order to state once for the whole device, if it has any wide numbers."""
    orders = [each.keys.get("word_order") for each in entries if _is_wide(each.keys)]
    commonest = "little" if orders.count("little") > orders.count("big") else "big"
    return settings.get("word_order", commonest) if orders else None


def _tidy(keys: dict[str, Any], word_order: str) -> None:
    """Drop the keys that say nothing, and spell the others as a person would."""
    if keys.get("table") in ONE_BIT:
        for key in ("type", "byte_order", "scale", "offset", "range", "meanings"):
            keys.pop(key, None)
    if not _is_wide(keys) or keys.get("word_order") == word_order:
        keys.pop("word_order", None)
    for key in ("unit", "description"):
        keys[key] = _plain(keys.get(key, ""))
    for key, default in _DEFAULTS.items():
        if keys.get(key) == default:
            del keys[key]
    for key in keys.keys() & {"scale", "offset"}:
        keys[key] = _number(keys[key], ratio=key == "scale")
    if "range" in keys:
        keys["range"] = [_number(end) for end in keys["range"]]


def _plain(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text[:500]).split())


def _number(number: Fraction | float, *, ratio: bool = False) -> int | float | str:
    if -(2**64) < number < 2**64 and number == int(number):
        return int(number)
    if ratio and isinstance(number, Fraction) and Fraction(repr(float(number))) != number:
        return str(number)
    return float(number)


def _slug(label: str) -> str:
    """A name that needs no quotes in a shell, and that cannot be taken for an address."""
    label = unicodedata.normalize("NFC", label)
    if not re.fullmatch(r"\w[\w.-]*", label):
        label = "_".join(re.findall(r"[^\W_]+", label.lower()))
    if not label or re.fullmatch(r"[\d_.-]+|0x[\da-f]+", label, re.I):
        label = f"register_{label}"
    return label[:80].rstrip("_")


def _named(entries: list[Entry]) -> list[Entry]:
    """Name each point. Of several with one label, the later ones get their address added."""
    taken: dict[str, int] = {}
    for each in entries:
        name = plain = _slug(each.label or str(each.keys["address"]))
        if loose(name) in taken:
            name = stem = f"{name}_{each.keys['address']}"
            while loose(name) in taken:
                taken[loose(stem)] += 1
                name = f"{stem}_{taken[loose(stem)]}"
        taken[loose(name)] = 1
        each.keys["name"] = name
        if each.label and plain != each.label:
            each.keys.setdefault("description", _plain(each.label))
        if "exponent" in each.keys:
            each.keys["exponent"] = _slug(each.keys["exponent"])
    return entries


def _merged(entries: list[Entry]) -> list[Entry]:
    """Make one point with several names of the rows that differ in nothing else."""
    first: dict[str, Entry] = {}
    for each in entries:
        keys = sorted(item for item in each.keys.items() if item[0] not in ("name", "description"))
        if (same := first.setdefault(repr(keys), each)) is not each:
            same.keys.setdefault("other_names", []).append(each.keys["name"])
    return list(first.values())


def _judged(
    listing: Listing, settings: dict[str, Any], entries: list[Entry]
) -> tuple[Profile, list[Entry]]:
    """Build the profile, leaving out what its checks refuse, and then what depended on that."""
    for _ in range(_MOST_PASSES):
        if not entries:
            raise _no_points(listing)
        text = _within_size(_body(settings, entries, []), listing)
        document = Document(listing.path, "", parse_toml(text, listing.path))
        file = document.validate(ProfileFile)
        profile = Builder(file, Expansion(document, file)).build("")
        if not document.mistakes:
            return profile, entries
        refused = set()
        for where, message in document.mistakes:
            if where[0] != "point" or not isinstance(index := where[1], int):
                raise listing.refusal(f"{where[0]}: {message}")
            each, key = entries[index], where[2]
            reason = message.removeprefix(f"{each.keys['name']}: ")
            reason = reason.removesuffix(f" at {listing.path}")
            if key in _DISPENSABLE:
                if each.keys.pop(key, None):
                    listing.omit(each.line, each.label, f"only its {key}: {reason}")
            elif index not in refused:
                refused.add(index)
                label = ", ".join([each.label, *each.keys.get("other_names", ())])
                listing.omit(each.line, label, f"{key}: {reason}")
        entries = [each for index, each in enumerate(entries) if index not in refused]
    raise listing.refusal("too many of its rows depend on others that cannot be carried")


def _reserved(listing: Listing, profile: Profile) -> list[dict[str, Any]]:
    """The runs of addresses that the list reads and no point covers."""
    runs: list[dict[str, Any]] = []
    for place in Table:
        spans = {s for d, t, s in listing.read_spans if (d, t) == (listing.device, place)}
        for address in sorted(set().union(*spans) - profile.readable(place)):
            if runs and (runs[-1]["table"], runs[-1]["addresses"][1]) == (place, address - 1):
                runs[-1]["addresses"][1] = address
            else:
                runs.append({"table": place, "addresses": [address, address]})
    return runs


def _body(settings: dict[str, Any], entries: list[Entry], reserved: list[dict[str, Any]]) -> str:
    parts = ["".join(f"{entry(k, v)}\n" for k, v in settings.items() if v is not None)]
    for each in entries:
        keys = dict.fromkeys(_FIRST) | each.keys
        parts.append(table("[[point]]", keys))
    parts += [table("[[reserved]]", run) for run in reserved]
    return "\n".join(parts)

"""`rtubus points`."""

import click

from rtubus.cli.output import format_option, notice, print_rows
from rtubus.profiles import Kind, Point, Table, load_profile
from rtubus.spelling import loose, suggest

COLUMNS = ("name", "table", "address", "bit", "access", "flags", "unit", "values", "description")
FLAGS = ("stored", "command", "dangerous", "clears_on_read", "block", "unlock")
LONGEST_VALUES = 40


@click.command()
@click.argument("name", metavar="PROFILE")
@click.argument("search", nargs=-1)
@format_option
def points(name: str, search: tuple[str, ...], form: str) -> None:
    """List the points of PROFILE: km5, k, km1e, kx6, x34, or a profile file.

    SEARCH keeps those that have each of its words in a name or the description, or that are at a
    wire address written as 0x2800.
    """
    profile = load_profile(name)
    found = [p for p in profile.points.values() if all(_matches(p, word) for word in search)]
    if not found:
        text = " ".join(search)
        names = (each for p in profile.points.values() for each in (p.name, *p.other_names))
        notice(f"no point of {profile.name} matches {text!r}{suggest(text, names)}")
    elif form == "table":
        columns = ("name", "address", "access", "values", "description")
        print_rows(columns, (_brief(point, whole=bool(search)) for point in found))
    else:
        print_rows((*COLUMNS, "other_names", "type", "field"), map(_full, found), form)


def _matches(point: Point, word: str) -> bool:
    if word.lower().startswith("0x"):
        places = (*point.addresses, *point.write_addresses)
        held = (first + offset for first in places for offset in range(point.width))
        return word[2:].lower().zfill(4) in (f"{address:04x}" for address in held)
    names = (point.name, *point.other_names, point.description)
    return any(loose(word) in loose(name) for name in names)


def _address(point: Point) -> int:
    return (*point.addresses, *point.write_addresses)[0]


def _access(point: Point) -> str:
    return "r" * point.readable + "w" * point.writable


def _flags(point: Point) -> str:
    flags = [flag for flag in FLAGS if getattr(point, flag)]
    flags += ["alarm"] * bool(point.alarm or point.alarms)
    flags += [f"function_{point.write_function}"] * bool(point.write_function)
    return " ".join(flags)


def _field(point: Point) -> str:
    """The bits that a field takes, as "3" or "8-15"."""
    ends = (point.field[0], point.field[-1]) if point.field else ()
    return "-".join(map(str, dict.fromkeys(ends)))


def _values(point: Point) -> str:
    """Nothing for a measurement with no stated range, whose limits are only its register's."""
    if point.kind is Kind.NUMBER and not point.writable and point.minimum is None:
        return point.unit
    return point.describe_range()


def _full(point: Point) -> tuple[object, ...]:
    return (
        *(point.name, point.table.value, _address(point), point.bit, _access(point)),
        *(_flags(point), point.unit, _values(point), point.description),
        *(" ".join(point.other_names), point.type.value, _field(point)),
    )


def _brief(point: Point, *, whole: bool) -> tuple[object, ...]:
    table = "" if point.table is Table.HOLDING else f"{point.table} "
    bit = f".{_field(point)}" if point.field else "" if point.bit is None else f".{point.bit}"
    values, description = _values(point), point.description
    if len(values) > LONGEST_VALUES:
        description += f". Values: {values}" * whole
        values = f"{values[: LONGEST_VALUES - 3]}..."
    if point.other_names:
        description += f" (also {', '.join(point.other_names)})"
    access = f"{_access(point)} {_flags(point)}"
    return point.name, f"{table}0x{_address(point):04X}{bit}", access, values, description

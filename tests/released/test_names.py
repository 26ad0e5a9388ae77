"""A program or script written against the first release keeps working."""

import enum
from dataclasses import dataclass

import click
import pytest

import rtubus
from rtubus.cli import main
from tests.released.surface import breaks, command_facts, facts_of, python_facts, released


def test_every_released_name_keeps_its_members_and_arguments():
    assert breaks(released("python"), python_facts()) == []


def test_every_released_command_keeps_its_flags_and_defaults():
    assert breaks(released("commands"), command_facts(main)) == []


def test_the_types_in_public_signatures_are_exported():
    assert {"Profile", "Table", "Certainty"} <= set(rtubus.__all__)
    assert [table.value for table in rtubus.Table] == ["holding", "input", "coil", "discrete"]


def function(unit, count=1, *, force=False): ...
async def now_async(unit, count=1, *, force=False): ...


@dataclass
class Record:
    unit: int
    count: int = 1

    def save(self): ...


@dataclass
class Longer(Record):
    more: str = ""


@dataclass
class Demanding:
    unit: int
    count: int

    def save(self): ...


@dataclass
class Unsaved:
    unit: int
    count: int = 1


@pytest.mark.parametrize(
    ("old", "new", "broken"),
    [
        (function, lambda unit, count=1, more=0, *, force=False, fast=True: 0, []),
        (function, lambda unit, count=1: 0, ["f force"]),
        (function, lambda unit, count=2, *, force=False: 0, ["f count"]),
        (function, lambda unit, *, count=1, force=False: 0, ["f count"]),
        (function, lambda unit, more=0, count=1, *, force=False: 0, ["f count"]),
        (function, lambda unit, count=1, *, force=False, more: 0, ["f more"]),
        (function, now_async, ["f"]),
        (Record, Longer, []),
        (Record, Demanding, ["f() count"]),
        (Record, Unsaved, ["f.save"]),
        (enum.Enum("E", "A B"), enum.Enum("E", "A B C"), []),
        (enum.Enum("E", "A B"), enum.Enum("E", "B"), ["f.A", "f.B"]),
    ],
)
def test_only_additions_to_a_name_pass(old, new, broken):
    found = breaks(facts_of("f", old), facts_of("f", new))
    assert [each.partition(":")[0] for each in found] == broken


def option(*names, **settings):
    return click.Option(names, **settings)


@pytest.mark.parametrize(
    ("options", "broken"),
    [
        ([option("--baud", "-b", default=9600), option("--yes", is_flag=True)], []),
        ([option("--baud", default=19200)], ["read --baud"]),
        ([option("--rate", default=9600)], ["read --baud"]),
        ([option("--baud", default=9600), option("--unit", required=True)], ["read --unit"]),
    ],
)
def test_only_additions_to_a_command_pass(options, broken):
    old, new = (
        command_facts(click.Group(commands=[click.Command("read", params=params)]))
        for params in ([option("--baud", default=9600)], options)
    )
    assert [each.partition(":")[0] for each in breaks(old, new)] == broken

"""The CRC and the parser as Python calls them. Run with `pytest benchmarks/micro`."""

import pytest

from rtubus.wire.frames import INCOMPLETE, crc, parse_reply, parse_request, seal
from rtubus.wire.messages import read_request


def reply(registers):
    return seal(bytes([1, 3, 2 * registers]) + bytes(range(2 * registers)))


@pytest.mark.parametrize("registers", [1, 16, 125])
def test_crc_of_a_reply(benchmark, registers):
    assert benchmark(crc, reply(registers)) == 0


def test_parsing_a_request(benchmark):
    assert benchmark(parse_request, read_request(1, 3, 1, 16).frame) == 8


@pytest.mark.parametrize("registers", [1, 16, 125])
def test_parsing_a_whole_reply(benchmark, registers):
    assert benchmark(parse_reply, reply(registers)) == 5 + 2 * registers


def test_parsing_half_a_reply(benchmark):
    assert benchmark(parse_reply, reply(16)[:18]) == INCOMPLETE

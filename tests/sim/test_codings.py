"""A controller plays each coding and each way of being written and read, word for word."""

import pytest

from rtubus.sim import Controller, Line
from tests.sim.master import Master, frame, read, write


@pytest.fixture
def play(tmp_path):
    def play(*points, top=""):
        path = tmp_path / "device.toml"
        path.write_text(f"{top}\npoint = [{', '.join(f'{{ {each} }}' for each in points)}]\n")
        device = Controller(1, path)
        return device, Master(Line([device]))

    return play


def unsigned(master, address, count=1):
    return [word & 0xFFFF for word in master.words(1, address, count)]


@pytest.mark.parametrize(
    ("keys", "value", "words"),
    [
        ('type = "float16"', -1.5, [0xBE00]),
        ('type = "bcd16"', 2359, [0x2359]),
        ('type = "bcd32", decimals = 2', 123456.78, [0x1234, 0x5678]),
        ('type = "int48"', -2, [0xFFFF, 0xFFFF, 0xFFFE]),
        ('type = "uint48", word_order = "little"', 0x010002000300, [0x0300, 0x0200, 0x0100]),
        ('sign = "magnitude"', -5, [0x8005]),
        ("scale = -0.1", 2.5, [0xFFE7]),
        ('scale = "100/16384", range = [0, 100]', 100, [0x4000]),
        ('type = "float32", enum = { 1 = "slow", 2 = "fast" }', "fast", [0x4000, 0]),
        ('type = "uint16", field = [4, 7]', 9, [0x0090]),
    ],
)
def test_a_coding_starts_legal_and_goes_both_ways(play, keys, value, words):
    keys = f'name = "x", address = 3, access = "rw", {keys}'
    device, master = play(keys)
    assert master.refusal(write(1, 3, *unsigned(master, 3, len(words)))) is None
    device.set("x", value)
    assert unsigned(master, 3, len(words)) == words
    device, master = play(keys)
    assert master.refusal(write(1, 3, *words)) is None
    assert device.get("x") == value


def test_a_digit_above_9_is_refused_and_shown_as_an_error(play):
    device, master = play('name = "x", address = 0, access = "rw", type = "bcd16"')
    assert master.refusal(write(1, 0, 0x12A4)) == 3
    device.poke(0, 0x12A4)
    assert device.get("x") == "error"


def test_a_float_shows_its_code_for_a_fault(play):
    device, master = play(
        'name = "x", address = 0, type = "float32", faults = { 0xFF7FFFFF = "unavailable" }'
    )
    device.set("x", "unavailable")
    assert unsigned(master, 0, 2) == [0xFF7F, 0xFFFF]
    assert device.get("x") == "unavailable"


def test_fields_share_their_register(play):
    device, master = play(
        'name = "high", address = 0, access = "rw", field = [8, 15], range = [10, 30]',
        'name = "low", address = 0, access = "rw", field = [0, 7], sign = "magnitude"',
    )
    device.set("high", 25)
    device.set("low", -5)
    assert unsigned(master, 0) == [0x1985]
    assert master.refusal(write(1, 0, 0x0005)) == 3
    assert master.refusal(write(1, 0, 0x1407)) is None
    assert (device.get("high"), device.get("low")) == (20, 7)


def test_a_value_follows_its_exponent(play):
    device, master = play(
        'name = "power", address = 21, exponent = "factor"', 'name = "factor", address = 4'
    )
    for factor, raw in [(0, 650), (-1, 6500), (1, 65)]:
        device.set("factor", factor)
        device.set("power", 650)
        assert (master.words(1, 21), device.get("power")) == ([raw], 650)


def test_commands_on_one_address_each_take_their_own_code(play):
    command = 'address = 0, access = "w", command = true'
    device, master = play(
        f'name = "start", {command}, enum = {{ 1 = "go" }}',
        f'name = "stop", {command}, enum = {{ 5 = "go" }}',
    )
    assert [master.refusal(write(1, 0, code)) for code in (1, 5, 2)] == [None, None, 3]
    assert [each.words for each in device.writes] == [(1,), (5,)]


def test_any_read_that_crosses_a_counter_clears_it(play):
    device, master = play(
        'name = "a", address = 1',
        'name = "pulses", address = 2, clears_on_read = true',
        'name = "b", address = 3',
    )
    device.set("pulses", 7)
    assert master.words(1, 1) + master.words(1, 3) == [0, 0]
    assert [master.words(1, 1, 3)[1] for _ in range(2)] == [7, 0]


def test_a_point_takes_only_its_own_function(play):
    _, master = play(
        'name = "a", address = 0, access = "rw", write_function = 6',
        'name = "b", address = 1, access = "rw", write_function = 16',
    )
    by_16 = [frame(f"01 10 000{address} 0001 02 0007") for address in (0, 1)]
    assert [master.refusal(write(1, address, 7)) for address in (0, 1)] == [None, 1]
    assert [master.refusal(request) for request in by_16] == [1, None]


def test_a_block_is_written_whole_or_not_at_all(play):
    _, master = play(
        'name = "a", address = 0, access = "rw"',
        'name = "b", address = 2, access = "rw"',
        top="write_blocks = [[0, 2]]\nreserved = [{ addresses = [1, 1] }]",
    )
    assert [master.refusal(each) for each in (write(1, 0, 7), write(1, 1, 0, 8))] == [2, 2]
    assert master.refusal(write(1, 0, 7, 9, 8)) is None
    assert master.words(1, 0, 3) == [7, 0, 8]


@pytest.mark.parametrize("key", [[], ['name = "key", address = 9, access = "w"']])
def test_an_unlock_lasts_for_the_next_request_alone(play, key):
    locked = 'name = "x", address = 0, access = "rw", unlock = { address = 9, value = 0xA5 }'
    _, master = play(locked, *key)
    unlock, change = write(1, 9, 0xA5), write(1, 0, 7)
    assert master.refusal(change) == 1
    assert [master.refusal(each) for each in (unlock, change, change)] == [None, None, 1]
    assert [master.refusal(each) for each in (unlock, read(1, 0), change)] == [None, None, 1]
    master.ask(write(1, 9, 0xA6))
    assert master.refusal(change) == 1


def test_too_short_a_read_is_refused(play):
    _, master = play('name = "x", address = 0, type = "int32"', top="min_read = 2")
    assert [master.refusal(read(1, 0, count)) for count in (1, 2)] == [3, None]


def test_it_needs_the_pauses_that_its_profile_states(play):
    top = 'pause = "1.5s"\npause_after_write = "3.5s"'
    _, master = play('name = "x", address = 0, access = "rw"', top=top)
    each_second = [read(1, 0)] * 2 + [write(1, 0, 7)] + [read(1, 0)] * 4
    assert [n for n, each in enumerate(each_second) if master.ask(each)] == [0, 2, 6]

import pytest

from rtubus.errors import ConfigError
from rtubus.sim import Line, RawDevice
from tests.sim.master import Master, frame, read, write


@pytest.fixture
def device():
    return RawDevice(
        1,
        holding={0x19: 10, 0x1A: 20, 0x302: 0, 0x284A: 0, 0x284B: 0},
        input={8: -2},
        coils=dict.fromkeys(range(10), 0) | {0: 1, 9: 1},
        discrete={4: 0, 5: 1},
    )


@pytest.fixture
def master(device):
    return Master(Line([device]))


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("01 03 00 19 00 02 15 CC", "01 03 04 00 0A 00 14 DA 3E"),
        ("01 06 03 02 00 0A A8 49", "01 06 03 02 00 0A A8 49"),
        ("01 10 28 4A 00 02 04 00 64 00 C8 C9 A8", "01 10 28 4A 00 02 69 BE"),
    ],
)
def test_the_manuals_worked_frames(master, request_, reply):
    assert master.ask(bytes.fromhex(request_)) == bytes.fromhex(reply)


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("01 01 0000 000A", "01 01 02 01 02"),
        ("01 02 0004 0002", "01 02 01 02"),
        ("01 04 0008 0001", "01 04 02 FFFE"),
        ("01 05 0001 FF00", "01 05 0001 FF00"),
        ("01 0F 0000 000A 02 FF 03", "01 0F 0000 000A"),
        ("01 2B 0E 01 00", "01 AB 01"),
        ("01 03 0019 0003", "01 83 02"),
        ("01 04 0019 0001", "01 84 02"),
        ("01 03 0019 0000", "01 83 03"),
        ("01 03 0000 007E", "01 83 03"),
        ("01 05 0001 0001", "01 85 03"),
        ("01 10 0019 0002 02 0001", "01 90 03"),
    ],
)
def test_every_function_and_exception(master, request_, reply):
    assert master.ask(frame(request_)) == frame(reply)


def test_writes_change_the_tables_and_are_logged(master, device):
    master.ask(write(1, 0x284A, 100, -1))
    master.ask(frame("01 0F 0000 0003 01 06"))
    assert (device.holding[0x284A], device.holding[0x284B]) == (100, 0xFFFF)
    assert [device.coils[n] for n in range(3)] == [0, 1, 1]
    assert [each[1:] for each in device.writes] == [(0x284A, (100, 0xFFFF)), (0, (0, 1, 1))]
    assert device.writes[0].time == pytest.approx(13 / 960)


def test_a_write_across_a_hole_changes_nothing(master, device):
    assert master.refusal(write(1, 0x1A, 1, 2)) == 2
    assert device.holding[0x1A] == 20
    assert not device.writes


def test_a_read_longer_than_the_device_allows_is_refused(master, device):
    device.max_read = 1
    assert master.refusal(read(1, 0x19, 2)) == 3


def test_an_offline_device_is_deaf(master, device):
    device.online = False
    assert master.ask(write(1, 0x19, 5)) == b""
    device.online = True
    assert master.words(1, 0x19) == [10]


def test_a_broadcast_is_applied_by_those_that_obey_and_answered_by_none():
    devices = [RawDevice(unit, holding={0: 0}) for unit in (1, 2, 255)]
    devices[1].obeys_broadcast = False
    assert Master(Line(devices)).ask(write(0, 0, 7)) == b""
    assert [device.holding[0] for device in devices] == [7, 0, 7]


def latency(master, request):
    master.ask(request)
    asked, answered = master.line.frames[-2:]
    return answered.start - asked.end


def test_writes_can_have_their_own_latency(master, device):
    device.write_latency = 0.03
    assert latency(master, read(1, 0x19)) == pytest.approx(0.005)
    assert latency(master, write(1, 0x19, 1)) == pytest.approx(0.03)


def test_jitter_is_bounded_and_repeats():
    def run():
        device = RawDevice(1, holding={0: 0})
        device.jitter = 0.004
        master = Master(Line([device]))
        return [latency(master, read(1, 0)) for _ in range(50)]

    latencies = run()
    assert latencies == run()
    assert 0.005 <= min(latencies) < 0.006
    assert 0.008 < max(latencies) <= 0.009


@pytest.mark.parametrize(
    ("need", "before", "gap", "heard"),
    [
        ("silence", 1, 0.009, False),
        ("silence", 1, 0.010, True),
        ("switch_pause", 2, 0.009, False),
        ("switch_pause", 2, 0.010, True),
        ("switch_pause", 1, 0.005, True),
    ],
)
def test_a_slow_device_misses_a_request_that_comes_too_soon(need, before, gap, heard):
    slow = RawDevice(1, holding={0: 0})
    master = Master(Line([slow, RawDevice(2, holding={0: 0})]))
    setattr(slow, need, 0.010)
    master.send(read(before, 0))
    master.now = master.listen()[-1][0] + gap
    assert bool(master.ask(read(1, 0))) is heard


@pytest.mark.parametrize("options", [{"unit": 0}, {"unit": 256}, {"unit": 1, "latency": -1}])
def test_impossible_settings_are_refused(options):
    with pytest.raises(ConfigError):
        RawDevice(**options)

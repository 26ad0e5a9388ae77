"""Faults on the wire, in virtual time."""

import math

import pytest
import trio

import rtubus
from rtubus.sim import Controller, Faults, Line, RawDevice
from rtubus.wire.frames import seal
from tests.support.lines import content, controller_line, plain_line, reads, together, writes
from tests.support.virtual import run_virtual, virtual

# A stray byte turns a low unit number into a function code, and a high one into an exception.
AWKWARD_UNITS = [1, 2, 3, 4, 5, 6, 15, 16, 131, 255]


def line_of(unit, **options):
    return Line([RawDevice(unit, holding={a: content(unit, a) for a in range(64)})], **options)


async def assert_reads_right(bus, unit, address, count=1):
    expected = [content(unit, each) for each in range(address, address + count)]
    assert await bus.read(unit, address, count) == expected


def assert_silences_kept(line):
    assert (line.statistics().early, line.statistics().unrested) == (0, 0)


@pytest.mark.parametrize("delay", [step / 100 for step in range(5, 50, 2)])
@virtual
async def test_a_late_reply_is_never_credited_to_another_request(delay):
    line = plain_line(2, latency=0.02)
    async with rtubus.open_bus(line) as bus:
        line.faults.script("late", unit=1, delay=delay)
        for address in range(30):
            await assert_reads_right(bus, 1, address)
            await assert_reads_right(bus, 2, address)
    assert_silences_kept(line)


@virtual
async def test_a_late_reply_is_counted_and_that_units_timeout_grows():
    line = plain_line(2)
    async with rtubus.open_bus(line) as bus:
        await together(bus.read(1, 0), bus.read(2, 0))
        before = bus.statistics().units
        line.faults.script("late", unit=1, delay=0.3)
        await bus.read(1, 1)
        await trio.sleep(1)
        after = bus.statistics().units
    assert (after[1].late_replies, after[2].late_replies) == (1, 0)
    assert after[1].timeout > 0.3 > before[1].timeout
    assert after[2].timeout == before[2].timeout


@virtual
async def test_reads_that_share_a_frame_wait_out_a_late_reply_together():
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        line.faults.script("lost_reply")
        await bus.read(1, 100, 2)
        assert await together(bus.read(1, 0), bus.read(1, 1)) == [[256], [257]]
    assert reads(line) == [(1, 100, 2), (1, 100, 2), (1, 0, 2)]
    assert line.requests[2].time - line.requests[1].time > 0.5


@virtual
async def test_a_frame_from_another_unit_is_discarded_and_the_wait_goes_on():
    line = plain_line(faults=Faults({"foreign": 1}))
    async with rtubus.open_bus(line) as bus:
        await assert_reads_right(bus, 1, 7, 3)
        assert bus.statistics().stray_frames == 1
    assert reads(line) == [(1, 7, 3)]


async def exercise(line, unit):
    """Reads and writes of many lengths, none of which may need a second try."""
    async with rtubus.open_bus(line) as bus:
        for count in (1, 2, 3, 8, 16, 40):
            await assert_reads_right(bus, unit, 3, count)
            await bus.write(unit, 3, [content(unit, 3 + each) for each in range(count)])
        with pytest.raises(rtubus.Refused):
            await bus.read(unit, 999)
        await trio.sleep(0.1)
        statistics = bus.statistics()
    assert (len(line.requests), statistics.units[unit].retries) == (13, 0)
    assert_silences_kept(line)
    return statistics


@pytest.mark.parametrize("baud", [1200, 9600, 115200])
@virtual
async def test_a_frame_in_pieces_16_ms_apart_is_read_whole_with_no_retry(baud):
    statistics = await exercise(line_of(1, baud=baud, faults=Faults({"split": 1})), 1)
    assert statistics.noise_bytes == 0


@pytest.mark.parametrize("echo", [False, True])
@pytest.mark.parametrize("unit", AWKWARD_UNITS)
@pytest.mark.parametrize("kind", ["noise_before", "noise_after"])
@virtual
async def test_a_stray_byte_beside_a_reply_is_counted_and_costs_no_retry(kind, unit, echo):
    statistics = await exercise(line_of(unit, echo=echo, faults=Faults({kind: 1})), unit)
    assert statistics.noise_bytes == 13


@pytest.mark.parametrize("kind", ["flip", "cut", "wrong_count"])
@pytest.mark.parametrize("seed", range(5))
@virtual
async def test_a_damaged_reply_gets_a_20_ms_rest_and_a_retry(kind, seed):
    line = plain_line(faults=Faults(seed=seed))
    async with rtubus.open_bus(line) as bus:
        line.faults.script(kind)
        await assert_reads_right(bus, 1, 0, 8)
    request, damaged, retry, _ = line.frames
    assert retry.data == request.data
    assert retry.start - damaged.end >= 0.020


@pytest.mark.parametrize("kind", ["flip", "cut", "wrong_count"])
@virtual
async def test_replies_that_stay_damaged_give_no_partial_data(kind):
    line = plain_line(faults=Faults({kind: 1}))
    async with rtubus.open_bus(line) as bus:
        with pytest.raises(rtubus.BadReply, match="unit 1"):
            await bus.read(1, 0, 8)
    assert len(line.requests) == 3


@virtual
async def test_a_write_acknowledged_with_odd_fields_is_sent_once_and_verify_settles_it():
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        line.faults.script("wrong_echo")
        assert await oven.write("ti", 6, verify=True) == "written"
        line.faults.script("wrong_echo")
        with pytest.raises(rtubus.OutcomeUnknown, match="the acknowledgement holds"):
            await oven.write("ti", 7)
        line.faults.script("wrong_echo")
        with pytest.raises(rtubus.OutcomeUnknown, match="does not fit"):
            await bus.write(1, 0x283C, 8)
    assert [values for *_, values in writes(line)] == [(6,), (7,), (8,)]


def test_a_bit_flipped_in_one_reply_of_a_hundred_costs_under_3_percent():
    async def line_time(faults):
        line = plain_line(4, faults=faults, log=0)
        async with rtubus.open_bus(line) as bus:
            for turn in range(1000):
                await assert_reads_right(bus, 1 + turn % 4, turn % 200, 16)
        assert_silences_kept(line)
        return trio.current_time()

    faults = Faults()
    faults.script("flip", every=100)
    assert run_virtual(line_time, None) / run_virtual(line_time, faults) >= 0.97
    assert faults.injected["flip"] == 10


@pytest.mark.parametrize("unit", AWKWARD_UNITS)
@virtual
async def test_an_echoing_adapter_is_learned_and_costs_no_retry(unit):
    statistics = await exercise(line_of(unit, echo=True), unit)
    assert (statistics.echo, statistics.noise_bytes, statistics.stray_frames) == (True, 0, 0)


@pytest.mark.parametrize("echo", [None, True])
@virtual
async def test_an_echo_never_passes_as_the_acknowledgement_of_a_first_write(echo):
    line = plain_line(echo=True)
    async with rtubus.open_bus(line, echo=echo) as bus:
        with pytest.raises((rtubus.OutcomeUnknown, rtubus.NoReply)):
            await bus.write(9, 0, 1)
    async with rtubus.open_bus(line, echo=echo) as bus:
        with pytest.raises(rtubus.Refused):
            await bus.write(1, 999, 1)
        await bus.write(1, 0, 5)
    assert [write.words for write in line.devices[0].writes] == [(5,)]


@virtual
async def test_an_exception_ends_the_wait_at_once_and_shows_that_the_unit_lives():
    line = plain_line(2)
    async with rtubus.open_bus(line) as bus:
        await assert_reads_right(bus, 2, 0)
        line.clear_log()
        line.faults.script("exception", code=0x55)
        with pytest.raises(rtubus.Refused) as refused:
            await bus.read(1, 0, 100)
        assert trio.current_time() == pytest.approx(line.frames[-1].end, abs=1e-4)
        assert bus.statistics().units[1].state == "online"
    assert (refused.value.code, len(line.requests)) == (0x55, 1)


@pytest.mark.parametrize("code", [5, 11])
@virtual
async def test_an_exception_that_leaves_a_write_open_is_an_unknown_outcome(code):
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        line.faults.script("exception", function=6, code=code)
        with pytest.raises(rtubus.OutcomeUnknown, match=f"exception {code}"):
            await bus.write(1, 0, 5)


@virtual
async def test_busy_is_retried_later_a_bounded_number_of_times():
    line = plain_line()
    async with rtubus.open_bus(line) as bus:
        line.faults.script("exception", times=2)
        await assert_reads_right(bus, 1, 0)
        assert line.requests[1].time - line.requests[0].time >= 0.05
        line.clear_log()
        line.faults.script("exception", every=1)
        with pytest.raises(rtubus.Refused, match="busy"):
            await bus.read(1, 0)
    assert len(line.requests) == 4


@pytest.mark.parametrize(
    ("kind", "cause"), [("babble", "never stops sending"), ("second_master", "another master")]
)
@virtual
async def test_a_line_that_others_hold_fails_calls_in_bounded_time_and_recovers(kind, cause):
    line = plain_line(2)
    async with rtubus.open_bus(line) as bus:
        await together(bus.read(1, 0), bus.read(2, 0))
        line.faults.script(kind, duration=math.inf)
        with trio.fail_after(10):
            errors = await together(bus.read(1, 0), bus.read(2, 0))
        if kind == "second_master" and errors[1] == [content(2, 0)]:
            errors.pop()  # it fitted into a gap between the other master's frames
        for error in errors:
            assert isinstance(error, rtubus.BadReply) and cause in str(error)
        line.faults.stop()
        await trio.sleep(1)
        await assert_reads_right(bus, 1, 0)


@virtual
async def test_noise_that_never_leaves_a_device_its_silence_fails_calls_in_bounded_time():
    line = controller_line()
    for tick in range(200):
        line.inject(b"\xff", at=tick * 0.05)
    async with rtubus.open_bus(line) as bus:
        with trio.fail_after(5), pytest.raises(rtubus.BadReply, match="never quiet"):
            await bus.device(1, "km5", silence=0.1).read("pv")


@virtual
async def test_two_devices_on_one_address_fail_calls_with_that_cause_and_work_resumes():
    line = plain_line()
    line.devices.append(RawDevice(1, holding={0: 7}))
    async with rtubus.open_bus(line) as bus:
        with trio.fail_after(5), pytest.raises(rtubus.BadReply, match="two devices"):
            await bus.read(1, 0)
        line.devices.pop()
        await assert_reads_right(bus, 1, 0)


@virtual
async def test_a_second_answer_from_one_address_is_noticed_and_guarded_against(caplog):
    line = plain_line()
    line.devices.append(RawDevice(1, latency=0.06, holding=line.devices[0].holding))
    async with rtubus.open_bus(line) as bus:
        await bus.read(1, 0)
        await trio.sleep(0.1)
        for address in range(40):
            await assert_reads_right(bus, 1, address)
    assert caplog.messages == ["virtual, unit 1 answers twice: two devices share its address"]


@virtual
async def test_another_masters_reply_from_the_same_unit_is_not_taken():
    line = plain_line(latency=0.06)
    async with rtubus.open_bus(line) as bus:
        await trio.sleep(1)
        line.inject(seal(bytes([1, 3, 0, 99, 0, 1])), at=1.010)
        line.inject(seal(bytes([1, 3, 2, 0xBA, 0xAD])), at=1.020)
        await assert_reads_right(bus, 1, 0)
        assert bus.statistics().units[1].errors["contended"] == 1


@pytest.mark.parametrize(
    ("need", "setting"), [("silence", "silence"), ("switch_pause", "unit_change_pause")]
)
@virtual
async def test_a_device_gets_the_extra_silence_that_it_is_declared_to_need(need, setting):
    line = controller_line(2)
    setattr(line.devices[1], need, 0.03)
    async with rtubus.open_bus(line) as bus:
        usual, fussy = bus.device(1, "km5"), bus.device(2, "km5", **{setting: 0.03})
        for device in (usual, fussy, fussy, usual):
            await device.read("pv")
    frames = line.frames
    long_gaps = [frames[index].start - frames[index - 1].end > 0.02999 for index in (2, 4, 6)]
    assert (long_gaps, len(frames)) == ([True, need == "silence", False], 8)


@pytest.mark.parametrize("echo", [False, True])
@virtual
async def test_a_broadcast_is_sent_once_and_followed_by_a_turnaround_pause(echo):
    line = Line([Controller(1, "km5"), Controller(2, "km5")], echo=echo)
    async with rtubus.open_bus(line, turnaround=0.15) as bus:
        assert await together(bus.write(0, 0x283C, 77), bus.read(2, 0x283C)) == ["written", [77]]
    broadcast, read = (frame for frame in line.frames if frame.source == "master")
    assert read.start - broadcast.end >= 0.15
    assert [device.get("ti") for device in line.devices] == [77, 77]

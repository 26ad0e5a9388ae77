from datetime import datetime, timedelta
from itertools import count

import pytest

from rtubus import BadReply, HaccpRecord, Quality
from tests.support.controllers import connected
from tests.support.virtual import virtual


def alarm(n):
    start, duration = datetime(2020 + n, n, n, n, n), timedelta(hours=n, minutes=n)
    return ("H1", "L2")[n % 2], start, duration, -n - 0.5


@virtual
async def test_records_are_decoded_and_empty_ones_skipped():
    async with connected("x34") as (device, controller, _):
        assert await device.haccp.read() == []
        for offset, word in enumerate([1, 26, 3, 2, 8, 15, 1, 30, -255]):
            controller.poke(0x2E12 + offset, word)
        assert await device.haccp.read() == [
            HaccpRecord(
                number=3,
                type="L1",
                start=datetime(2026, 3, 2, 8, 15),
                duration=timedelta(minutes=90),
                peak=-25.5,
                peak_quality=Quality.GOOD,
            )
        ]


@pytest.mark.parametrize("frame", range(5, 66, 12))
@virtual
async def test_an_alarm_that_arrives_during_the_read_tears_no_record(frame):
    async with connected("x34") as (device, controller, _):
        for n in range(1, 11):
            controller.add_haccp(*alarm(n))
        controller.at_request(frame, lambda: controller.add_haccp(*alarm(11)))
        found = [(r.type, r.start, r.duration, r.peak) for r in await device.haccp.read()]
    assert found in ([alarm(n) for n in range(first, first + 10)] for first in (1, 2))


@virtual
async def test_an_alarm_whose_peak_is_still_rising_can_be_read():
    async with connected("x34") as (device, controller, _):
        controller.add_haccp(*alarm(1))
        peaks = count()
        controller.on_request = lambda frame: controller.poke(0x2E08, next(peaks))
        (record,) = await device.haccp.read()
    assert record.peak > 0


@virtual
async def test_a_record_with_a_failed_probe_or_no_date_is_kept():
    async with connected("x34") as (device, controller, _):
        controller.add_haccp(*alarm(1)[:3], "overrange")
        controller.poke(0x2E02, 0)
        (record,) = await device.haccp.read()
    assert (record.start, record.peak, record.peak_quality) == (None, None, "overrange")


@virtual
async def test_a_log_that_is_refused_does_not_pass_for_an_empty_one():
    async with connected("x34") as (device, controller, _):
        controller.set_available("haccp1.type", False)
        with pytest.raises(BadReply, match="refuses"):
            await device.haccp.read()

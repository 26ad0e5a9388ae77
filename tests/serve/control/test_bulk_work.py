"""Long commands beside the polls and each other, and cut off midway."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

import anyio
import pytest

import rtubus
from rtubus.cli.access import BULK_READING, BULK_WRITING, READING, WRITING, open_line
from rtubus.cli.target import find_targets
from rtubus.controller.backup import take_backup
from rtubus.controller.restore import restore
from rtubus.serve.control import server
from tests.support.cli import started
from tests.support.lines import reads, writes
from tests.support.service import eventually
from tests.support.sites import rows, served, small_site

MINUTES = [f"event{n}.minute" for n in range(1, 15)]


@pytest.fixture
def site(tmp_path):
    with small_site(tmp_path) as site:
        yield site


@asynccontextmanager
async def reached(site, name, use):
    target = find_targets(str(site.plant), name, None, {}).first
    async with open_line(target) as line, line.device(target, use) as device:
        yield device


def test_a_killed_restore_still_gets_its_checksum_and_frees_the_device(site, tmp_path):
    room, path = site.sims["room1"], tmp_path / "room.toml"
    path.write_text(
        'format = 1\nprofile = "x34"\n[parameters]\n' + "".join(f"{n} = 59\n" for n in MINUTES)
    )
    writing = threading.Event()
    room.on_request = lambda frame: frame[1] == 6 and writing.set()
    room.write_latency = 0.2
    with served(site.plant):
        with started("restore", site.plant, "room1", path) as process:
            assert writing.wait(60)
            process.kill()
        eventually(lambda: room.checksums_written)
        assert not room.checksum_owed
        assert 0 < [room.get(name) for name in MINUTES].count(59) < len(MINUTES)
        assert len(rows("events", site.plant, "room1")) == len(MINUTES)


def test_a_write_that_waits_for_the_line_is_withdrawn_when_its_command_ends(site):
    asked, line = threading.Event(), site.lines["ovens"]

    async def main():
        async with reached(site, "oven1", WRITING) as slow, anyio.create_task_group() as group:
            site.sims["oven1"].latency = 1.0
            site.sims["oven1"].on_request = lambda frame: asked.set()
            group.start_soon(slow.read, "ti")
            await anyio.to_thread.run_sync(asked.wait)
            async with reached(site, "oven2", WRITING) as device:
                with anyio.move_on_after(0.1):
                    await device.write("ti", 7)
        async with reached(site, "oven2", WRITING) as device:
            await device.write("td", 8)

    with served(site.plant):
        eventually(lambda: len(line.requests) >= 2)
        anyio.run(main)
    assert [values for *_, values in writes(line)] == [(8,)]


def test_two_restores_to_one_device_do_not_interleave(site):
    async def restore_all(minute):
        backup = rtubus.Backup(
            profile="km5", parameters=dict.fromkeys(("ti", "td", "Lbat"), minute)
        )
        async with reached(site, "oven1", BULK_WRITING) as device:
            return await restore(device, backup, dry_run=False, force=False, progress=None)

    with served(site.plant), ThreadPoolExecutor() as pool:
        reports = list(pool.map(lambda minute: anyio.run(restore_all, minute), (11, 22)))
    assert all(report.verified for report in reports)
    values = [value for *_, (value,) in writes(site.lines["ovens"])]
    assert values in ([11] * 3 + [22] * 3, [22] * 3 + [11] * 3)


def test_a_command_that_falls_silent_gets_its_checksum_and_gives_up_its_device(site, monkeypatch):
    room = site.sims["room1"]

    async def main():
        async with reached(site, "room1", BULK_WRITING) as stopped:
            with pytest.raises(rtubus.Error, match="the service of"):
                async with stopped.batch():
                    await stopped.write("event1.minute", 58)
                    assert room.checksum_owed
                    monkeypatch.setattr(server, "IDLE_TIMEOUT", 0.05)
                    await stopped.write("event1.minute", 59)
                    async with reached(site, "room1", BULK_WRITING):
                        assert not room.checksum_owed

    with served(site.plant):
        anyio.run(main)


@pytest.mark.parametrize(("use", "overtaken"), [(BULK_READING, True), (READING, False)])
def test_bulk_work_gives_way(site, use, overtaken):
    """To a later read, whose priority is that of the polls."""
    begun, spread = threading.Event(), ["ti", "P1.S1", "P2.S1", "P3.S1", "P4.S1"]

    async def main():
        async with reached(site, "oven1", use) as long, reached(site, "oven2", READING) as short:
            site.sims["oven1"].on_request = lambda frame: begun.set()
            site.sims["oven1"].latency = 0.15
            async with anyio.create_task_group() as group:
                group.start_soon(long.read_many, spread)
                await anyio.to_thread.run_sync(begun.wait)
                await short.read("ti")

    with served(site.plant):
        eventually(lambda: len(site.lines["ovens"].requests) >= 2)
        anyio.run(main)
    assert reads(site.lines["ovens"])[-1][0] == (1 if overtaken else 2)


def test_a_service_that_stops_midway_leaves_a_writes_outcome_unknown(site):
    writing = threading.Event()
    site.sims["oven1"].on_request = lambda frame: frame[1] == 6 and writing.set()
    site.sims["oven1"].write_latency = 0.3

    async def write():
        async with reached(site, "oven1", WRITING) as device:
            with pytest.raises(rtubus.OutcomeUnknown, match="may have been sent"):
                await device.write("ti", 7)
            with pytest.raises(rtubus.PortLost):
                await take_backup(device)

    with ThreadPoolExecutor() as pool:
        with served(site.plant):
            command = pool.submit(anyio.run, write)
            assert writing.wait(60)
        command.result()

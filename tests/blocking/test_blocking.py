"""The blocking API, from plain code and from many threads."""

import asyncio
import inspect
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import rtubus
from rtubus import blocking
from tests.support.lines import content, controller_line, plain_line, writes

FAST = {"baud": 921600, "latency": 0.0002}


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture
def plant_file(tmp_path):
    path = tmp_path / "plant.toml"
    path.write_text(
        '[[bus]]\nname = "ovens"\nport = "/dev/ttyUSB0"\nbaud = 38400\n'
        '[[bus.device]]\nname = "oven"\nunit = 1\nprofile = "km5"\n'
    )
    return path


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_it_has_every_member_of_the_async_api_with_the_same_arguments(plant_file):
    with blocking.open_plant(plant_file, ports={"ovens": controller_line()}) as plant:
        bus, oven = plant.buses["ovens"], plant.devices["oven"]
        assert plant.bus_of("oven") == bus
        twins = [plant, bus, oven, plant.poll(), oven.programs, oven.timer]
        for twin in [*twins, oven.clock, oven.events, oven.haccp]:
            assert public(twin._target) <= public(twin)
            for name in public(twin._target):
                ours, theirs = getattr(twin, name), getattr(twin._target, name)
                if inspect.ismethod(theirs):
                    assert not inspect.iscoroutinefunction(ours)
                    expected = list(inspect.signature(theirs).parameters)
                    assert list(inspect.signature(ours).parameters)[: len(expected)] == expected


def test_a_script_reads_writes_and_gets_the_usual_errors(host):
    line, before = controller_line(1, "x34"), threading.active_count()
    port = host.pty(line)
    bus = blocking.open_bus(port.name, 38400, timeout=2)
    room = bus.device(1, "x34", name="room")
    with room.batch():
        assert room.write("r.d", 1) is rtubus.WriteResult.WRITTEN
        room.write("r.d", 2)
    assert room.read("r.d").value == 2
    assert line.devices[0].checksums_written == 1
    with pytest.raises(rtubus.InvalidValue, match="Legal"):
        room.write("r.d", 9999)
    with pytest.raises(rtubus.PortLost):
        blocking.open_bus(port.name)
    bus.close()
    bus.close()
    with pytest.raises(rtubus.PortLost, match="closed"):
        room.read("pv")
    assert bus.statistics().transactions >= 4
    assert threading.active_count() <= before + 1  # the simulator's own


def test_a_batch_that_fails_still_gets_its_checksum():
    line = controller_line(1, "x34")
    with blocking.open_bus(line, timeout=2) as bus:
        room = bus.device(1, "x34")
        with pytest.raises(KeyError), room.batch():
            room.write("r.d", 1)
            raise KeyError
        assert line.devices[0].checksums_written == 1


def test_many_threads_share_a_bus_and_each_gets_its_own_answers():
    line = plain_line(8, **FAST)

    def work(unit):
        for value in range(5):
            bus.write(unit, 100, value)
            assert bus.read(unit, 99, 2) == [content(unit, 99), value]

    with blocking.open_bus(line, timeout=5) as bus, ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(1, 9)))
    assert len(writes(line)) == 40


def test_polls_go_on_between_calls_and_closing_ends_a_waiting_reader():
    line = controller_line(2)
    with blocking.open_bus(line, timeout=2) as bus, ThreadPoolExecutor(1) as pool:
        with bus.poll((bus.device(n, "km5") for n in (1, 2)), ["pv"], every=0.03) as stream:
            until(lambda: len(line.requests) >= 8)
        assert len(list(stream)) >= 6

        slow = bus.poll(bus.device(1, "km5"), ["pv"], every=3600)
        assert next(slow).quality == "good"
        assert slow.batch(timeout=0.01) == []
        rest = pool.submit(list, slow)
        bus.close()
        assert rest.result(20) == []


def test_calls_that_race_with_closing_all_end():
    line, ends = plain_line(**FAST), []

    def work():
        with pytest.raises(rtubus.PortLost) as caught:
            while True:
                bus.read(1, 0)
        ends.append(caught.value)

    with blocking.open_bus(line, timeout=5) as bus:
        threads = [threading.Thread(target=work) for _ in range(8)]
        for thread in threads:
            thread.start()
        until(lambda: len(line.requests) > 5)
    for thread in threads:
        thread.join(20)
    assert len(ends) == 8


def test_it_works_beneath_a_running_loop_as_in_a_notebook():
    async def cell():
        with blocking.open_bus(plain_line(), timeout=2) as bus:
            return bus.read(1, 3)

    assert asyncio.run(cell()) == [content(1, 3)]


def test_a_callback_that_would_wait_for_its_own_thread_is_refused():
    with blocking.open_bus(controller_line(**FAST), timeout=2) as bus:
        oven, backup = bus.device(1, "km5"), rtubus.Backup(profile="km5", parameters={"Pb": 9})
        with pytest.raises(RuntimeError, match="own thread"):
            oven.restore(backup, progress=lambda _: oven.read("pv"))


def test_a_plants_bus_is_closed_only_with_the_plant(plant_file):
    with blocking.open_plant(plant_file, ports={"ovens": controller_line()}) as plant:
        with pytest.raises(rtubus.ConfigError, match="plant"):
            plant.buses["ovens"].close()
        with plant.poll() as stream:
            assert next(stream).device == "oven"


def test_a_line_can_be_scanned():
    found = blocking.scan(controller_line(), [1], timeout=0.5, patience=0.5)
    assert [each.unit for each in found] == [1]

import re

import anyio

import rtubus
from rtubus.cli.board import PAGE_TIME, Board
from rtubus.cli.simulation import simulated_line
from tests.support.lines import collect
from tests.support.plants import bus, device, load
from tests.support.virtual import virtual


async def screens(plant, seconds, *, size=(80, 23), count=1, prepare=lambda lines: None):
    """Poll for so long, and then give the lines of each of `count` pages."""
    board, lines = Board(plant), {each.name: simulated_line(each) for each in plant.buses}
    prepare(lines)
    pages = []
    async with rtubus.open_plant(plant, ports=lines) as running, running.poll() as stream:
        board.update(await collect(stream, seconds))
        for _ in range(count):
            pages.append(board.render(running.statistics(), *size).plain.split("\n"))
            await anyio.sleep(PAGE_TIME)
    for page in pages:
        assert len(page) <= size[1]
        assert max(map(len, page)) <= size[0]
    return pages


@virtual
async def test_it_shows_values_latency_periods_and_trouble(tmp_path):
    def prepare(lines):
        good, faulty, dead = lines["line"].devices
        good.set("pv", 180.5)
        good.latency = 0.025
        faulty.set("pv", "overrange")
        dead.online = False

    plant = load(tmp_path, bus(device("1-3", ("pv", 2), name="[b]{unit}")))
    (page,) = await screens(plant, 9, prepare=prepare)
    assert re.search(r"38400 baud, load \d+\.\d%", page[0])
    assert page[1].split()[::2] == ["data", "framing", "latency", "silence", "timeouts", "idle"]
    assert page[2:4] == ["1 offline: [b]3", "1 without a value: [b]2 pv (overrange)"]
    heading, good, faulty, dead = (line.split() for line in page[4:8])
    cells = dict(zip(heading, good, strict=True))
    assert abs(float(cells.pop("p50")) - 25) < 0.4
    assert cells.items() >= {"pv": "180.5", "window": "~20", "late": "5"}.items()
    assert cells["period"] in ("1.99/2", "2/2")
    assert (faulty[:2], dead[:2]) == (["[b]2", "overrange"], ["[b]3", "offline"])


@virtual
async def test_500_devices_take_turns_on_the_screen(tmp_path):
    every = device("1-125", ("pv", 60), name="{bus}-{unit}")
    plant = load(tmp_path, *(bus(every, name=f"b{number}") for number in range(4)))
    pages = await screens(plant, 2, size=(80, 60), count=10)
    shown = {line.split()[0] for page in pages for line in page if " 20.0 |" in line}
    assert shown == {each.name for each in plant.devices}


@virtual
async def test_points_that_do_not_fit_the_width_continue_below(tmp_path):
    points = "pv setpoint active_setpoint power alarms status heating_power cooling_power Pb ti td"
    (page,) = await screens(load(tmp_path, bus(device(1, (points, 1)))), 1)
    headings = [line.partition("|")[0].split()[1:] for line in page if line.startswith("device")]
    assert len(headings) > 1
    assert [point for heading in headings for point in heading] == points.split()


@virtual
async def test_it_keeps_within_a_tiny_terminal(tmp_path):
    (page,) = await screens(load(tmp_path, bus(device("1-3"))), 1, size=(10, 3))
    assert page[0].startswith("line")

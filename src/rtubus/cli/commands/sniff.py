"""`rtubus sniff`: listen to a line that another master drives."""

import json
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import anyio
import click

from rtubus.cli.access import require_own_port
from rtubus.cli.measuring import give_out, named_bus, report_option, subjects_of
from rtubus.cli.output import DURATION, Outlet, notice, print_text, printable
from rtubus.cli.runtime import log_options, run, until_stopped
from rtubus.cli.streams import reader_may_leave
from rtubus.cli.target import is_plant_file, with_line
from rtubus.errors import ConfigError, NoReply, PortLost
from rtubus.plant import PlantBus, load_plant
from rtubus.survey.figures import LineFigures
from rtubus.survey.sniff.listening import listen, open_tap
from rtubus.survey.sniff.naming import UNSCALED, Named
from rtubus.survey.sniff.sniffer import Heard, Sniffer
from rtubus.tasks import plain_task_group
from rtubus.wire.driver import Link
from rtubus.wire.messages import describe_exception
from rtubus.wire.ports import default_allowance, framing_of
from rtubus.wire.timing import PARITIES, Timing

SHOW_EVERY = 0.1
BACKLOG = 10_000
"""How many exchanges wait for a reader that has stalled. The figures count them all."""

MEANINGS = {
    "uncertain": "a reply that could belong to another request",
    "damaged": "a damaged reply",
    "unanswered": "no reply",
    "broadcast": "broadcast",
    "late": "a late reply",
    "stray": "a reply that fits no request",
    "other": "a frame of another function",
    "noise": "noise",
}


@click.command()
@click.argument("port")
@click.option("--plant", "path", metavar="PLANT", help="Name the points, and set the line, by it.")
@click.option("--bus", "bus_name", metavar="NAME", help="Which of its buses is at PORT.")
@click.option("--for", "seconds", type=DURATION, help="Stop after so long.  [default: at Ctrl-C]")
@click.option("--format", "form", type=click.Choice(["table", "json", "jsonl"]), default="table")
@click.option("--summary", is_flag=True, help="Leave the exchanges out of the table.")
@report_option
@click.option("--baud", type=int, help="The line's rate.  [default: 9600]")
@click.option("--parity", type=click.Choice(list(PARITIES), False), metavar="[none|even|odd]")
@click.option("--stop-bits", type=click.IntRange(1, 2), metavar="[1|2]")
@click.option("--allowance", type=DURATION, help="How long the link may hold bytes back.")
@click.option("--late-window", type=DURATION, help="How late a reply can be.  [default: 500ms]")
@log_options
def sniff(
    port: str,
    path: str | None,
    bus_name: str | None,
    seconds: float | None,
    form: str,
    summary: bool,
    report: Path | None,
    **line: Any,
) -> None:
    """Listen to another master's traffic, and say what rtubus would gain. It never sends.

    A table shows each exchange and then the figures, json only the figures, and jsonl only the
    exchanges.
    """
    if is_plant_file(port):
        raise ConfigError(f"{port} is not a port; a plant file goes after --plant")
    if framing_of(port) == "tcp":
        raise ConfigError(
            f"{port} cannot be listened to: a Modbus TCP gateway passes on only the replies to its "
            "own requests. Wire an adapter to the line, or a converter for socket://"
        )
    if summary and form == "jsonl":
        raise ConfigError("jsonl has only the exchanges; for the figures, use --format json")
    given = {name: value for name, value in line.items() if value is not None}
    bus = with_line(_find_bus(port, path, bus_name), given)
    link = Link(
        Timing(bus.baud, bus.parity, bus.stop_bits),
        bus.options.get("allowance", default_allowance(port)),
        bus.options.get("late_window", Link.late_window),
    )
    render = _json_line if form == "jsonl" else None if summary or form == "json" else _text_line
    figures, lost = run(_sniff, port, bus, link, seconds, render)
    if figures.transactions:
        if render is _text_line:
            with reader_may_leave():
                print_text("\n")
        give_out([figures], form, report)
    if lost is not None:
        raise lost
    if not figures.transactions:
        heard = f"{figures.noise_bytes} bytes came, but no exchange"
        raise NoReply(
            f"{port}: {heard if figures.noise_bytes else 'no exchange was heard'}; check that a "
            f"master is at work, the line's settings ({link.timing}) and the wiring"
        )


def _find_bus(port: str, path: str | None, name: str | None) -> PlantBus:
    if path is None:
        if name is not None:
            raise ConfigError("--bus goes with --plant")
        return PlantBus(name=port, port=port)
    plant = load_plant(path)
    if name is not None:
        return named_bus(plant, name)
    fitting = [bus for bus in plant.buses if bus.port == port] or plant.buses
    if len(fitting) != 1:
        names = ", ".join(bus.name for bus in plant.buses)
        raise ConfigError(f"say with --bus which of {names} is at {port}")
    return fitting[0]


async def _sniff(
    name: str,
    bus: PlantBus,
    link: Link,
    seconds: float | None,
    render: Callable[[Heard, float], str] | None,
) -> tuple[LineFigures, PortLost | None]:
    """What was heard until the end, and the error if the port's loss was the end."""
    outlet, lost, left_out = Outlet(), None, 0
    waiting: list[Heard] = []

    def keep(heard: Heard) -> None:
        nonlocal left_out
        if len(waiting) >= BACKLOG:
            left_out += 1
        elif render is not None:
            waiting.append(heard)

    async def show() -> None:
        if render is not None and waiting:
            shift = time.time() - anyio.current_time()
            outlet.put("".join(render(heard, heard.exchange.start + shift) for heard in waiting))
            waiting.clear()
        await outlet.flush()

    async def keep_showing() -> None:
        while True:
            await anyio.sleep(SHOW_EVERY)
            await show()

    await require_own_port(name, "sniff must read the port's own bytes")
    port = await open_tap(name, link.timing)
    sniffer = Sniffer(bus.name, link, subjects_of(bus), anyio.current_time())
    try:
        with reader_may_leave(), until_stopped(seconds):
            notice(f"listening to {name} at {link.timing}" + "; Ctrl-C ends" * (seconds is None))
            async with plain_task_group() as group:
                if render is not None:
                    group.start_soon(keep_showing)
                await listen(port, sniffer, keep)
    except PortLost as error:
        lost = error
    finally:
        figures = sniffer.figures(name, anyio.current_time())
        await port.aclose()
    with reader_may_leave():
        await show()
    if left_out:
        notice(f"{left_out} exchanges were not shown, because the output was not being read")
    return figures, lost


def _words(heard: Heard) -> tuple[int, ...] | None:
    """The registers or bits of a read whose reply is credited."""
    request, answer = heard.exchange.request, heard.exchange.answer
    if heard.exchange.result == "replied" and request and request.is_read and answer:
        return request.values(answer.data)
    return None


def _shown(named: Named) -> str:
    if named.quality == UNSCALED:
        return f"{named.point}=(raw {named.raw})"
    return f"{named.point}={named.quality if named.value is None else printable(named.value)}"


def _text_line(heard: Heard, at: float) -> str:
    exchange = heard.exchange
    request, data = exchange.request, exchange.answer.data if exchange.answer else b""
    if exchange.result == "refused":
        meaning = describe_exception(data[2])
    elif exchange.result != "replied":
        meaning = MEANINGS[exchange.result] + f": {data.hex(' ').upper()}" * bool(data)
    elif (words := _words(heard)) is None:
        meaning = "acknowledged"
    else:
        meaning = " ".join(map(_shown, heard.points) if heard.points else map(str, words))
    clock = datetime.fromtimestamp(at).strftime("%H:%M:%S.%f")[:-3]
    latency = "" if exchange.latency is None else f"{exchange.latency * 1e3:.1f} ms"
    columns = f"{clock}  {heard.device or '-':8}  {request or '-'!s:28}  {latency:>8}  {meaning}"
    return printable(columns) + "\n"


def _json_line(heard: Heard, at: float) -> str:
    exchange, request = heard.exchange, heard.exchange.request
    record = {
        "time": datetime.fromtimestamp(at, UTC).isoformat(timespec="microseconds"),
        "result": exchange.result,
        "device": heard.device,
        "unit": request and request.unit,
        "function": request and request.function,
        "address": request and request.address,
        "count": request and request.quantity,
        "latency": exchange.latency and round(exchange.latency, 6),
        "values": _words(heard),
        "points": [named._asdict() for named in heard.points],
        "request": request and request.frame.hex(),
        "reply": exchange.answer and exchange.answer.data.hex(),
    }
    return json.dumps(record) + "\n"

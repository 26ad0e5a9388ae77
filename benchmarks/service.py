"""Load `rtubus serve` with clients, and see what that costs the line.

    python -m benchmarks.service [--seconds 5] [--rounds 3] [--clients 50] [--rate 6000]

The simulator, the service and two groups of clients each have a process. Each client has one
connection and one request outstanding, and every reply is checked against what the device holds.
Polling that is lost while the line is not idle was lost to a simulator that ran late; the idle
share is good to about 0.1 s over the length of a measurement.
"""

import argparse
import heapq
import json
import multiprocessing
import os
import re
import selectors
import socket
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.request import ProxyHandler, build_opener

from benchmarks.rig import RemoteLine, Rig
from rtubus.sim import Controller, Line

UNITS, BAUD, PROCESSES = 32, 38400, 2
WARM_UP = 1.0
PV = 1
OPTIONS = "--http 0 --modbus-tcp 0 --modbus-max-age 5s"
PLANT = """
[[bus]]
name = "ovens"
port = "{port}"
baud = {baud}

[[bus.device]]
name = "oven{{unit}}"
units = "1-{units}"
profile = "km5"
poll = [{{ points = ["pv"], every = 0 }}]
"""


def held(unit: int) -> int:
    return 100 + unit


def oven_line() -> Line:
    ovens = [Controller(unit, "km5") for unit in range(1, UNITS + 1)]
    for oven in ovens:
        oven.set("dP", 0)
        oven.set("pv", held(oven.unit))
    return Line(ovens, baud=BAUD, log=0)


class Modbus:
    @staticmethod
    def request(unit: int) -> bytes:
        return struct.pack(">HHHBBHH", unit, 0, 6, unit, 3, PV, 1)

    @staticmethod
    def judge(unit: int, reply: bytes) -> bool | None:
        """Whether the reply is right, or None while it is incomplete."""
        if len(reply) < 6 or len(reply) < 6 + reply[5]:
            return None
        return reply == struct.pack(">HHHBBBH", unit, 0, 5, unit, 3, 2, held(unit))


class Http:
    @staticmethod
    def request(unit: int) -> bytes:
        return b"GET /api/devices/oven%d/values/pv HTTP/1.1\r\nhost: localhost\r\n\r\n" % unit

    @staticmethod
    def judge(unit: int, reply: bytes) -> bool | None:
        if not reply.endswith(b"}"):
            return None
        return json.loads(reply.partition(b"\r\n\r\n")[2]).get("value") == held(unit)


DOORS = {"modbus-tcp": Modbus, "http": Http}


class Client:
    def __init__(self, port: int, unit: int, due: float) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.unit, self.due, self.sent, self.reply = unit, due, 0.0, b""

    def __lt__(self, other: "Client") -> bool:
        return self.due < other.due


def run_clients(
    door: str, port: int, count: int, period: float, start: float, end: float
) -> tuple[list[float], int]:
    """The time that each right reply took between `start` and `end`, and the number of others."""
    protocol, selector = DOORS[door], selectors.DefaultSelector()
    resting = [Client(port, n, time.monotonic() + period * n / count) for n in range(count)]
    for client in resting:
        selector.register(client.socket, selectors.EVENT_READ, client)
    times, failed = [], 0
    while (now := time.monotonic()) < end:
        while resting and resting[0].due <= now:
            client = heapq.heappop(resting)
            client.unit, client.sent = client.unit % UNITS + 1, time.monotonic()
            client.socket.sendall(protocol.request(client.unit))
        for key, _ in selector.select((resting[0].due if resting else end) - now):
            client = key.data
            if not (data := client.socket.recv(4096)):
                raise ConnectionError("the service hung up")
            client.reply += data
            if (right := protocol.judge(client.unit, client.reply)) is None:
                continue
            if not right:
                failed += 1
            elif start <= (answered := time.monotonic()) < end:
                times.append(answered - client.sent)
            client.reply, client.due = b"", client.due + period
            heapq.heappush(resting, client)
    for key in list(selector.get_map().values()):
        key.data.socket.close()
    return times, failed


class Result(NamedTuple):
    replies: float
    p50: float
    p99: float
    line_share: float
    idle: float
    failed: int


class Bench:
    def __init__(self, line: RemoteLine, ports: dict[str, int], pool, seconds: float) -> None:
        self.line, self.ports, self.pool, self.seconds = line, ports, pool, seconds

    def watch_line(self) -> tuple[float, float]:
        """Requests a second as the simulator counts them, and the share of time the line was idle.

        Each reply that a client got from the line counts against the former.
        """
        asked, before = self._asked_by_clients(), self._line_statistics()
        first, start = self.line.statistics().requests, time.monotonic()
        time.sleep(self.seconds)
        last, end = self.line.statistics().requests, time.monotonic()
        after, polls = self._line_statistics(), last - first - (self._asked_by_clients() - asked)
        idle = after["time"]["idle"] - before["time"]["idle"]
        return polls / (end - start), idle / (after["elapsed"] - before["elapsed"])

    def load(self, door: str, clients: int, rate: float | None, quiet_rate: float) -> Result:
        start = time.monotonic() + WARM_UP
        period = clients / rate if rate else 0.0
        counts = [len(range(n, clients, PROCESSES)) for n in range(PROCESSES)]
        # The clients go on for a little longer than the line is watched.
        length = self.seconds + 1
        jobs = [(door, self.ports[door], count, period, start, start + length) for count in counts]
        running = self.pool.starmap_async(run_clients, jobs, chunksize=1)
        time.sleep(WARM_UP)
        polling_rate, idle = self.watch_line()
        groups = running.get()
        times = [each for group, _ in groups for each in group]
        cuts = statistics.quantiles(times, n=100)
        share, failed = polling_rate / quiet_rate, sum(count for _, count in groups)
        return Result(len(times) / length, cuts[49], cuts[98], share, idle, failed)

    def _asked_by_clients(self) -> int:
        return int(re.search(rb'source="line"} (\d+)', self._get("metrics"))[1])

    def _line_statistics(self) -> dict:
        return json.loads(self._get("api/statistics"))["buses"][0]

    def _get(self, path: str) -> bytes:
        url = f"http://127.0.0.1:{self.ports['http']}/{path}"
        with build_opener(ProxyHandler({})).open(url) as response:
            return response.read()


@contextmanager
def service(port: str) -> Iterator[dict[str, int]]:
    """Gives the TCP port of each door."""
    with tempfile.TemporaryDirectory() as folder:
        plant = Path(folder, "plant.toml")
        plant.write_text(PLANT.format(port=port, baud=BAUD, units=UNITS))
        command = [sys.executable, "-m", "rtubus", "serve", plant, *OPTIONS.split()]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                doors = [process.stdout.readline().split() for _ in DOORS]
                yield {door[0]: int(door[1].rstrip("/").rpartition(":")[2]) for door in doors}
            finally:
                process.terminate()


def spread(numbers: list[float], form: str) -> str:
    text = format(statistics.median(numbers), form)
    return f"{text} ({min(numbers):{form}} to {max(numbers):{form}})" if numbers[1:] else text


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.service", description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("--seconds", type=float, default=5, help="of each measurement")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--clients", type=int, default=50)
    parser.add_argument("--rate", type=float, default=6000, help="of the paced run, in all")
    parser.add_argument("--nice", action="store_true", help="run the clients at a low priority")
    options = parser.parse_args(arguments)
    nice = 10 * vars(options).pop("nice")
    if options.seconds < 1 or not all(number > 0 for number in vars(options).values()):
        parser.error("every option is a positive number, and --seconds is at least 1")
    cases = {
        f"Gateway, paced at {options.rate:,.0f} a second": ("modbus-tcp", options.rate),
        "Gateway, flat out": ("modbus-tcp", None),
        "HTTP, flat out": ("http", None),
    }
    results: dict[str, list[Result]] = {name: [] for name in cases}
    quiet_rates = []
    with (
        Rig() as rig,
        multiprocessing.get_context("spawn").Pool(PROCESSES, os.nice, [nice]) as pool,
    ):
        line = rig.serve(oven_line)
        with service(line.port) as ports:
            bench = Bench(line, ports, pool, options.seconds)
            time.sleep(2 * WARM_UP)
            for _ in range(options.rounds):
                quiet_rates.append(bench.watch_line()[0])
                for name, (door, rate) in cases.items():
                    results[name].append(bench.load(door, options.clients, rate, quiet_rates[-1]))
    print(
        f"{options.clients} clients at nice {nice} read a polled register; "
        f"{UNITS} units at {BAUD} baud are "
        f"polled flat out, {spread(quiet_rates, '.1f')} times a second without clients. "
        f"Medians of {options.rounds} round(s) of {options.seconds:g} s.\n\n"
        "| Clients | Replies a second | p50 ms | p99 ms | Polling kept | Line idle | Wrong |\n"
        "|---|---|---|---|---|---|---|"
    )
    for name, rounds in results.items():
        cells = (
            spread([each.replies for each in rounds], ",.0f"),
            spread([1000 * each.p50 for each in rounds], ".1f"),
            spread([1000 * each.p99 for each in rounds], ".1f"),
            spread([each.line_share for each in rounds], ".1%"),
            spread([each.idle for each in rounds], ".1%"),
            str(sum(each.failed for each in rounds)),
        )
        print(f"| {name} | {' | '.join(cells)} |")
    return any(each.failed for rounds in results.values() for each in rounds)


if __name__ == "__main__":
    sys.exit(main())

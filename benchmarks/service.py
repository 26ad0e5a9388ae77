"""Load `rtubus serve` with clients, and see what that costs its lines.

    python -m benchmarks.service [http] [gateway] [scrape] [--against CHECKOUT]

http, gateway: 50 clients read one polled value, while a line of 32 units is polled flat out. The
clients are Debian's wrk and gateway_load.c, and their share of a core shows that they are not the
limit. gateway_load.c checks every reply's bytes, and wrk every status.

scrape: /metrics of 128 such lines, with gzip as Prometheus asks for it. The lines' share is taken
from the start of the scrape to its end, or over 2 s if it ends sooner.

`--against` names another checkout with a .venv. The two then take turns, and each ratio is taken
within a round. The whole takes under 3 minutes.
"""

import argparse
import gzip
import json
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

from benchmarks.building import Missing, compiled
from benchmarks.light import LightLines, shares
from benchmarks.ratios import LEAST_ROUNDS
from benchmarks.tables import Column, Table
from benchmarks.trial import Failed, cpu_seconds
from rtubus.sim import Controller

CLIENTS, FEW_LINES = 50, 4
WARM_UP = 4
"""The replies from each unit before anything is measured."""
POINT = "active_setpoint"
VALUE = f"/api/devices/line1-oven1/values/{POINT}"
SCRAPE_WINDOW, SCRAPE_PATIENCE = 2.0, 10.0

OURS, OTHER = "this checkout", "the other"
LOAD_COLUMNS = [
    Column("rate", "Replies a second", ",.0f", "more"),
    Column("p99", "p99 ms", better="less"),
    Column("cpu", "CPU µs a reply", better="less"),
    Column("client", "Clients' cores", ".2f"),
    Column("share", "Line's share of its limit", ".1%", "more"),
]
SCRAPE_COLUMNS = [
    Column("seconds", "Seconds", ".2f", "less"),
    Column("before", "Worst line before", ".1%", "more"),
    Column("meanwhile", "Worst line meanwhile", ".1%", "more"),
    Column("cores", "Cores before", ".2f", "less"),
    Column("text", "Text MB"),
    Column("sent", "Sent MB"),
]

Figures = dict[str, float]


class Service:
    def __init__(self, process: subprocess.Popen, lines: LightLines) -> None:
        self.pid, self.lines = process.pid, lines
        addresses = [re.search(r":(\d+)", process.stdout.readline()) for _ in range(2)]
        if not all(addresses):
            raise Failed("the service did not start")
        self.http, self.gateway = (int(each[1]) for each in addresses)
        deadline = time.monotonic() + 60
        while min(line.replies for line in lines.counts()) < WARM_UP * lines.units:
            if time.monotonic() > deadline:
                raise Failed("the service does not poll every line")
            time.sleep(0.1)

    def get(self, path: str) -> bytes:
        """The body as it was sent, perhaps compressed."""
        with closing(HTTPConnection("127.0.0.1", self.http, timeout=SCRAPE_PATIENCE)) as client:
            client.request("GET", path, headers={"accept-encoding": "gzip"})
            response = client.getresponse()
            if response.status != 200:
                raise Failed(f"{path} gave status {response.status}")
            return response.read()

    @contextmanager
    def watched(self) -> Iterator[Figures]:
        """Gives `seconds`, the service's `cores` and the worst line's `share`, once it ends."""
        began, cpu, counts = time.monotonic(), cpu_seconds(self.pid), self.lines.counts()
        yield (seen := {})
        seen["seconds"] = time.monotonic() - began
        seen["cores"] = (cpu_seconds(self.pid) - cpu) / seen["seconds"]
        seen["share"] = min(shares(counts, self.lines.counts()))

    def idle(self, seconds: float) -> Figures:
        with self.watched() as seen:
            time.sleep(seconds)
        return seen

    def load(self, *command: object) -> tuple[str, Figures]:
        """Run a client. Gives its output and what `watched` does, with the `client`'s cores."""
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        with self.watched() as seen:
            output = subprocess.check_output(list(map(str, command)), text=True)
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        return output, seen | {"client": cpu / seen["seconds"]}


@contextmanager
def serving(python: str, count: int) -> Iterator[Service]:
    with LightLines(count) as lines, tempfile.TemporaryDirectory() as folder:
        Path(folder, "plant.toml").write_text(lines.plant())
        command = [python, "-m", "rtubus", "serve", "plant.toml", "--quiet", "--http", "0"]
        command += ["--modbus-tcp", "line1=0", "--modbus-max-age", "5s"]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
        with subprocess.Popen(command, cwd=folder, **pipes) as process:
            try:
                yield Service(process, lines)
            finally:
                process.kill()


def http(service: Service, seconds: int) -> Figures:
    if shutil.which("wrk") is None:
        raise Missing("it needs Debian's wrk")
    url = f"http://127.0.0.1:{service.http}{VALUE}"
    output, seen = service.load("wrk", "-t1", f"-c{CLIENTS}", f"-d{seconds}s", "--latency", url)
    right = json.loads(service.get(VALUE))["value"] == Controller(1, "km5").get(POINT)
    if "Non-2xx" in output or "Socket errors" in output or not right:
        raise Failed(f"some requests failed:\n{output}")
    p99, unit = re.search(r"99%\s+([\d.]+)(\w+)", output).groups()
    rate = float(re.search(r"Requests/sec:\s+([\d.]+)", output)[1])
    return _replies(rate, float(p99) * {"us": 1e-6, "ms": 1e-3, "s": 1}[unit], seen)


def gateway(service: Service, seconds: int) -> Figures:
    program, oven = compiled(Path(__file__).with_name("gateway_load.c")), Controller(1, "km5")
    address = oven.profile.point(POINT).addresses[0]
    words = CLIENTS, 1000 * seconds, service.lines.units, address, oven.peek(address)
    output, seen = service.load(program, service.gateway, *words)
    right, wrong, p99 = map(float, output.split())
    if wrong:
        raise Failed(f"{wrong:.0f} replies were wrong")
    return _replies(right / seconds, p99, seen)


LOADS = {"http": http, "gateway": gateway}


def _replies(rate: float, p99: float, seen: Figures) -> Figures:
    return seen | {"rate": rate, "p99": 1000 * p99, "cpu": 1e6 * seen["cores"] / rate}


def scrape(service: Service, usual_share: float) -> Figures:
    """A scrape is given up when Prometheus would, and that time then stands for it."""
    before, began = service.idle(SCRAPE_WINDOW), time.monotonic()
    with service.watched() as seen:
        try:
            body = service.get("/metrics")
        except TimeoutError:
            body = None
        seconds = time.monotonic() - began
        time.sleep(max(SCRAPE_WINDOW - seconds, 0))
    figures = {
        "seconds": seconds,
        "before": before["share"] / usual_share,
        "meanwhile": seen["share"] / usual_share,
        "cores": before["cores"],
    }
    if body is None:
        return figures
    text = gzip.decompress(body) if body.startswith(b"\x1f\x8b") else body
    if text.count(b"\nrtubus_device_up{") != service.lines.lines * service.lines.units:
        raise Failed("the scrape leaves devices out")
    return figures | {"text": len(text) / 1e6, "sent": len(body) / 1e6}


def compare(table: Table, trials: dict[str, Callable[[], Figures]], rounds: int) -> None:
    """The checkouts take turns at going first."""
    for number in range(rounds):
        for label in list(trials)[:: -1 if number % 2 else 1]:
            table.add(label, **trials[label]())
    table.compare(OURS, [OTHER])
    print(table.markdown(), end="\n\n", flush=True)


def run(options: argparse.Namespace) -> None:
    pythons = {OURS: sys.executable}
    if options.against:
        pythons[OTHER] = str(options.against.absolute() / ".venv/bin/python")
    if loads := {name: load for name, load in LOADS.items() if name in options.cases}:
        with ExitStack() as stack:
            services = {k: stack.enter_context(serving(each, 1)) for k, each in pythons.items()}
            for name, load in loads.items():
                table = Table(name, f"{name}: {CLIENTS} clients", LOAD_COLUMNS, label="Service")
                trials = {k: partial(load, each, options.seconds) for k, each in services.items()}
                compare(table, trials, options.rounds)
    if "scrape" in options.cases:
        with serving(sys.executable, FEW_LINES) as service:
            usual_share = service.idle(options.seconds)["share"]

        def trial(python: str) -> Figures:
            with serving(python, options.lines) as service:
                return scrape(service, usual_share)

        note = (
            f"A line's share is given against the {usual_share:.1%} that {FEW_LINES} lines reach. "
            f"A scrape is given up after {SCRAPE_PATIENCE:g} s."
        )
        table = Table("scrape", f"scrape: {options.lines} lines", SCRAPE_COLUMNS, note, "Service")
        trials = {label: partial(trial, python) for label, python in pythons.items()}
        compare(table, trials, options.scrapes)


def main(arguments: list[str] | None = None) -> int:
    cases = [*LOADS, "scrape"]
    parser = argparse.ArgumentParser("python -m benchmarks.service", description=__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("cases", nargs="*", default=cases, metavar="|".join(cases))
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--seconds", type=int, default=2, help="of each load")
    parser.add_argument("--rounds", type=int, default=LEAST_ROUNDS, help="of each load")
    parser.add_argument("--scrapes", type=int, default=3, help="each from a new service")
    parser.add_argument("--lines", type=int, default=128, help="of the scrape")
    options = parser.parse_args(arguments)
    numbers = options.seconds, options.rounds, options.scrapes, options.lines
    if set(options.cases) - set(cases) or min(numbers) < 1:
        parser.error(f"the cases are {', '.join(cases)}, and each number is at least 1")
    print("Medians, with the least and the most of the rounds.\n")
    try:
        run(options)
    except (Failed, Missing, OSError, subprocess.CalledProcessError) as error:
        print(f"The benchmark stopped: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())

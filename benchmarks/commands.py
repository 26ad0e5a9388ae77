"""Time the one-off commands as a user runs them: each a process of its own.

    python -m benchmarks.commands [backup] [read] [--profile km5] [--against PYTHON]

backup: `rtubus backup PLANT all` for 150 devices on 6 lines, with the ports free and then through
a service that polls each device every 2 s. The limit is the slowest line's frames: their bytes,
the devices' latency and t3.5, as the simulator counted them.

read: the CPU of `rtubus read PLANT DEVICE`, from the start of Python to its end. `--against` names
the Python of another installation, which then takes turns with this one.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from rtubus import load_plant
from rtubus.cli.simulation import Simulation, simulated
from rtubus.plant.saving import plant_text

LINES, UNITS, LATENCY = 6, 25, 0.005
BUS = """
[[bus]]
name = "line{line}"
port = "/dev/line{line}"
baud = {baud}

[[bus.device]]
name = "d{line}_{{unit}}"
units = "1-{units}"
profile = "{profile}"
latency = {latency}
poll = [{{ points = ["pv"], every = "2s" }}]
"""


@contextmanager
def site(profile: str) -> Iterator[tuple[Path, Simulation]]:
    baud = 9600 if profile == "x34" else 38400
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plant.toml")
        keys = {"baud": baud, "units": UNITS, "profile": profile, "latency": LATENCY}
        path.write_text("".join(BUS.format(line=line, **keys) for line in range(LINES)))
        with simulated(load_plant(path)) as simulation:
            path.write_text(plant_text(simulation.plant))
            yield path, simulation


def command(*words: object, python: str = sys.executable) -> tuple[float, float]:
    """Run `rtubus`, and give its seconds by the clock and of CPU."""
    began, before = time.monotonic(), resource.getrusage(resource.RUSAGE_CHILDREN)
    call = [python, "-m", "rtubus", *map(str, words), "--quiet"]
    subprocess.run(call, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return time.monotonic() - began, cpu


def time_backup(title: str, path: Path, simulation: Simulation) -> None:
    def wire_seconds() -> list[float]:
        seen = [(port.statistics(), port.line.timing.t35) for port in simulation.ports.values()]
        return [line.busy + line.requests * (LATENCY + silence) for line, silence in seen]

    before, folder = wire_seconds(), Path(tempfile.mkdtemp(dir=path.parent))
    seconds, cpu = command("backup", path, "all", folder)
    limit = max(now - then for now, then in zip(wire_seconds(), before, strict=True))
    print(
        f"{title}: {len(list(folder.iterdir()))} files in {seconds:.1f} s, {seconds / limit:.2f} "
        f"times the slowest line's frames ({limit:.1f} s); the command took {cpu:.1f} s of CPU"
    )


def backup(options: argparse.Namespace) -> None:
    with site(options.profile) as (path, simulation):
        command("backup", path, "d0_1")  # fills the caches of bytecode
        time_backup("backup, ports free", path, simulation)
        serve = [sys.executable, "-m", "rtubus", "serve", str(path), "--http", "0", "--quiet"]
        with subprocess.Popen(serve, stdout=subprocess.PIPE, text=True) as service:
            try:
                url = service.stdout.readline().split()[1] + "metrics"
                time_backup("backup, through a service, polls included", path, simulation)
                lines = build_opener(ProxyHandler({})).open(url).read().decode().splitlines()
            finally:
                service.terminate()
    missed = [float(line.split()[-1]) for line in lines if line.startswith("rtubus_device_missed")]
    print(f"poll periods missed meanwhile: {sum(missed):.0f}, by {len(missed)} devices")


def read(options: argparse.Namespace) -> None:
    pythons = [sys.executable, *filter(None, [options.against])]
    with site(options.profile) as (path, _):
        rounds = [
            [command("read", path, "d0_1", python=python)[1] for python in pythons]
            for _ in range(options.rounds + 1)
        ][1:]  # the first fills the caches of bytecode
    for python, cpu in zip(pythons, zip(*rounds, strict=True), strict=True):
        spread = f"{min(cpu):.3f} to {max(cpu):.3f}"
        print(f"read: {statistics.median(cpu):.3f} s of CPU ({spread}) with {python}")


def main() -> None:
    cases = {"backup": backup, "read": read}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="backup|read")
    parser.add_argument("--profile", default="km5")
    parser.add_argument("--against", metavar="PYTHON")
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(cases):
        parser.error(f"there is no case {unknown.pop()!r}")
    with tempfile.TemporaryDirectory() as bytecode:  # an installed package has its own
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = bytecode
        for name in options.cases or cases:
            cases[name](options)


if __name__ == "__main__":
    main()

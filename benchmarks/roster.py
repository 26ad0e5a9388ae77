"""Which masters there are, and how each is found or built."""

import os
import pickle
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path

from benchmarks.building import BUILD, ROOT, Missing, compiled
from benchmarks.masters.task import Task

POLL = "rtubus poll, asyncio"
POLL_TRIO = "rtubus poll, trio"
READ = "rtubus read, asyncio"
READ_TRIO = "rtubus read, trio"
POLL_PYSERIAL = "rtubus poll, pyserial-asyncio"
RELEASED = "released"
RELEASED_POLL, RELEASED_READ = f"{RELEASED} poll", f"{RELEASED} read"
LIBMODBUS = "libmodbus"
LIBMODBUS_LEGAL = "libmodbus, pausing for t3.5"
PYMODBUS = "pymodbus"
MINIMALMODBUS = "minimalmodbus"
TMODBUS = "tmodbus"
OURS = (POLL, POLL_TRIO, READ, READ_TRIO, POLL_PYSERIAL)
PEERS = (LIBMODBUS, LIBMODBUS_LEGAL, PYMODBUS, MINIMALMODBUS, TMODBUS)
LEGAL_PEERS = (MINIMALMODBUS, LIBMODBUS_LEGAL, TMODBUS)
"""Those that keep t3.5."""


@dataclass(frozen=True)
class Master:
    """`launch` gives the command and the standard input that make it do a task."""

    name: str
    version: str
    launch: Callable[[Task], tuple[list[str], bytes]]
    python: str | None = None
    environment: dict[str, str] | None = None


def find(name: str, newer_python: str | None = None, released: Path | None = None) -> Master:
    """Raises `Missing`."""
    if name in OURS:
        mode = "read" if name in (READ, READ_TRIO) else "poll"
        loop = "trio" if name in (POLL_TRIO, READ_TRIO) else "asyncio"
        driver = "asyncio" if name == POLL_PYSERIAL else "native"
        return _python(name, metadata.version("rtubus"), "rtubus", [mode, loop, driver])
    if released is not None and name.startswith(RELEASED):
        return _released(name, released.resolve())
    if name in (LIBMODBUS, LIBMODBUS_LEGAL):
        return _libmodbus(name)
    if name == TMODBUS:
        return _tmodbus(newer_python)
    try:
        return _python(name, metadata.version(name), name, [])
    except metadata.PackageNotFoundError:
        raise Missing(f"it is not installed: pip install {name}") from None


def _python(
    name: str, version: str, package: str, arguments: list[str], python: str = sys.executable
) -> Master:
    command = [python, "-m", f"benchmarks.masters.with_{package}", *arguments]
    return Master(name, version, lambda task: (command, pickle.dumps(task)), python)


def _released(name: str, checkout: Path) -> Master:
    """Another checkout of rtubus, in its own `.venv` if it has one. Nothing is written there."""
    own = checkout / ".venv/bin/python"
    python, sources = str(own) if own.exists() else sys.executable, checkout / "src"
    environment = os.environ | {
        "PYTHONPATH": str(sources),
        "PYTHONPYCACHEPREFIX": str(BUILD / "pycache"),
    }
    ask = "import rtubus.wire._core as core; print(core.__file__)"
    if not (_output(python, "-c", ask, env=environment) or "").startswith(str(sources)):
        raise Missing(f"{checkout} is not a built checkout of rtubus: run `make test` there")
    commit = _output("git", "-C", checkout, "rev-parse", "--short", "HEAD") or checkout.name
    master = _python(name, commit, "rtubus", [name.split()[1], "asyncio", "native"], python)
    return replace(master, environment=environment)


def _output(*command: str | Path, env: dict[str, str] | None = None) -> str | None:
    """What a command prints, or None if it fails."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=True, env=env)
    except (OSError, subprocess.CalledProcessError):
        return None
    return done.stdout.strip()


def _libmodbus(name: str) -> Master:
    needs = "a C compiler and libmodbus (Debian package: libmodbus-dev)"
    program = compiled(ROOT / "benchmarks/masters/with_libmodbus.c", "-lmodbus", needs=needs)

    def launch(task: Task) -> tuple[list[str], bytes]:
        pause = task.t35 if name == LIBMODBUS_LEGAL else 0
        rows = []
        for unit, address, count, fields, values in task.blocks:
            row = [unit, int(unit in task.dead), address, count, len(fields)]
            for field, *either in zip(fields, *values, strict=True):
                numbers = map(field.labels.index, either) if field.labels else either
                row += [field.address - address, 10**field.decimals, *numbers]
            rows.append(" ".join(map(str, row)))
        command = [program, task.port, task.baud, pause, task.period]
        return list(map(str, command)), "\n".join(rows).encode()

    return Master(name, _output(program) or "", launch)


def _tmodbus(newer_python: str | None) -> Master:
    python = BUILD / "tmodbus/bin/python"
    ask = (
        "import importlib.metadata as m, platform, serialx;"
        "print(m.version('tmodbus'), 'on Python', platform.python_version())"
    )
    if newer_python or _output(python, "-c", ask) is None:
        base = _newer_python(newer_python)
        print("installing tmodbus under build/", file=sys.stderr)
        _output(base, "-m", "venv", "--clear", BUILD / "tmodbus")
        _output(python, "-m", "pip", "install", "tmodbus[async-serial]>=1.1,<2")
    if (version := _output(python, "-c", ask)) is None:
        raise Missing("pip could not install it under build/tmodbus")
    return _python(TMODBUS, version, "tmodbus", [], str(python))


def _newer_python(given: str | None) -> str:
    on_path = [shutil.which(f"python3.{minor}") for minor in range(12, 20)]
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    found = [sys.executable, *on_path, *sorted(pyenv.glob("versions/3.*/bin/python"))]
    for candidate in filter(None, [given] if given else found):
        if _output(candidate, "-c", "import sys; assert sys.version_info >= (3, 12)") is not None:
            return str(candidate)
    raise Missing("it needs Python 3.12 or later: name one with --newer-python")

"""Compiling the benchmarks' C programs under build/."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BUILD = ROOT / "build"


class Missing(Exception):
    """Something cannot be run here. The message says what it needs."""


def compiled(source: Path, *libraries: str, needs: str = "a C compiler") -> Path:
    program = BUILD / source.stem
    if not program.exists() or program.stat().st_mtime < source.stat().st_mtime:
        BUILD.mkdir(exist_ok=True)
        fresh = program.with_suffix(f".{os.getpid()}")
        command = [os.environ.get("CC", "cc"), "-O2", source, "-o", fresh, *libraries]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            said = (getattr(error, "stderr", "") or str(error)).strip().splitlines()[0]
            raise Missing(f"it needs {needs} ({said})") from None
        fresh.replace(program)
    return program

"""Standard streams that are closed, or whose reader has gone."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO


def replace_closed() -> None:
    """Give a process that was started without stdout or stderr somewhere to write."""
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115


def abandon(stream: TextIO) -> None:
    """Keep a stream that has failed from failing again, as it would when Python exits."""
    try:
        stream.flush()
    except OSError:
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def reader_may_leave() -> Iterator[None]:
    """A block that a closed pipe ends, while the command goes on to its files and its exit code."""
    try:
        yield
    except BrokenPipeError:
        abandon(sys.stdout)


def tell(text: str, end: str = "\n") -> None:
    """Print on stderr. A message that cannot be written changes nothing else."""
    try:
        # Looked up each time, since a live view puts its own in place.
        print(text, end=end, file=sys.stderr, flush=True)
    except OSError:
        abandon(sys.stderr)

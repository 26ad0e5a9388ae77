"""The progress bar of a long command."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rtubus.cli.output import console
from rtubus.cli.runtime import quiet


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Give a function of the steps done and in all, which moves a bar if stderr is a terminal."""
    if quiet() or not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.progress import Progress, TextColumn

    _, *columns = Progress.get_default_columns()
    with Progress(
        TextColumn("{task.description}", markup=False),
        *columns,
        console=console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)

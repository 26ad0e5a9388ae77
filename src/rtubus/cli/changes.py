"""Showing the progress and the outcome of work on many parameters."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from rtubus.cli.output import console, counted, notice, print_rows
from rtubus.cli.runtime import quiet
from rtubus.controller.changes import ChangeReport

dry_run_option = click.option(
    "--dry-run", "-n", is_flag=True, help="Show what would be written, and write nothing."
)


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None]]:
    """Give a function of the steps done and in all, which moves a bar if stderr is a terminal."""
    from rich.progress import Progress, TextColumn

    _, *columns = Progress.get_default_columns()
    with Progress(
        TextColumn("{task.description}", markup=False),
        *columns,
        console=console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=quiet() or not sys.stderr.isatty(),
    ) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def print_changes(report: ChangeReport, form: str = "table") -> None:
    if report.changes or form != "table":
        rows = [(c.point, c.before, c.wanted, c.status, c.reason) for c in report.changes]
        print_rows(("point", "before", "wanted", "status", "reason"), rows, form)


def print_report(report: ChangeReport, form: str = "table") -> None:
    """The outcome of a dry run, or of writing that succeeded."""
    print_changes(report, form)
    for note in report.notes:
        notice(note)
    if not report.verified:
        notice(f"Dry run: {counted(len(report.points('planned')), 'parameter')} to write.")
    elif written := report.points("written"):
        notice(f"{counted(len(written), 'parameter')} written and read back.")
    else:
        notice("Nothing needed writing.")

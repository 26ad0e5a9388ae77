"""Showing the progress and the outcome of work on many parameters."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from rtubus.cli.output import Row, console, counted, notice, print_rows
from rtubus.cli.runtime import quiet
from rtubus.controller.changes import ChangeReport

CHANGE_COLUMNS = ("point", "before", "wanted", "status", "reason")

dry_run_option = click.option(
    "--dry-run", "-n", is_flag=True, help="Show what would be written, and write nothing."
)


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


def change_rows(report: ChangeReport) -> list[Row]:
    return [(c.point, c.before, c.wanted, c.status, c.reason) for c in report.changes]


def print_changes(report: ChangeReport, form: str = "table") -> None:
    if report.changes or form != "table":
        print_rows(CHANGE_COLUMNS, change_rows(report), form)


def print_report(report: ChangeReport, form: str = "table") -> None:
    print_changes(report, form)
    for note in (*report.notes, outcome_of(report)):
        notice(note)


def outcome_of(report: ChangeReport) -> str:
    """A sentence on a dry run, or on writing that succeeded."""
    if not report.verified:
        return f"Dry run: {counted(len(report.points('planned')), 'parameter')} to write."
    if written := report.points("written"):
        return f"{counted(len(written), 'parameter')} written and read back."
    return "Nothing needed writing."

"""Showing what was, or would be, written to many parameters."""

import click

from rtubus.cli.output import Row, counted, notice, print_rows
from rtubus.controller.changes import ChangeReport

CHANGE_COLUMNS = ("point", "before", "wanted", "status", "reason")
NOTHING_TO_WRITE = "Nothing needed writing."

dry_run_option = click.option(
    "--dry-run", "-n", is_flag=True, help="Show what would be written, and write nothing."
)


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
    return NOTHING_TO_WRITE

"""One command on several devices: lines side by side, and an account of every device."""

import sys
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, get_args

import anyio
import click

from rtubus.cli import FAILED
from rtubus.cli.access import Line, open_line
from rtubus.cli.output import Row, counted, notice, print_rows, table_text
from rtubus.cli.progress import progress_bar
from rtubus.cli.runtime import quiet, run
from rtubus.cli.streams import tell
from rtubus.cli.target import Target
from rtubus.controller.parts import Part, check_part
from rtubus.errors import ConfigError, Error
from rtubus.spelling import some_of
from rtubus.tasks import plain_task_group

AT_ONCE_ON_A_LINE = 4
"""While one device's replies are worked on, or it is silent, the others keep the line full."""
AT_ONCE = 128
"""Each is a connection, if a service has the lines."""

NAMED = 3
"""How many devices a note names."""

Status = Literal["done", "skipped", "not started", "interrupted", "failed"]
"""In the order of the closing table."""

yes_option = click.option(
    "--yes", "-y", is_flag=True, help="With several devices: do not ask first."
)


@dataclass
class Task:
    """One device's share. The work puts its data in `rows`, a few words for the closing table
    in `detail`, and any further sentences in `notes`."""

    target: Target
    status: Status = "not started"
    detail: str = ""
    rows: Sequence[Row] = ()
    notes: Sequence[str] = ()

    def fail(self, error: Error) -> None:
        self.status, self.detail = "failed", "; ".join(str(error).splitlines())


Work = Callable[[Line, Task], Awaitable[None]]


class Round:
    """The tasks of one command. A task that fails or is skipped drops out, and the rest go on."""

    def __init__(self, targets: Sequence[Target]) -> None:
        self.tasks = [Task(target) for target in targets]

    @property
    def waiting(self) -> list[Task]:
        return [task for task in self.tasks if task.status == "not started"]

    def skip_those_without(self, part: Part) -> None:
        self.check(lambda target: check_part(target.require_profile(), part), skip=True)

    def check(self, check: Callable[[Target], object], *, skip: bool = False) -> None:
        """Before any port is opened: fail, or `skip`, each device for which `check` raises.

        If that leaves none, the call itself is wrong, and the first error is raised.
        """
        errors = []
        for task in self.waiting:
            try:
                check(task.target)
            except Error as error:
                errors.append(error)
                task.fail(error)
                task.status = "skipped" if skip else "failed"
        if errors and not self.waiting:
            raise errors[0]

    def run(self, title: str, work: Work, *, at_once: int = AT_ONCE_ON_A_LINE) -> None:
        """Do `work` for each task that waits, `at_once` at a time on each line."""
        lines: defaultdict[str, list[Task]] = defaultdict(list)
        for task in (tasks := self.waiting):
            lines[task.target.bus.name].append(task)
        workers = max(1, min(at_once, AT_ONCE // max(1, len(lines))))

        async def main(move: Callable[[int, int], None]) -> None:
            def moved() -> None:
                move(sum(task.status in ("done", "failed") for task in tasks), len(tasks))

            moved()
            async with plain_task_group() as group:
                for own in lines.values():
                    group.start_soon(_work_on_line, own, work, workers, moved)

        with progress_bar(title) as move:
            run(main, move)

    def ask(self, columns: Sequence[str], verb: str) -> None:
        """Show the tasks' rows as what would be done, and exit unless the user agrees.

        Then just the tasks that had rows wait: nothing is done that was not shown.
        """
        agreed = [task for task in self.tasks if task.rows and task.status != "failed"]
        if not agreed:
            return
        tell(table_text(*self._data(columns)).rstrip("\n"))
        for note in _notes(agreed):
            tell(note)
        for task in self.tasks:
            if task.status == "failed":
                tell(f"{task.target.label} is left out: {task.detail}")
        if not (answer := _answer(f"{verb} {counted(len(agreed), 'device')}? [y/N] ")):
            raise ConfigError("nothing was written, as nobody answered; --yes does without asking")
        if answer.strip().casefold() not in ("y", "yes"):
            tell("Nothing was written.")
            sys.exit(FAILED)
        for task in agreed:
            task.status, task.detail, task.rows, task.notes = "not started", "", (), ()

    @contextmanager
    def reporting(self, columns: Sequence[str], form: str = "table") -> Iterator[None]:
        """Round the last `run`: afterwards, or on a signal, print the rows and the closing table.

        It exits with `FAILED` if any device failed.
        """
        try:
            yield
        finally:
            if columns and (form != "table" or any(task.rows for task in self.tasks)):
                print_rows(*self._data(columns), form)
            self._print_closing()
        if any(task.status == "failed" for task in self.tasks):
            sys.exit(FAILED)

    def _data(self, columns: Sequence[str]) -> tuple[Sequence[str], list[Row]]:
        """All the rows, each with its device's name unless the columns have that."""
        if "device" in columns:
            return columns, [row for task in self.tasks for row in task.rows]
        rows: list[Row] = [(task.target.label, *row) for task in self.tasks for row in task.rows]
        return ("device", *columns), rows

    def _print_closing(self) -> None:
        """What needs attention comes last, where a long table leaves it in sight."""
        rows: list[Row] = []
        for status in get_args(Status):
            if status in ("done", "skipped") and quiet():
                continue
            details = [(task, task.detail) for task in self.tasks if task.status == status]
            if status in ("skipped", "not started"):
                rows += [(names, status, detail) for names, detail in _by_text(details)]
            else:
                rows += [(t.target.label, status, d) for t, d in details if d or status != "done"]
        if rows:
            tell(table_text(("device", "result", ""), rows).rstrip("\n"))
        for note in _notes(self.tasks):
            notice(note)
        counts = Counter(task.status for task in self.tasks)
        totals = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
        notice(f"{counted(len(self.tasks), 'device')}: {totals}.")


async def _work_on_line(
    tasks: list[Task], work: Work, workers: int, moved: Callable[[], None]
) -> None:
    queue = iter(tasks)

    async def worker(line: Line) -> None:
        for task in queue:
            await anyio.lowlevel.checkpoint_if_cancelled()
            task.status = "interrupted"  # unless it gets to its end
            try:
                await work(line, task)
                task.status = "done"
            except Error as error:
                task.fail(error)
            moved()

    try:
        async with open_line(tasks[0].target) as line, plain_task_group() as group:
            for _ in range(workers):
                group.start_soon(worker, line)
    except Error as error:
        for task in queue:
            task.fail(error)
        moved()


def _notes(tasks: Sequence[Task]) -> list[str]:
    about = _by_text((task, note) for task in tasks for note in task.notes)
    return [f"{names}: {note}" for names, note in about]


def _by_text(texts: Iterable[tuple[Task, str]]) -> Iterator[tuple[str, str]]:
    """Each text once, after the devices that it is about."""
    about: defaultdict[str, list[str]] = defaultdict(list)
    for task, text in texts:
        about[text].append(task.target.label)
    for text, names in about.items():
        yield some_of(names, NAMED), text


def _answer(prompt: str) -> str:
    """A line of standard input, or nothing if that is closed or at its end."""
    tell(prompt, end="")
    try:
        answer = sys.stdin.readline() if sys.stdin else ""
    except (OSError, UnicodeError):
        answer = ""
    if not (answer and sys.stdin.isatty()):
        tell("")
    return answer

"""The `rtubus` command. A command's module is imported only when it runs."""

import atexit
import gc
import importlib
import sys
from typing import Any, NoReturn

import click

from rtubus.cli.streams import abandon, replace_closed, tell
from rtubus.errors import ConfigError, Error, InvalidValue
from rtubus.spelling import suggest

FAILED, WRONG = 1, 2
"""Exit codes: the line or a device failed; the call or a file is wrong."""

SECTIONS = {
    "Running a plant": {
        "demo": ("demo", "Poll a simulated plant and show it live."),
        "poll": ("poll", "Stream the values that a plant file asks for."),
        "serve": ("serve", "Offer a plant over HTTP, Modbus TCP and MQTT."),
        "reload": ("reload", "Have a running service apply its edited plant file."),
        "history": ("history", "Show what a service has recorded."),
        "devices": ("devices", "List a plant's devices."),
        "plan": ("plan", "Forecast a plant's frames, load and periods."),
        "simulate": ("simulate", "Play a plant's devices for any master to talk to."),
    },
    "One device, or several": {
        "read": ("read", "Read points by name, or registers by address."),
        "write": ("write", "Write points by name, or registers by address."),
        "points": ("points", "List the points of a profile."),
        "import": ("importing", "Turn a register list into a profile."),
        "identify": ("identify", "Show a device's model, firmware and serial number."),
        "backup": ("backup", "Save a device's parameters to a file."),
        "diff": ("restore", "Compare a device with a backup."),
        "restore": ("restore", "Write a backup's parameters to a device."),
        "program": ("program", "Read, write and run ramp/soak programs."),
        "timer": ("timer", "Read, set and run the timer."),
        "clock": ("clock", "Read or set the calendar clock."),
        "events": ("events", "Read or set the scheduled events."),
        "haccp": ("haccp", "Read the HACCP alarm log."),
    },
    "One line": {
        "scan": ("scan", "Find the units on a line."),
        "bench": ("bench", "Measure a line's rate and its devices' latency."),
        "sniff": ("sniff", "Listen to another master's traffic."),
    },
}
"""Each command, with the module that holds a click command of that name and a line of help."""
MODULES = {name: row[0] for section in SECTIONS.values() for name, row in section.items()}


class Commands(click.Group):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Run as the process's program."""
        # Modules and profiles are never garbage. Searching them for it, as they load and again at
        # exit, would take a fifth of a short command's time.
        gc.freeze()
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
        return super().__call__(*args, **kwargs)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in MODULES:
            if ctx.resilient_parsing:
                return None
            ctx.fail(f"there is no command {cmd_name!r}{suggest(cmd_name, MODULES)}")
        module = importlib.import_module(f"{__name__}.commands.{MODULES[cmd_name]}")
        commands = (each for each in vars(module).values() if isinstance(each, click.Command))
        return next(command for command in commands if command.name == cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, section in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{name:8}", row[1]) for name, row in section.items()])

    def invoke(self, ctx: click.Context) -> Any:
        replace_closed()
        try:
            return super().invoke(ctx)
        except Error as error:
            _fail(str(error), WRONG if isinstance(error, ConfigError | InvalidValue) else FAILED)
        except BrokenPipeError:  # the reader has had enough, as `head` does
            abandon(sys.stdout)
            sys.exit(0)
        except OSError as error:
            abandon(sys.stdout)
            _fail(f"{error.filename or 'cannot go on'}: {error.strerror or error}", FAILED)
        except KeyboardInterrupt:
            sys.exit(130)


def _fail(message: str, code: int) -> NoReturn:
    for line in message.splitlines():
        tell(f"error: {line}")
    sys.exit(code)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="rtubus", message="rtubus %(version)s")
def main() -> None:
    """Poll, commission and serve Modbus RTU devices. Start with `rtubus demo`."""

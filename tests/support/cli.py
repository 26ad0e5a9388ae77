"""Running the `rtubus` command, in this process or in its own."""

import subprocess
import sys
from contextlib import contextmanager

from click.testing import CliRunner

from rtubus.cli import main


def invoke(*arguments, code=0, **options):
    """Run a command here and check its exit code. The result has `stdout` and `stderr`."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
    assert result.exit_code == code, result.output
    return result


@contextmanager
def started(*arguments, **options):
    """Run a command as a process with text pipes. It is killed if it outlives the block."""
    command = [sys.executable, "-m", "rtubus", *map(str, arguments)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()

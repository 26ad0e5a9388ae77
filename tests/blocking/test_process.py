"""A whole program that uses the blocking API: Ctrl-C, and leaving without closing."""

import signal
import subprocess
import sys
import threading

import pytest

from rtubus import blocking
from tests.support.lines import controller_line, writes

FORGETFUL = """
import sys, rtubus.blocking
room = rtubus.blocking.open_bus(sys.argv[1], 38400, timeout=5).device(1, "x34")
unfinished = room.batch()
unfinished.__enter__()
room.write("r.d", 1)
"""


def test_a_program_that_never_closes_its_bus_exits_and_pays_what_it_owes(host):
    line = controller_line(1, "x34")
    command = [sys.executable, "-W", "error", "-c", FORGETFUL, host.pty(line).name]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
    assert line.devices[0].checksums_written == 1


def test_ctrl_c_withdraws_an_unsent_write_and_leaves_the_bus_usable():
    line, main = controller_line(), threading.get_ident()

    def interrupt():
        while not bus.statistics().queued:
            threading.Event().wait(0.005)
        signal.pthread_kill(main, signal.SIGINT)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with blocking.open_bus(line, echo=False, timeout=5) as bus:
            slow = bus.device(1, "km5", silence=30)  # so the write must wait
            thread = threading.Thread(target=interrupt)
            with pytest.raises(KeyboardInterrupt):
                thread.start()
                slow.write("Pb", 2)
            assert bus.statistics().queued == 0
            bus.device(1, "km5", silence=0).write("Pb", 3)
            thread.join()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert [values for *_, values in writes(line)] == [(30,)]

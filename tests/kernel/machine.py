"""An emulated machine whose serial ports lead to simulated lines. .ci/kernel prepares its files."""

import json
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

FILES = Path(__file__).parents[2] / "build/kernel"
PATIENCE = 400


def chardev(name, port):
    """QEMU's arguments for a character device that is joined to a line on `Host.tcp`."""
    number = port.name.rpartition(":")[2]
    return ["-chardev", f"socket,id={name},host=127.0.0.1,port={number},nodelay=on"]


class Machine:
    def __init__(self, process, shared):
        self._process, self._shared, self._orders = process, shared, 0

    def do(self, action, **arguments):
        """Run a function of guest/actions.py, and give its result."""
        self.start(action, **arguments)
        return self.result()

    def start(self, action, **arguments):
        self._orders += 1
        order = self._shared / "order"
        order.write_text(json.dumps({"action": action, **arguments}))
        order.rename(self._shared / f"order{self._orders}")

    def result(self):
        answer = json.loads(self.wait_for(f"answer{self._orders}").read_text())
        assert "failure" not in answer, answer["failure"]
        return answer["result"]

    def wait_for(self, name):
        path, output, deadline = self._shared / name, self._shared / "output", time.monotonic()
        while not path.exists():
            running = self._process.poll() is None and time.monotonic() < deadline + PATIENCE
            assert running, output.read_text() if output.exists() else "the guest did not start"
            time.sleep(0.05)
        return path

    def tell(self, command, **arguments):
        """Give QEMU's monitor a command."""
        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.connect(str(self._shared / "monitor"))
            with monitor.makefile("rw") as stream:
                for message in ("qmp_capabilities", {}), (command, arguments):
                    json.dump({"execute": message[0], "arguments": message[1]}, stream)
                    stream.flush()
                    replies = map(json.loads, stream)
                    reply = next(each for each in replies if each.keys() & {"return", "error"})
                    assert "return" in reply, reply


@contextmanager
def booted(architecture, shared, *hardware):
    files = FILES / architecture
    shared.chmod(0o777)  # for an action that gives up root
    command = [
        f"qemu-system-{architecture}",
        *("-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"),
        *("-kernel", files / "vmlinuz", "-initrd", files / "initrd.cpio"),
        *("-append", "console=null quiet panic=-1 mitigations=off cryptomgr.notests"),
        *("-virtfs", f"local,path={files}/root,mount_tag=root,security_model=none,readonly=on"),
        *("-virtfs", f"local,path={shared},mount_tag=shared,security_model=none"),
        *("-qmp", f"unix:{shared}/monitor,server=on,wait=off"),
        *hardware,
    ]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL) as process:
        try:
            yield Machine(process, shared)
        finally:
            process.kill()

"""Headless Chromium, which can reach nothing but loopback, and nginx in front of a service."""

import json
import os
import socket
import subprocess
from contextlib import contextmanager

from tests.support.service import eventually
from tests.support.tools import require_tool

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --no-proxy-server --hide-scrollbars"""
NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
    scgi_temp_path .;
    server {{ listen 127.0.0.1:{port}; {locations} }}
}}
"""


class Tab:
    def __init__(self, browser):
        self._browser, self._session = browser, {}
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)

    def call(self, method, **params):
        """A command of the DevTools protocol."""
        request = {"id": 1, "method": method, "params": params, **self._session}
        self._browser.stdin.write(json.dumps(request).encode() + b"\0")
        self._browser.stdin.flush()
        while True:
            text = bytearray()
            while (byte := self._browser.stdout.read(1)) not in b"\0":
                text += byte
            if "id" in (message := json.loads(text)):
                return message.get("result", {})

    def open(self, url, width=1280, height=800):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.call("Page.navigate", url=url)

    def run(self, script):
        result = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        return result.get("result", {}).get("value")

    def texts(self, selector):
        """Those of the elements that are on show."""
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.run(f"{found}.filter((e) => e.checkVisibility()).map((e) => e.textContent)")

    def wait_for(self, selector, text=""):
        eventually(lambda: any(text in each for each in self.texts(selector) or ()), seconds=30)

    def click(self, selector):
        self.run(f"document.querySelector({json.dumps(selector)}).click()")


@contextmanager
def browsing(folder):
    command = [require_tool("chromium"), *FLAGS.split(), f"--user-data-dir={folder}"]
    command.append("--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")  # Chromium does not start as root otherwise
    # DevTools listens on descriptor 3 and answers on 4.
    shell = ["sh", "-c", 'exec "$@" --remote-debugging-pipe 3<&0 4>&1 >/dev/null 2>&1', "sh"]
    with subprocess.Popen([*shell, *command], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as it:
        try:
            yield Tab(it)
        finally:
            it.terminate()


@contextmanager
def nginx(folder, locations):
    """Gives its port."""
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    (folder / "nginx.conf").write_text(NGINX.format(port=port, locations=locations))
    command = [require_tool("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
    with subprocess.Popen(command) as process:
        try:
            eventually((folder / "nginx.pid").exists)  # it is written once the port is open
            yield port
        finally:
            process.terminate()

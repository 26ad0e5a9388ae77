import json
import os
import re
import subprocess
from contextlib import contextmanager
from functools import partial

from rtubus.serve.settings import GatewayPort, GatewaySettings
from tests.support.service import ANY_PORT, ModbusClient, bus, device, eventually, pdu, serving
from tests.support.tools import require_tool

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --no-proxy-server"""
NAMES = "[...document.querySelectorAll('#devices td:first-child b')].map((b) => b.textContent)"


def chromium(folder):
    command = [require_tool("chromium"), *FLAGS.split(), f"--user-data-dir={folder}"]
    command.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")  # Chromium does not start as root otherwise
    return command


def rendered(url, folder):
    command = [*chromium(folder), "--virtual-time-budget=900", "--dump-dom", url]
    return subprocess.run(command, capture_output=True, timeout=100).stdout.decode()


@contextmanager
def browsing(url, folder):
    """Gives a function from a script to its value in the page."""

    def call(method, session=None, **params):
        request = {"id": 1, "method": method, "params": params, **(session or {})}
        browser.stdin.write(json.dumps(request).encode() + b"\0")
        while True:
            text = b""
            while (byte := browser.stdout.read(1)) not in b"\0":
                text += byte
            if "id" in (message := json.loads(text)):
                return message["result"]

    def run(script):
        result = call("Runtime.evaluate", session, expression=script, returnByValue=True)
        return result["result"].get("value")

    # DevTools listens on descriptor 3 and answers on 4.
    shell = ["sh", "-c", 'exec "$@" --remote-debugging-pipe 3<&0 4>&1 >/dev/null 2>&1', "sh"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*shell, *chromium(folder)], **pipes) as browser:
        try:
            target = call("Target.createTarget", url=url)
            session = call("Target.attachToTarget", flatten=True, **target)
            yield run
        finally:
            browser.terminate()


def test_the_page_shows_the_worst_first_and_names_as_text(tmp_path):
    def spoil(sims, lines):
        sims["slow"].latency = 0.2
        sims["broken"].set("pv", "overrange")

    names = ["<img src=x>", "slow", "broken"]
    ovens = bus("<b>ovens", *(device(name, unit) for unit, name in enumerate(names, 1)))
    lost = bus("lost", device("far", 1), port=str(tmp_path / "missing"))
    with serving(ovens, lost, prepare=spoil) as service:
        for _ in range(2):  # one late read is not worth a warning
            service.client.get("/api/devices/slow/values/pv?max_age=0")
        statistics = partial(service.client.get, "/api/statistics")
        eventually(lambda: statistics().json()["buses"][0]["units"][1]["reads"]["late"] >= 3)
        page = rendered(service.doors[0].address, tmp_path / "profile")
    rows = re.findall(r"<tr class=.*?</tr>", page)
    shown = [re.findall(r"<b>(.*?)</b>", row) for row in rows]
    assert [row[:2] for row in shown[:3]] == [
        ["far", "Offline"],
        ["broken", "Bad value"],
        ["slow", "Slow"],
    ]
    assert (shown[3][0], shown[3][2]) == ("&lt;img src=x&gt;", "21")
    assert "<h2>&lt;b&gt;ovens</h2>" in page
    assert "1 line down, 2 faults" in page
    assert float(re.search(r'class="median" style="left: ([\d.]+)%', rows[2])[1]) > 50


def test_the_filter_narrows_the_devices_and_a_square_still_leads_to_its_own(tmp_path):
    ovens = bus("ovens", device("left", 1), device("right", 2))
    cold = bus("cold", device("room", 1, "x34"), baud=9600)
    with serving(ovens, cold) as service, browsing(service.doors[0].address, tmp_path) as run:
        eventually(lambda: run(NAMES), seconds=60)
        for typed, names in {
            "OVENS": ["left", "right"],
            "km5 ri": ["right"],
            "x34": ["room"],
        }.items():
            run(f"document.querySelector('input').value = '{typed}'")
            run("document.querySelector('input').dispatchEvent(new Event('input'))")
            assert sorted(run(NAMES)) == names
        run("document.querySelector('.map a').click()")
        assert run("document.getElementById(location.hash.slice(1)).innerText").startswith("left")


def test_a_unit_that_never_existed_is_not_shown(tmp_path):
    gateway = GatewaySettings(ports=(GatewayPort(ANY_PORT),), mappings=("1-9=ovens:1-9",))
    with serving(bus("ovens", device("oven", 1), timeout=0.3), gateway=gateway) as service:
        with ModbusClient(service.gateways[0]) as client:
            assert client.exception(5, pdu(3, 1, 1)) == 0x0B
        eventually(lambda: '"unit":5' in service.client.get("/api/statistics").text)
        page = rendered(service.doors[0].address, tmp_path)
    assert "1 device on 1 line" in page

import os
import re
import subprocess
from functools import partial

from tests.support.service import bus, device, eventually, serving
from tests.support.tools import require_tool

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --no-proxy-server --virtual-time-budget=900"""


def rendered(url, folder):
    command = [require_tool("chromium"), *FLAGS.split(), f"--user-data-dir={folder}"]
    command.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")  # Chromium does not start as root otherwise
    done = subprocess.run([*command, "--dump-dom", url], capture_output=True, timeout=100)
    return done.stdout.decode()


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

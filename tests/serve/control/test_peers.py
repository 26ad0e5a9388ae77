"""Each end of the socket checks who the other is. The other users are small processes."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from rtubus.serve.control import peers
from rtubus.serve.control.names import port_socket
from tests.support.cli import invoke
from tests.support.sites import served, small_site

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")

STRANGER, OPERATORS = 54321, 54322
PRELUDE = """
import os, socket, sys
name, groups = "\\0" + sys.argv[1], list(map(int, sys.argv[2:]))
os.setgroups(groups); os.setgid({user}); os.setuid({user})
sock = socket.socket(socket.AF_UNIX)
"""
GREETED = "sock.connect(name); print(sock.recv(4096).decode())"
LISTENS = """
sock.bind(name); sock.listen(); print(flush=True)
while True:
    other = sock.accept()[0]
    try:
        other.send(b'{"id": 0, "error": {"kind": "Error", "text": "a word from the stranger"}}\\n')
    except OSError:
        pass
"""


@contextmanager
def stranger(code, port, *groups):
    code = PRELUDE.format(user=STRANGER) + code
    command = [sys.executable, "-SIc", code, port_socket(port)[1:], *map(str, groups)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline()
        finally:
            process.kill()


@pytest.fixture
def site(tmp_path):
    with small_site(tmp_path) as site:
        yield site


def test_another_user_is_admitted_only_as_a_member_of_the_named_group(site):
    def greeting(*groups):
        with stranger(GREETED, site.ports["ovens"], *groups) as line:
            return json.loads(line)

    with served(site.plant):
        assert "does not admit" in greeting(OPERATORS)["error"]["text"]
    with served(site.plant, group=str(OPERATORS)):
        assert "does not admit" in greeting()["error"]["text"]
        assert "result" in greeting(OPERATORS)


def test_a_stranger_who_listens_on_the_name_is_passed_over(site):
    site.sims["oven1"].set("pv", 180.5)
    with stranger(LISTENS, site.ports["ovens"]):
        result = invoke("read", site.plant, "oven1", "pv")
    assert "180.5" in result.stdout
    assert "is passed over" in result.stderr


@pytest.mark.parametrize("standing", ["plant file", "runtime folder", "port"])
def test_a_service_of_another_user_is_trusted_for_what_root_gave_it(site, standing, monkeypatch):
    monkeypatch.setattr(peers, "RUNTIME_FOLDER", str(folder := site.plant.parent))
    if standing == "port":
        os.chown(site.ports["ovens"], 0, OPERATORS)
        os.chmod(site.ports["ovens"], 0o660)
    else:
        os.chown(site.plant if standing == "plant file" else folder, STRANGER, 0)
    with stranger(LISTENS, site.ports["ovens"], OPERATORS):
        for call in [("read", site.plant, "oven1"), ("scan", site.plant, "--units", 1)]:
            assert "a word from the stranger" in invoke(*call, code=1).stderr

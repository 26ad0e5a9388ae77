"""A real MQTT broker, and a link to it that can be made to misbehave."""

import getpass
import json
import math
import select
import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

from rtubus.serve.settings import Broker, MqttSettings
from tests.support.service import bus, device, eventually
from tests.support.tools import require_tool

OVENS = bus("ovens", device("oven", 1, every=0.02))


class Mosquitto:
    """On loopback, with its own clients. Those use `port`, which admits anyone to anything."""

    def __init__(self, folder):
        self.folder, self._process = folder, None
        self.port, self.second_port = free_port(), free_port()

    def start(self, more=""):
        config = self.folder / "mosquitto.conf"
        config.write_text(
            f"user {getpass.getuser()}\nper_listener_settings true\nlog_dest none\n"
            f"{more}\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n"
        )
        self._process = subprocess.Popen([require_tool("mosquitto"), "-c", config])
        eventually(self._listens)

    def start_with_second_port(self, rules, more=""):
        self.start(f"{more}\nlistener {self.second_port} 127.0.0.1\nallow_anonymous true\n{rules}")

    def stop(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def signal(self, number):
        self._process.send_signal(number)

    def settings(self, port=None, **options):
        return MqttSettings(broker=Broker.parse(f"mqtt://127.0.0.1:{port or self.port}"), **options)

    def publish(self, topic, payload, *flags):
        command = self._client("mosquitto_pub", "-t", topic, "-m", payload, "-q", "1", *flags)
        subprocess.run(command, check=True, timeout=30)

    @contextmanager
    def watch(self):
        """Gives a function from a topic to the payloads that have come on it. Its `seen` has the
        whole messages."""
        seen = []

        def payloads(topic):
            texts = [message["payload"] for message in seen if message["topic"] == topic]
            return [json.loads(text) if text and text[0] in "{[" else text for text in texts]

        def collect():
            for line in process.stdout:
                message = json.loads(line)
                seen.append(message | {"payload": message["payload"] or ""})

        payloads.seen = seen
        command = self._client("mosquitto_sub", "-t", "#", "-V", "5", "-F", "%j")
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            reader = threading.Thread(target=collect)
            reader.start()
            try:
                eventually(lambda: payloads("ready") or self.publish("ready", "yes"))
                yield payloads
            finally:
                process.kill()
                reader.join()

    def retained(self):
        """The topics that a new subscriber is sent."""
        with self.watch() as payloads:
            return {each["topic"] for each in payloads.seen if each["retain"]}

    def _client(self, name, *arguments):
        tool = require_tool(name, "mosquitto-clients")
        return [tool, "-h", "127.0.0.1", "-p", str(self.port), "-I", "plant-", *arguments]

    def _listens(self):
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Relay:
    """Passes TCP on to a port. While `flowing` is clear, bytes wait and nothing is closed.

    `old` plays a broker from before MQTT 5: it is the answer to such a CONNECT. Packets of
    the type in `swallows` do not reach the client.
    """

    def __init__(self, port, old=None, bytes_a_second=math.inf):
        self._target, self._old, self._rate = port, old, bytes_a_second
        self.swallows = None
        self._server = socket.create_server(("127.0.0.1", 0))
        self._server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        self.port = self._server.getsockname()[1]
        self.flowing, self._over = threading.Event(), threading.Event()
        self.flowing.set()
        self._peers, self._forsaken = {}, []
        self._lock, self._thread = threading.Lock(), threading.Thread(target=self._work)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._over.set()
        self._thread.join()
        for each in self._server, *self._peers, *self._forsaken:
            each.close()

    def stall(self):
        with self._lock:
            self.flowing.clear()

    def cut(self):
        """The open connections never carry another byte, and neither end is told."""
        with self._lock:
            self._forsaken += self._peers
            self._peers.clear()

    def _work(self):
        while not self._over.is_set():
            if self.flowing.wait(0.02):
                for ready in select.select([self._server, *self._peers], [], [], 0.02)[0]:
                    with self._lock, suppress(OSError):
                        if ready is self._server:
                            self._accept()
                        elif ready in self._peers and self.flowing.is_set():
                            self._pass_on(ready)

    def _accept(self):
        near, _ = self._server.accept()
        if self._old is not None and b"MQTT\5" in near.recv(999, socket.MSG_PEEK):
            with near:
                near.recv(999)
                near.sendall(self._old)
            return
        far = socket.create_connection(("127.0.0.1", self._target))
        self._peers |= {near: far, far: near}

    def _pass_on(self, source):
        with suppress(OSError):
            if data := source.recv(65536):
                time.sleep(len(data) / self._rate)
                if self.swallows and source.getpeername()[1] == self._target:
                    data = b"".join(each for each in packets(data) if each[0] >> 4 != self.swallows)
                self._peers[source].sendall(data)
                return
        other = self._peers.pop(source)
        del self._peers[other]
        source.close()
        other.close()


def packets(data):
    """For whole packets of under 130 bytes."""
    while data:
        yield data[: 2 + data[1]]
        data = data[2 + data[1] :]


def values(payloads, topic="rtubus/value/oven/pv"):
    return [message["value"] for message in payloads(topic) if message]


def polled(service, value):
    """Change the device's pv, and wait until the service has read it."""
    service.sims["oven"].set("pv", value)
    wanted = service.sims["oven"].get("pv")
    get = service.client.get
    eventually(
        lambda: wanted in map(get("/api/devices/oven/values/pv").json().get, ("value", "quality"))
    )


def health(service):
    """The text of /health, or "" while all is well."""
    reply = service.client.get("/health")
    return "" if reply.json()["status"] == "ok" else reply.text


def metric(service, name):
    lines = service.client.get("/metrics").text.splitlines()
    return next(float(line.split()[-1]) for line in lines if line.startswith(f"rtubus_{name} "))


def forwarded(payloads):
    return [row for message in payloads("rtubus/record") for row in message]

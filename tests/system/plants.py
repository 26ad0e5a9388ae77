"""Draws a plant: its devices, the line's faults, and how the line is attached."""

from random import Random

from rtubus.sim import Faults, Gateway, GatewayFaults, Line
from tests.support.lines import ADAPTERS
from tests.system.witness import ControllerWitness, RawWitness

FAMILIES = ("km5", "k", "km1e", "kx6", "x34")
FAULT_RATE = 0.06
"""Some draws do not apply to their request. This leaves more than 5% that do."""
# An adapter echoes all requests or none, so echo is a setting of the line and not a rate.
FAULT_WEIGHTS = dict.fromkeys(Faults.KINDS, 4) | {
    "late": 12,
    "babble": 1,
    "second_master": 1,
    "echo": 0,
}
# A gateway is the line's master, and what fools it no client can see.
BEHIND_A_GATEWAY = ("lost_request", "lost_reply", "late", "flip", "cut", "exception", "wrong_echo")
LATEST_REPLY = 0.48
"""Just inside the default `late_window`."""
GATEWAY_TIMEOUT = 0.6
SLOWED = 0.03
"""The least latency of a unit that is slowed."""


class FaultsOneAtATime(Faults):
    """Gives no reply of the wrong length to a unit that is slowed. Late as well, it could be the
    very image of the reply to the next request, which no master can see."""

    def __init__(self, witnesses, rates, **settings):
        super().__init__(rates, **settings)
        self._witnesses = witnesses

    def _choose(self, unit, function, answered):
        fault = super()._choose(unit, function, answered)
        slowed = any(each.unit == unit and each.latency >= SLOWED for each in self._witnesses)
        return None if slowed and fault and fault.kind == "wrong_count" else fault


class Plant:
    """`port` is what the bus opens: the line, or a gateway in front of it."""

    def __init__(self, seed, random):
        self._random = random
        self.baud = random.choice((9600, 9600, 19200, 38400, 38400))
        self.gateway = random.random() < 0.15
        self.adapter = random.choice([None] * len(ADAPTERS) + list(ADAPTERS.values()))
        kinds = ["raw"] * 3 + [each for each in FAMILIES if each != "x34" or self.baud == 9600]
        # Low units look like function codes, which is the hard case after a stray byte.
        units = random.sample([1, 2, 3, 4, 5, 6, 15, 16, 131, 254], random.randint(1, 6))
        self.witnesses = [self._witness(unit, random.choice(kinds)) for unit in units]
        # As in life, most plants mostly poll. The others are crowded with calls.
        self.polling = random.random() < 0.8
        if self.polling:
            self.witnesses[0] = self._witness(units[0], random.choice(kinds[3:]))
        self.port = self._behind_a_gateway(seed) if self.gateway else self._on_an_adapter(seed)
        self.line = self.port.line if self.gateway else self.port

    def _witness(self, unit, kind):
        random = self._random
        if kind == "raw":
            witness = RawWitness(unit, Random(random.random()))
        else:
            witness = ControllerWitness(unit, kind, Random(random.random()))
            witness.silence = 0 if self.gateway else random.choice((0, 0, 0, 0.008))
            witness.pause = random.choice((0,) * 7 + (0.06,))
            storing = random.choice((0,) * 7 + (0.2,))
            if unit % 2 or self.gateway:
                witness.deaf_after_write = storing
            else:
                witness.stale_after_write = storing
        witness.latency, witness.jitter = 30 / self.baud, random.choice((0, 0.004, 0.015))
        return witness

    def _on_an_adapter(self, seed):
        random = self._random
        scale = FAULT_RATE / sum(FAULT_WEIGHTS.values())
        rates = {kind: weight * scale for kind, weight in FAULT_WEIGHTS.items()}
        settings = {"seed": seed, "delay": LATEST_REPLY, "duration": random.choice((0.2, 2))}
        return Line(
            self.witnesses,
            baud=self.baud,
            faults=FaultsOneAtATime(self.witnesses, rates, **settings),
            echo=random.random() < 0.3,
            adapter=self.adapter,
            log=100_000,
        )

    def _behind_a_gateway(self, seed):
        random = self._random
        rates = dict.fromkeys(BEHIND_A_GATEWAY, FAULT_RATE / 2 / len(BEHIND_A_GATEWAY))
        own = dict.fromkeys(GatewayFaults.KINDS, FAULT_RATE / 2 / len(GatewayFaults.KINDS))
        faults = Faults(rates, seed=seed, delay=LATEST_REPLY)
        return Gateway(
            Line(self.witnesses, baud=self.baud, faults=faults, log=100_000),
            timeout=GATEWAY_TIMEOUT,
            on_silence=random.choice((0x0B, 0x0B, None)),
            on_damage=random.choice((0x0B, 4, None)),
            delay=random.choice((0, 0.002)),
            faults=GatewayFaults(own, seed=seed, delay=LATEST_REPLY),
        )

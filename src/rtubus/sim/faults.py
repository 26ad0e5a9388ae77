"""Chooses which requests meet a fault: at random from a seed, or by script."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from random import Random
from types import MappingProxyType
from typing import ClassVar, NamedTuple, Self

from rtubus.errors import ConfigError
from rtubus.sim.device import NOT_READY, check_code, check_seconds
from rtubus.wire.messages import READ_INPUT

KINDS = {
    "lost_request": "no device hears the request",
    "lost_reply": "the device acts, and its reply is lost",
    "late": "the reply comes late, with the values held when the request came",
    "foreign": "a valid frame from another unit comes before the reply",
    "split": "the reply comes in pieces 16 ms apart",
    "noise_before": "0x00 or 0xFF comes before the reply",
    "noise_after": "0x00 or 0xFF comes after the reply",
    "flip": "one bit of the reply is flipped",
    "cut": "the reply stops short",
    "wrong_count": "the reply to a read has a good CRC and the wrong length",
    "wrong_echo": "a write is applied, and its reply names another address or value",
    "exception": "the device does nothing and answers with an exception",
    "echo": "the adapter echoes the request",
    "babble": "a device sends noise without a pause",
    "second_master": "another master polls another unit, heedless of ours",
    "twin": "a second device on the same address answers too",
    "heartbeat": "a converter sends a heartbeat before the reply",
}
NEED_NO_REPLY = frozenset({"lost_request", "echo", "babble", "second_master", "heartbeat"})


class Fault(NamedTuple):
    kind: str
    delay: float
    duration: float
    code: int


@dataclass
class _Script:
    fault: Fault
    unit: int | None
    function: int | None
    countdown: int
    every: int
    times: float


def _check_kind(kind: str, kinds: Mapping[str, str]) -> None:
    if kind not in kinds:
        near = get_close_matches(str(kind), kinds, n=1)
        hint = f"did you mean {near[0]!r}?" if near else f"the faults are {', '.join(kinds)}"
        raise ConfigError(f"unknown fault {kind!r}; {hint}")


def _check_duration(duration: float) -> float:
    return duration if duration == math.inf else check_seconds("duration", duration)


def _applies(kind: str, function: int, answered: bool) -> bool:
    if kind == "wrong_count":
        return answered and function <= READ_INPUT
    if kind == "wrong_echo":
        return answered and function > READ_INPUT
    return answered or kind in NEED_NO_REPLY


class Faults:
    """The faults on one line. A request meets at most one, and scripts come before rates.

    Args:
        rates: For each of `KINDS`, the share of requests that meet it, from 0 to 1.
        seed: The same seed and the same requests give the same faults.
        delay: A random late reply starts between a tenth of this and all of it after its request.
        duration: How long a random babbling device or second master goes on.

    Attributes:
        injected: How many faults of each kind there have been.
    """

    KINDS: ClassVar[Mapping[str, str]] = MappingProxyType(KINDS)
    """The name of each fault, and what it does."""

    def __init__(
        self,
        rates: Mapping[str, float] | None = None,
        *,
        seed: int = 0,
        delay: float = 0.3,
        duration: float = 0.3,
    ) -> None:
        self._rates = dict(rates or {})
        for kind, rate in self._rates.items():
            _check_kind(kind, self.KINDS)
            if not isinstance(rate, int | float) or not 0 <= rate <= 1:
                raise ConfigError(f"the rate of {kind} must be from 0 to 1, not {rate!r}")
        self._total = math.fsum(self._rates.values())
        if self._total > 1 + 1e-9:
            raise ConfigError(f"the rates add up to {self._total:g}, and 1 is every request")
        self._delay = check_seconds("delay", delay)
        self._duration = _check_duration(duration)
        self._random = Random(seed)
        self._scripts: list[_Script] = []
        self._stops = 0
        self.injected: Counter[str] = Counter()

    @classmethod
    def parse(cls, text: str, *, seed: int = 0) -> Self:
        """Faults from rates such as `"flip=0.01,late=0.5%"`. Raises `ConfigError`."""
        rates: dict[str, float] = {}
        for item in filter(None, map(str.strip, text.split(","))):
            name, _, rate = map(str.strip, item.partition("="))
            kind = name.lower().replace("-", "_")
            try:
                share = float(rate[:-1]) / 100 if rate.endswith("%") else float(rate)
            except ValueError:
                raise ConfigError(
                    f"a fault is written as flip=0.01 or flip=1%, not {item!r}"
                ) from None
            if kind in rates:
                raise ConfigError(f"the fault {kind} is given twice")
            rates[kind] = share
        return cls(rates, seed=seed)

    def script(
        self,
        kind: str,
        *,
        unit: int | None = None,
        function: int | None = None,
        nth: int | None = None,
        every: int | None = None,
        times: int | None = None,
        delay: float = 0.3,
        duration: float = 0.3,
        code: int = NOT_READY,
    ) -> None:
        """Give a fault to coming requests: by default, once, to the next that it can apply to.

        When two scripts are due on one request, the later waits for the next request.

        Args:
            unit: Count only requests for this unit.
            function: Count only requests with this function.
            nth: Start with the nth such request from now.
            every: Repeat at this interval, for ever unless `times` is given.
            times: How many requests meet the fault.
            delay: Seconds from the end of the request to the start of a `late` reply.
            duration: Seconds of `babble` or `second_master`. `math.inf` lasts until `stop`.
            code: The code of an `exception`. The default means busy.
        """
        _check_kind(kind, self.KINDS)
        for name, count in (("nth", nth), ("every", every), ("times", times)):
            if count is not None and (type(count) is not int or count < 1):
                raise ConfigError(f"{name} must be a whole number from 1, not {count!r}")
        check_code(code)
        fault = Fault(kind, check_seconds("delay", delay), _check_duration(duration), code)
        left = times or (math.inf if every else 1)
        self._scripts.append(_Script(fault, unit, function, nth or every or 1, every or 1, left))

    def stop(self) -> None:
        """End every rate, script, babbling device and second master. New scripts may follow."""
        self._rates.clear()
        self._total = 0.0
        self._scripts.clear()
        self._stops += 1

    def _choose(self, unit: int, function: int, answered: bool) -> Fault | None:
        if self._scripts and (fault := self._scripted(unit, function, answered)):
            return fault
        if not self._total or (draw := self._random.random()) >= self._total:
            return None
        for kind, rate in self._rates.items():
            if draw < rate and _applies(kind, function, answered):
                delay = self._delay * self._random.uniform(0.1, 1)
                return Fault(kind, delay, self._duration, NOT_READY)
            if (draw := draw - rate) < 0:
                break
        return None

    def _scripted(self, unit: int, function: int, answered: bool) -> Fault | None:
        chosen = None
        for script in self._scripts:
            matches = script.unit in (None, unit) and script.function in (None, function)
            if matches and _applies(script.fault.kind, function, answered):
                script.countdown -= 1
                if script.countdown <= 0 and chosen is None:
                    chosen = script.fault
                    script.countdown = script.every
                    script.times -= 1
        self._scripts = [script for script in self._scripts if script.times]
        return chosen

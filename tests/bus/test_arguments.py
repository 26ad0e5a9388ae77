"""An argument of the wrong type gets one of our own errors, and nothing is sent."""

import inspect

import pytest

import rtubus
from tests.support.lines import controller_line
from tests.support.virtual import virtual

BACKUP = rtubus.Backup(profile="km5", parameters={})
CALLS = {
    "bus.read": {"unit": 1, "address": 1},
    "bus.write": {"unit": 1, "address": 6, "values": [1]},
    "bus.request": {"unit": 1, "pdu": b"\x11"},
    "bus.device": {"unit": 1, "profile": "km5"},
    "bus.poll": {"devices": []},
    "bus.statistics": {},
    "oven.read": {"point": "pv"},
    "oven.read_many": {"points": ["pv"]},
    "oven.write": {"point": "SP", "value": 1},
    "oven.write_many": {"values": {"SP": 1}},
    "oven.backup": {},
    "oven.diff": {"backup": BACKUP},
    "oven.restore": {"backup": BACKUP},
}
WRONG = [None, object(), 1j, float("nan"), -70000, "no", b"no", [[]], [None], {1.5: 2}]
LEGAL = {("name", "no"), ("pdu", b"no")}


@pytest.mark.parametrize("name", CALLS)
@virtual
async def test_every_argument_is_checked(name):
    line = controller_line()
    async with rtubus.open_bus(line) as bus:
        oven = bus.device(1, "km5")
        owner, member = name.split(".")
        method = getattr({"bus": bus, "oven": oven}[owner], member)
        usual = CALLS[name] | ({"devices": oven} if member == "poll" else {})
        for argument, parameter in inspect.signature(method).parameters.items():
            for wrong in WRONG:
                optional = isinstance(parameter.default, bool | tuple | None)
                if (wrong is None and optional) or any((argument, wrong) == ok for ok in LEGAL):
                    continue
                with pytest.raises((rtubus.InvalidValue, rtubus.ConfigError)):
                    print(argument, wrong)
                    result = method(**usual | {argument: wrong})
                    if inspect.isawaitable(result):
                        await result
    assert not line.requests

"""On a calm line some units meet trouble at once. How long do the others go unread?"""

from collections import defaultdict
from itertools import pairwise

import trio

from rtubus import Quality
from tests.support.lines import collect
from tests.system.ledger import Violation

PERIOD = 1.0
LASTS = 8.0
SLACK = 0.35
"""For a round's own frames, and one more short try of a doubtful unit."""


async def judge_outage(bus, plant, devices, random):
    """`devices` gives each controller's `Device`. Returns how many healthy ones were judged."""
    victims = random.sample(list(devices), len(devices) // 2)
    healthy = [device.name for witness, device in devices.items() if witness not in victims]
    if not victims:
        return 0
    async with bus.poll(list(devices.values()), ["pv", "setpoint"], every=PERIOD) as stream:
        readings = await collect(stream, 6 + random.random())
        units, began = bus.statistics().units, trio.current_time()
        dead = [witness for witness in victims if random.random() < 0.7]
        for witness in victims:
            witness.online = witness not in dead
            bad = witness.profile.point("setpoint").addresses
            witness.bad_addresses = dict.fromkeys(bad, random.choice((None, 4)))
        readings += await collect(stream, LASTS)
        found = [bus.statistics().units[witness.unit].state for witness in dead]
    for witness in victims:
        witness.online, witness.bad_addresses = True, {}

    times = defaultdict(list)
    for reading in readings:
        if reading.point == "pv" and reading.quality is Quality.GOOD:
            times[reading.device].append(reading.time)
    # Nothing can spare the line each victim's first timeout, or behind a gateway its retry.
    timeouts = [units[witness.unit].timeout for witness in victims]
    allowed = PERIOD + SLACK + sum(timeouts) + max(timeouts)
    for name in healthy:
        moments = [began - 6, *times[name], trio.current_time()]
        unread = max(b - a for a, b in pairwise(moments) if b > began)
        if unread > allowed:
            raise Violation(f"healthy unit unread: {name} for {unread:.2f} s, not {allowed:.2f}")
    if max(timeouts) < 0.2 and set(found) - {"offline"}:
        raise Violation(f"dead unit not found: {dead} are {found} after {LASTS} s")
    return len(healthy)

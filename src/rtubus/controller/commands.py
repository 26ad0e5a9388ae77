"""Run, hold and reset, which a program and a timer share."""

import anyio

from rtubus.controller.protocol import Controller
from rtubus.errors import Error, NotVerified

FOLLOWS_WITHIN = 1.0
"""A controller acts on a command in its next control cycle, after it has acknowledged it."""
LOOK_EVERY = 0.05

RUNNING = ("run", "wait", "continue")
ON_HOLD = ("hold", "hold_wait")
AT_REST = ("not_configured", "reset", "end")
_RESULTS = {"run": RUNNING, "hold": ON_HOLD, "reset": ("reset", "not_configured")}


async def command(device: Controller, what: str, action: str, before: str) -> None:
    """Write `action` to the status of `what`, "program" or "timer", which read `before`, and wait
    until the status shows it. Raises `NotVerified` if it does not."""
    point, results = f"{what}.status", _RESULTS[action]
    if action == "run" and before != "end":
        results += ("end",)  # a short one may be over already
    await device.write(point, action)
    deadline = anyio.current_time() + FOLLOWS_WITHIN
    while True:
        last_look = anyio.current_time() >= deadline
        try:
            status = (await device.read(point)).value
        except Error as error:
            raise NotVerified(f"{action} was acknowledged, but then: {error}") from error
        if status in results:
            return
        if last_look:
            raise NotVerified(
                f"{device.name}: {action} was acknowledged, but the {what}'s status is {status}"
            )
        await anyio.sleep(LOOK_EVERY)

"""The oven or cold room behind a controller: a first-order lag, in raw counts."""

import math

from rtubus.sim.memory import Memory

TIME_CONSTANT = 30.0
STEP = 0.1
"""The least time between updates, which keeps a full line cheap."""

AMBIENT = 200
FULL_POWER = 10_000
RISE_AT_FULL_POWER = 8_000
GAIN = 5


class Process:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._level = float(memory.get("pv"))
        self._stepped: float | None = None

    @staticmethod
    def fits(memory: Memory) -> bool:
        """Whether the profile has a `pv` and a `setpoint` that count in the same steps."""
        pv, setpoint = memory.cells.named.get("pv"), memory.cells.named.get("setpoint")
        if pv is None or setpoint is None:
            return False
        return pv.scaled_by == setpoint.scaled_by and pv.coding.step == setpoint.coding.step

    def rest(self) -> None:
        """Start again from whatever `pv` holds at the next request."""
        self._stepped = None

    def advance(self, now: float) -> None:
        memory = self._memory
        if self._stepped is None:
            self._stepped = now
            if (raw := memory.get("pv")) not in memory.cells.named["pv"].faults:
                self._level = raw
        if now - self._stepped < STEP:
            return
        mode, target = self._aim()
        self._level += (target - self._level) * -math.expm1((self._stepped - now) / TIME_CONSTANT)
        self._stepped = now
        pv = round(self._level)
        memory.put("pv", pv)
        if "control_mode" in memory:
            self._heat(mode, target)
        elif "Lt" in memory:
            memory.put("Lt", min(memory.get("Lt"), pv))
            memory.put("Ht", max(memory.get("Ht"), pv))
            memory.put("ot", mode == "auto" and pv > target)

    def _aim(self) -> tuple[str, float]:
        """The mode, and the level that the process is heading for."""
        memory = self._memory
        mode = memory.choice("control_mode") or "auto"
        if mode == "manual":
            heating = max(0, memory.get("manual_power"))
            return mode, AMBIENT + RISE_AT_FULL_POWER * heating / FULL_POWER
        if mode == "standby" or memory.get("standby") or memory.get("defrost"):
            return "standby", AMBIENT
        if "active_setpoint" in memory:
            return mode, memory.get("active_setpoint")
        name = "SPH" if memory.get("turbo") else "SPE" if memory.get("eco") else "setpoint"
        return mode, memory.get(name if name in memory else "setpoint")

    def _heat(self, mode: str, target: float) -> None:
        rise = target - AMBIENT + (GAIN * (target - self._level) if mode == "auto" else 0)
        power = round(FULL_POWER * min(max(rise / RISE_AT_FULL_POWER, 0), 1))
        self._memory.put("heating_power", power)
        if mode != "manual":
            self._memory.put("power", power)

"""What a controller does when a command or a setting is written, by the names of its points."""

from collections.abc import Callable
from functools import partial

from rtubus.sim.factory import factory_words
from rtubus.sim.memory import Memory

Reaction = Callable[[Memory], None]

MODES = {
    "auto": ("auto", "Auto"),
    "manual": ("manual", "oPLo"),
    "standby": ("standby", "St.bY"),
}
"""Each mode, and what the points that show it call it."""

MODE_POINTS = ("control_mode", "oPEr", "state")
TUNE_POINTS = ("autotune", "tune", "tunE", "Aut.r")
SETPOINTS = ("setpoint", "SP2", "SP3", "SP4")
RUN_STATES = {"reset": ("reset", "rES"), "run": ("run",), "hold": ("hold", "HoLd")}
HACCP_FIELDS = (
    "type", "year", "month", "day", "hour", "minute", "duration_hours", "duration_minutes", "peak",
)  # fmt: skip


def set_mode(source: str, memory: Memory) -> None:
    chosen = memory.choice(source)
    mode = next((mode for mode, names in MODES.items() if chosen in names), None)
    if mode is None:
        return
    for name in MODE_POINTS:
        memory.choose(name, *MODES[mode])
    for each in MODES:
        memory.flag("status", each, each == mode)
    _show_tuning(memory, False)
    if mode != "auto":
        memory.put("power", memory.get("manual_power") if mode == "manual" else 0)


def set_power(source: str, memory: Memory) -> None:
    if memory.choice("control_mode") == "manual":
        raw = memory.get(source)
        memory.put("power", raw)
        memory.put("manual_power", raw)


def set_tuning(source: str, memory: Memory) -> None:
    automatic = memory.choice("control_mode") == "auto"
    tuning = automatic and bool(memory.get(source))
    _show_tuning(memory, tuning)
    if automatic:
        memory.choose("state", "tuning" if tuning else "auto")


def _show_tuning(memory: Memory, tuning: bool) -> None:
    for name in TUNE_POINTS:
        memory.put(name, tuning)
    memory.flag("status", "autotune", tuning)


def select_setpoint(memory: Memory) -> None:
    remote = memory.choice("SPLr") == "rEn"
    local = SETPOINTS[memory.get("setpoint_selection") % len(SETPOINTS)]
    memory.put("active_setpoint", memory.get("remote_setpoint" if remote else local))
    memory.flag("status", "remote_setpoint", remote)


def run_hold_reset(thing: str, source: str, memory: Memory) -> None:
    """`thing` is "program" or "timer"."""
    chosen = memory.choice(source)
    state = next((state for state, names in RUN_STATES.items() if chosen in names), None)
    if state is None:
        return
    memory.choose(f"{thing}.status", state)
    memory.choose(f"{thing}.command", *RUN_STATES[state])
    active = state != "reset"
    memory.flag("status", thing, active)
    if thing == "timer":
        memory.put("timer.remaining", memory.get("timer.time1") if active else 0)
    else:
        memory.put("program.step", active)
        memory.put("program.running", memory.get("program.number"))


def clear_alarms(source: str, memory: Memory) -> None:
    # A refrigeration controller only silences its alarm: the cause still shows.
    cleared = ("At",) if "At" in memory else ("alarms", "alarm1", "alarm2", "alarm3", "loop_break")
    for name in cleared if memory.get(source) else ():
        memory.put(name, 0)
    memory.put(source, 0)


def load_defaults(memory: Memory) -> None:
    """Link settings stay, so that the master can see the result."""
    if memory.choice("load_defaults") != "factory":
        return
    factory = factory_words(memory.profile)
    for point in memory.profile.points.values():
        if point.stored and not point.dangerous and point.bit is None:
            memory.store(point, [factory[cell] for cell in memory.cells.of[point]])
    select_setpoint(memory)


def show(source: str, same: tuple[str, ...], opposite: tuple[str, ...], memory: Memory) -> None:
    on = bool(memory.get(source))
    for name in same:
        memory.put(name, on)
    for name in opposite:
        memory.put(name, not on)


def switch(source: str, start: str, stop: str, memory: Memory) -> None:
    """One of two commands that are each other's opposite, and together make the status."""
    show(source, (), (stop if source == start else start,), memory)
    off, defrosting = memory.get("standby"), memory.get("defrost")
    memory.choose("status", "off" if off else "defrost" if defrosting else "control")
    memory.put("dF", defrosting and not off)


def reset_extreme(source: str, extreme: str, memory: Memory) -> None:
    if memory.get(source):
        memory.put(extreme, memory.get("pv"))
    memory.put(source, 0)


def haccp_records(memory: Memory) -> list[list[str]]:
    """The names of each record's points."""
    records: list[list[str]] = []
    while f"haccp{len(records) + 1}.type" in memory:
        records.append([f"haccp{len(records) + 1}.{field}" for field in HACCP_FIELDS])
    return records


def erase_haccp(memory: Memory) -> None:
    if memory.get("haccp_reset"):
        factory = factory_words(memory.profile)
        for record in haccp_records(memory):
            for name in record:
                memory.put(name, factory[memory.cells.of[memory.profile.point(name)][0]])
        memory.flag("alarms2", "HACCP", False)
    memory.put("haccp_reset", 0)


REACTIONS: dict[str, Reaction] = {
    **{name: partial(set_mode, name) for name in MODE_POINTS},
    **{name: partial(set_tuning, name) for name in TUNE_POINTS},
    **{name: partial(set_power, name) for name in ("power", "manual_power")},
    **{name: partial(clear_alarms, name) for name in ("alarm_reset", "alarm_acknowledge")},
    **dict.fromkeys((*SETPOINTS, "setpoint_selection", "remote_setpoint", "SPLr"), select_setpoint),
    **{
        f"{thing}.{part}": partial(run_hold_reset, thing, f"{thing}.{part}")
        for thing in ("program", "timer")
        for part in ("status", "command")
    },
    **{
        name: partial(switch, name, *pair)
        for pair in (("defrost", "stop_defrost"), ("standby", "switch_on"))
        for name in pair
    },
    "load_defaults": load_defaults,
    "turbo": partial(show, "turbo", ("turbo_active", "turbo_requested"), ()),
    "aux": partial(show, "aux", ("Au", "aux_requested"), ()),
    "eco": partial(show, "eco", ("eco_active",), ()),
    "haccp_recording": partial(show, "haccp_recording", (), ("haccp_disabled",)),
    "reset_lowest": partial(reset_extreme, "reset_lowest", "Lt"),
    "reset_highest": partial(reset_extreme, "reset_highest", "Ht"),
    "haccp_reset": erase_haccp,
}

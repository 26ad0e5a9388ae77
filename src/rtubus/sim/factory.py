"""The values that a simulated controller starts with: all legal, and plausible where it shows."""

from contextlib import suppress
from functools import lru_cache

from rtubus.errors import InvalidValue
from rtubus.profiles import DataType, Point, Profile, Quality, Value
from rtubus.sim.memory import Memory

PLAUSIBLE: dict[str, Value] = {
    "dP": 1, "pv": 20, "setpoint": 100, "SP2": 120, "SP3": 140, "SP4": 160, "nSP": 4,
    "FSc": 999.9, "Pb": 20, "ti": 200, "int": 200, "td": 50, "dEr": 50, "bAud": "9600",
    "program1.setpoint1": 150, "program1.soak1": "00:30", "timer.time1": "00:10",
    "program.status": "reset", "timer.status": "reset", "valve_position": 50,
    "firmware1": 1, "firmware2": 4, "table_version": 0x0101,
    "calibration_day": 6, "calibration_month": 1, "calibration_year": 2025,
}  # fmt: skip

PLAUSIBLE_FOR_COLD: dict[str, Value] = {
    "pv": 8, "setpoint": 4, "SPE": 6, "SPH": 2, "Pr2": -6, "Pr3": 20, "Pr4": 20, "Lt": 8, "Ht": 8,
    "status": "control", "switch_on": True, "stop_defrost": True, "haccp_recording": True,
    "r.HC": "C", "r.d": 2, "d.di": "06:00", "next_defrost": 360,
}  # fmt: skip


@lru_cache(maxsize=64)
def factory_words(profile: Profile) -> tuple[int, ...]:
    memory = Memory(profile)
    wanted = PLAUSIBLE | (PLAUSIBLE_FOR_COLD if "defrost" in memory else {}) | _identity(profile)
    done: set[Point] = set()

    def fill(point: Point) -> None:
        if point in done:
            return
        done.add(point)
        if (widest := _widest(point, profile)) is not None:
            memory.store(point, point.to_words(widest))
            return
        for name in point.requires:
            fill(profile.point(name))
        memory.store(point, _any_legal(point, memory))
        for name in wanted.keys() & {point.name, *point.other_names}:
            # A profile of the user's own may use the name for something else.
            with suppress(InvalidValue):
                words = memory.encode(point, wanted[name])
                if point.is_legal(point.to_raw(words), memory.context(point.requires)):
                    memory.store(point, words)

    # Fields come last, so that a point for their whole register does not undo them.
    for point in sorted(profile.points.values(), key=lambda point: point.field is not None):
        if point.bit is None and not point.packs:
            fill(point)
    return tuple(memory.words)


def _identity(profile: Profile) -> dict[str, Value]:
    identification = profile.identification
    code, model = next(iter(identification.models.items()), (0, None))
    name = model.name if model else profile.name
    values: dict[str, Value] = {"model_name": name}
    if identification.code:
        values[identification.code] = code
    if identification.model_code:
        values[identification.model_code] = f"{name.split()[0]}-SIM"
    return values


def _widest(point: Point, profile: Profile) -> int | None:
    """The end of its own range, for one of two limits that bound each other."""
    if point.at_most and point.name in profile.point(point.at_most.point).bounded_by:
        return point.limits()[0]
    if point.at_least and point.name in profile.point(point.at_least.point).bounded_by:
        return point.limits()[1]
    return None


def _legal_float(point: Point) -> tuple[int, ...]:
    low, high = point.minimum or 0, point.maximum or 0
    for number in (0, *point.enum, min(max(0, low), high), (low + high) / 2, 1):
        with suppress(OverflowError):
            if point.is_legal(words := point.pack_float(number)):
                return words
    return (0,) * point.width


def _any_legal(point: Point, memory: Memory) -> tuple[int, ...]:
    if point.type is DataType.TEXT:
        return (0,) * point.width
    if not point.type.is_integer:
        return _legal_float(point)
    if point.name.startswith("haccp") and Quality.UNAVAILABLE in point.faults.values():
        return memory.encode(point, Quality.UNAVAILABLE)
    context = memory.context(point.requires)
    low, high = point.limits(context)
    idle = [raw for raw, word in point.specials.items() if word == "end"]
    candidates = (*idle, 0, *point.specials, min(max(0, low), high), *point.enum, high, low + 1)
    return point.to_words(next((raw for raw in candidates if point.is_legal(raw, context)), low))

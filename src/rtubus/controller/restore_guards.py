"""The reasons for which a restore needs force. Each is worded to follow "though"."""

from collections.abc import Iterator, Mapping

from rtubus.controller.backup import Backup, page_of
from rtubus.controller.commands import AT_REST
from rtubus.controller.groups import groups_of
from rtubus.controller.identity import Identity
from rtubus.controller.parameters import RawValues, value_of
from rtubus.controller.protocol import Controller
from rtubus.profiles import Certainty, Profile


def model_doubts(backup: Backup, identity: Identity) -> Iterator[str]:
    if identity.certainty is Certainty.POSSIBLE:
        yield f"it is only possibly a {identity.model} ({identity.note})"
    codes = {backup.model_code, identity.model_code}
    if identity.certainty is Certainty.PROBABLE and len(codes - {None}) > 1:
        yield (
            f"its order code is {identity.model_code} and the backup's is {backup.model_code}, "
            f"and {identity.note}"
        )


async def state_doubts(
    device: Controller, backup: Backup, present: RawValues, changing: list[str]
) -> list[str]:
    """A running program minds any change, and a running timer one of its own settings."""
    profile, doubts = device.profile, []
    kinds = {group.kind for group in groups_of(profile) if set(changing) & set(group.members)}
    names = ["program.status", "program.number"]
    if "timer" in kinds:
        names.append("timer.status")
    readings = await device.read_many(name for name in names if name in profile)
    number = readings["program.number"].value if "program.number" in readings else 1
    for name, title in (("program.status", f"program {number}"), ("timer.status", "the timer")):
        status = readings.get(name)
        if status and status.raw is not None and status.value not in AT_REST:
            doubts.append(f"{title} is under way ({status.value})")
    page = page_of(profile, present)
    if backup.page not in (None, page) and "program" in kinds:
        doubts.append(
            f"the backup has the programs of page {backup.page}, and page {page} is current"
        )
    return doubts


def obstacle_doubts(
    profile: Profile, obstacles: Mapping[str, str], meant: RawValues
) -> Iterator[str]:
    """Values that are known not to be writable. A lone register with no documented meaning is
    not among them: no change of the device or its limits would ever let that one be written."""
    titles = {name: group.title for group in groups_of(profile) for name in group.members}
    for name, reason in obstacles.items():
        raw = meant[name]
        if name in titles:
            yield f"{titles[name]} cannot be restored, for {name}: {reason}"
        elif raw is not None and value_of(profile.point(name), raw, meant) is not None:
            yield f"{name} cannot be restored: {reason}"

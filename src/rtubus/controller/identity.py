"""Telling what a unit is, by reads alone."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace

from rtubus.controller.protocol import Controller
from rtubus.errors import BadReply, ConfigError, NoReply, Refused
from rtubus.profiles import BUILT_IN, Certainty, Model, Point, Profile, Raw, load_profile
from rtubus.spelling import either

Read = Callable[[Point], Awaitable[Raw | None]]
"""Gives a point's raw value. If the unit refuses it, it gives None or raises `Refused`."""

BUSY = 6
GATEWAY_CODES = (10, 11)
NOT_READY = "it says that it is not ready; try again in a moment"


@dataclass(frozen=True, kw_only=True)
class Identity:
    """What a unit says it is. Whatever it does not tell is None.

    `profile` names the profile that fits; a known `model` may have none. `certainty` is "certain",
    "probable" or "possible", and `note` says why it is no more. `model_code` is the order code. The
    manuals do not say how the words of `firmware` and `serial` are coded, so they are given in
    hexadecimal.
    """

    profile: str | None = None
    model: str | None = None
    certainty: Certainty | None = None
    note: str = ""
    model_code: str | None = None
    firmware: str | None = None
    serial: str | None = None


def is_identifiable(profile: Profile) -> bool:
    known = profile.identification
    return bool(known.code or known.signature or (known.model_name and known.by_prefix))


async def identify(device: Controller) -> Identity:
    """See `Device.identify`."""
    profile = device.profile
    if not is_identifiable(profile):
        raise ConfigError(f"{device.name}: the {profile.name} profile has no identification")

    async def read(point: Point) -> Raw | None:
        return (await device.read(point.name)).raw

    identity = await recognise(read, [profile])
    if identity.note == NOT_READY:
        raise Refused(f"{device.name}: {NOT_READY} (exception {BUSY})", BUSY)
    code = profile.identification.code
    if identity.model or code is None:
        return identity
    point = profile.point(code)
    questions = _Questions(read, profile)
    raw = await questions.raw(code)
    for other in map(load_profile, BUILT_IN):
        known = other.identification
        alike = known.code and other.point(known.code).addresses == point.addresses
        if alike and isinstance(raw, int) and (model := known.models.get(raw)):
            ordered = known.named(await questions.text(profile.identification.model_code) or "")
            model = ordered if ordered and not ordered.supported else model
            return Identity(
                profile=other.name if model.supported else None,
                model=model.name,
                certainty=Certainty.POSSIBLE,
                note=f"by its codes alone; it was declared as {profile.name}",
            )
    return identity


async def confirm_family(device: Controller, *, force: bool = False) -> tuple[Identity, str | None]:
    """The device's identity. Unless that fits its profile, this raises `ConfigError`; with `force`
    it gives what is amiss instead."""
    if not is_identifiable(device.profile):
        return Identity(), None
    try:
        identity = await identify(device)
    except (NoReply, BadReply, Refused) as error:
        if not force:
            raise
        return Identity(), f"it could not be identified ({error})"
    if identity.profile == device.profile.name:
        return identity, None
    found = "something else"
    if identity.model:
        which = f"profile {identity.profile}" if identity.profile else "there is no profile for it"
        found = f"a {identity.model} ({which})"
    doubt = (
        f"unit {device.unit} was declared as {device.profile.name}, but it identifies as {found}"
    )
    if not force:
        raise ConfigError(
            f"{device.name}: {doubt}; `rtubus identify` tells what is there, and force goes on "
            "all the same"
        )
    return identity, doubt


async def recognise(read: Read, profiles: Sequence[Profile]) -> Identity:
    """Find which of `profiles` a unit fits best. A name says most, and a signature least."""
    askers = [_Questions(read, profile) for profile in profiles]
    tests = (_Questions.by_name, _Questions.by_code, _Questions.by_signature)
    possible = []
    for test in tests:
        for asker in askers:
            if model := await test(asker):
                if model.certainty is not Certainty.POSSIBLE:
                    return await asker.describe(model)
                possible.append((asker, model))
    if any(asker.was_busy for asker in askers):
        return Identity(note=NOT_READY)
    if possible:
        asker, model = possible[0]
        return await asker.describe(model)
    return Identity(note=f"it does not read as {either(profile.name for profile in profiles)}")


class _Questions:
    """Asks a unit what one profile's identification wants to know."""

    def __init__(self, read: Read, profile: Profile) -> None:
        self._read, self._profile, self._known = read, profile, profile.identification
        self._answers: dict[str, Raw | None] = {}
        self.was_busy = False

    async def raw(self, name: str) -> Raw | None:
        if name not in self._answers:
            try:
                self._answers[name] = await self._read(self._profile.point(name))
            except Refused as refusal:
                if refusal.code in GATEWAY_CODES:
                    raise
                self.was_busy |= refusal.code == BUSY or refusal.code in self._profile.busy_codes
                self._answers[name] = None
        return self._answers[name]

    async def text(self, *names: str | None, separator: str = "") -> str | None:
        pieces = []
        for point in map(self._profile.point, filter(None, names)):
            if (raw := await self.raw(point.name)) is None:
                return None
            value = point.decode(point.to_words(raw))[0]
            if isinstance(value, str):
                pieces.append(value.strip())
            else:
                pieces.append(point.to_bytes(point.to_words(raw)).hex().upper())
        return separator.join(pieces) or None

    async def by_name(self) -> Model | None:
        name = await self.text(self._known.model_name) if self._known.by_prefix else None
        model = self._known.named(name) if name else None
        return replace(model, name=name) if model and name else None

    async def by_code(self) -> Model | None:
        known = self._known
        code = await self.raw(known.code) if known.code else None
        if not isinstance(code, int) or (model := known.models.get(code)) is None:
            return None
        if known.model_code and await self.raw(known.model_code) is None:
            # Any device may happen to have the same number in that register.
            if (await self.text(known.model_name) or "").startswith(model.name):
                return model
            note = "its code fits, but it has no order code"
            return replace(model, certainty=Certainty.POSSIBLE, note=note)
        ordered = known.named(await self.text(known.model_code) or "")
        return ordered if ordered and not ordered.supported else model

    async def by_signature(self) -> Model | None:
        known, absent = self._known, []
        if known.code or not known.signature:
            return None
        for name, (low, high) in known.signature.items():
            raw = await self.raw(name)
            if raw is None:
                absent.append(name)
                if 2 * len(absent) >= len(known.signature):
                    return None
            elif not isinstance(raw, int) or not low <= raw <= high:
                return None
        model = known.signature_model or Model(self._profile.name, Certainty.PROBABLE)
        if absent:
            return Model(model.name, Certainty.POSSIBLE, f"it fits, but has no {', '.join(absent)}")
        return model

    async def describe(self, model: Model) -> Identity:
        known = self._known
        return Identity(
            profile=self._profile.name if model.supported else None,
            model=model.name,
            certainty=model.certainty,
            note=model.note if model.supported else f"there is no profile for the {model.name}",
            model_code=await self.text(known.model_code),
            firmware=await self.text(*known.firmware, separator="."),
            serial=await self.text(*known.serial),
        )

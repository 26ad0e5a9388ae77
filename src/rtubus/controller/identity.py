"""Telling what a unit is, by reads alone."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from rtubus.controller.protocol import Controller
from rtubus.errors import ConfigError
from rtubus.profiles import BUILT_IN, Certainty, Model, Point, Profile, Raw, load_profile
from rtubus.spelling import either

Read = Callable[[Point], Awaitable[Raw | None]]
"""Gives a point's raw value, or None if the unit refuses it."""


@dataclass(frozen=True, kw_only=True)
class Identity:
    """What a unit says it is. Whatever it does not tell is None.

    `profile` names the profile that fits. `certainty` is "certain", "probable" or "possible", and
    `note` says why it is no more. `model_code` is the order code. The manuals do not say how the
    words of `firmware` and `serial` are coded, so they are given in hexadecimal.
    """

    profile: str | None = None
    model: str | None = None
    certainty: Certainty | None = None
    note: str = ""
    model_code: str | None = None
    firmware: str | None = None
    serial: str | None = None


def is_identifiable(profile: Profile) -> bool:
    return bool(profile.identification.code or profile.identification.signature)


async def identify(device: Controller) -> Identity:
    """See `Device.identify`."""
    profile = device.profile
    if not is_identifiable(profile):
        raise ConfigError(f"{device.name}: the {profile.name} profile has no identification")

    async def read(point: Point) -> Raw | None:
        return (await device.read(point.name)).raw

    identity = await recognise(read, [profile])
    code = profile.identification.code
    if identity.profile or code is None:
        return identity
    point = profile.point(code)
    raw = await read(point)
    for other in map(load_profile, BUILT_IN):
        known = other.identification
        alike = known.code and other.point(known.code).addresses == point.addresses
        if alike and isinstance(raw, int) and (model := known.models.get(raw)):
            note = f"by its code alone; it was declared as {profile.name}"
            return Identity(
                profile=other.name, model=model.name, certainty=Certainty.POSSIBLE, note=note
            )
    return identity


async def recognise(read: Read, profiles: Sequence[Profile]) -> Identity:
    """Find which of `profiles` a unit fits best."""
    fits = []
    for profile in sorted(profiles, key=lambda profile: profile.identification.code is None):
        test = _by_code if profile.identification.code else _by_signature
        if model := await test(read, profile):
            if model.certainty is not Certainty.POSSIBLE:
                return await _describe(read, profile, model)
            fits.append((profile, model))
    if fits:
        return await _describe(read, *fits[0])
    return Identity(note=f"it does not read as {either(profile.name for profile in profiles)}")


async def _by_code(read: Read, profile: Profile) -> Model | None:
    known = profile.identification
    code = await read(profile.point(known.code or ""))
    if not isinstance(code, int) or (model := known.models.get(code)) is None:
        return None
    # Any device may happen to hold the same number in that register.
    if known.model_code and await read(profile.point(known.model_code)) is None:
        return Model(model.name, Certainty.POSSIBLE, "its code fits, but it has no order code")
    return model


async def _by_signature(read: Read, profile: Profile) -> Model | None:
    known, absent = profile.identification, []
    for name, (low, high) in known.signature.items():
        raw = await read(profile.point(name))
        if raw is None:
            absent.append(name)
        elif not isinstance(raw, int) or not low <= raw <= high:
            return None
    if 2 * len(absent) >= len(known.signature):
        return None
    model = known.signature_model or Model(profile.name, Certainty.PROBABLE)
    if absent:
        return Model(model.name, Certainty.POSSIBLE, f"it fits, but has no {', '.join(absent)}")
    return model


async def _describe(read: Read, profile: Profile, model: Model) -> Identity:
    async def text(names: Sequence[str], separator: str = "") -> str | None:
        parts = []
        for point in map(profile.point, names):
            if (raw := await read(point)) is None:
                return None
            value = point.decode(point.to_words(raw))[0]
            if isinstance(value, str):
                parts.append(value.strip())
            else:
                parts.append(point.to_bytes(point.to_words(raw)).hex().upper())
        return separator.join(parts) or None

    known = profile.identification
    return Identity(
        profile=profile.name,
        model=model.name,
        certainty=model.certainty,
        note=model.note,
        model_code=await text([known.model_code] if known.model_code else []),
        firmware=await text(known.firmware, "."),
        serial=await text(known.serial),
    )

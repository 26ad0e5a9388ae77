"""From a profile file to a `Profile`, checking the points against each other and the limits."""

from pathlib import Path
from types import MappingProxyType

from rtubus.errors import ConfigError
from rtubus.files import KeyPath, read_document
from rtubus.profiles.expansion import Expansion, Mistake, Row
from rtubus.profiles.point import Point
from rtubus.profiles.profile import Identification, Model, Profile
from rtubus.profiles.registers import Registers, check_frames
from rtubus.profiles.rows import PointMaker
from rtubus.profiles.schema import IdentificationEntry, ProfileFile

_BUSY = 6


def read_profile(path: Path, *, check: bool = True) -> Profile:
    """Read a profile file, or raise `ConfigError` with all of its mistakes.

    Without `check`, it takes less time and must be known to have none.
    """
    document = read_document(path, "profile")
    file = document.validate(ProfileFile)
    builder = Builder(file, Expansion(document, file))
    profile = builder.build(path.stem, check=check)
    problems = [problem for each in builder.expansion.documents for problem in each.problems]
    if problems or not profile.points:
        raise ConfigError(list(dict.fromkeys(problems)) or f"{path}: there is no [[point]] in it")
    return profile


class Builder:
    """Makes a profile of the rows that are sound, and notes why the others are not."""

    def __init__(self, file: ProfileFile, expansion: Expansion) -> None:
        self.expansion = expansion
        self._file = file
        self._document = expansion.documents[0]
        self._registers = Registers(file, self._document)
        self._maker = PointMaker(file, expansion, self._registers.block_at)
        self._points: dict[str, Point] = {}

    def build(self, default_name: str, *, check: bool = True) -> Profile:
        file = self._file
        for row in self.expansion.rows:
            try:
                self._add(row, check)
            except Mistake as mistake:
                row.problem(*mistake.args)
        unavailable = frozenset(file.unavailable_codes)
        busy = {_BUSY} - unavailable if file.busy_codes is None else file.busy_codes
        if unavailable.intersection(busy):
            self._document.problem(("busy_codes",), "a code cannot mean busy and unavailable too")
        profile = Profile(
            name=file.name or default_name,
            description=file.description,
            points=MappingProxyType(self._points),
            max_read=file.max_read,
            min_read=file.min_read,
            max_write=file.max_write if 16 in file.functions else 1,
            blocks=tuple(dict.fromkeys(self._registers.block_at.values())),
            functions=frozenset(file.functions),
            write_function=self._maker.write_function,
            bauds=tuple(file.bauds),
            broadcast=file.broadcast,
            max_unit=file.max_unit,
            window=file.window,
            window_stated=file.window is not None and file.window_stated,
            window_covers_reads=file.window_covers_reads,
            pause=file.pause,
            pause_after_write=file.pause_after_write,
            rest_after_exception=file.rest_after_exception,
            busy_codes=frozenset(busy),
            unavailable_codes=unavailable,
            absent_when_busy=_addresses(file.absent_when_busy),
            commit_address=file.commit.address if file.commit else None,
            commit_ranges=tuple(
                range(a, b + 1) for a, b in (file.commit.after if file.commit else ())
            ),
            reserved={table: frozenset(found) for table, found in self.expansion.reserved.items()},
            default_poll=self._default_poll(),
            restore_first=self._names(file.restore_first, ("restore_first",)),
            identification=self._identification(file.identification),
        )
        if check and not any(document.problems for document in self.expansion.documents):
            self._registers.check_whole(profile)
        return profile

    def _add(self, row: Row, check: bool) -> None:
        """Enter a row's points, unless their names or their registers are taken."""
        points = list(self._maker.points(row, check=check))
        if check:
            check_frames(points[0], self._file, self._maker.write_function)
        for point in points:
            if self._points.setdefault(point.name, point) is not point:
                raise Mistake("name", f"{point.name!r} is the name of a point and of a bit")
        if check:
            self._registers.claim(row, points[0])

    def _names(self, names: list[str], where: KeyPath) -> tuple[str, ...]:
        """Return the points' own names, noting any that is unknown or cannot be read."""
        found = []
        for name in names:
            if name not in self._points:
                row = self.expansion.find(name, self._document, where)
                name = row.entry.name if row else name
            point = self._points.get(name)
            if point and not point.readable:
                self._document.problem(where, f"{name} cannot be read")
            if point and point.clears_on_read and where != ("default_poll",):
                self._document.problem(where, f"{name} clears when it is read")
            found.append(name)
        return tuple(found)

    def _default_poll(self) -> tuple[str, ...]:
        if self._file.default_poll is not None:
            # As written, so that every family's readings say "setpoint" and not its own mnemonic.
            self._names(self._file.default_poll, ("default_poll",))
            return tuple(self._file.default_poll)
        points = self._points.values()
        whole = [p for p in points if p.readable and p.bit is None and not p.clears_on_read]
        live = [p for p in whole if not p.stored and not p.command]
        return tuple(point.name for point in live or whole)

    def _identification(self, entry: IdentificationEntry) -> Identification:
        def names(key: str, *given: str | None) -> tuple[str, ...]:
            return self._names([name for name in given if name], ("identification", key))

        by_code: dict[int, Model] = {}
        by_prefix: dict[str, Model] = {}
        by_signature = None
        for each in entry.model:
            model = Model(each.name, each.certainty, each.note, each.supported)
            by_prefix |= dict.fromkeys(each.prefix, model)
            if each.code is not None:
                by_code[each.code] = model
            elif not each.prefix:
                by_signature = model
        if bool(entry.code) != bool(by_code) or bool(entry.signature) != bool(by_signature):
            self._document.problem(
                ("identification",),
                "`code` goes with models that have a code, and `signature` with one that has none",
            )
        if by_prefix and not (entry.model_code or entry.model_name):
            self._document.problem(
                ("identification",), "a model's `prefix` needs `model_code` or `model_name`"
            )
        signature = names("signature", *entry.signature)
        return Identification(
            code=next(iter(names("code", entry.code)), None),
            models=by_code,
            signature=dict(zip(signature, entry.signature.values(), strict=True)),
            signature_model=by_signature,
            model_code=next(iter(names("model_code", entry.model_code)), None),
            model_name=next(iter(names("model_name", entry.model_name)), None),
            by_prefix=by_prefix,
            firmware=names("firmware", *entry.firmware),
            serial=names("serial", *entry.serial),
        )


def _addresses(spans: list[tuple[int, int]]) -> frozenset[int]:
    found: list[int] = []
    for first, last in sorted(spans):
        found += range(max(first, found[-1] + 1) if found else first, last + 1)
    return frozenset(found)

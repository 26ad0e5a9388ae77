"""From a profile file to a `Profile`, checking the points against each other and the limits."""

from pathlib import Path
from types import MappingProxyType

from rtubus.errors import ConfigError
from rtubus.files.document import read_document
from rtubus.files.lines import KeyPath
from rtubus.profiles.expansion import Expansion, Row
from rtubus.profiles.point import Point
from rtubus.profiles.profile import Identification, Model, Profile
from rtubus.profiles.rows import Mistake, make_points
from rtubus.profiles.schema import IdentificationEntry, ProfileFile
from rtubus.profiles.values import Table

_BUSY = 6


def read_profile(path: Path) -> Profile:
    """Read a profile file, or raise `ConfigError` with all of its mistakes."""
    document = read_document(path, "profile")
    file = document.validate(ProfileFile)
    builder = _Builder(file, Expansion(document, file))
    profile = builder.build(path.stem)
    problems = [problem for each in builder.expansion.documents for problem in each.problems]
    if problems or not profile.points:
        raise ConfigError(list(dict.fromkeys(problems)) or f"{path}: there is no [[point]] in it")
    return profile


class _Builder:
    def __init__(self, file: ProfileFile, expansion: Expansion) -> None:
        self.expansion = expansion
        self._file = file
        self._document = expansion.documents[0]
        self._write_function = file.write_function or (6 if 6 in file.functions else 16)
        self._points: dict[str, Point] = {}
        self._owners: dict[tuple[Table, str, int], Row] = {}

    def build(self, default_name: str) -> Profile:
        file = self._file
        for row in self.expansion.rows:
            try:
                points = list(make_points(row, self.expansion, file.word_order))
                self._check_limits(points[0])
                self._claim(row, points)
            except Mistake as mistake:
                row.problem(*mistake.args)
        unavailable = frozenset(file.unavailable_codes)
        busy = {_BUSY} - unavailable if file.busy_codes is None else file.busy_codes
        if unavailable.intersection(busy):
            self._document.problem(("busy_codes",), "a code cannot mean busy and unavailable too")
        return Profile(
            name=file.name or default_name,
            description=file.description,
            points=MappingProxyType(self._points),
            max_read=file.max_read,
            max_write=file.max_write if 16 in file.functions else 1,
            functions=frozenset(file.functions),
            write_function=self._write_function,
            bauds=tuple(file.bauds),
            broadcast=file.broadcast,
            max_unit=file.max_unit,
            window=file.window,
            window_stated=file.window is not None and file.window_stated,
            window_covers_reads=file.window_covers_reads,
            busy_codes=frozenset(busy),
            unavailable_codes=unavailable,
            commit_address=file.commit.address if file.commit else None,
            commit_ranges=tuple(
                range(a, b + 1) for a, b in (file.commit.after if file.commit else ())
            ),
            reserved={table: frozenset(found) for table, found in self.expansion.reserved.items()},
            default_poll=self._default_poll(),
            restore_first=self._names(file.restore_first, ("restore_first",)),
            identification=self._identification(file.identification),
        )

    def _check_limits(self, point: Point) -> None:
        file = self._file
        if point.readable and point.width > file.max_read:
            raise Mistake("type", f"its {point.width} registers are more than max_read allows")
        if point.writable and point.width > file.max_write:
            raise Mistake("type", f"its {point.width} registers are more than max_write allows")
        needed = [point.table.read_function] if point.readable else []
        if point.writable and point.table is Table.COIL:
            needed.append(15 if 15 in file.functions else 5)
        elif point.writable:
            needed.append(self._write_function if point.width == 1 else 16)
        for function in needed:
            if function not in file.functions:
                raise Mistake("access", f"it needs function {function}, which `functions` lacks")

    def _claim(self, row: Row, points: list[Point]) -> None:
        """Enter a row's points, unless their names or their registers are taken."""
        for point in points:
            if self._points.setdefault(point.name, point) is not point:
                raise Mistake("name", f"{point.name!r} is the name of a point and of a bit")
        whole = points[0]
        # Some devices read one thing and write another at the same address.
        for use, firsts in (("read", whole.addresses), ("write", whole.write_addresses)):
            for address in (first + n for first in firsts for n in range(whole.width)):
                if owner := self._owners.get((whole.table, use, address)):
                    place = owner.document.locate(owner.entry.where)
                    taken = f"{address} ({address:#x}) already belongs to {owner.entry.name}"
                    raise Mistake("address", f"{taken} at {place}")
                self._owners[whole.table, use, address] = row

    def _names(self, names: list[str], where: KeyPath) -> tuple[str, ...]:
        """Return the points' own names, noting any that is unknown or cannot be read."""
        found = []
        for name in names:
            if name not in self._points:
                row = self.expansion.find(name, self._document, where)
                name = row.entry.name if row else name
            if name in self._points and not self._points[name].readable:
                self._document.problem(where, f"{name} cannot be read")
            found.append(name)
        return tuple(found)

    def _default_poll(self) -> tuple[str, ...]:
        if self._file.default_poll is not None:
            # As written, so that every family's readings say "setpoint" and not its own mnemonic.
            self._names(self._file.default_poll, ("default_poll",))
            return tuple(self._file.default_poll)
        whole = [p for p in self._points.values() if p.readable and p.bit is None]
        live = [p for p in whole if not p.stored and not p.command]
        return tuple(point.name for point in live or whole)

    def _identification(self, entry: IdentificationEntry) -> Identification:
        def names(key: str, *given: str | None) -> tuple[str, ...]:
            return self._names([name for name in given if name], ("identification", key))

        models = {m.code: Model(m.name, m.certainty, m.note) for m in entry.model}
        by_signature = models.get(None)
        by_code = {code: model for code, model in models.items() if code is not None}
        if bool(entry.code) != bool(by_code) or bool(entry.signature) != bool(by_signature):
            self._document.problem(
                ("identification",),
                "`code` goes with models that have a code, and `signature` with one that has none",
            )
        signature = names("signature", *entry.signature)
        return Identification(
            code=next(iter(names("code", entry.code)), None),
            models=by_code,
            signature=dict(zip(signature, entry.signature.values(), strict=True)),
            signature_model=by_signature,
            model_code=next(iter(names("model_code", entry.model_code)), None),
            firmware=names("firmware", *entry.firmware),
            serial=names("serial", *entry.serial),
        )

"""Adding buses and devices to a plant file. Every byte that it has stays, comments included."""

import re
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rtubus.errors import ConfigError
from rtubus.files import KeyPath, encoding_of, fold_key, key_lines, read_document
from rtubus.files.saving import check_destination, comment, literal, replace_file
from rtubus.plant.building import read_plant
from rtubus.plant.changes import with_profiles_of
from rtubus.plant.model import Plant, PlantDevice
from rtubus.plant.saving import bus_text, device_keys, device_text

_LINE = re.compile(r"[^\r\n]*(?:\r+\n|\r|\n)|[^\r\n]+")
_LIST_OPENS = re.compile(r"=\s*\[")


def append_to_file(path: str, old: Plant, new: Plant, remarks: Sequence[str] = ()) -> None:
    """Make the file of `old` that of `new`, which has further buses and devices after its own.

    Raises `ConfigError`, with the tables to add by hand, if it would not then read as `new`.
    """
    text = read_document(path, "plant file").text
    data = check_destination(path).read_bytes()
    encoding = encoding_of(data)
    editor = _Editor(data.decode(encoding), key_lines(text))
    tables = []
    for index, (before, after) in enumerate(zip(old.buses, new.buses, strict=False)):
        if devices := after.devices[len(before.devices) :]:
            editor.add_devices(index, devices)
            tables.append(f"# For the bus {after.name}:\n{device_text(devices)}")
    for bus in new.buses[len(old.buses) :]:
        editor.append(bus_text(bus, editor.spelled("bus"), editor.spelled("bus", 0, "device")))
        tables.append(bus_text(bus))
    if fresh := [line for line in map(comment, remarks) if line not in text]:
        editor.append("".join(f"{line}\n" for line in fresh))
    with suppress(UnicodeError):
        content = editor.text().encode(encoding)
        if _reads_as(path, content, new):
            replace_file(path, content)
            return
    raise ConfigError(
        f"{path} was left as it is: it changed meanwhile, or is laid out in a way that cannot be "
        "added to. Add this by hand:\n\n" + "\n".join(tables)
    )


def _reads_as(path: str, content: bytes, plant: Plant) -> bool:
    try:
        # Beside the file, since that is where its profiles are looked for.
        with tempfile.NamedTemporaryFile(dir=Path(path).parent, prefix=".rtubus-") as file:
            file.write(content)
            file.flush()
            return _meaning(with_profiles_of(plant, read_plant(file.name))) == _meaning(plant)
    except ConfigError:
        return False
    except OSError as error:
        raise ConfigError(f"{path}: cannot write it, and left it alone: {error.strerror}") from None


def _meaning(plant: Plant) -> list[object]:
    return [
        (replace(bus, devices=()), {replace(each, profile_path=None) for each in bus.devices})
        for bus in plant.buses
    ]


class _Editor:
    """A file's lines, with their own line ends. `places` has the line on which each key starts."""

    def __init__(self, text: str, places: dict[KeyPath, int]) -> None:
        self._lines: list[str] = _LINE.findall(text)
        self._newline = match[0] if (match := re.search(r"\r+\n|\r|\n", text)) else "\n"
        if not self._lines[-1].endswith(("\r", "\n")):
            self._lines[-1] += self._newline
        self._places = {_folded(where): line for where, line in places.items()}
        self._spellings = {_folded(where): where[-1] for where in places}

    def text(self) -> str:
        return "".join(self._lines)

    def spelled(self, *where: str | int) -> str:
        """A key as the file spells it. To TOML, [[Bus]] and [[bus]] are two lists."""
        return str(self._spellings.get(where, where[-1]))

    def append(self, text: str) -> None:
        self._insert_after(len(self._lines), text)

    def add_devices(self, bus: int, devices: Sequence[PlantDevice]) -> None:
        first = self._places.get(("bus", bus, "device"))
        end = self._places.get(("bus", bus + 1), len(self._lines) + 1) - 1
        if first is not None and _LIST_OPENS.search(self._lines[first - 1].partition("#")[0]):
            self._extend_list(first, devices)
            return
        if ("bus", bus + 1) in self._places:  # a comment above a bus belongs to that bus
            while self._lines[end - 1].lstrip().startswith("#"):
                end -= 1
            while not self._lines[end - 1].strip():
                end -= 1
        heading = f"{self.spelled('bus')}.{self.spelled('bus', bus, 'device')}"
        self._insert_after(end, device_text(devices, heading))

    def _extend_list(self, line: int, devices: Sequence[PlantDevice]) -> None:
        """For `device = [...]`. They go first, where no comma or comment is in the way."""
        tables = (literal({**keys, "poll": polls}) for keys, polls in device_keys(devices))
        items = "".join(f"{self._newline}  {table}," for table in tables)
        self._lines[line - 1] = _LIST_OPENS.sub(lambda at: at[0] + items, self._lines[line - 1], 1)

    def _insert_after(self, line: int, text: str) -> None:
        """It becomes part of that line, so that every line keeps its number."""
        self._lines[line - 1] += f"\n{text}".replace("\n", self._newline)


def _folded(where: KeyPath) -> KeyPath:
    return tuple(fold_key(part) if isinstance(part, str) else part for part in where)

"""Opening the record's file, and saying what is wrong with one. No file is ever replaced."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from rtubus.errors import Error
from rtubus.record.schema import APPLICATION_ID, FORMAT, SCHEMA

LOCK_PATIENCE = 1.0
CHECKED_SIZE = 32_000_000
"""A file up to this size is read through for damage before it is written to."""

_CAUSES = {
    sqlite3.SQLITE_BUSY: "is locked by another program",
    sqlite3.SQLITE_FULL: "cannot grow: the disk is full",
    sqlite3.SQLITE_READONLY: "is read-only, or its folder is",
    sqlite3.SQLITE_CANTOPEN: "cannot be opened: permission is lacking, or the disk is read-only",
    sqlite3.SQLITE_IOERR: "met an input or output error: the disk is full or failing",
}


class RecordError(Error):
    """The record's file cannot be used."""


class Damaged(RecordError):
    """The file is damaged or is no record, so trying again will not help."""


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn what SQLite and the system raise into a `RecordError`."""
    try:
        yield
    except OSError as error:
        raise RecordError(f"{path}: {error.strerror}") from None
    except sqlite3.Error as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_NOTADB:
            raise Damaged(f"{path} is not a record, or its first bytes are damaged") from None
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_CONSTRAINT):
            raise Damaged(f"{path} is damaged") from None
        raise RecordError(f"{path} {_CAUSES.get(code, f'cannot be used: {error}')}") from None


@contextmanager
def _trusting_rows(path: Path) -> Iterator[None]:
    """SQLite checks no row's content, so damage there shows as a value of the wrong shape."""
    try:
        yield
    except Error:
        raise
    except (LookupError, TypeError, ValueError):
        raise Damaged(f"{path} is damaged") from None


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection that sees the record as it is now, whatever is committed meanwhile."""
    with explained(path):
        path.stat()
        _check_place(path)
        try:
            database = _snapshot(path, "mode=ro")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_READONLY_ROLLBACK:
                database = _snapshot(path, "mode=rw")  # it was killed as it opened or closed
            elif error.sqlite_errorcode != sqlite3.SQLITE_BUSY and not _log_of(path).exists():
                database = _snapshot(path, "immutable=1")  # a copy in a read-only folder
            else:
                raise
        with closing(database), _trusting_rows(path):
            yield database


@contextmanager
def writing(path: Path) -> Iterator[sqlite3.Connection]:
    """The only writer's connection. A missing or empty file becomes a new record."""
    with explained(path):
        _check_place(path)
        with _sole_writer(path), closing(_connect(path, "mode=rwc", LOCK_PATIENCE)) as database:
            if _is_empty(database, path):
                database.executescript(f"PRAGMA auto_vacuum = INCREMENTAL; BEGIN; {SCHEMA} COMMIT")
            elif not _is_sound(database, whole=path.stat().st_size <= CHECKED_SIZE):
                raise Damaged(f"{path} is damaged")
            # With less than FULL, a power cut could take back a seq that was already forwarded.
            database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY;"
                "PRAGMA secure_delete = FAST"
            )
            with _trusting_rows(path):
                yield database


def settle(database: sqlite3.Connection) -> None:
    """Leave one plain file, which can be copied and read anywhere, unless it is being read."""
    with suppress(sqlite3.OperationalError):
        database.execute("PRAGMA journal_mode = DELETE")


def size_on_disk(path: Path) -> int:
    """With the write-ahead log."""
    size = 0
    for each in path, _log_of(path):
        with suppress(OSError):
            size += each.stat().st_size
    return size


def _log_of(path: Path) -> Path:
    return Path(f"{os.path.realpath(path)}-wal")


def _check_place(path: Path) -> None:
    if not path.parent.is_dir():
        raise RecordError(f"{path}: there is no folder {path.parent}")
    if path.exists() and not path.is_file():
        raise RecordError(f"{path} is not a regular file")


def _connect(path: Path, how: str, patience: float) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?{how}"
    return sqlite3.connect(uri, patience, isolation_level=None, uri=True)


def _snapshot(path: Path, how: str) -> sqlite3.Connection:
    with ExitStack() as on_failure:
        database = on_failure.enter_context(closing(_connect(path, how, 5 * LOCK_PATIENCE)))
        database.execute("BEGIN")
        if _is_empty(database, path):
            database = sqlite3.connect(":memory:")
            database.executescript(SCHEMA)
        else:
            on_failure.pop_all()
        return database


def _is_empty(database: sqlite3.Connection, path: Path) -> bool:
    """Raises `Damaged` unless it is empty or a record that this release can read."""
    application, version, tables = database.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master)"
        " FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if not (application or version or tables):
        return True
    if application != APPLICATION_ID:
        raise Damaged(f"{path} is not a record: it is another program's database")
    if version != FORMAT:
        raise Damaged(f"{path} has format {version}, and this rtubus knows {FORMAT}: upgrade it")
    return False


def _is_sound(database: sqlite3.Connection, *, whole: bool) -> bool:
    if database.execute("SELECT count(*) FROM state").fetchone() != (1,):
        return False
    return not whole or bool(database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",))


@contextmanager
def _sole_writer(path: Path) -> Iterator[None]:
    """The lock is on a file of its own, since one on the record would shut its readers out."""
    name = Path(f"{os.path.realpath(path)}-lock")
    with closing(_connect(name, "mode=rwc", patience=0)) as lock:
        try:
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise RecordError(f"{path} is locked: another service records to it") from None
            raise
        try:
            yield
        finally:
            with suppress(OSError):
                name.unlink()

"""The thread that commits to the record, so that no disk ever holds up the event loop."""

import logging
import secrets
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rtubus.record.file import Damaged, RecordError, size_on_disk, writing
from rtubus.record.rows import NewEvent, NewReading
from rtubus.record.store import Bounds, State, Store

log = logging.getLogger("rtubus")

COMMIT_PERIOD = 1.0
HEARTBEAT = 10.0
"""With nothing to store it still commits this often, which dates a crash and tries the disk."""
STUCK = 15.0
MOST_WAITING = 200_000
WARNING_PAUSE = 86400.0


@dataclass
class Progress:
    """The last `seq` that is on the disk, and the last that a broker has acknowledged."""

    stored: int = 0
    forwarded: int = 0


class Writer:
    """Holds what it is given until that is committed, through any trouble with the file.

    `readings` and `events` are replaced when it begins on a file, and `files` counts those.
    """

    def __init__(self, path: Path, bounds: Bounds) -> None:
        self.path, self._bounds = path, bounds
        self.readings, self.events = Progress(), Progress()
        self.files = self.size = self.dropped_for_size = 0
        self.days = 0.0
        self._problem: str | None = None
        self._waiting: deque[NewReading | NewEvent] = deque()
        self._batch: list[NewReading | NewEvent] = []
        self._run, self._started = secrets.token_hex(8), time.time()
        self._counted = self._alive = time.monotonic()
        self._warn_after = 0.0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="rtubus-record", daemon=True)

    @property
    def problem(self) -> str | None:
        if time.monotonic() - self._alive > STUCK:
            return f"{self.path}: the disk has not answered for over {STUCK:g} s"
        return self._problem

    @property
    def waiting(self) -> int:
        return len(self._waiting) + len(self._batch)

    def start(self) -> None:
        self._thread.start()

    def add(self, items: Sequence[NewReading | NewEvent]) -> None:
        """The caller keeps `waiting` near `MOST_WAITING` at most."""
        self._waiting.extend(items)

    def stop(self) -> None:
        """Commit what waits and the stop itself. This blocks."""
        self._stopping.set()
        self._thread.join()

    def _work(self) -> None:
        damaged: tuple[int, ...] | None = None
        while True:
            last_try = self._stopping.is_set()
            try:
                if damaged is None or damaged != self._look():
                    damaged = None
                    if self._record():
                        return
                    continue
            except Damaged as error:
                damaged = self._look()
                self._fail(f"{error}. It is left as it is; move it away, and a new one is begun")
            except RecordError as error:
                self._fail(str(error))
            if last_try:
                log.error("%s: %d readings and events were not stored", self.path, self.waiting)
                return
            self._pause()

    def _record(self) -> bool:
        """True once stopped. False if another program moved or changed the file, which must then
        be opened and checked again."""
        with writing(self.path) as database:
            store = Store(database, self._bounds)
            if store.state.run != self._run:
                self._begin(store)
            ours = self._look()[:2]
            self._commit(store)
            while not self._stopping.is_set():
                left_as = self._look()
                self._pause()
                if (found := self._look())[:2] != ours:
                    database.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # its log stayed behind
                    log.warning("%s was moved or deleted; a new record is begun", self.path)
                    return False
                if found != left_as:
                    return False
                due = time.monotonic() - self._counted >= HEARTBEAT
                if due or self._waiting or store.state != self._with_progress(store.state):
                    self._commit(store)
            self._commit(store)
            store.end_run(time.time())
            return True

    def _begin(self, store: Store) -> None:
        store.begin_run(self._run, time.time() if self.files else self._started)
        state = store.state
        self.readings = Progress(state.readings, state.forwarded_readings)
        self.events = Progress(state.events, state.forwarded_events)
        self.files += 1

    def _commit(self, store: Store) -> None:
        now, waiting = time.monotonic(), self._waiting
        store.state = self._with_progress(store.state)
        store.state.runtime += now - self._counted
        while True:
            room = store.block_rows - len(self._batch)
            self._batch += [waiting.popleft() for _ in range(min(room, len(waiting)))]
            more = len(self._batch) == store.block_rows
            store.commit(self._batch, self._batch[-1][0] if more else time.time())
            self._batch, self._counted, self._alive = [], now, time.monotonic()
            self.readings.stored, self.events.stored = store.state.readings, store.state.events
            if not more:
                break
            store.tidy()
        store.tidy()
        self._note_success(store)

    def _with_progress(self, state: State) -> State:
        readings, events = self.readings.forwarded, self.events.forwarded
        return replace(state, forwarded_readings=readings, forwarded_events=events)

    def _note_success(self, store: Store) -> None:
        self.size, self.days = size_on_disk(self.path), store.days()
        if self._problem is not None:
            self._problem = None
            log.warning("%s is being written again", self.path)
        dropped, store.dropped_for_size = store.dropped_for_size, 0
        self.dropped_for_size += dropped
        if dropped and time.monotonic() >= self._warn_after:
            self._warn_after = time.monotonic() + WARNING_PAUSE
            log.warning(
                "%s has reached its size, so readings are dropped after %.3g days; raise "
                "--record-size, or store fewer with --record-deadband or --record-interval",
                self.path,
                self.days,
            )

    def _fail(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            log.error("%s. Polling goes on, and its readings wait in memory", problem)

    def _pause(self) -> None:
        """Until the next whole period, so that a slow commit does not put off the next one."""
        self._alive = time.monotonic()
        self._stopping.wait(COMMIT_PERIOD - self._alive % COMMIT_PERIOD)

    def _look(self) -> tuple[int, ...]:
        """Which file is at the path, in the first two numbers, and its state in the rest."""
        try:
            found = self.path.stat()
        except OSError:
            return ()
        return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns

"""Store and forward: the record goes to the broker in order, and at least once."""

import logging
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from statistics import median

import anyio

from rtubus.record import Event, Page, Query, RecordError, StoredReading
from rtubus.record.writer import Progress
from rtubus.serve.commands import to_json
from rtubus.serve.mqtt.client import BrokerClient
from rtubus.serve.mqtt.messages import Fate, Message
from rtubus.tasks import in_thread

log = logging.getLogger("rtubus")

ROWS_A_FETCH = 2000
REST = 2
"""So many times the CPU that a fetch took. Its thread and the lines share one interpreter."""
LOOK_PAUSE, RETRY_PAUSE = 0.2, 2.0
SMALLEST, LARGEST = 512, 128 * 1024
PROBE_EVERY = 16
DELAY = 0.1
"""How long a message of the record may occupy the link, and so hold up a live value. On a link
with a long round trip it may take half of that, or jitter would keep every message small."""


class Portion:
    """How many bytes go into one message: as many as the link carries in `DELAY`.

    That time is what a message takes beyond the round trip, which small messages show.

    A broker may also have a limit that it does not announce. Two failures in a row, of messages
    larger than any that it has taken, are put down to that.
    """

    def __init__(self) -> None:
        self._size, self._ceiling = 2 * SMALLEST, LARGEST
        self._round_trips: deque[float] = deque(maxlen=5)
        self._until_probe = self._largest_taken = self._failures = 0

    @property
    def size(self) -> int:
        return min(self._size if self._until_probe else SMALLEST, self._ceiling)

    def taken(self, size: int, seconds: float) -> None:
        self._largest_taken, self._failures = max(self._largest_taken, size), 0
        if size <= SMALLEST or not self._until_probe:
            self._round_trips.append(seconds)
            self._until_probe = PROBE_EVERY
        self._until_probe -= 1
        round_trip = median(self._round_trips)
        share = (seconds - round_trip) / max(DELAY, round_trip / 2)
        if share > 1 and size > SMALLEST:
            self._size = max(self._size // 2, SMALLEST)
        elif share < 0.5 and size > self._size // 2:
            self._size = min(2 * self._size, self._ceiling)

    def failed(self, size: int, rows: int) -> None:
        self._failures = self._failures + 1 if size > self._largest_taken else 0
        if rows == 1:  # then its size was not the cause
            self._ceiling = LARGEST
        elif self._failures >= 2:
            self._ceiling = max(self._largest_taken, size // 2)


class Forwarder:
    """Forwards the readings or the events. One message is on its way at a time, so none can pass
    another, and `progress` moves only when the broker has taken it."""

    def __init__(
        self,
        client: BrokerClient,
        where: str,
        subject: str,
        fetch: Callable[[Query], Page[StoredReading] | Page[Event]],
        progress: Callable[[], Progress],
    ) -> None:
        self._client, self._where, self._subject = client, where, subject
        self._fetch, self._progress = fetch, progress
        self._portion = Portion()
        self.skipped = 0
        """Rows that the record's bounds dropped before their turn, or that fit no packet."""

    @property
    def backlog(self) -> int:
        progress = self._progress()
        # A commit can be read, and so forwarded, a moment before `stored` tells of it.
        return max(progress.stored - progress.forwarded, 0)

    async def run(self) -> None:
        while True:
            await self._client.connected()
            if not self.backlog:
                await anyio.sleep(LOOK_PAUSE)
            elif not await self._forward(self._progress()):
                await anyio.sleep(RETRY_PAUSE)

    async def _forward(self, progress: Progress) -> bool:
        stored, query = progress.stored, Query(after=str(progress.forwarded), limit=ROWS_A_FETCH)
        try:
            rows = deque(await in_thread(partial(self._texts, query)))
        except RecordError as error:
            self._client.note(self._subject, f"is not sent the {self._subject}: {error}")
            return False
        if progress is not self._progress():  # it is another file by now
            return True
        if missing := (rows[0][0] - 1 if rows else stored) - progress.forwarded:
            self._skip(progress, missing, "the record's bounds dropped them first")
        while rows:
            connection = await self._client.connected()
            room = connection.offer.packet - Message(self._where, b"[]").size
            if len(rows[0][1]) > room:
                rows.popleft()
                self._skip(progress, 1, f"it takes packets of only {connection.offer.packet} bytes")
                continue
            last, texts = _take(rows, min(room, self._portion.size))
            message, sent = Message(self._where, b"[%b]" % b",".join(texts)), anyio.current_time()
            fate, trouble = await self._client.deliver(message)
            if fate is not Fate.CUT_OFF:
                self._client.note(self._subject, trouble)
            if fate is not Fate.ACCEPTED:
                if fate is not Fate.REFUSED:
                    self._portion.failed(len(message.payload), len(texts))
                return fate is Fate.CUT_OFF
            self._portion.taken(len(message.payload), anyio.current_time() - sent)
            progress.forwarded = last
        return True

    def _texts(self, query: Query) -> list[tuple[int, bytes]]:
        began, page = time.thread_time(), self._fetch(query)
        texts = [(row.seq, to_json(row._asdict())) for row in page.rows]
        if page.next is not None:
            time.sleep(REST * (time.thread_time() - began))
        return texts

    def _skip(self, progress: Progress, count: int, why: str) -> None:
        log.error(
            "%s will not get %d of the %s: %s", self._client.broker, count, self._subject, why
        )
        self.skipped += count
        progress.forwarded += count


def _take(rows: deque[tuple[int, bytes]], room: int) -> tuple[int, list[bytes]]:
    """The first row and those that fit with it, and the last one's seq."""
    texts: list[bytes] = []
    while rows and (not texts or len(rows[0][1]) <= room):
        last, text = rows.popleft()
        texts.append(text)
        room -= len(text) + 1
    return last, texts

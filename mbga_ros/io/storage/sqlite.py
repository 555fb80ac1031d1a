"""rosbag2's SQLite files, of any version, whole or cut off."""

import sqlite3
from array import array
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from mbga_ros.io.storage.blocks import Block, RawMessage, Storage

MAGIC = b"SQLite format 3\0"
_PAGE_OVERHEAD = 64  # bytes; a row within this of a page's size may spill into further pages
_DAMAGE = (sqlite3.Error, TypeError, ValueError, MemoryError)


class SqliteFile(Storage):
    """Indexed by a walk over its rows, which needs none of the pages after a cut."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._ids: dict[int, str] = {}
        header = self.read(0, 32)
        page_size = max(int.from_bytes(header[16:18], "big"), 1)
        page_size = 65536 if page_size == 1 else page_size  # too large for its two bytes
        pages = int.from_bytes(header[28:], "big")
        self.is_cut = page_size * pages > path.stat().st_size
        rows = array("q")
        try:
            with closing(self._connect()) as database:
                query = "SELECT id, name, type, serialization_format FROM topics"
                for number, *texts in database.execute(query):
                    self._ids[number] = self.add_topic(*map(str, texts))
                for row in database.execute("SELECT id, topic_id, timestamp FROM messages"):
                    rows.extend(row)
        except _DAMAGE:
            self.is_damaged = True
        table = np.array(rows[: len(rows) // 3 * 3], np.int64).reshape(-1, 3)
        if self.is_cut and path.stat().st_size % page_size:
            table = table[table[:, 0] != self._last_to_overflow(table[:, 0], page_size)]
        self._rows = table[np.argsort(table[:, 2], kind="stable")]
        for number, name in self._ids.items():
            self.counts[name] += int(np.count_nonzero(table[:, 1] == number))
        if len(table):
            self.blocks.append(Block(int(self._rows[0, 2]), self.counts, self._messages))

    def _last_to_overflow(self, rows: np.ndarray, page_size: int) -> int:
        """The row that may end in a page cut in half, which SQLite silently pads with zeros."""
        with suppress(*_DAMAGE), closing(self._connect()) as database:
            for row in rows[::-1]:
                data = _data(database, int(row))
                if data is not None and len(data) > page_size - _PAGE_OVERHEAD:
                    return int(row)
        return -1

    def _connect(self) -> sqlite3.Connection:
        # After a crash the newest messages are in the write-ahead log, which `immutable` ignores.
        log = self.path.with_name(self.path.name + "-wal")
        if log.exists() and log.stat().st_size:
            try:
                return self._open("mode=ro")
            except sqlite3.Error:
                self.is_cut = True
        return self._open("immutable=1")

    def _open(self, option: str) -> sqlite3.Connection:
        address = f"{self.path.resolve().as_uri()}?{option}"
        database = sqlite3.connect(address, uri=True, check_same_thread=False)
        try:
            # Without this, SQLite refuses a file that is shorter than its header says.
            database.execute("PRAGMA writable_schema = ON")
            database.execute("SELECT 1 FROM topics LIMIT 1").fetchall()
        except BaseException:
            database.close()
            raise
        return database

    def _messages(self, topics: Collection[str]) -> Iterator[RawMessage]:
        wanted = [number for number, name in self._ids.items() if name in topics]
        with closing(self._connect()) as database:
            for row in self._rows[np.isin(self._rows[:, 1], wanted)]:
                number, topic, received = row.tolist()
                if (data := _data(database, number)) is None:
                    self.is_damaged = True
                else:
                    yield RawMessage(self._ids[topic], received, data)


def _data(database: sqlite3.Connection, row: int) -> memoryview | None:
    try:
        query = database.execute("SELECT data FROM messages WHERE id = ?", (row,))
        return memoryview(query.fetchone()[0])
    except _DAMAGE:
        return None

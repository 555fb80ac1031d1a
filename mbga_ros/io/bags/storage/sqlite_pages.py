"""Rows of rosbag2's message table, straight from the pages of a database that was cut off.

SQLite cannot reach hundreds of pages whose parent lay beyond the cut, and it pads half a page with
zeros. The layout is that of https://www.sqlite.org/fileformat2.html.
"""

import mmap
import struct
from collections.abc import Iterator
from pathlib import Path

_TABLE_LEAF = 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 8: 0, 9: 0}  # by serial type; 9 is the 1
_FIRST_BLOB = 12  # serial types from here on are blobs if even


def message_rows(path: Path, page_size: int, pages: range) -> Iterator[tuple[int, int, memoryview]]:
    """The topic id, time and data of each whole row on these pages, which count from 0."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        for start in (page * page_size for page in pages):
            if start + page_size > len(content) or content[start] != _TABLE_LEAF:
                continue
            (cells,) = struct.unpack_from(">H", content, start + 3)
            for offset in struct.unpack_from(f">{cells}H", content, start + 8):
                record = _record(content, start + offset, page_size)
                if record and (row := _message(record)):
                    yield row


def _varint(data: bytes | mmap.mmap, at: int) -> tuple[int, int]:
    """The number at `at`, and where it ends."""
    value = 0
    for index in range(at, at + 8):
        value = value << 7 | data[index] & 127
        if data[index] < 128:
            return value, index + 1
    return value << 8 | data[at + 8], at + 9


def _record(content: mmap.mmap, at: int, page_size: int) -> bytes | None:
    """A cell's record, joined with its overflow pages; None if it reaches past the cut."""
    size, at = _varint(content, at)
    _, at = _varint(content, at)
    most, least = page_size - 35, (page_size - 12) * 32 // 255 - 23
    if size <= most:
        return content[at : at + size]
    if size > len(content):
        return None
    local = least + (size - least) % (page_size - 4)
    local = local if local <= most else least
    pieces, link = [content[at : at + local]], at + local
    for done in range(local, size, page_size - 4):
        link = (int.from_bytes(content[link : link + 4], "big") - 1) * page_size
        end = link + 4 + min(size - done, page_size - 4)
        if link < 0 or end > len(content):
            return None
        pieces.append(content[link + 4 : end])
    return b"".join(pieces)


def _message(record: bytes) -> tuple[int, int, memoryview] | None:
    """The columns of a record shaped (id, topic_id, timestamp, data), as in no other table."""
    body, at = _varint(record, 0)
    kinds: list[int] = []
    while at < body and len(kinds) < 4:
        kind, at = _varint(record, at)
        kinds.append(kind)
    if at != body or len(kinds) != 4 or kinds[3] < _FIRST_BLOB or kinds[3] % 2:
        return None
    numbers = []
    for kind in kinds[1:3]:
        if kind not in _INTEGER_BYTES:
            return None
        at += _INTEGER_BYTES[kind]
        raw = record[at - _INTEGER_BYTES[kind] : at]
        numbers.append(1 if kind == 9 else int.from_bytes(raw, "big", signed=True))
    return numbers[0], numbers[1], memoryview(record)[at:]

"""MCAP files, as specified at https://mcap.dev/spec, whole or cut off."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from mbga_ros.io.bags.storage.blocks import DAMAGE, Damage, RawMessage, Storage, decompress

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK = 2, 3, 4, 5, 6
_CHUNK_INDEX, _STATISTICS, _DATA_END = 8, 11, 15
_RECORD = struct.Struct("<BQ")  # opcode, length
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")  # channel, log time
_CHUNK_HEAD = struct.Struct("<16xQI")  # unpacked size, its CRC
_FOOTER_RECORD = struct.Struct("<BQQQI8s")
_RUN = 4 << 20  # bytes of records outside chunks that are read at once


def _records(data: memoryview) -> Iterator[tuple[int, memoryview]]:
    at, size = 0, len(data)
    while at < size:
        opcode, length = _RECORD.unpack_from(data, at)
        at += _RECORD.size + length
        if at > size or opcode == 0:
            raise Damage
        yield opcode, data[at - length : at]


def _sized(data: memoryview, at: int) -> tuple[memoryview, int]:
    """The string or map at `at`, and where it ends."""
    end = at + 4 + struct.unpack_from("<I", data, at)[0]
    if end > len(data):
        raise Damage
    return data[at + 4 : end], end


def _text(data: memoryview, at: int) -> tuple[str, int]:
    raw, end = _sized(data, at)
    return str(raw, "utf-8", "replace"), end


class McapFile(Storage):
    """Indexed from its summary or, if that is missing or broken, by reading it through."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._schemas: dict[int, str] = {}
        self._channels: dict[int, str] = {}
        self._size = path.stat().st_size
        try:
            self._read_summary()
        except DAMAGE:
            for found in (self.topics, self.counts, self.blocks, self._schemas, self._channels):
                found.clear()
            self._survey()

    def _read_summary(self) -> None:
        end = self._size - _FOOTER_RECORD.size
        footer = self.read(end, _FOOTER_RECORD.size)
        opcode, _, start, _, crc, magic = _FOOTER_RECORD.unpack(footer)
        if (opcode, magic) != (_FOOTER, MAGIC) or start == 0:
            raise Damage
        summary = self.read(start, end - start)
        if crc and crc != zlib.crc32(footer[:-12], zlib.crc32(summary)):
            raise Damage
        # Schemas come before channels in this order, and channels before what refers to them.
        for opcode, body in sorted(_records(summary), key=lambda record: record[0]):
            if opcode == _CHUNK_INDEX:
                first, _, offset, length = struct.unpack_from("<4Q", body)
                topics = {topic for topic, _ in self._by_topic(body, 32)}
                self.add_block(first, topics or None, partial(self._walk, offset, length))
            elif opcode == _STATISTICS:
                for topic, count in self._by_topic(body, 42):
                    self.counts[topic] += count
            else:
                self._define(opcode, body)
        if not self.blocks or not self.counts:
            raise Damage

    def _by_topic(self, body: memoryview, at: int) -> list[tuple[str, int]]:
        pairs = struct.iter_unpack("<HQ", _sized(body, at)[0])
        return [(self._channels[channel], value) for channel, value in pairs]

    def _survey(self) -> None:
        run = at = len(MAGIC)
        while at + _RECORD.size <= self._size:
            opcode, length = _RECORD.unpack(self.read(at, _RECORD.size))
            if opcode in (0, _DATA_END, _FOOTER):
                self.is_cut = opcode == 0  # space that was allotted and never written
                break
            if run < at and (opcode == _CHUNK or at - run > _RUN):
                self.survey_block(partial(self._walk, run, at - run))
                run = at
            end = at + _RECORD.size + length
            if opcode == _CHUNK:
                self.survey_block(partial(self._walk_chunk_at, at + _RECORD.size, length))
                run = end
            at = end
        else:
            self.is_cut = True
        if run < min(at, self._size):
            self.survey_block(partial(self._walk, run, at - run))

    def _walk(self, offset: int, length: int) -> Iterator[RawMessage]:
        return self._messages(self.read(offset, length), in_chunk=False)

    def _walk_chunk_at(self, offset: int, length: int) -> Iterator[RawMessage]:
        return self._chunk(self.read(offset, length))

    def _chunk(self, body: memoryview) -> Iterator[RawMessage]:
        size, crc = _CHUNK_HEAD.unpack_from(body)
        method, at = _text(body, _CHUNK_HEAD.size)
        (length,) = struct.unpack_from("<Q", body, at)
        packed = body[at + 8 : at + 8 + length]
        is_whole = len(packed) == length
        data = decompress(method, packed, size if is_whole else None)
        if is_whole and crc and crc != zlib.crc32(data):
            raise Damage
        return self._messages(data, in_chunk=True)

    def _messages(self, data: memoryview, in_chunk: bool) -> Iterator[RawMessage]:
        for opcode, body in _records(data):
            if opcode == _MESSAGE:
                channel, received = _MESSAGE_HEAD.unpack_from(body)
                if topic := self._channels.get(channel):
                    yield RawMessage(topic, received, body[_MESSAGE_HEAD.size :])
                else:
                    self.is_damaged = True
            elif opcode == _CHUNK and not in_chunk:
                yield from self._chunk(body)
            else:
                self._define(opcode, body)

    def _define(self, opcode: int, body: memoryview) -> None:
        if opcode == _SCHEMA:
            self._schemas.setdefault(struct.unpack_from("<H", body)[0], _text(body, 2)[0])
        elif opcode == _CHANNEL:
            channel, schema = struct.unpack_from("<HH", body)
            if channel not in self._channels:
                name, at = _text(body, 4)
                kind = self._schemas.get(schema, "unknown/Unknown")
                self._channels[channel] = self.add_topic(name, kind, _text(body, at)[0])

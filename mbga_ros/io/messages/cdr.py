"""ROS 2's wire format: the parts of which the messages that are read here consist.

rosbags generates code and makes an object of each nested field, and rclpy checks each too, which
costs many times what `struct` does. These functions raise one of `MALFORMED`.
"""

import struct
from functools import lru_cache
from typing import Any

from rosbags.typesys import Stores, get_typestore

from mbga_ros.errors import ScanError

Bytes = bytes | memoryview

# The messages read here are the same in every distribution. The oldest loads fastest.
TYPES = get_typestore(Stores.ROS2_DASHING)
START = 4  # after the encapsulation, from where all is aligned
MALFORMED = (struct.error, IndexError, ValueError)

_FIRST_XCDR2 = 6  # from this encapsulation on, doubles are aligned to 4 bytes
_COUNT = struct.Struct(">I"), struct.Struct("<I")
_STAMP = struct.Struct(">iI"), struct.Struct("<iI")


def layouts(fields: str) -> tuple[struct.Struct, ...]:
    """`struct`'s format in both byte orders, for `doubles` and `words`."""
    return struct.Struct(f">{fields}"), struct.Struct(f"<{fields}")


def count(data: Bytes, at: int) -> int:
    """The length of the sequence at `at`."""
    return int(_COUNT[data[1] & 1].unpack_from(data, at)[0])


def stamp(data: Bytes, at: int = START) -> tuple[int, int]:
    """The seconds and nanoseconds with which a header begins. Its frame is 8 bytes on."""
    return _STAMP[data[1] & 1].unpack_from(data, at)


def frame(data: Bytes, at: int) -> tuple[str, int]:
    """The name at or just after `at`, as tf2 spells it, and where it ends."""
    at += -at % 4 + 4
    end = at + _COUNT[data[1] & 1].unpack_from(data, at - 4)[0]
    return _name(bytes(data[at:end])), end


def doubles(
    data: Bytes, at: int, layout: tuple[struct.Struct, ...]
) -> tuple[tuple[float, ...], int]:
    """The numbers at or just after `at`, and where they end."""
    at += (START - at) % (8 if data[1] < _FIRST_XCDR2 else 4)
    fields = layout[data[1] & 1]
    return fields.unpack_from(data, at), at + fields.size


def words(data: Bytes, at: int, layout: tuple[struct.Struct, ...]) -> tuple[tuple[Any, ...], int]:
    """Likewise, if the first has four bytes."""
    at, fields = at + -at % 4, layout[data[1] & 1]
    return fields.unpack_from(data, at), at + fields.size


def check_end(data: Bytes, at: int) -> None:
    """Only padding may follow a message."""
    if len(data) - at >= 4:
        raise IndexError


def unreadable(kind: str) -> ScanError:
    """The error for bytes that are not a message of this type."""
    return ScanError("unreadable message", f"its bytes are not a {kind}")


@lru_cache(maxsize=256)
def _name(raw: bytes) -> str:
    return raw.rstrip(b"\0").decode(errors="replace").strip().lstrip("/")

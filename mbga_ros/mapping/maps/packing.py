"""A finished submap's rows, in under half the memory until they are next needed."""

from dataclasses import dataclass

import numpy as np
import zstandard

_STEPS_A_VOXEL = 256
_COMPRESSION = 1


@dataclass(frozen=True, eq=False)
class PackedRows:
    """Places are rounded to a step, and weights and attributes to 16 significant bits."""

    shape: tuple[int, int]
    step: float
    box: np.ndarray  # (2, 3) the least and the greatest x y z
    planes: bytes  # for each column, each of its four bytes in turn

    def __len__(self) -> int:
        return self.shape[0]


Stored = np.ndarray | PackedRows


def packed(rows: Stored, voxel: float) -> Stored:
    """Of float32 rows that begin with x y z. Neighbours lie close, so differences are kept."""
    if isinstance(rows, PackedRows) or not len(rows):
        return rows
    step, columns = voxel / _STEPS_A_VOXEL, rows.T.copy()
    box = np.array([columns[:3].min(axis=1) - 2 * step, columns[:3].max(axis=1) + 2 * step])
    # A planar map is small, and must stay in its plane.
    if box[1, 2] - box[0, 2] < voxel / 2 or np.abs(box).max() > 2**23 * step:
        return rows
    words = columns.view(np.int32)
    places = columns[:3] * (1 / step)
    corners = np.floor(places * (1 / _STEPS_A_VOXEL)) * _STEPS_A_VOXEL
    # Each stays inside its voxel.
    places = np.rint(places).clip(corners + 1, corners + (_STEPS_A_VOXEL - 1))
    moves: np.ndarray = np.diff(places.astype(np.int32), prepend=np.int32(0))
    words[:3] = moves << 1 ^ moves >> 31  # the sign goes to the lowest bit
    words[3:] = words[3:] + 0x80 & ~0xFF
    planes = words.view(np.uint8).reshape(*words.shape, 4).transpose(0, 2, 1).tobytes()
    # Copied, since the compressor's own bytes keep the room of the worst case.
    return PackedRows(
        rows.shape, step, box, bytes(memoryview(zstandard.compress(planes, _COMPRESSION)))
    )


def unpacked(rows: Stored) -> np.ndarray:
    """The rows again."""
    if not isinstance(rows, PackedRows):
        return rows
    count, width = rows.shape
    planes = np.frombuffer(zstandard.decompress(rows.planes), np.uint8).reshape(width, 4, count)
    words = np.stack(list(planes.transpose(1, 0, 2)), axis=2).view(np.int32)[..., 0]
    places = (words[:3] >> 1 ^ -(words[:3] & 1)).cumsum(axis=1, dtype=np.int32)
    return np.stack(
        [*places.astype(np.float32) * np.float32(rows.step), *words[3:].view(np.float32)], axis=1
    )


def box_of(rows: Stored) -> np.ndarray:
    """(2, 3) the least and the greatest x y z; zeros if there are no rows."""
    if isinstance(rows, PackedRows):
        return rows.box
    columns = np.ascontiguousarray(rows[:, :3].T) if len(rows) else np.zeros((3, 1))
    return np.array([columns.min(axis=1), columns.max(axis=1)])

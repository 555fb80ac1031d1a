"""Batches wait on disk, sorted by tile, so that a cloud of any size is thinned in bounded memory.

Each tile is cut into interleaved strips, which share its returns about evenly wherever they crowd.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mbga_ros.export.batches import in_chunks
from mbga_ros.export.sieve import POINT, Sieve

Tile = tuple[int, int]

_TILE = 1000  # voxels along a side
_STRIPS, _STRIP = 256, 8  # in a tile; and cubes across each
_PART = 1 << 17  # rows that are thinned together, unless one strip has more


class Piece(NamedTuple):
    """What one batch has of one tile."""

    file: Path
    starts: np.ndarray  # the row at which each strip begins, and the end


class Tiling(NamedTuple):
    """Squares in the map frame's xy plane, of a whole number of cubes."""

    cube: float  # metres
    cubes: int

    @classmethod
    def of(cls, voxel: float, spacing: float) -> "Tiling":
        cube = spacing or voxel
        return cls(cube, math.ceil(_TILE * voxel / cube - 1e-6))

    def put_aside(self, points: np.ndarray, rows: np.ndarray, file: Path) -> dict[Tile, Piece]:
        """Write these rows of a batch of POINTs to a file. Raises OSError."""
        if not len(rows):
            return {}
        x, y = (points["xyz"][:, axis][rows] for axis in (0, 1))
        i, j = (np.floor(each * (1 / self.cube)).astype(np.int64) for each in (x, y))
        strips, i, j = i // _STRIP % _STRIPS, i // self.cubes, j // self.cubes
        left, low = int(i.min()), int(j.min())
        height = int(j.max()) - low + 1
        keys = ((i - left) * height + (j - low)) * _STRIPS + strips
        keys = keys.astype(np.min_scalar_type(keys.max() + _STRIPS))  # 16 bits sort by radix
        order = np.argsort(keys, kind="stable")
        with file.open("wb") as stream:
            for chunk in in_chunks(points, rows[order]):
                stream.write(chunk.view(np.uint8).data)
        keys, pieces, start = keys[order], {}, 0
        while start < len(keys):
            number = int(keys[start]) // _STRIPS
            starts = keys.searchsorted(
                (number * _STRIPS + np.arange(_STRIPS + 1)).astype(keys.dtype)
            )
            tile = left + number // height, low + number % height
            pieces[tile], start = Piece(file, starts.astype(np.int32)), int(starts[-1])
        return pieces


def by_tile(batches: Iterable[dict[Tile, Piece]]) -> dict[Tile, list[Piece]]:
    """Each tile's pieces, by their files' names."""
    tiles = defaultdict(list)
    for pieces in batches:
        for tile, piece in pieces.items():
            tiles[tile].append(piece)
    return {tile: sorted(tiles[tile], key=lambda piece: piece.file) for tile in sorted(tiles)}


def size_of(pieces: list[Piece]) -> int:
    """In rows."""
    return sum(int(piece.starts[-1] - piece.starts[0]) for piece in pieces)


def gathered(pieces: list[Piece], spacing: float) -> Iterator[tuple[np.ndarray, int]]:
    """A tile's POINTs, thinned, a few strips at a time; and how many rows were read for them."""
    totals = np.sum([piece.starts - piece.starts[0] for piece in pieces], axis=0)
    sieve, first = Sieve(spacing), 0
    while first < _STRIPS:
        last = max(int(totals.searchsorted(totals[first] + _PART, side="right")) - 1, first + 1)
        for file, starts in pieces:
            if rows := int(starts[last] - starts[first]):
                offset = int(starts[first]) * POINT.itemsize
                raw = np.fromfile(file, np.uint8, rows * POINT.itemsize, offset=offset)
                if spacing:
                    sieve.add(raw.view(POINT))
                else:
                    yield raw.view(POINT), rows
        if kept := len(sieve.points):
            yield sieve.points.take(np.arange(kept)), int(totals[last] - totals[first])
            sieve.clear()
        first = last

"""The grid after a visit. A cell changes where the visit's beams and the cloud both say so."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from mbga_ros.maps.lifelong.amending import marks_at
from mbga_ros.maps.lifelong.nearness import are_near
from mbga_ros.maps.occupancy.grid import GROWTH, Placed, decided, fits
from mbga_ros.maps.occupancy.patches import (
    BESIDE,
    DRIVEN,
    DROP,
    ENOUGH,
    FLOOR,
    GLASS,
    HITS,
    MARK,
    accumulate,
    lattice_map,
)
from mbga_ros.records import FREE, OCCUPIED, UNKNOWN, Grid


class Obstacles(NamedTuple):
    """(N, 3) points in the robot's way, after a visit."""

    mapped: np.ndarray
    unconfirmed: np.ndarray  # returns that the cloud has not taken
    gone: np.ndarray  # points that it has just lost
    spacing: float
    are_all: bool  # a 3D cloud does not tell a kerb from the floor


def visited_grid(
    grid: Grid,
    loaded: Grid,
    patches: Placed,
    box: np.ndarray,
    obstacles: Obstacles,
    earlier: Placed,
) -> Grid:
    """The same object if nothing changes within `box`, (2, 2) in metres.

    The `earlier` patches know of glass and drops, which beams do not refute.
    """
    bounds = np.vstack([each.bounds(pose) for each, pose in patches.items()]).clip(*box)
    first, last = cells_at(grid, np.array([bounds.min(axis=0), bounds.max(axis=0)]))
    window = np.array([first, last + 1])
    sums = np.zeros((3, *(last + 1 - first)[::-1]), np.uint8)
    cell, corner = grid.resolution, np.divide(grid.origin, grid.resolution) + first
    for each, pose in patches.items():
        mapping = lattice_map(pose @ each.floor, cell, cell, corner)
        accumulate(each.counts.copy(), mapping, sums, window - first)
    seen, before = decided(sums, cell), cut(grid, window)
    mapped, unconfirmed, gone, spacing, are_all = obstacles

    def centres(where: np.ndarray) -> np.ndarray:
        return (np.argwhere(where)[:, ::-1] + corner + 0.5) * cell

    def beside(where: np.ndarray, points: np.ndarray, spacings: float = 1) -> np.ndarray:
        places = np.pad(centres(where), [(0, 0), (0, 1)])
        return are_near(places, points * (1, 1, 0), spacings * max(spacing, cell))

    # Beams graze walls, but where a thing has surely gone they count at once: a doorway is narrow.
    is_hit = sums[HITS] >= ENOUGH
    clears = (before == OCCUPIED) & (seen == FREE) & ~_widened(is_hit, 3)
    is_bare = are_all & ~_widened(is_hit)[clears] & ~beside(clears, mapped)
    clears[clears] = is_bare | beside(clears, gone, 2)
    clears[clears] = ~_are_hazards(marks_at(earlier, centres(clears)) | sums[MARK][clears])
    clears |= (sums[MARK] & DRIVEN > 0) | (before == UNKNOWN) & (seen == FREE)
    # A wall that a visit puts a cell or two off is the same wall, and must not grow by the day.
    walls = (
        (before == OCCUPIED) & ~clears & (cut(loaded, window + _shift(grid, loaded)) == OCCUPIED)
    )
    fills = (seen == OCCUPIED) & (before != OCCUPIED) & ~_widened(walls)
    is_unopposed = (before[fills] == UNKNOWN) & ~beside(fills, unconfirmed)
    fills[fills] = beside(fills, mapped) | is_unopposed
    # Only this visit knows that a thing has gone, and it may not have seen the floor there yet.
    opens = (before == OCCUPIED) & (seen == UNKNOWN) & ~_widened(is_hit, 3)
    opens[opens] = beside(opens, gone)
    opens[opens] = ~beside(opens, mapped) & ~_are_hazards(marks_at(earlier, centres(opens)))
    after = np.select([fills, clears, opens], [OCCUPIED, FREE, UNKNOWN], before).astype(np.int8)
    return grid if np.array_equal(before, after) else _pasted(grid, after, window)


def cells_at(grid: Grid, places: np.ndarray) -> np.ndarray:
    """The column and row of each x y."""
    return np.floor((places - grid.origin) / grid.resolution).astype(np.int64)


def cut(grid: Grid, box: np.ndarray) -> np.ndarray:
    """A copy of a box of cells, x and y from its own first; unknown where it has none."""
    cells = np.full((box[1] - box[0])[::-1], UNKNOWN, np.int8)
    inside = box.clip(0, grid.cells.shape[::-1])
    if (inside[1] > inside[0]).all():
        cells[_slices(inside - box[0])] = grid.cells[_slices(inside)]
    return cells


def over(grid: Grid, other: Grid) -> np.ndarray:
    """Its cells, in the extent of another on the same lattice."""
    return cut(grid, np.array([(0, 0), other.cells.shape[::-1]]) + _shift(other, grid))


def trimmed(grid: Grid, loaded: Grid) -> Grid:
    """Without the room that it has grown in advance."""
    rows, columns = (np.flatnonzero(grid.cells.max(axis=axis) > UNKNOWN) for axis in (1, 0))
    own = np.array([(0, 0), loaded.cells.shape[::-1]]) + _shift(loaded, grid)
    corners = np.vstack([own, (columns[0], rows[0]), (columns[-1] + 1, rows[-1] + 1)])
    box = np.array([corners.min(axis=0), corners.max(axis=0)])
    x, y = (loaded.origin + (box[0] - own[0]) * grid.resolution).tolist()
    return Grid(cut(grid, box), grid.resolution, (x, y))


def _pasted(grid: Grid, cells: np.ndarray, window: np.ndarray) -> Grid:
    """It grows in large steps to hold what is known of them, if it may."""
    known, size = np.argwhere(cells > UNKNOWN)[:, ::-1] + window[0], grid.cells.shape[::-1]
    lacking = np.maximum([-known.min(axis=0), known.max(axis=0) + 1 - size], 0)
    own = np.array([(0, 0), size])
    box = own + GROWTH * -(-lacking // GROWTH) * np.c_[[-1, 1]]
    box = box if fits(box) else own
    whole, inside = cut(grid, box), window.clip(*box)
    whole[_slices(inside - box[0])] = cells[_slices(inside - window[0])]
    x, y = (grid.origin + box[0] * grid.resolution).tolist()
    return replace(grid, cells=whole, origin=(x, y))


def _are_hazards(marks: np.ndarray) -> np.ndarray:
    return np.asarray((marks & GLASS > 0) | (marks & (DROP | FLOOR) == DROP))


def _shift(grid: Grid, other: Grid) -> np.ndarray:
    """The other's column and row of its first cell."""
    return np.round(np.subtract(grid.origin, other.origin) / grid.resolution).astype(np.int64)


def _slices(box: np.ndarray) -> tuple[slice, slice]:
    return slice(*box[:, 1]), slice(*box[:, 0])


def _widened(mask: np.ndarray, across: int = BESIDE) -> np.ndarray:
    return scipy.ndimage.maximum_filter(mask, across)

"""Traces each scan's beams into the patch that the robot is on."""

import logging
import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import inline, kernel
from mbga_ros.mapping.maps.occupancy.floor import (
    FLOOR,
    OBSTACLE,
    OTHER,
    SECTORS,
    STEP,
    Floor,
    classified,
    followed,
)
from mbga_ros.mapping.maps.occupancy.patches import (
    DRIVEN,
    ENOUGH,
    FULL,
    HITS,
    LEVEL,
    MARK,
    OVERFLOWN,
    PASSES,
    Patch,
)
from mbga_ros.mapping.records import PlacedScan

_REACH, _MOST_REACH = 20.0, 800  # metres and cells to which a beam counts; farther ones are sparse
_HEADROOM = 0.2  # metres of robot above its highest sensor, if its height is not given
_BODY = np.mgrid[-1:2, -1:2, :1].reshape(3, -1).T  # times the next: what any robot covers
_HALF_WIDTH = 0.05  # metres
_LASTING = 0.35  # seconds: a walker's flank has left a cell by then
_TURN = 3  # the layer with the number of the scan that last counted a cell
FAILED = (
    "The occupancy grid failed ({!r}), so it is incomplete or missing; the trajectory and the "
    "cloud are whole. Try a larger grid_resolution, and report this."
)

_log = logging.getLogger(__name__)


class GridSettings(NamedTuple):
    """The parameters `grid_resolution` and `robot_height`."""

    resolution: float
    robot_height: float = 0.0


NO_GRID = GridSettings(0.0)


class Tracer:
    """Turns scans into patches, in the odometry frame. If it fails, it warns and does no more."""

    def __init__(self, settings: GridSettings, planar: bool) -> None:
        self.warnings: list[str] = []
        self._settings, self._planar = settings, planar
        self._reach = min(_REACH, _MOST_REACH * settings.resolution)
        self._floor: Floor | None = None
        self._masts: dict[str, float] = {}  # each sensor's height above the base
        self._position: np.ndarray | None = None  # of the base at the last scan
        self._closed: list[Patch] = []
        self._open: _OpenPatch | None = None

    @property
    def is_on(self) -> bool:
        return bool(self._settings.resolution) and not self.warnings

    def add(self, scan: PlacedScan, is_keyframe: bool) -> None:
        """Count a scan that has points. Of a 3D sensor, only keyframes mark what they flew over."""
        if self.is_on:
            try:
                self._add(scan, is_keyframe)
            except Exception as error:  # whatever it is, the run must go on
                self._fail(error)

    def patches(self) -> list[Patch]:
        """Copies of all since the last `clear`."""
        try:
            last = self._open.so_far() if self._open else None
        except Exception as error:
            self._fail(error)
            last = None
        return self._closed + ([last] if last else [])

    def clear(self) -> None:
        self._closed, self._open = [], None

    def successor(self) -> "Tracer":
        """One with no patches, which knows the same of the floor and the robot."""
        tracer = Tracer(self._settings, self._planar)
        tracer._floor, tracer._masts = self._floor, dict(self._masts)
        tracer._position, tracer.warnings = self._position, list(self.warnings)
        return tracer

    def _fail(self, error: Exception) -> None:
        self._open = None
        self.warnings.append(FAILED.format(error))
        _log.warning("%s", self.warnings[-1])

    def _add(self, scan: PlacedScan, is_keyframe: bool) -> None:
        turn, position = scan.pose[:3, :3], scan.pose[:3, 3]
        floor = self._floor or Floor(np.eye(3)[2] if self._planar else turn[:, 2], (0.0,))
        viewpoint = scan.viewpoint
        points = _plain(scan.points)
        origins = np.zeros_like(points) if scan.origins is None else scan.origins
        mast = float(floor.up @ turn @ viewpoint)
        is_flat = self._planar or scan.flat
        if is_keyframe and not is_flat:
            levelled = _turned(points, floor.level @ turn, viewpoint.astype(float))
            floor = followed(floor, levelled, mast, self._reach)
        self._floor, self._masts[scan.sensor] = floor, mast
        depth = floor.height + mast
        if not self._planar and depth <= 0:  # nothing below the sensor, as in an optical frame
            return
        height = self._settings.robot_height or floor.height + max(self._masts.values()) + _HEADROOM
        patch, level = self._patch_at(position, floor), floor.level
        levelled = _turned(points, level @ turn, viewpoint.astype(float))
        if is_flat:
            heights = levelled[:, 2] + np.float32(depth)
            is_solid = self._planar | ((heights > STEP) & (heights < height))
            is_near = np.hypot(levelled[:, 0], levelled[:, 1]) < self._reach
            kinds = np.where(is_solid & is_near, OBSTACLE, OTHER).astype(np.uint8)
        else:
            kinds, heights, limits = classified(levelled, depth, height, self._reach, scan.voxel)
        # In 3D few beams pass a cell, and they would take seconds to clear a walker's trail.
        patch.count(scan, kinds, heights, floor.up, lasting=0.0 if is_flat else _LASTING)
        if is_flat:
            # In a 3D map other sensors may know of things below this one's plane.
            patch.trace(scan.pose, origins, scan.points, self._reach, clears=self._planar)
            if scan.clear is not None:
                starts = np.broadcast_to(viewpoint, scan.clear.shape)
                patch.trace(scan.pose, starts, scan.clear, self._reach, clears=False)
        elif is_keyframe:
            sectors, ends = _fan(levelled, limits, self._settings.resolution)
            T_odom_floor = np.eye(4)
            T_odom_floor[:3] = np.c_[level.T, position + turn @ viewpoint - depth * floor.up]
            starts = (origins[limits[sectors]] - viewpoint) @ (level @ turn).T * (1, 1, 0)
            patch.trace(T_odom_floor, starts, ends, self._reach, clears=False)
        # A jump, as after a gap, is no way that the robot took.
        last = self._position
        start = last if last is not None and math.dist(last, position) < 1 else position
        patch.drive(start, position, floor.height * floor.up)
        self._position = position

    def _patch_at(self, position: np.ndarray, floor: Floor) -> "_OpenPatch":
        if self._open is not None:
            way = position - self._open.track[0]
            if np.abs(way[:2]).max() < self._reach and abs(way @ floor.up) < LEVEL:
                return self._open
        self._closed = self.patches()
        self._open = _OpenPatch(position, floor, self._settings.resolution, 2 * self._reach)
        return self._open


class _OpenPatch:
    """A square on the odometry frame's lattice. Its memory is touched only where beams go."""

    def __init__(self, position: np.ndarray, floor: Floor, cell: float, radius: float) -> None:
        self.track = [position]
        self._cell, self._up, side = cell, floor.up, 2 * math.ceil(radius / cell)
        self._corner = position - floor.height * floor.up
        self._corner[:2] = (np.floor(position[:2] / cell) - side // 2) * cell
        self._counts = np.zeros((4, side, side), np.uint8)
        self._numbers = np.zeros((side, side), np.int32)  # each cell's row of `_returns`, from 1
        self._returns = np.empty((0, 8), np.float32)  # as in a patch; then mean z, count, first hit
        self._size = self._turn = 0
        self._since = math.nan  # the first scan's stamp
        self._touched = np.array([[side, side], [0, 0]])  # least and greatest row and column

    def count(
        self,
        scan: PlacedScan,
        kinds: np.ndarray,
        heights: np.ndarray,
        up: np.ndarray,
        lasting: float,
    ) -> None:
        """Begin a scan: an obstacle hits the cell at its foot, and bare floor is a pass.

        After a cell's first hit, others count only once it is `lasting` seconds old.
        """
        if self._size + len(kinds) > len(self._returns):
            self._returns = np.resize(self._returns, (2 * (self._size + len(kinds)), 8))
        self._turn, self._up = self._turn % 255 + 1, up
        if not self._size:
            self._since = scan.stamp
        self._size = _count(
            *(self._counts, self._touched, self._turn, self._numbers, self._returns, self._size),
            *(_plain(scan.points), self._local(scan.pose), kinds, heights, up.copy(), self._cell),
            *(scan.stamp - self._since, lasting),
        )

    def trace(
        self, pose: np.ndarray, starts: np.ndarray, ends: np.ndarray, reach: float, clears: bool
    ) -> None:
        """Beams in the frame at `pose`. If it `clears` they pass their cells, else fly over."""
        self._trace(self._local(pose), starts, ends, reach, 0 if clears else OVERFLOWN)

    def drive(self, start: np.ndarray, end: np.ndarray, above_floor: np.ndarray) -> None:
        """The base has moved so."""
        if math.dist(self.track[-1], end) >= 1:
            self.track.append(end)
        starts, ends = (
            each - above_floor - self._corner + _BODY * min(self._cell, _HALF_WIDTH)
            for each in (start, end)
        )
        # A beam leaves out its last cell, so more begin there.
        self._trace(np.eye(4), np.r_[starts, ends], np.r_[ends, ends], math.inf, DRIVEN)

    def so_far(self) -> Patch | None:
        """A copy of the part that shows anything."""
        (top, left), (bottom, right) = self._touched
        counts = self._counts[:_TURN, top : bottom + 1, left : right + 1]
        is_known = (np.maximum(counts[HITS], counts[PASSES]) >= ENOUGH) | (counts[MARK] > 0)
        rows, columns = (np.flatnonzero(is_known.any(axis=axis)) for axis in (1, 0))
        if not len(rows):
            return None
        counts = counts[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].copy()
        first, shape = np.array([top + rows[0], left + columns[0]]), counts.shape[1:]
        shift, pose = np.append(first[::-1] * self._cell, 0), np.eye(4)
        returns = self._returns[: self._size, :5] - np.append(shift, first).astype(np.float32)
        returns = returns[((returns[:, 3:] >= 0) & (returns[:, 3:] < shape)).all(axis=1)]
        pose[:3, 3] = self._corner + shift
        return Patch(pose, self._cell, shape, counts, returns, self.track - pose[:3, 3], self._up)

    def _local(self, pose: np.ndarray) -> np.ndarray:
        local = pose.copy()
        local[:3, 3] -= self._corner
        return local

    def _trace(
        self, pose: np.ndarray, starts: np.ndarray, ends: np.ndarray, reach: float, mark: int
    ) -> None:
        beams = _plain(starts), _plain(ends), pose[:2] / self._cell, reach / self._cell
        _trace(self._counts, self._touched, self._turn, *beams, mark)


def _plain(points: np.ndarray) -> np.ndarray:
    return np.require(points, np.float32, ("C", "W"))


def _fan(points: np.ndarray, limits: np.ndarray, cell: float) -> tuple[np.ndarray, np.ndarray]:
    """Beams that fill each sector up to its limit: the sector whose limit it is, and their ends.

    Downsampling leaves some sectors empty, and those take the nearest limit beside them.
    """
    radii = np.where(limits >= 0, np.hypot(*points[limits, :2].T), np.inf)
    beside = (np.arange(SECTORS)[:, None] + np.arange(-2, 3)) % SECTORS
    nearest = beside[np.arange(SECTORS), radii[beside].argmin(axis=1)]
    lenders = np.where(limits >= 0, np.arange(SECTORS), nearest)
    radii = np.nan_to_num(radii[lenders], posinf=0.0)
    counts = np.ceil(2 * radii * math.tau / SECTORS / cell).astype(int)
    sectors = np.repeat(np.arange(SECTORS), counts)
    within = np.arange(len(sectors)) - (counts.cumsum() - counts)[sectors]
    angles = (sectors + (within + 0.5) / counts[sectors]) * math.tau / SECTORS
    return lenders[sectors], radii[sectors, None] * np.c_[
        np.cos(angles), np.sin(angles), 0 * angles
    ]


@kernel
def _turned(points: np.ndarray, rotation: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """rotation @ (x - centre), in one pass."""
    turned = np.empty_like(points)
    for at in range(len(points)):
        x, y, z = points[at, 0] - centre[0], points[at, 1] - centre[1], points[at, 2] - centre[2]
        for k in range(3):
            turned[at, k] = rotation[k, 0] * x + rotation[k, 1] * y + rotation[k, 2] * z
    return turned


@inline
def _tally(counts: np.ndarray, layer: int, row: int, column: int, turn: int) -> None:
    if counts[_TURN, row, column] != turn:
        counts[_TURN, row, column] = turn
        counts[layer, row, column] += 1
        if counts[layer, row, column] == FULL:
            counts[HITS, row, column] >>= 1
            counts[PASSES, row, column] >>= 1


@inline
def _touch(touched: np.ndarray, side: int, y: float, x: float) -> bool:
    """Whether a place is on the patch; if so, widen `touched` to it."""
    if not (0 <= y < side and 0 <= x < side):
        return False
    touched[0, 0], touched[1, 0] = min(touched[0, 0], int(y)), max(touched[1, 0], int(y))
    touched[0, 1], touched[1, 1] = min(touched[0, 1], int(x)), max(touched[1, 1], int(x))
    return True


@kernel
def _count(
    counts: np.ndarray,
    touched: np.ndarray,
    turn: int,
    numbers: np.ndarray,
    returns: np.ndarray,
    size: int,
    points: np.ndarray,
    pose: np.ndarray,
    kinds: np.ndarray,
    heights: np.ndarray,
    up: np.ndarray,
    cell: float,
    now: float,
    lasting: float,
) -> int:
    """Each hit cell keeps the return nearest to its mean height. Returns their new number."""
    for kind in (OBSTACLE, FLOOR):
        for at in range(len(points)):
            if kinds[at] != kind:
                continue
            u, v, w = points[at, 0], points[at, 1], points[at, 2]
            x = pose[0, 0] * u + pose[0, 1] * v + pose[0, 2] * w + pose[0, 3]
            y = pose[1, 0] * u + pose[1, 1] * v + pose[1, 2] * w + pose[1, 3]
            z = pose[2, 0] * u + pose[2, 1] * v + pose[2, 2] * w + pose[2, 3]
            across, down = (x - heights[at] * up[0]) / cell, (y - heights[at] * up[1]) / cell
            if not _touch(touched, len(numbers), down, across):
                continue
            row, column = int(down), int(across)
            if kind == FLOOR:
                _tally(counts, PASSES, row, column, turn)
                continue
            if not numbers[row, column]:
                returns[size, 7] = now
                returns[size, 2], returns[size, 3], returns[size, 4] = z, row, column
                returns[size, 5] = returns[size, 6] = 0
                numbers[row, column] = size = size + 1
            own = numbers[row, column] - 1
            returns[own, 6] += 1
            if returns[own, 6] == 1 or abs(now - returns[own, 7]) >= lasting:
                _tally(counts, HITS, row, column, turn)
            returns[own, 5] += (z - returns[own, 5]) / returns[own, 6]
            if returns[own, 6] == 1 or abs(z - returns[own, 5]) <= abs(
                returns[own, 2] - returns[own, 5]
            ):
                returns[own, 0], returns[own, 1], returns[own, 2] = x, y, z
    return size


@kernel
def _trace(
    counts: np.ndarray,
    touched: np.ndarray,
    turn: int,
    starts: np.ndarray,
    ends: np.ndarray,
    pose: np.ndarray,
    reach: float,
    mark: int,
) -> None:
    """Mark the cells of each beam but its last, or with no `mark` count a pass. In cells."""
    side = counts.shape[1]
    for at in range(len(ends)):
        x, y, dx, dy = pose[0, 3], pose[1, 3], 0.0, 0.0
        for axis in range(3):
            x += pose[0, axis] * starts[at, axis]
            y += pose[1, axis] * starts[at, axis]
            dx += pose[0, axis] * (ends[at, axis] - starts[at, axis])
            dy += pose[1, axis] * (ends[at, axis] - starts[at, axis])
        share = min(reach / (math.hypot(dx, dy) + 1e-9), 1.0)
        dx, dy = share * dx, share * dy
        if not (_touch(touched, side, y, x) and _touch(touched, side, y + dy, x + dx)):
            continue
        steps = int(max(abs(dx), abs(dy))) + 1
        dx, dy = dx / steps, dy / steps
        for step in range(steps):
            row, column = int(y + dy * step), int(x + dx * step)
            if mark:
                counts[MARK, row, column] |= mark
            else:
                _tally(counts, PASSES, row, column, turn)

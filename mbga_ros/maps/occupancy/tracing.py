"""Traces each scan's beams into the patch that the robot is on."""

import logging
import math
from dataclasses import replace
from operator import mul, sub
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import brief, kernel
from mbga_ros.core.lanes import lanes, load, store
from mbga_ros.maps.occupancy.floor import STEP, Floor, Kinds, classified, followed
from mbga_ros.maps.occupancy.glass import NO_GLINTS, followed_glints
from mbga_ros.maps.occupancy.open_patch import OpenPatch
from mbga_ros.maps.occupancy.patches import DRIVEN, GLASS, LEVEL, Patch
from mbga_ros.records import PlacedScan

_REACH, _MOST_REACH = 20.0, 800  # metres and cells to which a beam counts; farther ones are sparse
_HEADROOM = 0.2  # metres of robot above its highest sensor, if its height is not given
_LASTING = 0.35  # seconds: a walker's flank has left a cell by then
_HALF_WIDTH = 0.05  # metres: what any robot covers
_JUMP = 1.0  # metres between two scans: as after a gap, that is no way that the robot took
_UNMARKED = 100  # positions that are gathered before the way is marked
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
        self._glints: dict[str, np.ndarray] = {}  # in each sensor's last scan
        self._way: list[list[float]] = []  # the base's positions since it was last marked
        self._closed: list[Patch] = []
        self._open: OpenPatch | None = None  # its memory is kept from one patch to the next

    @property
    def is_on(self) -> bool:
        return bool(self._settings.resolution) and not self.warnings

    def drive(self, position: list[float]) -> None:
        """Note where the base was at a scan, whether that is traced or not."""
        if self._settings.resolution and not self.warnings:
            self._way.append(position)

    def add(self, scan: PlacedScan, is_keyframe: bool) -> None:
        """Count a scan that has points. The floor is fitted anew at keyframes."""
        if self.is_on:
            try:
                self._add(scan, is_keyframe)
            except Exception as error:  # whatever it is, the run must go on
                self._fail(error)

    def patches(self) -> list[Patch]:
        """Copies of all since the last `clear`."""
        try:
            last = None
            if self._open and self._open.track:
                self._mark_way(self._open)
                last = self._open.so_far(with_returns=not self._planar)
        except Exception as error:
            self._fail(error)
            last = None
        return self._closed + ([last] if last else [])

    def clear(self) -> None:
        self._closed = []
        if self._open:
            self._open.track = []

    def successor(self) -> "Tracer":
        """One with no patches, which knows the same of the floor and the robot."""
        tracer = Tracer(self._settings, self._planar)
        tracer._floor, tracer._masts = self._floor, dict(self._masts)
        tracer._way, tracer.warnings = self._way[-1:], list(self.warnings)
        return tracer

    def moved(self, pose: np.ndarray) -> "Tracer":
        """A successor in another frame, which has not driven yet."""
        tracer, floor = self.successor(), self._floor
        tracer._way = []
        if floor and not self._planar:
            tracer._floor = replace(floor, up=pose[:3, :3] @ floor.up)
        return tracer

    def are_in_the_way(self, points: np.ndarray, base: np.ndarray) -> np.ndarray:
        """Whether the robot would hit (N, 3) points, if the floor under that position were flat."""
        if self._planar or not (floor := self._floor):
            return np.ones(len(points), bool)
        heights = (points - base) @ floor.up + floor.height
        return (heights > 2 * STEP) & (heights < self._robot_height(floor))

    def _robot_height(self, floor: Floor) -> float:
        return self._settings.robot_height or floor.height + max(self._masts.values()) + _HEADROOM

    def _fail(self, error: Exception) -> None:
        self._open = None
        self.warnings.append(FAILED.format(error))
        _log.warning("%s", self.warnings[-1])

    def _add(self, scan: PlacedScan, is_keyframe: bool) -> None:
        pose, viewpoint, points = scan.pose, scan.viewpoint, _plain(scan.points)
        floor = self._floor or Floor(np.eye(3)[2] if self._planar else pose[:3, 2], (0.0,))
        rotation, mast, T_odom_floor = _levelling(pose, viewpoint, floor.level, floor.height)
        levelled, is_flat = _turned(points, rotation, viewpoint), self._planar or scan.flat
        if is_keyframe and not is_flat:
            floor = followed(floor, levelled, mast, self._reach)
            rotation, mast, T_odom_floor = _levelling(pose, viewpoint, floor.level, floor.height)
            levelled = _turned(points, rotation, viewpoint)
        self._floor, self._masts[scan.sensor] = floor, mast
        depth, position = floor.height + mast, pose[:3, 3].tolist()
        if not self._planar and depth <= 0:  # nothing below the sensor, as in an optical frame
            self._way = []
            return
        height = self._robot_height(floor)
        patch = self._patch_at(position, floor)
        if is_flat:
            centre = _plain(viewpoint[None])
            origins = centre if scan.origins is None else _plain(scan.origins)
            low, high = (-math.inf, math.inf) if self._planar else (STEP, height)
            kinds = _between(levelled, depth, low, high, self._reach)
            patch.count(scan.stamp, pose, points, kinds, floor.up, lasting=0.0)
            # In a 3D map other sensors may know of things below this one's plane.
            patch.trace(pose, origins, points, self._reach, clears=self._planar)
            if scan.clear is not None and len(scan.clear):
                patch.trace(pose, centre, _plain(scan.clear), self._reach, clears=False)
        else:
            kinds, free, lows = classified(levelled, depth, height, self._reach, scan.voxel)
            # In 3D few beams pass a cell, and they would take seconds to clear a walker's trail.
            patch.count(scan.stamp, pose, points, kinds, floor.up, _LASTING)
            patch.cover(T_odom_floor, free, lows, depth)
        before = self._glints.get(scan.sensor, NO_GLINTS)
        glints, panes = followed_glints(before, levelled, kinds[0], T_odom_floor, scan.voxel)
        self._glints[scan.sensor] = glints
        if len(panes):
            patch.mark(panes, _HALF_WIDTH / 2, GLASS)
        if math.dist(patch.track[-1], position) >= 1:
            patch.track.append(position)
        if len(self._way) > _UNMARKED:
            self._mark_way(patch)

    def _mark_way(self, patch: OpenPatch) -> None:
        assert self._floor
        x, y, _ = (self._floor.height * self._floor.up).tolist()
        way, self._way = self._way, self._way[-1:]
        lines = [
            (*(start if math.dist(start, end) < _JUMP else end)[:2], *end[:2])
            for start, end in zip(way[:1] + way, way, strict=False)
        ]
        patch.mark(np.reshape(lines, (-1, 4)) - (x, y, x, y), _HALF_WIDTH, DRIVEN)

    def _patch_at(self, position: list[float], floor: Floor) -> OpenPatch:
        patch = self._open or OpenPatch(self._settings.resolution, 2 * self._reach)
        if patch.track:
            way = list(map(sub, position, patch.track[0]))
            rise = sum(map(mul, way, floor.up.tolist()))
            if max(abs(way[0]), abs(way[1])) < self._reach and abs(rise) < LEVEL:
                return patch
        self._closed, self._open = self.patches(), patch
        patch.begin(position, floor)
        return patch


def _plain(points: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(points, np.float32)


@brief
def _levelling(
    pose: np.ndarray, viewpoint: np.ndarray, level: np.ndarray, height: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """The turn that levels the base, the sensor's height above it, and T_odom_floor below that."""
    rotation, T_odom_floor, mast = np.zeros((3, 3)), np.zeros((4, 4)), 0.0
    for row in range(3):
        T_odom_floor[row, 3] = pose[row, 3]
        for column in range(3):
            T_odom_floor[row, column] = level[column, row]
            T_odom_floor[row, 3] += pose[row, column] * viewpoint[column]
            mast += level[2, row] * pose[row, column] * viewpoint[column]
            for k in range(3):
                rotation[row, column] += level[row, k] * pose[k, column]
    for row in range(3):
        T_odom_floor[row, 3] -= (height + mast) * level[2, row]
    T_odom_floor[3, 3] = 1
    return rotation, mast, T_odom_floor


@brief
def _between(points: np.ndarray, depth: float, low: float, high: float, reach: float) -> Kinds:
    """A planar scanner's levelled returns are obstacles between these heights, and never floor."""
    rows, heights = np.empty(len(points), np.uint32), np.empty(len(points), np.float32)
    count = 0
    for row in range(len(points)):
        rows[count], heights[row] = row, points[row, 2] + depth
        count += low < heights[row] < high and math.hypot(points[row, 0], points[row, 1]) < reach
    return rows[:count], rows[:0], heights


@kernel
def _turned(points: np.ndarray, rotation: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """rotation @ (x - centre), in one pass."""
    turned, columns = np.empty_like(points), np.zeros((4, 4), np.float32)
    for row in range(3):
        for k in range(3):
            columns[k, row] = rotation[row, k]
            columns[3, row] -= rotation[row, k] * centre[k]
    for at in range(len(points)):
        point = load(columns, 3, 0, 4) + points[at, 0] * load(columns, 0, 0, 4)
        point += points[at, 1] * load(columns, 1, 0, 4) + points[at, 2] * load(columns, 2, 0, 4)
        store(turned, at, 0, lanes((point[0], point[1], point[2])))
    return turned

"""Submaps: stretches of the map that are short enough to be rigid, and move as one."""

import math
from dataclasses import dataclass

import numpy as np

from mbga_ros.mapping.maps.lengths import ARM, SUBMAP
from mbga_ros.mapping.maps.voxels import Part, VoxelGrid, rows_of, shifted
from mbga_ros.mapping.records import PlacedScan

_ROOM = 16  # scans' worth of voxels that the first submap is given
_MOST_VOXELS = 1_000_000  # a sensor that only turns must not fill one table for ever
# Unsure steps end a submap once they may have smeared it: a little, or much if it is still young.
_SMEAR, _BAD_SMEAR, _YOUNG_SCANS = 3.0, 25.0, 10
# A robot that stops after some travel should not have to drive on for its loop to close.
_PAUSE_SECONDS, _LEAST_TRAVEL = 2.0, SUBMAP / 4
_KEYFRAME_TRAVEL, _KEYFRAME_TURN = SUBMAP / 10, math.radians(30)
_MOST_KEYFRAMES = 24
_IN_PLANE = np.array([1, 1, 0, 0, 0, 1])


def translation(shift: np.ndarray) -> np.ndarray:
    """The pose that only shifts."""
    pose = np.eye(4)
    pose[:3, 3] = shift
    return pose


@dataclass(frozen=True, eq=False)
class Submap:
    """Its frame is the odometry's, moved by whole voxels to its middle scan, the anchor."""

    rows: np.ndarray
    origin: np.ndarray  # (3,) in the odometry frame
    anchor: int  # a row of the trajectory log
    keyframes: list[PlacedScan]  # a few whole scans, which show where space was empty


class OpenSubmap:
    """The submap that scans are being added to."""

    def __init__(self, voxel: float, planar: bool, keep_keyframes: bool) -> None:
        self._voxel, self._keep_keyframes = voxel, keep_keyframes
        # Takes a step's variances, x y z rx ry rz, to the squared voxels that its points may move.
        self._weights = np.repeat([1 / voxel**2, ARM**2], 3) * (_IN_PLANE if planar else 1)
        self._grid = VoxelGrid(voxel, 0)
        self._origin = np.zeros(3)
        self._pause_start = 0.0
        self.clear()

    def clear(self) -> None:
        self._grid.clear()
        self._members: list[int] = []
        self._keyframes: list[PlacedScan] = []
        self._last_keyframes: dict[bytes, np.ndarray] = {}
        self._travel = self._smear = 0.0
        self._milestone = [0.0, 0.0, 0.0]

    def __bool__(self) -> bool:
        return bool(self._members)

    def ends_before(self, scan: PlacedScan) -> bool:
        """Take note of the step to `scan`, and say whether that belongs in a new submap."""
        if not self:
            return False
        position = scan.pose[:3, 3].tolist()
        stride = math.dist(position, self._milestone) / self._voxel
        if stride > 1:  # jitter is not travel
            self._travel, self._milestone = self._travel + stride, position
        sigma = math.sqrt(abs(scan.covariance.diagonal() @ self._weights))
        # Merely sliding along a corridor smears nothing, so small steps count only if lost.
        if scan.lost or sigma > _SMEAR:
            self._smear += sigma
        paused = scan.stamp - self._pause_start > _PAUSE_SECONDS and not len(scan.points)
        return (
            self._travel > (_LEAST_TRAVEL if paused else SUBMAP)
            or self._smear > (_BAD_SMEAR if len(self._members) < _YOUNG_SCANS else _SMEAR)
            or len(self._grid) > _MOST_VOXELS
        )

    def add(self, scan: PlacedScan, row: int) -> None:
        """Fuse a scan that has points; `row` is its place in the trajectory log."""
        if not self:
            self._origin = self._snapped(scan.pose[:3, 3])
            self._milestone = scan.pose[:3, 3].tolist()
            if row == 0:  # later submaps inherit the table, and growing it would stall a scan
                self._grid.reserve(min(_ROOM * len(scan.points), _MOST_VOXELS))
        self._members.append(row)
        self._pause_start = scan.stamp
        pose = scan.pose.copy()
        pose[:3, 3] -= self._origin
        self._grid.add(rows_of(scan), pose)
        if self._keep_keyframes and len(self._keyframes) < _MOST_KEYFRAMES:
            self._consider_keyframe(scan)

    def part(self) -> Part:
        """A copy of its rows, and their pose in the odometry frame."""
        return self._grid.rows.copy(), translation(self._origin)

    def finished(self, steps: np.ndarray) -> Submap:
        """What it holds now, as a submap of its own."""
        anchor = self._members[len(self._members) // 2]
        origin = self._snapped(steps["pose"][anchor, :3, 3])
        rows = shifted(self._grid.rows, self._origin - origin)
        return Submap(rows, origin, anchor, self._keyframes)

    def _snapped(self, position: np.ndarray) -> np.ndarray:
        return np.round(position / self._voxel) * self._voxel

    def _consider_keyframe(self, scan: PlacedScan) -> None:
        # Sensors are told apart by where they sit, roughly, since a mount may be in calibration.
        seat = np.zeros(3) if scan.viewpoint is None else scan.viewpoint
        sensor = np.round(seat / self._voxel).astype(int).tobytes()
        last = self._last_keyframes.get(sensor)
        if last is not None:
            travel = math.dist(last[:3, 3], scan.pose[:3, 3]) / self._voxel
            cosine = (np.vdot(last[:3, :3], scan.pose[:3, :3]) - 1) / 2
            if travel < _KEYFRAME_TRAVEL and cosine > math.cos(_KEYFRAME_TURN):
                return
        self._last_keyframes[sensor] = scan.pose
        self._keyframes.append(scan)

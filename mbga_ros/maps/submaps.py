"""Submaps: stretches of the map that are short enough to be rigid, and move as one."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mbga_ros.core.poses import transformed
from mbga_ros.maps.keyframes import Keyframe, Moment, Selection, keyframe_of, put_away, thinned
from mbga_ros.maps.lengths import ARM, SUBMAP
from mbga_ros.maps.occupancy.patches import Patch, merged
from mbga_ros.maps.occupancy.tracing import Tracer
from mbga_ros.maps.packing import Stored, packed, unpacked
from mbga_ros.maps.voxels import VoxelGrid, fuse, rows_of, shifted
from mbga_ros.records import PlacedScan, Vertical

_ROOM = 8  # scans' worth of voxels that the first submap is given
_SPARE = 8  # keyframes that are thinned out together, which costs little more than one
_MOST_VOXELS = 1_000_000  # a sensor that only turns must not fill one table for ever
# Unsure steps end a submap once they may have smeared it: a little, or much if it is still young.
_SMEAR, _BAD_SMEAR, _YOUNG_SCANS = 3.0, 25.0, 4
# A robot that parks or is lost after some travel should not have to drive on for its loop to close.
_LOST_SECONDS, _LEAST_TRAVEL = 2.0, SUBMAP / 4

_log = logging.getLogger(__name__)


def translation(shift: np.ndarray) -> np.ndarray:
    """The pose that only shifts."""
    pose = np.eye(4)
    pose[:3, 3] = shift
    return pose


@dataclass(frozen=True, eq=False)
class Contents:
    """What a submap holds, in its own frame."""

    stored: Stored
    keyframes: tuple[Keyframe, ...] = ()
    patches: tuple[Patch, ...] = ()

    @property
    def rows(self) -> np.ndarray:
        """Unpacked anew on each call, once it is `compressed`."""
        return unpacked(self.stored)

    def merged(self, guest: "Contents", T_host_guest: np.ndarray, voxel: float) -> "Contents":
        """With the guest's voxels averaged in, and its evidence beside this one's."""
        grid = VoxelGrid(voxel, len(self.stored) + len(guest.stored))
        grid.add(self.rows, np.eye(4))
        grid.add(guest.rows, T_host_guest)
        keyframes = self.keyframes + tuple(each.moved(T_host_guest) for each in guest.keyframes)
        patches = tuple(each.moved(T_host_guest) for each in guest.patches)
        try:
            patches = merged(self.patches, patches)
        except Exception:  # kept apart, they only cost memory
            _log.exception("Two parts of the grid could not be merged.")
            patches = self.patches + patches
        return Contents(
            packed(grid.rows.copy(), voxel), put_away(thinned(keyframes, voxel)), patches
        )

    def moved(self, pose: np.ndarray) -> "Contents":
        """In another frame. Its rows are then unpacked, and about one a voxel."""
        rows = self.rows.copy()
        rows[:, :3] = transformed(pose, rows[:, :3])
        keyframes = tuple(each.moved(pose) for each in self.keyframes)
        return Contents(rows, keyframes, tuple(each.moved(pose) for each in self.patches))

    def compressed(self, voxel: float) -> "Contents":
        """As it is kept for good."""
        patches = tuple(each.compressed() for each in self.patches)
        return Contents(packed(self.stored, voxel), put_away(self.keyframes), patches)

    def renumbered(self, shift: int) -> "Contents":
        """With `shift` added to the number of each run that it has evidence from."""
        keyframes = tuple(each._replace(run=each.run + shift) for each in self.keyframes)
        patches = tuple(replace(each, run=each.run + shift) for each in self.patches)
        return Contents(self.stored, keyframes, patches)

    def coarsened(self, voxel: float) -> "Contents":
        """With one row for each of these larger voxels."""
        return replace(self, stored=packed(fuse([(self.stored, np.eye(4))], voxel), voxel))


@dataclass(frozen=True, eq=False)
class Submap:
    """Its frame is the odometry's, moved by whole voxels to its middle scan, the anchor."""

    contents: Contents
    origin: np.ndarray  # (3,) in the odometry frame
    anchor: int  # a row of the trajectory log
    voxel: float
    vertical: Vertical | None = None


class UsedScan(NamedTuple):
    """A scan that a submap takes. If it is not fused, it is only traced."""

    scan: PlacedScan
    row: int  # of the trajectory log: its own if it is fused, and else the last before it
    keyframe: Keyframe | None
    is_fused: bool

    def moved(self, pose: np.ndarray) -> "UsedScan":
        scan = replace(self.scan, pose=pose @ self.scan.pose)
        return self._replace(scan=scan, keyframe=self.keyframe and self.keyframe.moved(pose))


class OpenSubmap:
    """The submap that scans are being added to."""

    def __init__(self, voxel: float, planar: bool, tracer: Tracer) -> None:
        self.voxel, self._planar, self.tracer = voxel, planar, tracer
        self.keep: Callable[[UsedScan, float], None] | None = None  # gets each scan, and the voxel
        self._grid = VoxelGrid(voxel, 0)
        self._origin = np.zeros(3)
        self._fused_at = 0.0
        self.clear()

    def clear(self) -> None:
        self._grid.clear()
        self.tracer.clear()
        self._members: list[int] = []
        self._keyframes: tuple[Keyframe, ...] = ()  # in the odometry frame
        self._selections: dict[str, Selection] = defaultdict(Selection)  # by sensor
        self._travel = self._smear = 0.0  # metres
        self._milestone = [0.0, 0.0, 0.0]

    def rest(self) -> None:
        """Give up the memory that an empty one keeps for the next scans."""
        self._grid, self.tracer = VoxelGrid(self.voxel, 0), self.tracer.successor()

    def __bool__(self) -> bool:
        return bool(self._members)

    def coarsen(self, voxel: float) -> None:
        """Go on with larger voxels."""
        rows, origin = self._grid.rows, self._origin
        self.voxel, self._grid = voxel, VoxelGrid(voxel, len(rows))
        self._origin = self._snapped(origin)
        self._grid.add(rows, translation(origin - self._origin))

    def ends_before(self, scan: PlacedScan, is_parked: bool) -> bool:
        """Take note of the step to `scan`, and say whether that belongs in a new submap."""
        if not self:
            return False
        position, voxel = scan.pose[:3, 3].tolist(), self.voxel
        stride = math.dist(position, self._milestone)
        if stride > voxel:  # jitter is not travel
            self._travel, self._milestone = self._travel + stride, position
        x, y, z, roll, pitch, yaw = scan.covariance.diagonal().tolist()
        shift, turn = (x + y, yaw) if self._planar else (x + y + z, roll + pitch + yaw)
        sigma = math.sqrt(abs(shift + turn * (ARM * voxel) ** 2))
        # Merely sliding along a corridor smears nothing, so small steps count only if lost.
        if scan.lost or sigma > _SMEAR * voxel:
            self._smear += sigma
        paused = is_parked or (scan.lost and scan.stamp - self._fused_at > _LOST_SECONDS)
        return (
            self._travel / voxel > (_LEAST_TRAVEL if paused else SUBMAP)
            or self._smear / voxel > (_BAD_SMEAR if len(self._members) < _YOUNG_SCANS else _SMEAR)
            or len(self._grid) > _MOST_VOXELS
        )

    def wants(self, sensor: str, now: Moment) -> bool:
        """Whether `add` would use the points of a scan that was taken then."""
        return self._selections[sensor].wants(now, self.voxel)

    def add(self, scan: PlacedScan, row: int, is_parked: bool = False) -> bool:
        """Returns whether the scan was fused, and so needs this `row` in the trajectory log.

        The cloud has enough from where the robot is parked, so then only the beams count.
        """
        if not (scan.lost or is_parked):
            self.tracer.drive(scan.pose[:3, 3].tolist())
        now = scan.stamp, scan.pose
        if not (len(scan.points) and self.wants(scan.sensor, now)):
            return False
        is_keyframe = self._selections[scan.sensor].take(now, self.voxel, len(scan.points))
        is_fused = not (is_parked and self)
        keyframe = keyframe_of(scan, self.voxel, self._planar) if is_keyframe else None
        used = UsedScan(scan, row if is_fused else row - 1, keyframe, is_fused)
        self.put(used)
        if self.keep:
            self.keep(used, self.voxel)
        return is_fused

    def put(self, used: UsedScan) -> None:
        """Take a scan that has been chosen."""
        scan, row, keyframe, is_fused = used
        if is_fused:
            self._fuse(scan, row)
        self.tracer.add(scan, keyframe is not None)
        if keyframe:
            self._keyframes = thinned((*self._keyframes, keyframe), self.voxel, _SPARE)

    def finished(self, poses: np.ndarray) -> Submap:
        """What it holds now, as a submap of its own. `poses` are the trajectory log's."""
        anchor = self._members[len(self._members) // 2]
        origin = self._snapped(poses[anchor, :3, 3])
        return Submap(self._contents(origin), origin, anchor, self.voxel)

    def _fuse(self, scan: PlacedScan, row: int) -> None:
        if not self:
            self._origin = self._snapped(scan.pose[:3, 3])
            self._milestone = scan.pose[:3, 3].tolist()
            if row == 0:  # later submaps inherit the table, and growing it would stall a scan
                self._grid.reserve(min(_ROOM * len(scan.points), _MOST_VOXELS))
        self._members.append(row)
        self._fused_at = scan.stamp
        pose = scan.pose.copy()
        pose[:3, 3] -= self._origin
        self._grid.add(rows_of(scan), pose)

    def _contents(self, origin: np.ndarray) -> Contents:
        T_submap_odom = translation(-origin)
        keyframes = tuple(
            each.moved(T_submap_odom) for each in thinned(self._keyframes, self.voxel)
        )
        patches = tuple(each.moved(T_submap_odom) for each in self.tracer.patches())
        return Contents(shifted(self._grid.rows, self._origin - origin), keyframes, patches)

    def _snapped(self, position: np.ndarray) -> np.ndarray:
        return np.round(position / self.voxel) * self.voxel

"""The atlas: the trajectory and the fused map."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mbga_ros.mapping.loops.voxels import VoxelGrid, cloud_of, rows_of
from mbga_ros.mapping.records import Cloud, PlacedScan, Trajectory

_NO_POINTS = np.empty((0, 3), np.float32)


@dataclass(frozen=True, eq=False)
class AtlasSnapshot:
    """The atlas at one moment; safe on any thread."""

    _scans: list[PlacedScan]
    _rows: np.ndarray
    _pending: list[PlacedScan]
    _voxel_size: float
    loops: list[tuple[float, float]] = field(default_factory=list)
    refined: bool = False
    warnings: list[str] = field(default_factory=list)

    def trajectory(self) -> Trajectory:
        scans = [scan for scan in self._scans + self._pending if scan.listed]
        return Trajectory(
            np.array([scan.stamp for scan in scans]),
            np.array([scan.pose for scan in scans]).reshape(-1, 4, 4),
            np.array([scan.fit for scan in scans]),
            np.array([scan.degenerate for scan in scans], bool),
            np.array([scan.lost for scan in scans], bool),
            np.array([scan.seconds for scan in scans]),
        )

    def cloud(self, max_points: int | None = None) -> Cloud:
        grid = VoxelGrid(self._voxel_size, len(self._rows) + 1)
        grid.add(self._rows, np.eye(4))
        for scan in self._pending:
            grid.add(rows_of(scan), scan.pose)
        return cloud_of(grid.rows[:: len(grid) // max_points + 1 if max_points else 1])


class Atlas:
    """Takes the scans that leave the window, in the odometry frame."""

    def __init__(
        self, voxel_size: float, planar: bool, loop_closure: bool, background: bool
    ) -> None:
        self._voxel_size = voxel_size
        self._grid = VoxelGrid(voxel_size, 1 << 16)
        self._scans: list[PlacedScan] = []
        self.correction = np.eye(4)

    def add(self, scan: PlacedScan) -> None:
        self._grid.add(rows_of(scan), scan.pose)
        self._scans.append(replace(scan, points=_NO_POINTS, intensity=None, colour=None))

    def snapshot(self, pending: Sequence[PlacedScan] = ()) -> AtlasSnapshot:
        rows = self._grid.rows.copy()
        return AtlasSnapshot(list(self._scans), rows, list(pending), self._voxel_size)

    def refine(self) -> None:
        """Align all pieces together; there is one so far."""

    def close(self) -> None:
        """Stop background work; there is none so far."""


def warm_up() -> None:
    """Compile or load every kernel that an atlas uses."""
    atlas = Atlas(1.0, False, True, False)
    atlas.add(PlacedScan(0.0, np.eye(4), np.eye(6), np.ones((1 << 17, 3), np.float32)))

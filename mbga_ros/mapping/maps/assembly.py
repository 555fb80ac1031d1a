"""The trajectory and the map, put together from the submaps."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mbga_ros.mapping.maps.submap_collection import SubmapCollection
from mbga_ros.mapping.maps.submaps import Contents
from mbga_ros.mapping.maps.trajectory import STEP, Stretch, step_of
from mbga_ros.mapping.maps.voxels import cloud_of, fuse, rows_of
from mbga_ros.mapping.records import Cloud, PlacedScan, Trajectory

_OVERDRAW = 3  # rows read for each point of a capped cloud, since submaps overlap
_COLUMNS = "stamp", "pose", "fit", "degenerate", "lost", "seconds", "listed"


@dataclass(frozen=True, eq=False)
class GlobalMapSnapshot:
    """The global map at one moment. Any thread may use it while the global map goes on."""

    submaps: SubmapCollection
    voxel: float  # of the cloud
    planar: bool
    steps: np.ndarray
    loose: list[tuple[Contents, np.ndarray]]  # not in `submaps` yet; poses in the odometry frame
    pending: list[PlacedScan]
    refined: bool
    warnings: list[str]

    @property
    def loops(self) -> list[tuple[float, float]]:
        """The stamps that each closed loop joins."""
        stamps = self.steps["stamp"]
        return [(float(stamps[old]), float(stamps[new])) for old, new in self.submaps.loops]

    def trajectory(self) -> Trajectory:
        """Every listed scan. Between two anchors the path bends from one correction to the next."""
        submaps = self.submaps
        pending = np.array([step_of(scan) for scan in self.pending], STEP)
        steps = {name: np.concatenate([self.steps[name], pending[name]]) for name in _COLUMNS}
        poses = steps["pose"]
        corrections = [submaps.correction(index) for index in range(len(submaps.anchors))]
        if any((correction != corrections[0]).any() for correction in corrections):
            for (first, start), (last, end) in pairwise(
                zip(submaps.anchors, corrections, strict=True)
            ):
                stretch = Stretch(self.steps[first : last + 1], submaps.voxel, self.planar)
                poses[first : last + 1] = stretch.bent(start, end)
            poses[last + 1 :] = end @ poses[last + 1 :]
        return Trajectory(*(steps[name][steps["listed"]] for name in _COLUMNS[:-1]))

    def parts(self) -> list[tuple[Contents, np.ndarray]]:
        """All that has been mapped, in rigid parts, each with its pose in the map."""
        pending = [(Contents(rows_of(scan)), scan.pose) for scan in self.pending if not scan.parked]
        correction = self.submaps.correction()
        loose = [(contents, correction @ pose) for contents, pose in self.loose + pending]
        return self.submaps.parts() + loose

    def cloud(self, max_points: int | None = None) -> Cloud:
        """The map, one point a voxel; or an even sample of it, at a cost to match."""
        parts = [(contents.rows, pose) for contents, pose in self.parts()]
        if max_points:
            stride = 1 + sum(len(rows) for rows, _ in parts) // (_OVERDRAW * max_points)
            parts = [(np.ascontiguousarray(rows[::stride]), pose) for rows, pose in parts]
        rows = fuse(parts, self.voxel)
        if max_points and len(rows) > max_points:
            rows = rows[np.arange(max_points) * len(rows) // max_points]
        return cloud_of(rows)

"""The trajectory and the map, put together from the submaps."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from mbga_ros.core.poses import transformed
from mbga_ros.mapping.maps.cleaning import has_gone, keeps_pace
from mbga_ros.mapping.maps.keyframes import Keyframe, images_of
from mbga_ros.mapping.maps.occupancy.grid import GridPainter
from mbga_ros.mapping.maps.occupancy.patches import Patch
from mbga_ros.mapping.maps.occupancy.tracing import Tracer
from mbga_ros.mapping.maps.range_images import RangeImages
from mbga_ros.mapping.maps.submap_collection import SubmapCollection
from mbga_ros.mapping.maps.submaps import Contents
from mbga_ros.mapping.maps.trajectory import STEP, Stretch, step_of
from mbga_ros.mapping.maps.voxels import cloud_of, fuse, rows_of
from mbga_ros.mapping.records import Cloud, Grid, PlacedScan, Trajectory

_OVERDRAW = 3  # rows read for each point of a capped cloud, since submaps overlap
_RECENT = 48  # keyframes: the older half is far enough back for a lorry to have left its place
_COLUMNS = "stamp", "pose", "fit", "degenerate", "lost", "seconds", "listed"


@dataclass(frozen=True, eq=False)
class GlobalMapSnapshot:
    """The global map at one moment. Any thread may use it while the global map goes on."""

    submaps: SubmapCollection
    voxel: float
    output_voxel: float
    planar: bool
    steps: np.ndarray
    loose: list[tuple[Contents, np.ndarray]]  # not in `submaps` yet; poses in the odometry frame
    pending: list[PlacedScan]
    refined: bool
    warnings: list[str]
    tracer: Tracer  # for the pending scans
    painter: GridPainter  # shared by all snapshots of the run

    @property
    def loops(self) -> list[tuple[float, float]]:
        """The stamps that each closed loop joins."""
        stamps = self.steps["stamp"]
        return [(float(stamps[old]), float(stamps[new])) for old, new in self.submaps.loops]

    @property
    def resolution(self) -> float:
        """Of the cloud."""
        return max(self.voxel, self.output_voxel)

    @cached_property
    def all_steps(self) -> np.ndarray:
        """With the pending scans', and all in the odometry frame."""
        return np.concatenate(
            [self.steps, np.array([step_of(each) for each in self.pending], STEP)]
        )

    def trajectory(self) -> Trajectory:
        """Every listed scan. Between two anchors the path bends from one correction to the next."""
        submaps = self.submaps
        steps = {name: self.all_steps[name].copy() for name in _COLUMNS}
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

    @cached_property
    def parts(self) -> list[tuple[Contents, np.ndarray]]:
        """All that has been mapped, in rigid parts, each with its pose in the map."""
        pending = [(Contents(rows_of(scan)), scan.pose) for scan in self.pending if not scan.parked]
        correction = self.submaps.correction()
        loose = [(contents, correction @ pose) for contents, pose in self.loose + pending]
        return self.submaps.parts() + loose

    @cached_property
    def keyframes(self) -> list[Keyframe]:
        """All, with their poses in the map."""
        return [each.moved(pose) for contents, pose in self.parts for each in contents.keyframes]

    @cached_property
    def images(self) -> RangeImages:
        """What they saw, from the map's frame."""
        return images_of(self.keyframes, self.voxel)

    def cloud(self, max_points: int | None = None) -> Cloud:
        """What has stayed, one point a voxel; or an even sample of it, at a cost to match."""
        parts = [(contents.rows, pose) for contents, pose in self.parts]
        if max_points:
            stride = 1 + sum(len(rows) for rows, _ in parts) // (_OVERDRAW * max_points)
            parts = [(np.ascontiguousarray(rows[::stride]), pose) for rows, pose in parts]
        rows = fuse(parts, self.resolution)
        if max_points and len(rows) > max_points:
            rows = rows[np.arange(max_points) * len(rows) // max_points]
        rows = rows[~has_gone(self.images, rows)]
        return cloud_of(rows[~keeps_pace(self.images, rows, self._newest())])

    def _newest(self) -> np.ndarray:
        """The last keyframes of the sensor that took the very last, in order."""
        order = np.argsort([each.stamp for each in self.keyframes], kind="stable")
        sensors = np.array([each.sensor for each in self.keyframes])[order]
        return order[sensors == sensors[-1:]][-_RECENT:]

    def grid(self, frame: np.ndarray, painter: GridPainter) -> Grid | None:
        """In the xy plane of the frame in which the map lies at `frame`; None if it is empty."""
        placed = {each: pose @ each.pose for part, pose in self.parts for each in part.patches}
        tracer, correction = self.tracer.successor(), self.submaps.correction()
        seen = [scan for scan in self.pending if len(scan.points)]
        for scan in seen:
            tracer.add(scan, is_keyframe=scan is seen[-1])
        placed |= {each: correction @ each.pose for each in tracer.patches()}
        if not placed:
            return None
        last = self.pending[-1].pose if self.pending else self.steps["pose"][-1]

        def gone(patch: Patch) -> np.ndarray:
            if self.planar:  # its counts have every beam, and so know a chair's leg better
                return np.zeros(len(patch.returns), bool)
            returns = transformed(placed[patch], patch.returns[:, :3])
            return has_gone(self.images, returns.astype(np.float32))

        patches = {each: frame @ pose for each, pose in placed.items()}
        return painter.grid(patches, (frame @ correction @ last)[:3, 3], gone)

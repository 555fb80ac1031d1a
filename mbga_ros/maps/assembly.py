"""The trajectory and the map, put together from the submaps."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from mbga_ros.core.poses import transformed
from mbga_ros.maps.cleaning import has_gone_lately, moves_with_robot
from mbga_ros.maps.edits import Edit, are_erased, with_edits
from mbga_ros.maps.keyframes import Keyframe, images_of
from mbga_ros.maps.occupancy.grid import GridPainter, Placed, storeys_of
from mbga_ros.maps.occupancy.patches import Patch
from mbga_ros.maps.occupancy.storeys import Storey
from mbga_ros.maps.occupancy.tracing import NO_GRID, Tracer
from mbga_ros.maps.packing import unpacked
from mbga_ros.maps.range_images import RangeImages
from mbga_ros.maps.saved import BEGINS_ANEW, DEGENERATE, LOST, PATH, MapGraph
from mbga_ros.maps.submap_collection import SubmapCollection
from mbga_ros.maps.submaps import Contents, OpenSubmap, Submap, translation
from mbga_ros.maps.trajectory import PARKED, STEP, listed_scans, step_of
from mbga_ros.maps.voxels import cloud_of, fuse, fused_slabs, rows_of
from mbga_ros.records import Cloud, Grid, PlacedScan, Trajectory

_OVERDRAW = 3  # rows read for each point of a capped cloud, since submaps overlap
_RECENT = 48  # keyframes: the older half is far enough back for a lorry to have left its place
_COLUMNS = "stamp", "pose", "fit", "degenerate", "lost", "seconds"

_Gone = Callable[[Patch], np.ndarray]


@dataclass(frozen=True, eq=False)
class GlobalMapSnapshot:
    """The global map at one moment. Any thread may use it while the global map goes on."""

    submaps: SubmapCollection
    voxel: float
    output_voxel: float
    planar: bool
    steps: np.ndarray
    loose: list[Submap]  # not in `submaps` yet
    pending: list[PlacedScan]
    refined: bool
    warnings: list[str]
    tracer: Tracer  # for the pending scans
    painter: GridPainter  # shared by all snapshots of the run
    earlier: MapGraph | None = None  # the map that `submaps` has inherited, as it lay then
    parked: np.ndarray = field(default_factory=lambda: np.empty(0, PARKED))
    # From the refinement: what each of the first steps' poses is followed by.
    adjustments: np.ndarray = field(default_factory=lambda: np.empty((0, 4, 4)))

    @classmethod
    def of_finished(
        cls, submaps: SubmapCollection, planar: bool, output_voxel: float = 0.0
    ) -> "GlobalMapSnapshot":
        """Of submaps that no run is adding to."""
        return cls(
            submaps,
            submaps.voxel,
            output_voxel,
            planar,
            steps=np.empty(0, STEP),
            loose=[],
            pending=[],
            refined=True,
            warnings=[],
            tracer=Tracer(NO_GRID, planar),
            painter=GridPainter(),
        )

    @property
    def loops(self) -> list[tuple[float, float]]:
        """The stamps that each closed loop joins."""
        stamps, loops = self.steps["stamp"], self.submaps.standing_loops()
        return [(float(stamps[old]), float(stamps[new])) for old, new in loops]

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

    def scans(self, *names: str) -> dict[str, np.ndarray]:
        """These columns of `STEP` for every listed scan, in the odometry frame."""
        steps = self.all_steps
        return listed_scans(steps, self.parked, **{name: steps[name] for name in names})

    def trajectory(self) -> Trajectory:
        """Every listed scan."""
        steps = self.all_steps
        columns = {name: steps[name] for name in _COLUMNS} | {"pose": self._poses}
        return Trajectory(*listed_scans(steps, self.parked, **columns).values())

    @cached_property
    def _poses(self) -> np.ndarray:
        poses, count = self.submaps.bent(self.all_steps, self.planar), len(self.adjustments)
        poses[:count] = (poses[:count] @ self.adjustments).round(12)  # the first stays exact
        return poses

    def graph(self, level: np.ndarray) -> MapGraph:
        """All of it in finished submaps, with every run's path. `level` is T_body_base."""
        submaps, steps = self.submaps, self.all_steps
        rest = OpenSubmap(self.voxel, self.planar, self.tracer.successor())
        for row, scan in enumerate(self.pending, len(self.steps)):
            rest.add(scan, row)
        for submap in [*self.loose, *([rest.finished(steps["pose"])] if rest else [])]:
            submaps = submaps.extended(submap, steps, self.planar)
        if submaps.voxel < self.voxel:
            submaps = submaps.coarsened(self.voxel, lambda old, new: False)
        own = range(submaps.inherited, len(submaps.anchors))
        path, rows = self._path(level), np.flatnonzero(steps["listed"])
        if not own:
            return MapGraph(submaps, path[: len(path) - len(rows)])
        path["submap"][len(path) - len(rows) :] = np.interp(rows, submaps.anchors[own.start :], own)
        return MapGraph(submaps, path)

    def joined(self, earlier: MapGraph, T_earlier_odom: np.ndarray) -> "GlobalMapSnapshot":
        """In an earlier map's frame and beside its submaps, by that pose alone."""
        submaps = self.graph(np.eye(4)).submaps.continuing(earlier.submaps, T_earlier_odom)
        return replace(
            self,
            submaps=submaps,
            steps=self.all_steps,
            loose=[],
            pending=[],
            painter=GridPainter(),
            earlier=earlier,
        )

    def _path(self, level: np.ndarray) -> np.ndarray:
        """Every run's, as rows of PATH, but for the submaps that this run's move with."""
        is_listed, stamps = self.all_steps["listed"], self.scans("stamp")["stamp"]
        steps, path = self.all_steps[is_listed], np.zeros(is_listed.sum(), PATH)
        path["stamp"], path["pose"] = steps["stamp"], self._poses[is_listed] @ level
        path["interval"] = path["stamp"] - stamps[(stamps.searchsorted(path["stamp"]) - 1).clip(0)]
        path["wheels"] = np.nan_to_num(steps["wheels"] @ level)
        for name, bit in (("lost", LOST), ("degenerate", DEGENERATE), ("begins_anew", BEGINS_ANEW)):
            path["flags"][steps[name]] |= bit
        if not self.earlier:
            return path
        return np.concatenate([self.earlier.path_at(self.submaps.poses), path])

    @cached_property
    def parts(self) -> list[tuple[Contents, np.ndarray]]:
        """All that has been mapped, in rigid parts, each with its pose in the map."""
        pending = [(Contents(rows_of(scan)), scan.pose) for scan in self.pending]
        correction = self.submaps.correction()
        loose = [(each.contents, translation(each.origin)) for each in self.loose]
        return self.submaps.parts() + [(each, correction @ pose) for each, pose in loose + pending]

    @cached_property
    def keyframes(self) -> list[Keyframe]:
        """All, with their poses in the map."""
        return [each.moved(pose) for contents, pose in self.parts for each in contents.keyframes]

    @cached_property
    def images(self) -> RangeImages:
        """What they saw, from the map's frame."""
        return images_of(self.keyframes, self.voxel)

    @cached_property
    def _images_by_run(self) -> list[RangeImages]:
        runs = np.array([each.run for each in self.keyframes])
        return [self.images.among(np.flatnonzero(runs == run)) for run in np.unique(runs)]

    def cloud(self, max_points: int | None = None) -> Cloud:
        """What has stayed, one point a voxel; or an even sample of it, at a cost to match."""
        parts = [(contents.stored, pose) for contents, pose in self.parts]
        runs, edits = self._images_by_run, self.submaps.placed_edits(np.eye(4))

        def stayed(rows: np.ndarray) -> np.ndarray:
            return rows.compress(~(has_gone_lately(runs, rows) | are_erased(edits, rows)), axis=0)

        if max_points:
            stride = 1 + sum(len(rows) for rows, _ in parts) // (_OVERDRAW * max_points)
            parts = [(np.ascontiguousarray(unpacked(rows)[::stride]), pose) for rows, pose in parts]
            rows = fuse(parts, self.resolution)
            if len(rows) > max_points:
                rows = rows[np.arange(max_points) * len(rows) // max_points]
            slabs = [stayed(rows)]
        else:
            slabs = fused_slabs(parts, self.resolution, stayed)
        cloud = cloud_of(slabs)
        is_moving = moves_with_robot(self.images, cloud.points, self._newest())
        return cloud.taken(np.flatnonzero(~is_moving)) if is_moving.any() else cloud

    def has_moved(self, points: np.ndarray) -> np.ndarray:
        """Whether `cloud` would leave out these (N, 3) float32 points, about one a voxel."""
        has_gone = has_gone_lately(self._images_by_run, points)
        return has_gone | moves_with_robot(self.images, points, self._newest())

    def _newest(self) -> np.ndarray:
        """The last keyframes of the sensor that took the very last, in order."""
        order = np.argsort([each.stamp for each in self.keyframes], kind="stable")
        order = order[[not self.keyframes[index].run for index in order]]
        sensors = np.array([each.sensor for each in self.keyframes])[order]
        return order[sensors == sensors[-1:]][-_RECENT:]

    def grid(self, frame: np.ndarray, painter: GridPainter) -> Grid | None:
        """In the xy plane of the frame in which the map lies at `frame`; None if it is empty."""
        last = [np.eye(4), *self.steps["pose"][-1:], *(each.pose for each in self.pending)][-1]
        end = (frame @ self.submaps.correction() @ last)[:3, 3]
        return self._grid(frame, *self._patches(frame), painter, end)

    def storeys(self, frame: np.ndarray) -> tuple[Storey, ...]:
        """In that frame too; none unless there are several."""
        if self.planar:
            return ()
        patches, gone = self._patches(frame)
        return storeys_of(patches, lambda end: self._grid(frame, patches, gone, GridPainter(), end))

    def _grid(
        self, frame: np.ndarray, patches: Placed, gone: _Gone, painter: GridPainter, end: np.ndarray
    ) -> Grid | None:
        """The evidence on the storey of `end`, and over it the edits."""
        grid = painter.grid(patches, end, gone)
        if grid is None or not self.submaps.edits:
            return grid
        return with_edits(grid, _shown(self.submaps.placed_edits(frame), patches, painter.shown))

    def _patches(self, frame: np.ndarray) -> tuple[Placed, _Gone]:
        """All, in that frame; and what says which of a patch's returns have gone."""
        placed = {each: pose @ each.pose for part, pose in self.parts for each in part.patches}
        tracer, correction = self.tracer.successor(), self.submaps.correction()
        seen = [scan for scan in self.pending if len(scan.points)]
        for scan in seen:
            tracer.drive(scan.pose[:3, 3].tolist())
            tracer.add(scan, is_keyframe=scan is seen[-1])
        placed |= {each: correction @ each.pose for each in tracer.patches()}

        def gone(patch: Patch) -> np.ndarray:
            if self.planar:  # its counts have every beam, and so know a chair's leg better
                return np.zeros(len(patch.returns), bool)
            returns = transformed(placed[patch], np.asarray(patch.returns)[:, :3])
            return has_gone_lately(self._images_by_run, returns.astype(np.float32))

        return {each: frame @ pose for each, pose in placed.items()}, gone


def _shown(edits: list[Edit], patches: Placed, shown: set[Patch]) -> list[Edit]:
    """Paint is on the storey of the nearest track. A region is erased on all."""
    tracks = [transformed(pose, each.track) for each, pose in patches.items()]
    is_shown = np.repeat([each in shown for each in patches], list(map(len, tracks)))
    nearest = KDTree(np.vstack(tracks)).query([each.place for each in edits])[1]
    return [each for each, k in zip(edits, nearest, strict=True) if each.is_erasure or is_shown[k]]

"""A saved map and all that visits have changed in it. None is ever changed, so undoing is free."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from mbga_ros.core.poses import inverse, transformed
from mbga_ros.maps.assembly import GlobalMapSnapshot
from mbga_ros.maps.cleaning import cell_keys
from mbga_ros.maps.edits import Edit, as_sensed, with_edits
from mbga_ros.maps.lengths import SUBMAP
from mbga_ros.maps.lifelong import amending
from mbga_ros.maps.lifelong.cells import Obstacles, over, trimmed, visited_grid
from mbga_ros.maps.lifelong.changes import Changes
from mbga_ros.maps.lifelong.nearness import are_near
from mbga_ros.maps.lifelong.points import MAPPED, WITNESSES, Outcome, Points, visited
from mbga_ros.maps.lifelong.visit import Chosen, Visit
from mbga_ros.maps.occupancy.floor import SLOPE
from mbga_ros.maps.occupancy.grid import Placed
from mbga_ros.maps.occupancy.patches import Patch
from mbga_ros.maps.occupancy.storeys import STOREY, Storey, storey_at, way_from
from mbga_ros.maps.occupancy.tracing import GridSettings, Tracer
from mbga_ros.maps.saved import MapGraph, SavedMap
from mbga_ros.maps.submap_collection import SubmapCollection
from mbga_ros.maps.voxels import cloud_of, fuse, rows_in
from mbga_ros.records import FREE, OCCUPIED, UNKNOWN, Cloud, Grid

_NEW_PLACE = 0.25  # of a visit's returns are new, where the map needs a submap of its own
_LINK = 3.0  # voxels or cells between the parts of a thing in the report


@dataclass(frozen=True, eq=False)
class _Level:
    """A storey, or the whole of a map that has one, as it was loaded."""

    grid: Grid  # without painted walls
    track: np.ndarray  # empty in another program's map
    patches: Placed
    edits: list[Edit]

    def reaches(self, position: np.ndarray) -> bool:
        """Whether a base there may be on its floor, and not on another above or below."""
        if not len(self.track):
            return True
        x, y, z = way_from(self.track, position)
        return abs(z) < STOREY / 2 + SLOPE * np.hypot(x, y)

    def painted(self, grid: Grid) -> Grid:
        return (with_edits(grid, self.edits) or grid) if self.edits else grid


@dataclass(frozen=True, eq=False)
class Site:
    """Begin with `Site.of`."""

    loaded: SavedMap
    voxel: float  # of its points, which are finer than a cloud that `voxel_size` has coarsened
    first: np.ndarray  # (N, 3) those points as they were loaded
    points: Points
    levels: tuple[_Level, ...]
    grids: tuple[Grid, ...]  # for each level
    submaps: SubmapCollection | None  # as loaded, with a node for each new place
    tracer: Tracer  # what is known of the floor and the robot
    novelty: float = 0.0  # the sum of the visits' changed points, each over its returns

    @classmethod
    def of(cls, saved: SavedMap, robot_height: float) -> "Site":
        """Before any visit."""
        cloud, voxel, permanence = saved.cloud, saved.voxel, saved.permanence
        submaps = saved.graph.submaps if saved.graph else None
        if submaps and submaps.voxel < voxel:
            cloud, voxel = (
                GlobalMapSnapshot.of_finished(submaps, saved.planar).cloud(),
                submaps.voxel,
            )
            cloud = replace(cloud, points=transformed(saved.frame, cloud.points))
            permanence = carried_over(permanence, saved.cloud.points, cloud.points)
        rows = rows_in(cloud)
        waiting = np.empty((0, 3)) if saved.unconfirmed is None else saved.unconfirmed
        points = Points(
            rows,
            len(rows),
            np.full(len(rows), MAPPED, np.float32) if permanence is None else permanence,
            np.full(len(rows), -np.inf),
            np.column_stack([waiting, np.full(len(waiting), -np.inf)]),
        )
        levels, cell = _levels_of(saved), saved.grid.resolution if saved.grid else 0.0
        tracer, grids = (
            Tracer(GridSettings(cell, robot_height), saved.planar),
            [e.grid for e in levels],
        )
        return cls(saved, voxel, rows[:, :3], points, levels, tuple(grids), submaps, tracer)

    def visited(self, scans: Sequence[Chosen]) -> "Site":
        """After scans whose poses in the map frame are sure."""
        if sum(is_keyframe for _, is_keyframe in scans) < WITNESSES:
            return self
        visit = Visit(scans, self.loaded, self.voxel)
        edits = self.submaps.placed_edits(visit.frame) if self.submaps else []
        outcome = visited(self.points, visit, edits)
        share = (outcome.added + len(outcome.gone)) / max(len(visit.rows), 1)
        site = replace(self, points=outcome.points, novelty=self.novelty + share)
        if outcome.added > _NEW_PLACE * len(visit.rows):
            site = replace(site, submaps=self._submaps_after(visit))
        return site._traced(visit, outcome) if self.levels else site

    def looks_like(self, other: "Site") -> bool:
        """Whether no visit between the two has changed a point or a cell."""
        return self.points.rows is other.points.rows and self.grids == other.grids

    def grid(self, storey: int | None) -> Grid | None:
        """That of a storey, or else the map's own. It grows in large steps."""
        return self._painted[self._main if storey is None else storey] if self.levels else None

    def cloud(self) -> Cloud:
        """At the spacing that the map has."""
        if self.voxel == self.loaded.voxel:
            return cloud_of([self.points.rows])
        old, frame = rows_in(self.loaded.cloud), inverse(self.loaded.frame)
        fused = fuse([(self.points.rows, frame)], self.loaded.voxel)
        flat = 1, 1, not self.loaded.planar
        had, has = (
            cell_keys(each * flat, self.loaded.voxel)
            for each in (transformed(frame, old[:, :3]), fused[:, :3])
        )
        fused[:, :3] = transformed(self.loaded.frame, fused[:, :3])
        return cloud_of([old[np.isin(had, has)], fused[~np.isin(has, had), : old.shape[1]]])

    def to_localize_in(self) -> SavedMap:
        """The finished map at its finest."""
        cloud, permanence = Cloud(self.points.rows[:, :3]), self.points.permanence
        saved = self._with_grids(replace(self.loaded, cloud=cloud, permanence=permanence))
        return replace(saved, voxel=self.voxel, finer=None)

    def saved(self) -> SavedMap:
        """All of it."""
        cloud, points, graph = self.cloud(), self.points, self._graph()
        permanence: np.ndarray | None = points.permanence
        if is_coarse := self.voxel < self.loaded.voxel:
            permanence = carried_over(permanence, points.rows[:, :3], cloud.points)
        return replace(
            self._with_grids(self.loaded),
            cloud=cloud,
            graph=graph,
            finer=graph if is_coarse else None,
            permanence=permanence,
            unconfirmed=points.waiting[:, :3].astype(np.float32),
        )

    def changes(self) -> Changes:
        """What differs from the map that was loaded."""
        added, removed = self.points.added[:, :3], len(self.first) - self.points.loaded
        if not self.levels:
            went = self.first[~are_near(self.first, self.points.rows[:, :3], self.voxel / 100)]
            return Changes(added, went, _LINK * self.voxel, len(added), removed, 0.0)
        appeared: list[np.ndarray] = []
        gone: list[np.ndarray] = []
        area, cell = 0.0, self.grids[0].resolution
        for level, grid in zip(self.levels, self._painted, strict=True):
            before, z = over(level.painted(level.grid), grid), level.track[:1, 2].sum()
            for places, was, has_become in ((appeared, FREE, OCCUPIED), (gone, OCCUPIED, FREE)):
                xy = _centres(grid, (before == was) & (grid.cells == has_become))
                places.append(np.column_stack([xy, np.full(len(xy), z)]))
            area += np.count_nonzero((before == UNKNOWN) & (grid.cells > UNKNOWN)) * cell**2
        link = _LINK * max(self.voxel, cell)
        return Changes(np.vstack(appeared), np.vstack(gone), link, len(added), removed, float(area))

    @cached_property
    def _painted(self) -> list[Grid]:
        return [level.painted(grid) for level, grid in zip(self.levels, self.grids, strict=True)]

    @cached_property
    def _main(self) -> int:
        """The level that map.yaml shows."""
        if (own := self.loaded.grid) is None or len(self.levels) == 1:
            return 0
        return int(np.argmax([np.mean(over(e.grid, own) == own.cells) for e in self.levels]))

    def _with_grids(self, saved: SavedMap) -> SavedMap:
        grids = [
            e.painted(trimmed(g, e.grid)) for e, g in zip(self.levels, self.grids, strict=True)
        ]
        storeys = tuple(Storey(g, e.track) for g, e in zip(grids, saved.storeys, strict=False))
        return replace(saved, grid=grids[self._main] if grids else None, storeys=storeys)

    def _submaps_after(self, visit: Visit) -> SubmapCollection | None:
        if not (self.submaps and self.loaded.graph):
            return None
        places = self.submaps.poses[list(self.submaps.contents), :3, 3]
        if np.linalg.norm(places - visit.middle, axis=1).min() < SUBMAP / 2 * self.voxel:
            return self.submaps
        run = int(self.loaded.graph.path["run"].max())
        keyframes = [each._replace(run=run) for each in visit.keyframes()]
        return amending.with_node(self.submaps, visit.middle, keyframes)

    def _traced(self, visit: Visit, outcome: Outcome) -> "Site":
        tracer, grids = self.tracer.successor(), list(self.grids)
        visit.trace(tracer)
        middle, storeys = transformed(visit.frame, visit.middle), self.loaded.storeys
        level = self.levels[number := storey_at(storeys, middle) if storeys else 0]
        patches = {each: visit.frame @ each.pose for each in tracer.patches()}
        patches = {
            each: pose
            for each, pose in patches.items()
            if all(map(level.reaches, transformed(pose, each.track)))
        }
        if patches:
            mapped, unconfirmed, gone = (
                transformed(visit.frame, each[tracer.are_in_the_way(each, visit.middle)])
                for each in (outcome.mapped, outcome.unconfirmed, outcome.gone)
            )
            grids[number] = visited_grid(
                grids[number],
                level.grid,
                patches,
                visit.box,
                Obstacles(mapped, unconfirmed, gone, visit.voxel, visit.planar),
                level.patches,
            )
        return replace(self, grids=tuple(grids), tracer=tracer.successor())

    def _graph(self) -> MapGraph | None:
        if not (self.submaps and self.loaded.graph):
            return None
        submaps, points = self.submaps, self.points
        rewritten: dict[Patch, Patch] = {}
        if self.novelty:
            rows = points.rows.copy()
            rows[:, :3] = transformed(inverse(self.loaded.frame), rows[:, :3])
            stayed, added = rows[: points.loaded, :3], rows[points.loaded :]
            submaps = amending.with_points(submaps, stayed, added, self.loaded.planar)
        for level, grid in zip(self.levels, self.grids, strict=True):
            differs = over(level.grid, grid) != grid.cells
            if level.patches and differs.any():
                parts = round(grid.resolution / self.loaded.graph.cell)  # of a coarsened cell
                offsets = (np.indices((parts, parts)).reshape(2, -1).T + 0.5) / parts - 0.5
                places = _centres(grid, differs)[:, None] + offsets * grid.resolution
                are_occupied = np.repeat(grid.cells[differs] == OCCUPIED, parts**2)
                typical = points.added[: 0 if self.loaded.planar else None, :3]
                rewritten |= amending.rewritten(
                    level.patches, places.reshape(-1, 2), are_occupied, typical
                )
        contents = {
            index: replace(part, patches=tuple(rewritten.get(e, e) for e in part.patches))
            for index, part in submaps.contents.items()
        }
        return replace(self.loaded.graph, submaps=replace(submaps, contents=contents))


def carried_over(
    permanence: np.ndarray | None, points: np.ndarray, others: np.ndarray
) -> np.ndarray | None:
    """For other points, that of the nearest of those which have one."""
    return None if permanence is None else permanence[KDTree(points).query(others)[1]]


def _levels_of(saved: SavedMap) -> tuple[_Level, ...]:
    if saved.grid is None:
        return ()
    patches: Placed = {}
    edits = saved.graph.submaps.placed_edits(saved.frame) if saved.graph else []
    for part, pose in saved.graph.submaps.parts() if saved.graph else ():
        patches |= {each: saved.frame @ pose @ each.pose for each in part.patches}
    tracks = {each: transformed(pose, each.track) for each, pose in patches.items()}
    if not (storeys := saved.storeys):
        track = np.vstack([np.empty((0, 3)), *tracks.values()])
        return (_Level(as_sensed(saved.grid), track, patches, edits),)
    numbers = {each: storey_at(storeys, np.median(own, axis=0)) for each, own in tracks.items()}
    return tuple(
        _Level(
            as_sensed(grid),
            track,
            {each: pose for each, pose in patches.items() if numbers[each] == number},
            [each for each in edits if each.is_erasure or storey_at(storeys, each.place) == number],
        )
        for number, (grid, track) in enumerate(storeys)
    )


def _centres(grid: Grid, where: np.ndarray) -> np.ndarray:
    return (np.argwhere(where)[:, ::-1] + 0.5) * grid.resolution + grid.origin

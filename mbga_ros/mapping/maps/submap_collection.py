"""The finished submaps and where they lie."""

from dataclasses import dataclass, field, replace

import numpy as np

from mbga_ros.mapping.maps.lengths import SUBMAP
from mbga_ros.mapping.maps.submaps import Submap, translation
from mbga_ros.mapping.maps.voxels import Part, VoxelGrid

_CROWD_RADIUS = 0.7 * SUBMAP  # a second lap is always nearer than this to an anchor of the first
RECENT = 3  # submaps; to come back to an older one is a revisit


def is_redundant(new: int, crowd: list[int]) -> bool:
    """Whether a submap with these others round it should be merged into the nearest."""
    return len(crowd) > 1 or any(old < new - RECENT for old in crowd)


@dataclass(frozen=True, eq=False)
class SubmapCollection:
    """Never changed, so any thread may read it. A merged submap keeps its pose, and has no rows."""

    voxel: float
    rows: dict[int, np.ndarray] = field(default_factory=dict)
    anchors: tuple[int, ...] = ()
    origins: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    poses: np.ndarray = field(default_factory=lambda: np.empty((0, 4, 4)))  # T_map_submap
    loops: tuple[tuple[int, int], ...] = ()  # rows of the trajectory log

    def correction(self, index: int = -1) -> np.ndarray:
        """T_map_odom at a submap's anchor; by default, at the newest."""
        if not self.anchors:
            return np.eye(4)
        return self.poses[index] @ translation(-self.origins[index])

    def parts(self) -> list[Part]:
        return [(rows, self.poses[index]) for index, rows in self.rows.items()]

    def around(self, index: int, radius: float) -> list[int]:
        """The other unmerged submaps within `radius` voxels of one, the nearest first."""
        distances = np.linalg.norm(self.poses[:, :3, 3] - self.poses[index, :3, 3], axis=1)
        near = np.flatnonzero(distances <= radius * self.voxel)
        near = near[np.argsort(distances[near], kind="stable")]
        return [other for other in near.tolist() if other != index and other in self.rows]

    def crowd(self, index: int) -> list[int]:
        """The submaps that a submap could be merged into, the nearest first."""
        return self.around(index, _CROWD_RADIUS)

    def extended(self, submap: Submap) -> "SubmapCollection":
        """With one more submap, placed by the odometry from the last."""
        pose = self.correction() @ translation(submap.origin)
        return replace(
            self,
            rows=self.rows | {len(self.anchors): submap.rows},
            anchors=(*self.anchors, submap.anchor),
            origins=np.vstack([self.origins, submap.origin]),
            poses=np.concatenate([self.poses, [pose]]),
        )

    def merged(self, host: int, guest: int, T_host_guest: np.ndarray) -> "SubmapCollection":
        """With the guest's voxels averaged into the host's."""
        rows = dict(self.rows)
        grid = VoxelGrid(self.voxel, len(rows[host]) + len(rows[guest]))
        grid.add(rows[host], np.eye(4))
        grid.add(rows.pop(guest), T_host_guest)
        rows[host] = grid.rows.copy()
        return replace(self, rows=rows)


class Collector:
    """Keeps the submaps where the odometry put them."""

    def __init__(self, voxel: float) -> None:
        self._submaps = SubmapCollection(voxel)

    def add(self, submap: Submap, steps: np.ndarray) -> SubmapCollection:
        new = len(self._submaps.anchors)
        submaps = self._submaps.extended(submap)
        if is_redundant(new, crowd := submaps.crowd(new)):
            shift = submap.origin - submaps.origins[crowd[0]]
            submaps = submaps.merged(crowd[0], new, translation(shift))
        self._submaps = submaps
        return submaps

"""A finished map, as it is stored, localised in, continued and merged."""

from dataclasses import dataclass, field, replace

import numpy as np

from mbga_ros.core.poses import inverse
from mbga_ros.maps.georeference import Georeference
from mbga_ros.maps.occupancy.storeys import Storey
from mbga_ros.maps.submap_collection import SubmapCollection
from mbga_ros.records import FREE, OCCUPIED, Cloud, Grid, RangeCorrection

# `submap` says which submaps a pose moves with: 3.25 is a quarter of the way from 3 to 4.
PATH = np.dtype(
    [
        ("stamp", "f8"),
        ("pose", "f8", (4, 4)),
        ("submap", "f8"),
        ("run", "i4"),
        # For the verdict. Zeros stand for what is not known.
        ("interval", "f4"),  # since the scan before, which has no row if the robot was parked
        ("flags", "u1"),
        ("wheels", "f8", (3, 4)),  # the base, in the wheels' own odometry frame
    ]
)
LOST, DEGENERATE, BEGINS_ANEW = 1, 2, 4  # the bits of `flags`


@dataclass(frozen=True, eq=False)
class MapGraph:
    """The submaps with their pose graph, and the paths of the runs that made them."""

    submaps: SubmapCollection
    path: np.ndarray  # rows of PATH

    @property
    def cell(self) -> float:
        """Of its evidence for a grid; 0 if it has none."""
        patches = (each for part in self.submaps.contents.values() for each in part.patches)
        return next((each.cell for each in patches), 0.0)

    def renumbered(self, shift: int) -> "MapGraph":
        """With `shift` added to the number of each run."""
        path = self.path.copy()
        path["run"] += shift
        return MapGraph(self.submaps.renumbered(shift), path)

    def as_inherited(self) -> "MapGraph":
        """As a later run finds it."""
        count = len(self.submaps.poses)
        submaps = replace(
            self.submaps,
            anchors=(0,) * count,
            origins=np.zeros((count, 3)),
            loops=(),
            inherited=count,
        )
        return MapGraph(submaps, self.path).renumbered(-1 - int(self.path["run"].max()))

    def path_at(self, poses: np.ndarray, first: int = 0) -> np.ndarray:
        """The path, once the submaps have become those from `first` on of `poses`."""
        before, path = self.submaps.poses, self.path.copy()
        changes = poses[first : first + len(before)] @ np.linalg.inv(before)
        shares, lower = np.modf(path["submap"])
        ends = (changes[each.astype(int)] for each in (lower, np.ceil(path["submap"])))
        start, end = (each @ path["pose"] for each in ends)
        path["pose"] = blended(start, end, shares)
        path["submap"] += first
        return path


@dataclass(frozen=True, eq=False)
class SavedMap:
    """The cloud and the grid are in the map frame. Another program's map has no graph."""

    cloud: Cloud
    grid: Grid | None
    voxel: float  # the spacing of the cloud
    planar: bool
    # Takes the graph's frame to the map frame. A planar map lies in the former's xy plane.
    frame: np.ndarray = field(default_factory=lambda: np.eye(4))
    graph: MapGraph | None = None
    finer: MapGraph | None = None  # a loaded map's graph, if `voxel_size` has coarsened its cloud
    storeys: tuple[Storey, ...] = ()  # from the lowest up, if it has several
    # What visits have shown: for each point of the cloud, how likely it is to last, from 0 to 1;
    permanence: np.ndarray | None = None  # (N,) float32
    unconfirmed: np.ndarray | None = None  # and (M, 3) float32 points that have been seen only once
    is_plan: bool = False  # it is only a grid, which may have been drawn out of scale
    on_earth: Georeference | None = None  # of the graph's frame, for when it has no graph
    # By sensor: such a scanner's scans fit the map only with these.
    range_corrections: dict[str, RangeCorrection] = field(default_factory=dict)

    @property
    def georeference(self) -> Georeference | None:
        """Of the map frame."""
        place = self.graph.submaps.georeference if self.graph else self.on_earth
        return place and place.of(inverse(self.frame))


def blended(start: np.ndarray, end: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(N, 4, 4) poses that lie these shares of the way between two sets of like ones."""
    poses = start + shares[:, None, None] * (end - start)
    left, _, right = np.linalg.svd(poses[:, :3, :3])
    poses[:, :3, :3] = left @ right
    return poses


def outline_of(grid: Grid) -> np.ndarray:
    """(N, 3) the centres of the occupied cells beside free ones: no sensor sees into a wall."""
    is_free = np.pad(grid.cells == FREE, 1)
    rows, columns = np.nonzero(grid.cells == OCCUPIED)
    beside = np.any([is_free[rows + i, columns + j] for i in range(3) for j in range(3)], axis=0)
    xy = (np.column_stack([columns, rows])[beside] + 0.5) * grid.resolution + grid.origin
    return np.column_stack([xy, np.zeros(len(xy))])

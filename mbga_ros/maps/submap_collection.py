"""The finished submaps and where they lie."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mbga_ros.core.poses import inverse
from mbga_ros.maps.earth import Earth, joined
from mbga_ros.maps.edits import Edit
from mbga_ros.maps.georeference import Georeference
from mbga_ros.maps.lengths import FIX_ERROR, SUBMAP, isotropic
from mbga_ros.maps.submaps import Contents, Submap, translation
from mbga_ros.maps.trajectory import Stretch
from mbga_ros.records import Vertical

_CROWD_RADIUS = 0.7 * SUBMAP  # a second lap is always nearer than this to an anchor of the first
_BENDS, _MET = 4, 0.01  # at most; and voxels
RECENT = 3  # submaps; to come back to an older one is a revisit


class Kind(IntEnum):
    """Of an edge. The numbers are those of map.mbga."""

    LINK = 0  # the odometry, or the fix that joined two runs: these alone connect all submaps
    MATCH = 1
    OUTVOTED = 2  # a match that is switched off, for as long as the other edges contradict it
    JOINED = 3  # a match that a user asked for, which no vote switches off
    UNJOINED = 4  # one that a user removed, which no vote switches on


class Edge(NamedTuple):
    """A measured pose between two submaps. None is ever removed, so its index names it."""

    old: int
    new: int
    pose: np.ndarray  # T_old_new
    covariance: np.ndarray  # of a twist about the new submap's origin, in the old one's axes
    kind: Kind = Kind.LINK

    @property
    def is_on(self) -> bool:
        return self.kind not in (Kind.OUTVOTED, Kind.UNJOINED)


def fix_edge(old: int, new: int, T_old_new: np.ndarray, voxel: float) -> Edge:
    """For a submap that the search has found in another run's map."""
    return Edge(old, new, T_old_new, isotropic(FIX_ERROR, voxel))


def is_redundant(new: int, crowd: list[int]) -> bool:
    """Whether a submap with these others round it should be merged into the nearest."""
    return len(crowd) > 1 or any(old < new - RECENT for old in crowd)


@dataclass(frozen=True, eq=False)
class SubmapCollection:
    """Never changed, so any thread may read it. A merged submap keeps its pose, but is empty."""

    voxel: float
    contents: dict[int, Contents] = field(default_factory=dict)
    anchors: tuple[int, ...] = ()
    origins: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    poses: np.ndarray = field(default_factory=lambda: np.empty((0, 4, 4)))  # T_map_submap
    loops: tuple[tuple[int, int], ...] = ()  # rows of the trajectory log
    verticals: tuple[Vertical | None, ...] = ()  # in each submap's frame
    edges: tuple[Edge, ...] = ()
    inherited: int = 0  # so many come from earlier runs, and have no anchor or origin in this one
    edits: tuple[Edit, ...] = ()  # the oldest first
    earth: Earth | None = None  # once satellite fixes have placed it
    # For those that were merged since it was loaded: the host, and T_host_guest.
    guests: dict[int, tuple[int, np.ndarray]] = field(default_factory=dict)

    @property
    def georeference(self) -> Georeference | None:
        """Of the frame that `poses` are in."""
        return self.earth.georeference.of(inverse(self.poses[0])) if self.earth else None

    def correction(self, index: int = -1) -> np.ndarray:
        """T_map_odom at a submap's anchor; by default, at the newest."""
        if not self.anchors:
            return np.eye(4)
        return self.poses[index] @ translation(-self.origins[index])

    def bent(self, steps: np.ndarray, planar: bool) -> np.ndarray:
        """The steps' poses in the map: between anchors, bent from one correction to the next."""
        poses, own = steps["pose"].copy(), range(self.inherited, len(self.anchors))
        ends = [(self.anchors[index], self.correction(index)) for index in own]
        if any((correction != np.eye(4)).any() for _, correction in ends):
            (first, start), (last, end) = ends[0], ends[-1]
            poses[: first + 1] = start @ poses[: first + 1]
            for (first, start), (last, end) in pairwise(ends):
                stretch = Stretch(steps[first : last + 1], self.voxel, planar)
                poses[first : last + 1] = stretch.bent(start, end)
                self._bend_again(steps[first : last + 1], poses[first : last + 1], end, planar)
            poses[last + 1 :] = end @ poses[last + 1 :]
        return poses

    def _bend_again(
        self, steps: np.ndarray, poses: np.ndarray, end: np.ndarray, planar: bool
    ) -> None:
        """A step across a gap may be turned right round, which one bend does not converge on."""
        target = end @ steps["pose"][-1]
        for _ in range(_BENDS):
            if np.abs(poses[-1] - target).max() < _MET * self.voxel:
                return
            so_far = steps.copy()
            so_far["pose"] = poses
            poses[:] = Stretch(so_far, self.voxel, planar).bent(
                np.eye(4), target @ inverse(poses[-1])
            )

    def standing_loops(self) -> list[tuple[int, int]]:
        """`loops`, but for those whose edge is switched off."""
        off = {self.rows_of(each.old, each.new) for each in self.edges if not each.is_on}
        return [each for each in self.loops if each not in off]

    def rows_of(self, old: int, new: int) -> tuple[int, int]:
        """A loop between two submaps, as `loops` has it."""
        return self.anchors[old if old >= self.inherited else new], self.anchors[new]

    def parts(self) -> list[tuple[Contents, np.ndarray]]:
        """Each unmerged submap's contents, and their pose in the map."""
        return [(contents, self.poses[index]) for index, contents in self.contents.items()]

    def host_of(self, index: int) -> tuple[int, np.ndarray]:
        """The submap that holds one's contents by now, and the pose at which they lie there."""
        pose = np.eye(4)
        while index in self.guests:
            index, T_host_guest = self.guests[index]
            pose = T_host_guest @ pose
        return index, self.poses[index] @ pose

    def placed_edits(self, frame: np.ndarray) -> list[Edit]:
        """In the frame in which the map lies at `frame`."""
        return [each.moved(frame @ self.poses[each.submap]) for each in self.edits]

    def keeps_apart(self, old: int, new: int) -> bool:
        """Whether a user has removed a loop between these two submaps, or those beside them."""
        removed = (each for each in self.edges if each.kind == Kind.UNJOINED)
        return any(max(abs(each.old - old), abs(each.new - new)) <= 1 for each in removed)

    def around(self, index: int, radius: float) -> list[int]:
        """The other unmerged submaps within `radius` voxels of one, the nearest first."""
        distances = np.linalg.norm(self.poses[:, :3, 3] - self.poses[index, :3, 3], axis=1)
        near = np.flatnonzero(distances <= radius * self.voxel)
        near = near[np.argsort(distances[near], kind="stable")]
        return [other for other in near.tolist() if other != index and other in self.contents]

    def crowd(self, index: int) -> list[int]:
        """The submaps that a submap could be merged into, the nearest first."""
        return self.around(index, _CROWD_RADIUS)

    def extended(
        self, submap: Submap, steps: np.ndarray, planar: bool, slip: float = 0.0
    ) -> "SubmapCollection":
        """With one more submap, placed from the last by the odometry's `steps`.

        They may be off by `slip` voxels more than they admit.
        """
        pose, edges = self.correction() @ translation(submap.origin), self.edges
        if new := len(self.anchors):
            stretch = Stretch(steps[self.anchors[-1] : submap.anchor + 1], self.voxel, planar)
            covariance = stretch.covariance(submap.origin) + isotropic(slip, self.voxel)
            edges += (
                Edge(new - 1, new, translation(submap.origin - self.origins[-1]), covariance),
            )
        return replace(
            self,
            edges=edges,
            contents=self.contents | {len(self.anchors): submap.contents},
            anchors=(*self.anchors, submap.anchor),
            verticals=(*self.verticals, submap.vertical),
            origins=np.vstack([self.origins, submap.origin]),
            poses=np.concatenate([self.poses, [pose]]),
        )

    def after(
        self, earlier: "SubmapCollection", T_earlier_own: np.ndarray, seed: int
    ) -> "SubmapCollection":
        """Both, in the earlier one's frame. That pose is known best at the submap `seed`."""
        voxel, count = max(self.voxel, earlier.voxel), len(earlier.poses)
        first, second = (
            each.coarsened(voxel, lambda old, new: False) if each.voxel < voxel else each
            for each in (earlier, self)
        )
        poses = T_earlier_own @ self.poses
        distances = np.linalg.norm(earlier.poses[:, :3, 3] - poses[seed, :3, 3], axis=1)
        nearest = int(distances.argmin())
        pose = inverse(earlier.poses[nearest]) @ poses[seed]
        return SubmapCollection(
            voxel,
            first.contents | {count + index: each for index, each in second.contents.items()},
            earlier.anchors + self.anchors,
            np.vstack([earlier.origins, self.origins]),
            np.concatenate([earlier.poses, poses]),
            self.loops,
            earlier.verticals + self.verticals,
            (
                *earlier.edges,
                *(each._replace(old=count + each.old, new=count + each.new) for each in self.edges),
                fix_edge(nearest, count + seed, pose, voxel),
            ),
            count + self.inherited,
            edits=(*earlier.edits, *(e._replace(submap=count + e.submap) for e in self.edits)),
            earth=joined(earlier.earth, self.earth, count, inverse(poses[0]) @ earlier.poses[0]),
            guests=first.guests
            | {count + k: (count + h, T) for k, (h, T) in second.guests.items()},
        )

    def continuing(
        self, earlier: "SubmapCollection", T_earlier_odom: np.ndarray
    ) -> "SubmapCollection":
        """Both, for a run whose newest submap has been found in the earlier one."""
        pose = T_earlier_odom @ inverse(self.correction())
        return self.after(earlier, pose, len(self.poses) - 1)

    def renumbered(self, shift: int) -> "SubmapCollection":
        """See `Contents.renumbered`."""
        contents = {index: each.renumbered(shift) for index, each in self.contents.items()}
        return replace(self, contents=contents, earth=self.earth and self.earth.renumbered(shift))

    def merged(self, host: int, guest: int, T_host_guest: np.ndarray) -> "SubmapCollection":
        """With the guest's contents in the host."""
        contents = dict(self.contents)
        contents[host] = contents[host].merged(contents.pop(guest), T_host_guest, self.voxel)
        return replace(self, contents=contents, guests=self.guests | {guest: (host, T_host_guest)})

    def contents_at(self, voxel: float) -> dict[int, Contents]:
        """With voxels of this size, which is no less than its own."""
        if voxel == self.voxel:
            return self.contents
        return {index: each.coarsened(voxel) for index, each in self.contents.items()}

    def coarsened(self, voxel: float, is_known: Callable[[int, int], bool]) -> "SubmapCollection":
        """With larger voxels, and so with fewer and longer submaps.

        A submap joins an older one in its crowd if `is_known(old, new)` says that they lie right.
        """
        contents = self.contents_at(voxel)
        result = replace(self, voxel=voxel, contents=contents)
        for new in contents:
            hosts = (old for old in result.crowd(new) if old < new and is_known(old, new))
            if (host := next(hosts, None)) is not None:
                result = result.merged(host, new, inverse(self.poses[host]) @ self.poses[new])
        return result


# Ties satellite fixes to a collection that has just been extended, given the trajectory log.
Placer = Callable[[SubmapCollection, np.ndarray], SubmapCollection]


def unplaced(submaps: SubmapCollection, steps: np.ndarray) -> SubmapCollection:
    """The `Placer` of a run with no receiver."""
    return submaps


class Collector:
    """Keeps the submaps where the odometry put them."""

    def __init__(self, voxel: float, planar: bool) -> None:
        self.submaps, self._planar = SubmapCollection(voxel), planar

    def copy(self) -> "Collector":
        """One to go back to."""
        return copy.copy(self)

    def join(self, earlier: SubmapCollection, T_earlier_odom: np.ndarray) -> SubmapCollection:
        """Go on in the frame of an earlier map, beside its submaps."""
        self.submaps = self.submaps.continuing(earlier, T_earlier_odom)
        return self.submaps

    def add(self, submap: Submap, steps: np.ndarray, place: Placer = unplaced) -> SubmapCollection:
        if submap.voxel > self.submaps.voxel:
            self.submaps = self.submaps.coarsened(submap.voxel, lambda old, new: True)
        new, contents = len(self.submaps.anchors), self.submaps.contents
        if (old := new - RECENT) in contents:  # a short run so never packs and unpacks any
            contents = contents | {old: contents[old].compressed(self.submaps.voxel)}
            self.submaps = replace(self.submaps, contents=contents)
        submaps = place(self.submaps.extended(submap, steps, self._planar), steps)
        if is_redundant(new, crowd := submaps.crowd(new)):
            pose = inverse(submaps.poses[crowd[0]]) @ submaps.poses[new]
            submaps = submaps.merged(crowd[0], new, pose)
        self.submaps = submaps
        return submaps

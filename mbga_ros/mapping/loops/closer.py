"""Closing loops: each new submap is tied to the old ones that it overlaps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mbga_ros.core.poses import inverse
from mbga_ros.mapping.loops.place_recognition import SAME, Belief, recognise
from mbga_ros.mapping.loops.pose_graph import Edge, PoseGraph
from mbga_ros.mapping.loops.shapes import Shape, shape_of
from mbga_ros.mapping.loops.verification import Match, aligned, conflict
from mbga_ros.mapping.maps.lengths import ARM, OVERLAP, SUBMAP, isotropic
from mbga_ros.mapping.maps.placement import RECENT, Layout, is_redundant
from mbga_ros.mapping.maps.range_images import joined, views_of
from mbga_ros.mapping.maps.submaps import Submap, translation
from mbga_ros.mapping.maps.trajectory import Stretch

_CAPTURE = 16.0  # voxels of doubt within which a submap is aligned from where it is expected
_NEIGHBOURS = 3  # old submaps that a new one is aligned with
_AMPLE_GRIP = 0.5  # one such match with an old submap is enough
_LEAST_OVERLAP, _MOST_CONFLICT = 0.15, 0.15  # for submaps that were expected to overlap
_CONTRADICTION = 0.25  # the conflict at which the map is known to be wrong
_OVERRULE, _OVERRULE_FLOOR = 3.0, 15.0  # the odometry is then doubted more: a factor, and voxels
_SLIP = 30.0  # voxels, times the square of a submap's unrest
_FIRM_GRIP, _FIRM_GATES = 0.2, 3.0  # so firm a match counts even so far from where it was expected
_PROOF = 0.45  # the evidence that agreeing sightings need in all, before the map moves far
_PROOF_OF_REPAIR = 0.3  # less will do for a map that is known to be wrong
_PATIENCE = 3  # submaps for which a sighting waits to be confirmed
_PACKED = 5  # with so many round it a submap is merged even unverified, to bound the memory
_GROWN = 1.2  # a submap's shape is made anew once merges have added so much
_NEGLIGIBLE = 1.0  # voxels of misfit that may wait
_SOLVES = 25  # while the number of submaps doubles, for such misfits; keeps the cost linear


class _UnconfirmedLoop(NamedTuple):
    """A sighting that would move the map far, and waits for another."""

    link: Edge
    evidence: float


class LoopCloser:
    """Keeps the submaps where the odometry and all matches together put them."""

    def __init__(self, voxel: float, planar: bool) -> None:
        self.layout = Layout(voxel)
        self.shapes: dict[int, Shape] = {}  # of the unmerged submaps
        self.odometry: list[Edge] = []
        self.matches: list[Edge] = []
        self._voxel, self._planar = voxel, planar
        self._up: np.ndarray | None = None
        self._unrest = 0.0  # of the last submap
        self._claims: list[_UnconfirmedLoop] = []
        self._relaxed_at = 0

    def add(self, submap: Submap, steps: np.ndarray) -> Layout:
        """Take in the next submap; `steps` is the trail up to its end."""
        new = len(self.layout.anchors)
        self.layout = self.layout.extended(submap)
        views = views_of(submap, self._voxel, self._planar)
        self.shapes[new] = shape_of(submap.rows, views, self._voxel, self._planar, self._up)
        up, unrest = self.shapes[new].up, self.shapes[new].unrest
        if new:
            self.odometry.append(self._odometry_to(new, steps))
            ties: dict[int, Edge] = {}
            belief = self._tie_to_neighbours(new, self._belief(), ties)
            if self._tie_by_looks(new, belief, ties):
                self._tie_to_neighbours(new, self._belief(), ties)
            self._note_loop(new, ties)
            self._merge_if_crowded(new, ties)
        self._up, self._unrest = up, unrest
        return self.layout

    def _odometry_to(self, new: int, steps: np.ndarray) -> Edge:
        first, last = self.layout.anchors[new - 1 : new + 1]
        start, end = self.layout.origins[new - 1 : new + 1]
        stretch = Stretch(steps[first : last + 1], self._voxel, self._planar)
        # A submap that contradicts itself hides a slip which the odometry did not notice.
        slip = _SLIP * max(self._unrest, self.shapes[new].unrest) ** 2
        covariance = stretch.covariance(end) + isotropic(slip, self._voxel)
        return Edge(new - 1, new, translation(end - start), covariance)

    def _belief(self, overruled: bool = False) -> Belief:
        poses = self.layout.poses
        doubts = PoseGraph(self.odometry + self.matches, self._voxel).doubts(poses, len(poses) - 1)
        if overruled:
            doubts = doubts * _OVERRULE**2 + isotropic(_OVERRULE_FLOOR, self._voxel)
        return Belief(poses, doubts, self._voxel)

    def _tie_to_neighbours(self, new: int, belief: Belief, ties: dict[int, Edge]) -> Belief:
        """Align with the nearest submaps whose place is known. Returns the belief after that."""
        known = [old for old in self.layout.around(new, OVERLAP) if _is_known(belief, old)]
        # The odometry has aligned it with the submap before; only a merge needs that again.
        if new - 1 in known and new - 1 not in self.layout.crowd(new):
            known.remove(new - 1)
        links: list[Edge] = []
        for old in [old for old in known if old not in ties][: 2 * _NEIGHBOURS]:
            guess, error = belief.expected(old), belief.shifts[old]
            match = aligned(self.shapes[old], self.shapes[new], guess, error)
            gates = _FIRM_GATES if match.grip > _FIRM_GRIP else 1
            if agrees(match) and belief.surprise(old, match.pose) <= gates:
                links.append(Edge(old, new, match.pose, match.covariance))
                if len(links) == _NEIGHBOURS or (old < new - RECENT and match.grip > _AMPLE_GRIP):
                    break
        self._accept(links, belief, ties)
        return self._belief() if links else belief

    def _tie_by_looks(self, new: int, belief: Belief, ties: dict[int, Edge]) -> bool:
        """Search the submaps whose place is not known, and say whether a loop was closed."""
        contradicted = self._contradicted(new, belief, ties)
        unknown = {
            old: shape
            for old, shape in self.shapes.items()
            if old != new
            and old not in ties
            and (old in contradicted or not _is_known(belief, old))
        }
        if contradicted:
            belief = self._belief(overruled=True)
        sighting = recognise(self.shapes[new], unknown, belief)
        if sighting is None:
            return False
        old, match, evidence = sighting
        claims = [_UnconfirmedLoop(Edge(old, new, match.pose, match.covariance), evidence)]
        if belief.apart(belief.expected(old), match.pose) > SAME:
            self._claims = [claim for claim in self._claims if claim.link.new >= new - _PATIENCE]
            claims += [claim for claim in self._claims if self._supports(claim, claims[0], belief)]
            proof = _PROOF_OF_REPAIR if contradicted else _PROOF
            if sum(claim.evidence for claim in claims) < proof:
                self._claims.append(claims[0])
                return False
            self._claims = []
        self._accept([claim.link for claim in claims], belief, ties)
        return True

    def _contradicted(self, new: int, belief: Belief, ties: dict[int, Edge]) -> list[int]:
        """The submaps that saw no walls where the new one, as it lies, has some, or the reverse."""
        untied = [old for old in self.layout.around(new, SUBMAP) if old not in ties]
        return [
            old
            for old in untied[: _NEIGHBOURS + 1]
            if conflict(self.shapes[old], self.shapes[new], belief.expected(old)) > _CONTRADICTION
        ]

    def _supports(self, earlier: _UnconfirmedLoop, claim: _UnconfirmedLoop, belief: Belief) -> bool:
        """Whether both would put the newest submap in the same place."""
        before, now = earlier.link, claim.link
        implied = belief.poses[before.old] @ before.pose @ belief.expected(before.new)
        return belief.apart(implied, belief.poses[now.old] @ now.pose) < 2 * SAME

    def _accept(self, links: list[Edge], belief: Belief, ties: dict[int, Edge]) -> None:
        if not links:
            return
        self.matches += links
        poses = self.layout.poses
        ties |= {link.old: link for link in links if link.new == len(poses) - 1}
        misfit = max(belief.apart(poses[link.old] @ link.pose, poses[link.new]) for link in links)
        if misfit > _NEGLIGIBLE or len(poses) > self._relaxed_at * (1 + 1 / _SOLVES):
            poses = PoseGraph(self.odometry + self.matches, self._voxel).relaxed(poses)
            self.layout, self._relaxed_at = replace(self.layout, poses=poses), len(poses)

    def _note_loop(self, new: int, ties: dict[int, Edge]) -> None:
        """Record the nearest tie that reaches far back, if there is one."""
        far = [
            old for old in self.layout.around(new, OVERLAP) if old in ties and old < new - RECENT
        ]
        if far:
            loop = self.layout.anchors[far[0]], self.layout.anchors[new]
            self.layout = replace(self.layout, loops=(*self.layout.loops, loop))

    def _merge_if_crowded(self, new: int, ties: dict[int, Edge]) -> None:
        crowd = self.layout.crowd(new)
        tied = [old for old in crowd if old in ties]
        if is_redundant(new, tied):
            host, pose = tied[0], ties[tied[0]].pose
        elif len(crowd) >= _PACKED:
            host = tied[0] if tied else max(crowd)
            pose = inverse(self.layout.poses[host]) @ self.layout.poses[new]
        else:
            return
        self.layout = self.layout.merged(host, new, pose)
        old, guest = self.shapes[host], self.shapes.pop(new)
        rows = self.layout.rows[host]
        if len(rows) > _GROWN * old.size:
            views = joined(old.views, guest.views, pose)
            self.shapes[host] = shape_of(rows, views, self._voxel, self._planar, old.up)


def agrees(match: Match) -> bool:
    """Whether two submaps that were expected to overlap do."""
    return match.overlap >= _LEAST_OVERLAP and match.conflict <= _MOST_CONFLICT


def _is_known(belief: Belief, old: int) -> bool:
    return bool(np.hypot(belief.shifts[old], belief.turns[old] * ARM) < _CAPTURE)

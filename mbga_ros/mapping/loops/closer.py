"""Closing loops: each new piece is tied to the old ones that it overlaps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mbga_ros.core.poses import inverse
from mbga_ros.mapping.loops.graph import Link, Springs
from mbga_ros.mapping.loops.layout import CROWD, Layout
from mbga_ros.mapping.loops.matching import Match, aligned, judged
from mbga_ros.mapping.loops.pieces import Piece, translation
from mbga_ros.mapping.loops.scales import ARM, OVERLAP, PIECE
from mbga_ros.mapping.loops.search import SAME, Belief, recognise
from mbga_ros.mapping.loops.shapes import Shape, shape_of
from mbga_ros.mapping.loops.trail import Stretch
from mbga_ros.mapping.loops.views import joined, views_of

_CAPTURE = 16.0  # voxels of doubt within which a piece is aligned from where it is expected
_NEIGHBOURS = 3  # old pieces that a new one is aligned with
LEAST_OVERLAP, MOST_CONFLICT = 0.15, 0.15
_CONTRADICTION = 0.3  # the conflict at which the map is known to be wrong
_OVERRULE = 5.0  # the factor by which the odometry is then doubted more
_PROOF = 0.45  # the grips of agreeing sightings must add up to this before the map moves far
_PATIENCE = 3  # pieces for which a sighting waits to be confirmed
_LOOP = 3  # pieces that lie between the ends of the shortest loop that is reported
_PACKED = 3 * CROWD  # a piece is merged even unverified, so that memory stays bounded
_NEGLIGIBLE = 1.0  # voxels of misfit that may wait
_SOLVES = 25  # while the number of pieces doubles, for such misfits; keeps the cost linear


class _Claim(NamedTuple):
    """A sighting that would move the map far, and waits for another."""

    link: Link
    grip: float


class LoopCloser:
    """Keeps the pieces where the odometry and all matches together put them."""

    def __init__(self, voxel: float, planar: bool) -> None:
        self.layout = Layout(voxel)
        self.shapes: dict[int, Shape] = {}  # of the unmerged pieces
        self.odometry: list[Link] = []
        self.matches: list[Link] = []
        self._voxel, self._planar = voxel, planar
        self._up: np.ndarray | None = None
        self._claims: list[_Claim] = []
        self._relaxed_at = 0

    def add(self, piece: Piece, steps: np.ndarray) -> Layout:
        """Take in the next piece; `steps` is the trail up to its end."""
        new = len(self.layout.anchors)
        self.layout = self.layout.extended(piece)
        views = views_of(piece, self._voxel, self._planar)
        self.shapes[new] = shape_of(piece.rows, views, self._voxel, self._planar, self._up)
        self._up = self.shapes[new].up
        if new:
            self.odometry.append(self._odometry_to(new, steps))
            ties: dict[int, Link] = {}
            belief = self._tie_to_neighbours(new, self._belief(), ties)
            if self._tie_by_looks(new, belief, ties):
                self._tie_to_neighbours(new, self._belief(), ties)
            self._note_loop(new, ties, steps)
            self._merge_if_crowded(new, ties)
        return self.layout

    def _odometry_to(self, new: int, steps: np.ndarray) -> Link:
        first, last = self.layout.anchors[new - 1 : new + 1]
        start, end = self.layout.origins[new - 1 : new + 1]
        stretch = Stretch(steps[first : last + 1], self._voxel, self._planar)
        return Link(new - 1, new, translation(end - start), stretch.covariance(end))

    def _belief(self, inflation: float = 1.0) -> Belief:
        poses = self.layout.poses
        doubts = Springs(self.odometry + self.matches, self._voxel).doubts(poses, len(poses) - 1)
        return Belief(poses, doubts * inflation**2, self._voxel)

    def _tie_to_neighbours(self, new: int, belief: Belief, ties: dict[int, Link]) -> Belief:
        """Align with the nearest pieces whose place is known well enough. Returns the new belief."""
        known = [old for old in self.layout.around(new, OVERLAP) if _is_known(belief, old)]
        # The odometry has aligned it with the piece before; only a merge needs that again.
        if new - 1 in known and len(self.layout.crowd(new)) < CROWD:
            known.remove(new - 1)
        links = []
        for old in [old for old in known if old not in ties][:_NEIGHBOURS]:
            match = aligned(self.shapes[old], self.shapes[new], belief.expected(old), 1)
            if agrees(match) and belief.surprise(old, match.pose) <= 1:
                links.append(Link(old, new, match.pose, match.covariance))
        self._accept(links, belief, ties)
        return self._belief() if links else belief

    def _tie_by_looks(self, new: int, belief: Belief, ties: dict[int, Link]) -> bool:
        """Search the pieces whose place is not known, and say whether a loop was closed."""
        if self._is_contradicted(new, belief, ties):
            belief = self._belief(_OVERRULE)
        unknown = {
            old: shape
            for old, shape in self.shapes.items()
            if old != new and old not in ties and not _is_known(belief, old)
        }
        sighting = recognise(self.shapes[new], unknown, belief)
        if sighting is None:
            return False
        old, match = sighting
        claims = [_Claim(Link(old, new, match.pose, match.covariance), match.grip)]
        if belief.apart(belief.expected(old), match.pose) > SAME:
            self._claims = [claim for claim in self._claims if claim.link.new >= new - _PATIENCE]
            claims += [claim for claim in self._claims if self._supports(claim, claims[0], belief)]
            if sum(claim.grip for claim in claims) < _PROOF:
                self._claims.append(claims[0])
                return False
            self._claims = []
        self._accept([claim.link for claim in claims], belief, ties)
        return True

    def _is_contradicted(self, new: int, belief: Belief, ties: dict[int, Link]) -> bool:
        """Whether the piece, where it is thought to be, has walls where an old one saw none."""
        untied = [old for old in self.layout.around(new, PIECE) if old not in ties]
        return any(
            judged(self.shapes[old], self.shapes[new], belief.expected(old)).conflict
            > _CONTRADICTION
            for old in untied[:_NEIGHBOURS]
        )

    def _supports(self, earlier: _Claim, claim: _Claim, belief: Belief) -> bool:
        """Whether both would put the newest piece in the same place."""
        before, now = earlier.link, claim.link
        implied = belief.poses[before.old] @ before.pose @ belief.expected(before.new)
        return belief.apart(implied, belief.poses[now.old] @ now.pose) < 2 * SAME

    def _accept(self, links: list[Link], belief: Belief, ties: dict[int, Link]) -> None:
        if not links:
            return
        self.matches += links
        poses = self.layout.poses
        ties |= {link.old: link for link in links if link.new == len(poses) - 1}
        misfit = max(belief.apart(poses[link.old] @ link.pose, poses[link.new]) for link in links)
        if misfit > _NEGLIGIBLE or len(poses) > self._relaxed_at * (1 + 1 / _SOLVES):
            poses = Springs(self.odometry + self.matches, self._voxel).relaxed(poses)
            self.layout, self._relaxed_at = replace(self.layout, poses=poses), len(poses)

    def _note_loop(self, new: int, ties: dict[int, Link], steps: np.ndarray) -> None:
        """Record the nearest tie that reaches far back, if there is one."""
        far = [old for old in self.layout.around(new, OVERLAP) if old in ties and old < new - _LOOP]
        if far:
            loop = self.layout.anchors[far[0]], self.layout.anchors[new]
            self.layout = replace(self.layout, loops=(*self.layout.loops, loop))

    def _merge_if_crowded(self, new: int, ties: dict[int, Link]) -> None:
        crowd = self.layout.crowd(new)
        tied = [old for old in crowd if old in ties]
        if len(tied) >= CROWD:
            host, pose = tied[0], ties[tied[0]].pose
        elif len(crowd) >= _PACKED:
            host = tied[0] if tied else max(crowd)
            pose = inverse(self.layout.poses[host]) @ self.layout.poses[new]
        else:
            return
        self.layout = self.layout.merged(host, new, pose)
        old, guest = self.shapes[host], self.shapes.pop(new)
        views = joined(old.views, guest.views, pose)
        rows = self.layout.rows[host]
        self.shapes[host] = shape_of(rows, views, self._voxel, self._planar, old.up)


def agrees(match: Match) -> bool:
    """Whether two pieces that were expected to overlap do."""
    return match.overlap >= LEAST_OVERLAP and match.conflict <= MOST_CONFLICT


def _is_known(belief: Belief, old: int) -> bool:
    return bool(np.hypot(belief.shifts[old], belief.turns[old] * ARM) < _CAPTURE)

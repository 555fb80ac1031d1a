"""Finding a new submap among old ones when the odometry cannot say where it is."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mbga_ros.backend.shapes import Shape
from mbga_ros.backend.verification import SubmapMatch, agrees, aligned
from mbga_ros.core.poses import inverse, twist_between, twist_scale
from mbga_ros.maps.lengths import ARM, OVERLAP
from mbga_ros.registration.place_descriptors import heading_of, headings, likeness, placements

GATE = 3.5  # deviations that a correction may amount to
SAME = 6.0  # voxels: two poses of a submap that are closer are one answer
_WIDER = 3.0  # a look-alike within so many gates shows that the place repeats
_BLUR = 1.0  # voxels of uncertainty that every pose has
_CANDIDATES, _NEAREST = 4, 2  # old submaps that are tried for their looks, and for their place
_SHORTLIST = 40  # those compared at every heading, which bounds the cost on a long route
_HEADINGS = 2  # for each candidate
_TRIALS = 5  # alignments for each new submap
_LEAST_SCORE, _RIVAL_SCORE = 0.2, 0.5  # correlation of the plans; a rival's, as a share of the best
_LEAST_STRENGTH, _MOST_CONFLICT = 0.12, 0.1  # wrong places in a real building fail one or both
_RIVAL_STRENGTH = 0.1  # a second place needs only this: the true one may well overlap less
_CLEAN = 0.02  # the conflict that two visits to one place have, from the coarseness of the views
_CHANGED = 0.06  # that which things that have moved between two visits may add
_MOST_DISCOUNT = 2.5  # for conflict: a street whose cars have moved must still be recognised
_PLACEMENT_ERROR = 10.0  # voxels by which a placement of the plans may be off


class Belief:
    """Where the submap `new` is thought to be, and how unsure that is beside each other submap."""

    def __init__(
        self, poses: np.ndarray, covariances: np.ndarray, voxel: float, new: int = -1
    ) -> None:
        self.poses, self.new, self.pose = poses, new, poses[new]
        self._scale = twist_scale(ARM * voxel) / voxel
        self._covariances = covariances * np.outer(self._scale, self._scale) + _BLUR**2 * np.eye(6)
        variances = self._covariances.diagonal(axis1=1, axis2=2)
        self.turns = GATE * np.sqrt(variances[:, :3].sum(axis=1)) / ARM  # radians
        self.shifts = GATE * np.sqrt(variances[:, 3:].sum(axis=1))  # voxels
        self._offsets = (poses[:, :3, 3] - self.pose[:3, 3]) / voxel

    def within_reach(self) -> list[int]:
        """The submaps that it may overlap, the nearest first."""
        reach = 2 * (GATE**2 * self._covariances[:, 3:, 3:] + OVERLAP**2 / 2 * np.eye(3))
        offsets = self._offsets[..., None]
        inside = (offsets * np.linalg.solve(reach, offsets)).sum(axis=(1, 2)) < 1
        order = np.argsort(np.linalg.norm(self._offsets, axis=1), kind="stable")
        return order[inside[order]].tolist()

    def beside(self) -> list[int]:
        """The submaps that it overlaps as it lies, the nearest first."""
        distances = np.linalg.norm(self._offsets, axis=1)
        return [k for k in np.argsort(distances, kind="stable").tolist() if distances[k] < OVERLAP]

    def expected(self, old: int) -> np.ndarray:
        """T_old_new."""
        return inverse(self.poses[old]) @ self.pose

    def mahalanobis(self, old: int, T_old_new: np.ndarray, error: float = 0.0) -> float:
        """The Mahalanobis distance of a pose from the expected one, in gates."""
        miss = twist_between(self.pose, self.poses[old] @ T_old_new) * self._scale
        covariance = self._covariances[old] + (error / GATE) ** 2 * np.eye(6)
        return math.sqrt(miss @ np.linalg.solve(covariance, miss)) / GATE

    def apart(self, first: np.ndarray, second: np.ndarray) -> float:
        """How many voxels a submap's points move between two poses."""
        return float(np.linalg.norm(twist_between(first, second) * self._scale))


class LoopCandidate(NamedTuple):
    """A new submap, recognised."""

    old: int
    match: SubmapMatch
    is_ambiguous: bool = False  # another place fits too
    is_clean: bool = False  # if it lies where it was expected, it needs no more proof


def recognise(new: Shape, olds: Mapping[int, Shape], belief: Belief) -> LoopCandidate | None:
    """The place among `olds` that `new` is most like, if it can be any."""
    found: list[tuple[LoopCandidate, np.ndarray]] = []

    def try_from(old: int, guess: np.ndarray) -> None:
        match = aligned(olds[old], new, guess, 2 * _PLACEMENT_ERROR)
        if match.strength >= _RIVAL_STRENGTH and (
            agrees(match) or match.conflict <= _MOST_CONFLICT
        ):
            found.append((LoopCandidate(old, match), belief.poses[old] @ match.pose))

    guesses = sorted(_guesses(new, olds, belief), key=lambda guess: -guess[0])
    tried: list[np.ndarray] = []
    for score, old, guess in guesses:
        if score < max(_LEAST_SCORE, _RIVAL_SCORE * guesses[0][0]) or len(tried) == _TRIALS:
            break
        start = belief.poses[old] @ guess
        if all(belief.apart(start, pose) >= SAME for pose in tried + [end for _, end in found]):
            tried.append(start)
            try_from(old, guess)
    # Where two routes only meet, their plans are unlike, but the odometry may still be about right.
    for old in [old for old in belief.beside() if old in olds][:_NEAREST]:
        if not found:
            try_from(old, belief.expected(old))
    # To fit a recent submap where it was expected says nothing against closing a longer loop.
    loosest = max((belief.shifts[candidate.old] for candidate, _ in found), default=0.0)
    found = [
        (candidate, pose)
        for candidate, pose in found
        if belief.shifts[candidate.old] > loosest / 2 or belief.apart(pose, belief.pose) > SAME
    ]
    found = [pair for pair in found if pair[0].match.conflict <= _MOST_CONFLICT] or found
    if not found:
        return None
    best, pose = max(found, key=lambda pair: pair[0].match.strength)
    if any(belief.apart(pose, other) > SAME for _, other in found):
        return best._replace(is_ambiguous=True)
    if belief.mahalanobis(best.old, best.match.pose) > 1:
        return None
    match = best.match
    is_clean = match.conflict <= _MOST_CONFLICT and evidence_for(new, olds[best.old], match) > 0
    return best._replace(is_clean=is_clean and match.strength >= _LEAST_STRENGTH)


def excess_conflict(new: Shape, old: Shape, match: SubmapMatch) -> float:
    """Among bushes, or on rough ground, each submap even sees through parts of itself."""
    return match.conflict - max(new.inconsistency, old.inconsistency)


def evidence_for(new: Shape, old: Shape, match: SubmapMatch) -> float:
    """The strength; less for more conflict than lies within a submap, and none for far more."""
    if excess_conflict(new, old, match) > _CHANGED:
        return 0.0
    dispute = match.conflict / (_CLEAN + max(new.inconsistency, old.inconsistency))
    return match.strength / min(1 + dispute**2, _MOST_DISCOUNT)


def _guesses(
    new: Shape, olds: Mapping[int, Shape], belief: Belief
) -> Iterator[tuple[float, int, np.ndarray]]:
    """Score, old submap and T_old_new of each placement that the plans suggest."""
    within = [old for old in belief.within_reach() if old in olds]
    by_place, others = within[:_NEAREST], within[_NEAREST:]
    shortlist = sorted(others, key=lambda old: -olds[old].descriptor.key @ new.descriptor.key)[
        :_SHORTLIST
    ]
    turns = {old: _likely_headings(new, olds[old], old, belief) for old in by_place + shortlist}
    by_looks = sorted(shortlist, key=lambda old: -turns[old][0][0])
    for old in by_place + by_looks[:_CANDIDATES]:
        expected = belief.expected(old)[:3, 3]
        radius = _WIDER * belief.shifts[old] * new.voxel
        for _, heading in turns[old]:
            for score, pose in placements(
                olds[old].descriptor, new.descriptor, heading, expected, radius
            ):
                if belief.mahalanobis(old, pose, _PLACEMENT_ERROR) < _WIDER:
                    yield score, old, pose


def _likely_headings(
    new: Shape, shape: Shape, old: int, belief: Belief
) -> list[tuple[float, float]]:
    """Likeness and heading at the highest peaks that the belief allows."""
    expected = heading_of(shape.descriptor, new.descriptor, belief.expected(old))
    alike, angles = likeness(shape.descriptor, new.descriptor), headings()
    alike[np.cos(angles - expected) < math.cos(min(belief.turns[old], math.pi))] = -np.inf
    peaks = np.flatnonzero((alike > np.roll(alike, 1)) & (alike >= np.roll(alike, -1)))
    peaks = peaks[np.argsort(-alike[peaks], kind="stable")][:_HEADINGS]
    return [(alike[peak], angles[peak]) for peak in peaks] or [(0.0, expected)]

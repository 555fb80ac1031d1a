"""Where runs overlap: place descriptors say where to look, and localization's belief decides."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mbga_ros.backend.shapes import Shape, shape_of
from mbga_ros.core.poses import inverse
from mbga_ros.errors import MbgaError
from mbga_ros.localization.belief import CERTAIN, CLEAR, UNLIKELY, updated
from mbga_ros.localization.evidence import amount_of
from mbga_ros.localization.fixed_map import FixedMap, Z
from mbga_ros.localization.search import places_of
from mbga_ros.maps.keyframes import images_of
from mbga_ros.maps.saved import SavedMap
from mbga_ros.maps.voxels import fuse
from mbga_ros.registration.place_descriptors import PlaceDescriptor, likeness

_SHORTLIST = 20  # submaps of other runs that each is compared with at every heading
_FIRST_SEARCHES, _ROUNDS = 6, 5  # for each group of runs; each round has twice as many
_SIDES = 2.0  # a submap has been seen from end to end, and is worth so many views from one spot
_END_BONUS = 0.15  # likeness: a recording that was cut, or goes on from another, overlaps at an end


class Summary(NamedTuple):
    """The little that is needed of a map while overlaps are sought."""

    rank: tuple[float, bytes]  # orders maps by their age, whatever order they were named in
    descriptors: dict[int, PlaceDescriptor]  # by submap


class Question(NamedTuple):
    """Where do these submaps of the map `new` lie in the map `old`?"""

    old: int
    new: int
    submaps: tuple[int, ...]


class Match(NamedTuple):
    """A submap of one map, found beside a submap of another."""

    old: int
    old_submap: int
    new: int
    new_submap: int
    pose: np.ndarray  # T_old_new, of the submaps
    evidence: float  # what it adds to the log-odds of that place

    @property
    def is_certain(self) -> bool:
        """Otherwise it is a fix, but one that a look-alike might give too."""
        return UNLIKELY + self.evidence >= CERTAIN

    def turned_round(self) -> "Match":
        """The same, seen from the other map."""
        ends = self.new, self.new_submap, self.old, self.old_submap
        return Match(*ends, inverse(self.pose), self.evidence)


class Answer(NamedTuple):
    """The submaps that have one place, and whether any has several."""

    matches: list[Match]
    is_ambiguous: bool


def summary_of(saved: SavedMap, voxel: float) -> Summary:
    """`voxel` must be the same for all maps, and no finer than any."""
    assert saved.graph
    rank = float(saved.graph.path["stamp"].max()), hashlib.sha256(saved.cloud.points.data).digest()
    submaps = saved.graph.submaps.contents
    return Summary(rank, {index: _shape(saved, index, voxel).descriptor for index in submaps})


def answer(question: Question, old: SavedMap, new: SavedMap) -> Answer:
    """Search the whole of one map for each of the other's submaps, as finely as the two allow."""
    assert old.graph and new.graph
    try:
        fixed = FixedMap(old, old.planar, new.graph.submaps.voxel)
    except MbgaError:  # it has nothing to be found by
        return Answer([], False)
    poses, matches, is_ambiguous = old.graph.submaps.poses, [], False
    for index in question.submaps:
        view = _shape(new, index, fixed.voxel)
        if not (places := places_of(fixed, view)):
            continue
        evidence = np.array([each.evidence for each in places])
        amount = _SIDES * amount_of(view.columns, fixed.voxel)
        log_odds = updated(np.full(len(places), UNLIKELY), evidence, amount)
        # No later evidence can undo a merge, so no other place may be left at all.
        if log_odds[0] >= CLEAR and (log_odds[1:] < 0).all():
            pose = inverse(old.frame) @ fixed.frame @ places[0].pose
            near = int(np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1).argmin())
            pose = inverse(poses[near]) @ pose
            ends = question.old, near, question.new, index
            matches.append(Match(*ends, pose, float(amount * evidence[0])))
        else:
            is_ambiguous |= bool(log_odds[0] >= CLEAR)
    return Answer(matches, is_ambiguous)


def find_matches(
    summaries: Sequence[Summary], ask: Callable[[list[Question]], Sequence[Answer]]
) -> tuple[list[Match], set[int]]:
    """The matches, and the maps that fit several places in another, or that have such twins.

    Each group of maps that are joined for certain tries its likeliest pairs with the rest, in
    rounds. So the work follows the number of maps, and not that of their pairs. `ask` may work in
    parallel.
    """
    candidates = [each[1:] for each in sorted(_candidates(summaries), reverse=True)]
    matches: list[Match] = []
    ambiguous: set[int] = set()
    for turn in range(_ROUNDS):
        groups = groups_of(len(summaries), [each for each in matches if each.is_certain]).tolist()
        taken: Counter[int] = Counter()
        chosen: dict[tuple[int, int], list[int]] = {}
        candidates, waiting = [], candidates
        for old, new, submap in waiting:
            if groups[old] == groups[new]:
                continue
            if taken[groups[new]] < _FIRST_SEARCHES << turn:
                taken[groups[new]] += 1
                chosen.setdefault((old, new), []).append(submap)
            else:
                candidates.append((old, new, submap))
        if not chosen:
            break
        questions = [Question(*pair, tuple(submaps)) for pair, submaps in chosen.items()]
        for question, found in zip(questions, ask(questions), strict=True):
            matches += found.matches
            ambiguous |= {question.old, question.new} if found.is_ambiguous else set()
    return matches, ambiguous


def groups_of(count: int, matches: Sequence[Match]) -> np.ndarray:
    """A label for each map, the same for those that matches connect."""
    ends = np.array([(each.old, each.new) for each in matches], int).reshape(-1, 2).T
    links = sparse.coo_matrix((np.ones(len(matches)), tuple(ends)), (count, count))
    return connected_components(links, directed=False)[1]


def _candidates(summaries: Sequence[Summary]) -> Iterator[tuple[float, int, int, int]]:
    """A score, an old map, a new one and its submap: for each submap and each other map."""
    places = [
        (run, *item) for run, each in enumerate(summaries) for item in each.descriptors.items()
    ]
    runs = np.array([run for run, _, _ in places])
    keys = np.array([descriptor.key for _, _, descriptor in places])
    for new, submap, descriptor in places:
        alike = np.where(runs == new, -np.inf, keys @ descriptor.key)
        scores = np.full(len(summaries), -np.inf)
        np.maximum.at(scores, runs, alike - 2)  # below any that is on the shortlist
        for other in np.argsort(-alike, kind="stable")[:_SHORTLIST]:
            score = likeness(places[other][2], descriptor).max()
            scores[runs[other]] = max(scores[runs[other]], score)
        own = summaries[new].descriptors
        scores += _END_BONUS * (submap in (min(own), max(own)))
        for old in np.argsort(-scores, kind="stable")[: _SHORTLIST + 1].tolist():
            if old != new:
                yield float(scores[old]), old, new, submap


def _shape(saved: SavedMap, index: int, voxel: float) -> Shape:
    assert saved.graph
    submaps = saved.graph.submaps
    contents, up = submaps.contents[index], Z @ (saved.frame @ submaps.poses[index])[:3, :3]
    rows = contents.rows if voxel == submaps.voxel else fuse([(contents.rows, np.eye(4))], voxel)
    return shape_of(rows, images_of(contents.keyframes, voxel), voxel, saved.planar, up)

"""Puts maps together by their matches, one at a time, and refines all submaps jointly.

Nothing here depends on the order in which the maps were named, but the frame.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mbga_ros.backend.closer import LoopCloser
from mbga_ros.backend.refinement import WORSE, refined
from mbga_ros.core.poses import inverse, transformed
from mbga_ros.localization.fixed_map import Z
from mbga_ros.mapping.merging.by_fixes import (
    aside,
    held_by_fixes,
    leeway,
    nearest_submap,
    pose_by_fixes,
)
from mbga_ros.mapping.merging.overlaps import Match, groups_of
from mbga_ros.mapping.snapshot import Snapshot
from mbga_ros.mapping.verdict import judged
from mbga_ros.maps.assembly import GlobalMapSnapshot
from mbga_ros.maps.lifelong.learnt import with_learnt
from mbga_ros.maps.saved import MapGraph, SavedMap
from mbga_ros.maps.submap_collection import SubmapCollection, fix_edge
from mbga_ros.preprocess.resolution import UNKNOWN_RESOLUTION
from mbga_ros.records import RangeCorrection, Verdict

ALONE = "it overlaps none of the merged runs"
AMBIGUOUS = "it fits more than one place in the other runs"
CONTRADICTED = "it fits the other runs in part, but contradicts them elsewhere"
ELSEWHERE = "its satellite fixes put it kilometres from the other runs"
_BY_FIXES = (
    "Some runs share no walls with the others, and are placed by their satellite fixes alone. "
    "They lie among each other only as well as those do."
)
_SEEDS = 3  # matches that a map is tried from
_MOST_AGAINST = 1 / 3  # of their evidence: a map has more of one twin than of the other
_MOST_CONTRADICTED = 0.25  # of the submaps that lie on the other maps'


class Size(NamedTuple):
    """Of a map."""

    submaps: int
    runs: int
    is_georeferenced: bool = False


class Merged(NamedTuple):
    """Maps are known by their index. All is in the map frame."""

    saved: SavedMap
    paths: dict[int, np.ndarray]  # of the maps that are in it, as rows of PATH
    left_out: dict[int, str]  # and why
    matches: list[tuple[int, int, np.ndarray]]  # two maps, and (2, 3) their matched submaps' places
    verdict: Verdict
    is_refined: bool
    warnings: list[str]


class _Member(NamedTuple):
    first: int  # its first submap among all
    graph: MapGraph  # as it was, without its contents
    frame: np.ndarray
    was_kept_current: bool
    range_corrections: dict[str, RangeCorrection]


def merge(
    load: Callable[[int], SavedMap],
    sizes: Sequence[Size],
    matches: Sequence[Match],
    ambiguous: set[int],
    named: Sequence[int],
) -> Merged:
    """The largest group of maps that fit together. Maps are in order of age, the oldest first.

    `named` is the user's order: the first that is merged gives the frame, and breaks a tie.
    """
    groups = groups_of(len(sizes), matches)
    on_earth = [index for index, each in enumerate(sizes) if each.is_georeferenced]
    groups[np.isin(groups, groups[on_earth])] = len(sizes)
    group = max((groups[each] for each in named), key=lambda label: np.sum(groups == label))
    waiting = sorted(
        np.flatnonzero(groups == group).tolist(), key=lambda each: -sizes[each].submaps
    )
    assembly = _Assembly(load, np.cumsum([each.runs for each in sizes]))
    assembly.begin(waiting.pop(0))
    both_ways = [*matches, *(each.turned_round() for each in matches)]
    left_out = {each: AMBIGUOUS if each in ambiguous else ALONE for each in range(len(sizes))}
    # The large ones first: it takes the runs on both sides to show that a short one fits twice.
    # Those with only weak links wait for the others, and one that is refused waits for more links.
    tried: dict[int, int] = {}  # with so many links
    while ready := (
        [each for each in waiting if len(assembly.links(each, both_ways)) > tried.get(each, 0)]
        or [e for e in waiting if e in on_earth and assembly.is_on_earth and e not in tried]
    ):
        new = max(ready, key=lambda k: any(e.is_certain for e in assembly.links(k, both_ways)))
        links = assembly.links(new, both_ways)
        left_out[new], tried[new] = assembly.add(new, links), len(links)
        if new in assembly.members:
            waiting.remove(new)
    left_out = {each: why for each, why in left_out.items() if each not in assembly.members}
    return assembly.result(next(each for each in named if each in assembly.members), left_out)


class _Assembly:
    """Holds one map at a time beside the merged submaps, so that memory follows the area."""

    def __init__(self, load: Callable[[int], SavedMap], run_ends: np.ndarray) -> None:
        self.members: dict[int, _Member] = {}
        self._load, self._run_ends = load, run_ends
        self._output_voxel = 0.0
        self._warnings: list[str] = []

    @property
    def is_on_earth(self) -> bool:
        return self._closer.submaps.earth is not None

    def begin(self, index: int) -> None:
        saved, graph = self._open(index)
        self._planar, self._closer = saved.planar, LoopCloser(graph.submaps.voxel, saved.planar)
        self._closer.resume(graph.submaps, Z @ saved.frame[:3, :3])
        self._admit(index, 0, saved, graph)

    def links(self, new: int, matches: Sequence[Match]) -> list[Match]:
        """A map's matches with the members, the best first."""
        links = (each for each in matches if each.new == new and each.old in self.members)
        return sorted(links, key=lambda each: -each.evidence)

    def add(self, index: int, links: list[Match]) -> str:
        """Join a map if most of the evidence is for one place, and its submaps fit; or say why not.

        Satellite fixes rule out the matches that contradict them, and place it if none is left.
        """
        saved, graph = self._open(index)
        before, poses = self._closer, graph.submaps.poses
        first = len(before.submaps.poses)

        def matched(link: Match) -> np.ndarray:
            return before.submaps.poses[self.members[link.old].first + link.old_submap] @ link.pose

        if (by_fixes := pose_by_fixes(before.submaps, graph.submaps)) is not None:
            most = leeway(before.submaps, graph.submaps)
            links = [
                each
                for each in links
                if aside(before.submaps, matched(each), by_fixes @ poses[each.new_submap]) < most
            ]
        for seed in links[:_SEEDS]:
            closer, pose = before.copy(), matched(seed) @ inverse(poses[seed.new_submap])
            closer.append(graph.submaps, pose, seed.new_submap)
            against = 0.0
            for each in links:
                ends = self.members[each.old].first + each.old_submap, first + each.new_submap
                edge = fix_edge(*ends, each.pose, closer.submaps.voxel)
                against += 0 if each is seed or closer.admit(edge) else each.evidence
            if against >= _MOST_AGAINST * sum(each.evidence for each in links):
                continue
            if closer.relate(first, first + seed.new_submap) > _MOST_CONTRADICTED:
                return CONTRADICTED
            self._closer = closer
            self._admit(index, first, saved, graph)
            return ""
        return AMBIGUOUS if by_fixes is None else self._add_at(by_fixes, index, saved, graph)

    def _add_at(self, by_fixes: np.ndarray, index: int, saved: SavedMap, graph: MapGraph) -> str:
        closer, first = self._closer.copy(), len(self._closer.submaps.poses)
        if (seed := nearest_submap(closer.submaps, graph.submaps, by_fixes)) is None:
            return ELSEWHERE
        closer.append(graph.submaps, by_fixes, seed)
        closer.submaps = held_by_fixes(closer.submaps)
        edges = len(closer.submaps.edges)
        if closer.relate(first, first + seed) > _MOST_CONTRADICTED:
            return CONTRADICTED
        self._warnings += [_BY_FIXES] * (len(closer.submaps.edges) == edges and not self._warnings)
        self._closer = closer
        self._admit(index, first, saved, graph)
        return ""

    def result(self, reference: int, left_out: dict[int, str]) -> Merged:
        submaps, refinement = (
            self._closer.submaps,
            refined(self._closer) if self._closer.shapes else None,
        )
        self._closer.shapes = {}
        is_worse = refinement is not None and refinement.is_worse
        if refinement and not is_worse:
            submaps = refinement.submaps
        first, graph, frame, *_ = self.members[reference]
        poses = graph.submaps.poses[0] @ inverse(submaps.poses[first]) @ submaps.poses
        submaps = replace(submaps, poses=poses)
        paths = {each: m.graph.path_at(poses, m.first) for each, m in sorted(self.members.items())}
        run = GlobalMapSnapshot.of_finished(submaps, self._planar, self._output_voxel)
        snapshot = Snapshot(run, UNKNOWN_RESOLUTION, [], [], None, frame)
        grid, warnings = snapshot.final_grid()
        graph = MapGraph(submaps, np.concatenate(list(paths.values())))
        saved = SavedMap(snapshot.cloud(), grid, run.resolution, self._planar, frame, graph)
        saved = replace(saved, storeys=run.storeys(frame) if grid else ())
        for index, member in sorted(self.members.items()):  # the latest decides
            saved.range_corrections.update(member.range_corrections)
            if member.was_kept_current:
                saved = with_learnt(saved, self._load(index), member.first)
        for path in paths.values():
            path["pose"] = frame @ path["pose"]
        return Merged(
            saved,
            paths,
            left_out,
            self._crossing(submaps, frame),
            judged(graph, self._planar, frame),
            refinement is not None and not is_worse,
            self._warnings + warnings + [WORSE] * is_worse,
        )

    def _open(self, index: int) -> tuple[SavedMap, MapGraph]:
        saved = self._load(index)
        assert saved.graph
        last = self._run_ends[index] - self._run_ends[-1]  # of its runs' numbers; the newest has 0
        return saved, saved.graph.renumbered(int(last - saved.graph.path["run"].max()))

    def _admit(self, index: int, first: int, saved: SavedMap, graph: MapGraph) -> None:
        bare = MapGraph(replace(graph.submaps, contents={}), graph.path)
        was_kept = saved.permanence is not None
        self.members[index] = _Member(first, bare, saved.frame, was_kept, saved.range_corrections)
        self._output_voxel = max(self._output_voxel, saved.voxel)

    def _crossing(
        self, submaps: SubmapCollection, frame: np.ndarray
    ) -> list[tuple[int, int, np.ndarray]]:
        """The edges between different maps."""
        maps, firsts = list(self.members), [each.first for each in self.members.values()]
        places = transformed(frame, submaps.poses[:, :3, 3])
        joined = sorted({each[:2] for each in submaps.edges if each.is_on})
        ends = np.array(joined, int).reshape(-1, 2)
        owners = np.searchsorted(firsts, ends, side="right") - 1
        pairs = zip(owners.tolist(), ends, strict=True)
        return [(maps[a], maps[b], places[pair]) for (a, b), pair in pairs if a != b]

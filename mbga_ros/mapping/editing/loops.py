"""Removing loops from a saved map and adding some, after which it is optimised again."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mbga_ros.backend.closer import LoopCloser
from mbga_ros.backend.place_recognition import SAME
from mbga_ros.backend.refinement import refined
from mbga_ros.backend.rendezvous import met
from mbga_ros.backend.voting import solved
from mbga_ros.core.poses import distance_between, inverse, transformed, twist_scale
from mbga_ros.errors import MbgaError
from mbga_ros.mapping.editing.times import Time, Timetable
from mbga_ros.maps.gaps import GAP_SECONDS
from mbga_ros.maps.lengths import ARM, OVERLAP
from mbga_ros.maps.saved import MapGraph, SavedMap
from mbga_ros.maps.submap_collection import RECENT, Edge, Kind, SubmapCollection
from mbga_ros.maps.unmerging import made_in, unmerged

_REACH = 2  # submaps between a time and the end of the loop that it stands for
_MOST_CONTRADICTED = 0.25  # of the submaps that a new loop lays on others
_SIGHTED = 1e-4  # the variance of a step that scans have held, over that of a blind one
_LISTED = 3  # loops that a message offers

Times = tuple[Time, Time]


class Mended(NamedTuple):
    """A map's graph with other loops."""

    graph: MapGraph
    loops: list[tuple[float, float]]  # the stamps that each joins
    done: list[str]  # in words


def mended(saved: SavedMap, unjoin: Sequence[Times], join: Sequence[Times]) -> Mended:
    """Raises MbgaError."""
    mending = _Mending(saved)
    done = [mending.unjoin(each) for each in unjoin]
    mending.release()
    done += [mending.join(each) for each in join]
    submaps, loops = mending.finish()
    assert saved.graph
    return Mended(MapGraph(submaps, bent(saved.graph, submaps.poses)), loops, done)


def bent(graph: MapGraph, poses: np.ndarray) -> np.ndarray:
    """Its path with the submaps at these poses. Between two, it gives way where it was blind."""
    path, anchors = graph.path.copy(), Timetable(graph).anchors
    is_blind = (path["flags"] > 0) | (path["interval"] > GAP_SECONDS)
    give = np.cumsum(np.where(is_blind, 1.0, _SIGHTED))
    lower, upper = np.floor(path["submap"]), np.ceil(path["submap"])
    start, end = (give[anchors[each.astype(int)]] for each in (lower, upper))
    path["submap"] = lower + (upper - lower) * ((give - start) / (end - start).clip(_SIGHTED)).clip(
        0, 1
    )
    path = MapGraph(graph.submaps, path).path_at(poses)
    path["submap"] = graph.path["submap"]
    return path


class _Mending:
    def __init__(self, saved: SavedMap) -> None:
        assert saved.graph
        self._graph, self._times = saved.graph, Timetable(saved.graph)
        self._closer = LoopCloser(saved.graph.submaps.voxel, saved.planar)
        self._closer.resume(saved.graph.submaps, saved.frame[2, :3])
        self._hosts: dict[int, int] = {}  # of the submaps that have been taken out of one

    def unjoin(self, times: Times) -> str:
        """A loop is a row of edges, along all of the way that two visits share."""
        rows, edges = list(map(self._times.row_at, times)), list(self._closer.submaps.edges)
        name = f"--unjoin {','.join(map(self._times.word, rows))}"
        sides = [(self._made_at(row), self._holder(row)) for row in rows]
        wanted = np.sort(list(product(*sides)), axis=1)
        ends = np.array([each[:2] for each in edges]).reshape(-1, 2)
        gaps = np.abs(ends[:, None] - wanted).max(axis=2).min(axis=1)
        is_loop = np.array([self._times.is_loop(each) for each in edges], bool)
        is_on = is_loop & np.array([each.is_on for each in edges], bool)
        pool = is_on if (is_on & (gaps <= _REACH)).any() else is_loop
        if not (pool & (gaps <= _REACH)).any():
            if any(self._closer.submaps.keeps_apart(*each) for each in wanted.tolist()):
                return f"{name}: that loop has been removed already."
            nearest = [k for k in np.argsort(gaps, kind="stable") if is_on[k]][:_LISTED]
            others = " or ".join(self._times.words(edges[k]) for k in nearest)
            cure = f"The nearest are at {others}" if others else "The map has none"
            raise MbgaError(f"{name}: no loop joins these times. {cure}")
        removed = row = np.flatnonzero(pool & (gaps == gaps[pool].min()))
        while len(row):
            is_next = np.abs(ends[:, None] - ends[row]).max(axis=2).min(axis=1) < RECENT
            row = np.setdiff1d(np.flatnonzero(pool & is_next), removed)
            removed = np.append(removed, row)
        for index in removed:
            edges[index] = edges[index]._replace(kind=Kind.UNJOINED)
        self._closer.submaps = _relinked(replace(self._closer.submaps, edges=tuple(edges)))
        first, last = (self._times.words(edges[k]) for k in (removed.min(), removed.max()))
        span = f"at {first}" if first == last else f"from {first} to {last}"
        return f"{name}: removed the matches {span}."

    def release(self) -> None:
        """Let visits that no loop ties together move apart."""
        submaps, self._hosts = unmerged(MapGraph(self._closer.submaps, self._graph.path))
        self._closer.submaps = submaps
        self._closer.make_missing_shapes()
        if not _pieces(submaps).any() and submaps.edges is not self._graph.submaps.edges:
            self._closer.submaps = _solved_afresh(submaps)

    def join(self, times: Times) -> str:
        """Close the loop, and then those that it brings within reach."""
        rows = list(map(self._times.row_at, times))
        name = f"--join {','.join(map(self._times.word, rows))}"
        rows.sort(key=self._holder)
        old, new = map(self._holder, rows)
        if self._made_at(rows[0]) == self._made_at(rows[1]):
            raise MbgaError(f"{name}: both times are of one visit. Give one from each of two")
        if old == new:
            return f"{name}: a loop joins these times already. If it is wrong, add --unjoin."
        closer, before = self._closer, self._closer.submaps
        places = np.array([self._place_in(k, row) for k, row in zip((old, new), rows, strict=True)])
        present = inverse(before.poses[old]) @ before.poses[new]
        try:
            match = met(closer.shapes[old], closer.shapes[new], places, present)
        except MbgaError as error:
            raise MbgaError(f"{name} is refused: {error}") from None
        edge = Edge(old, new, match.pose, match.covariance, Kind.JOINED)
        closer.submaps = _relinked(replace(before, edges=(*before.edges, edge)))
        if not _pieces(closer.submaps).any():
            closer.submaps = _solved_afresh(closer.submaps)
            self._bear_out(name, before, new)
            if self._has_slipped(closer.submaps.poses, old, new, match.pose, SAME):
                raise MbgaError(f"{name} is refused: other loops contradict it. --unjoin those")
        gap = np.linalg.norm(transformed(present, places[1]) - transformed(match.pose, places[1]))
        return f"{name}: closed a gap of {gap:.2f} m."

    def finish(self) -> tuple[SubmapCollection, list[tuple[float, float]]]:
        closer, before = self._closer, self._graph.submaps
        if (pieces := _pieces(closer.submaps)).any():
            time = self._times.word(self._times.anchors[pieces.argmax()])
            raise MbgaError(
                f"--unjoin leaves nothing that ties the run with the time {time} to the rest. Add "
                "a --join that says where it belongs"
            )
        if not (refinement := refined(closer)).is_worse:
            closer.submaps = refinement.submaps
        submaps, contents = closer.submaps, dict(closer.submaps.contents)
        for host in set(self._hosts.values()):  # what has stayed in place is as good as it was
            guests = [each for each, its in self._hosts.items() if its == host]
            poses = inverse(before.poses[host]) @ before.poses[guests]
            pairs = zip(guests, poses, strict=True)
            if not any(self._has_slipped(submaps.poses, host, *pair, 1.0) for pair in pairs):
                contents = {k: each for k, each in contents.items() if k not in guests}
                contents[host] = before.contents[host]
        stamps = self._graph.path["stamp"][self._times.anchors].tolist()
        loops = {k.new: k.old for k in submaps.edges if k.is_on and self._times.is_loop(k)}
        return replace(submaps, contents=contents), [
            (stamps[a], stamps[b]) for b, a in loops.items()
        ]

    def _bear_out(self, name: str, before: SubmapCollection, seed: int) -> None:
        """Match what the new loop has moved, outward from it. Raises if that contradicts it."""
        closer, moved, contradicting = self._closer, 0, 0
        for new in sorted(closer.submaps.contents, key=lambda index: abs(index - seed)):
            submaps = closer.submaps
            tied = {each.old for each in submaps.edges if each.new == new and each.is_on}
            near = [k for k in submaps.around(new, OVERLAP) if k < new and k not in tied]
            if not (olds := [old for old in near if self._times.are_apart(old, new)]):
                continue
            was = inverse(before.poses[olds[0]]) @ before.poses[new]
            has_moved = self._has_slipped(submaps.poses, olds[0], new, was, SAME)
            if has_moved or not any(self._times.are_apart(old, new) for old in tied):
                free = [old for old in olds if not submaps.keeps_apart(old, new)]
                is_matched = closer.match_again(new, free)
                if has_moved and olds[0] in submaps.crowd(new):
                    moved += 1
                    contradicting += not is_matched and closer.contradicts(olds[0], new)
        if contradicting > _MOST_CONTRADICTED * (moved + 1):
            raise MbgaError(
                f"{name} is refused: the two places look alike, but their surroundings contradict "
                "each other. Check the times"
            )
        closer.submaps = solved(closer.submaps)

    def _has_slipped(
        self, poses: np.ndarray, old: int, new: int, T_old_new: np.ndarray, voxels: float
    ) -> bool:
        voxel = self._graph.submaps.voxel
        miss = distance_between(poses[old] @ T_old_new, poses[new], ARM * voxel)
        return bool(miss > voxels * voxel)

    def _made_at(self, row: int) -> int:
        return round(self._graph.path["submap"][row])

    def _holder(self, row: int) -> int:
        """The submap that now has what was seen at a row of the path."""
        submaps, made = self._closer.submaps, self._made_at(row)
        if made in submaps.contents:
            return made
        near = submaps.around(made, np.inf)
        path, contents = self._graph.path, submaps.contents
        return next((k for k in near if made in made_in(path, contents[k].keyframes)), near[0])

    def _place_in(self, submap: int, row: int) -> np.ndarray:
        pose = inverse(self._graph.submaps.poses[submap]) @ self._graph.path["pose"][row]
        return np.asarray(pose[:3, 3])


def _pieces(submaps: SubmapCollection) -> np.ndarray:
    """A label for each submap: 0 for those that links connect to the first."""
    ends = np.array([k[:2] for k in submaps.edges if k.kind == Kind.LINK], int).reshape(-1, 2).T
    links = sparse.coo_matrix((np.ones(ends.shape[1]), tuple(ends)), (len(submaps.poses),) * 2)
    return np.asarray(connected_components(links, directed=False)[1])


def _relinked(submaps: SubmapCollection) -> SubmapCollection:
    """Where the link between two runs has gone, a match between them takes its place."""
    edges, pieces = list(submaps.edges), _pieces(submaps)
    for index, each in enumerate(edges):
        if each.is_on and pieces[each.old] != pieces[each.new]:
            edges[index] = each._replace(kind=Kind.LINK)
            pieces[pieces == pieces[each.new]] = pieces[each.old]
    return replace(submaps, edges=tuple(edges))


def _solved_afresh(submaps: SubmapCollection) -> SubmapCollection:
    """From the poses that the surest edges give. The present ones may be half a turn from those."""
    edges, scale = [each for each in submaps.edges if each.is_on], twist_scale(ARM * submaps.voxel)
    edges.sort(key=lambda each: (each.kind != Kind.JOINED, each.covariance.diagonal() @ scale**2))
    poses, pieces = submaps.poses.copy(), np.arange(len(submaps.poses))
    for old, new, pose, *_ in edges:
        if (first := pieces[old]) != (second := pieces[new]):
            move, is_moved = (
                poses[old] @ pose @ np.linalg.inv(poses[new]),
                pieces == max(first, second),
            )
            poses[is_moved] = (move if second > first else np.linalg.inv(move)) @ poses[is_moved]
            pieces[is_moved] = min(first, second)
    return solved(replace(submaps, poses=poses))

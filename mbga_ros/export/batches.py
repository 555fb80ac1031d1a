"""Returns in the map frame, a batch at a time: less what has moved, and thinned to a spacing."""

import logging
import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import kernel
from mbga_ros.core.poses import inverse, transformed
from mbga_ros.export.finished_run import FinishedRun
from mbga_ros.export.placement import DenseScan, returns_of
from mbga_ros.export.sieve import CHUNK, POINT, Sieve
from mbga_ros.io.maps.map_store import SUFFIX, read_map
from mbga_ros.io.read_ahead import read_ahead
from mbga_ros.maps.assembly import GlobalMapSnapshot
from mbga_ros.maps.edits import are_erased

BATCH = 1 << 21  # returns: many scans see one voxel, which is then judged once
_SCANS_AHEAD = 8  # that are placed while a batch is judged and written
_SLICE = 2.0  # voxels above and below a sensor, of which a planar map has evidence

_log = logging.getLogger(__name__)


class Attributes(NamedTuple):
    """What some returns have beside their places and times."""

    brightest: float | None  # None: no intensity
    has_colour: bool

    @classmethod
    def of(cls, scan: DenseScan) -> "Attributes":
        values = scan.scan.intensity
        brightest = None if values is None else float(values[np.isfinite(values)].max(initial=0))
        return cls(brightest, scan.scan.colour is not None)

    @classmethod
    def of_all(cls, parts: Iterable["Attributes"]) -> "Attributes":
        peaks, colours = zip(cls(None, False), *parts, strict=True)
        return cls(max((each for each in peaks if each is not None), default=None), any(colours))


class Batch(NamedTuple):
    """Its points are valid until the next batch is made."""

    number: int
    read: int  # scans of the recording, up to its end
    attributes: Attributes
    points: np.ndarray  # of POINT
    rows: np.ndarray  # those that are wanted


class Evidence:
    """The beams that a run's map has kept, by which its own cloud was cleaned."""

    def __init__(self, run: FinishedRun) -> None:
        saved = read_map(run.map_file)
        assert saved.graph
        graph = saved.graph.renumbered(-int(saved.graph.path["run"].max()))
        self._map = GlobalMapSnapshot.of_finished(graph.submaps, saved.planar)
        self._T_graph_map = inverse(saved.frame)
        self._edits = graph.submaps.placed_edits(saved.frame)
        self.voxel = self._map.resolution
        self._voxels = Sieve(self.voxel)

    @staticmethod
    def exists_for(run: FinishedRun) -> bool:
        """With a warning if not."""
        if run.map_file.suffix.lower() == SUFFIX and run.map_file.is_file():
            return True
        _log.warning(
            "What moved is kept: that takes the beams in a map.mbga, and %s %s.",
            run.map_file,
            "has none" if run.map_file.exists() else "does not exist",
        )
        return False

    def has_stayed(self, points: np.ndarray) -> np.ndarray:
        """Whether each POINT was there to stay, and is not erased. A voxel is judged as one."""
        self._voxels.clear()
        voxel_of, nearest = self._voxels.add(points), self._voxels.points
        places = transformed(self._T_graph_map, nearest["xyz"]).astype(np.float32)
        if not self._map.planar:
            has_moved = self._map.has_moved(places)
        else:
            rows = np.flatnonzero(np.abs(nearest["rise"]) < _SLICE * self.voxel)
            has_moved = np.zeros(len(nearest), bool)
            has_moved[rows] = self._map.has_moved(places[rows])
        return np.logical_not(has_moved.take(voxel_of) | are_erased(self._edits, points["xyz"]))


def batches(
    scans: Iterable[DenseScan], evidence: Evidence | None, spacing: float, share: range
) -> Generator[Batch, None, None]:
    """Those whose numbers are in `share`. Every machine of a cluster cuts them alike."""

    def placed() -> Iterator[tuple[int, int, Attributes, np.ndarray]]:
        returns = 0
        for each in scans:
            if (number := returns // BATCH) in share:
                yield number, each.read, Attributes.of(each), _points_of(each)
            returns += len(each.scan.points)

    # A passer-by must not take the place of the floor, in a cube that is larger than a voxel.
    parts = math.ceil(spacing / evidence.voxel) if evidence and spacing else 1
    sieve = Sieve(spacing / parts)
    with closing(read_ahead(placed(), _SCANS_AHEAD)) as ahead:
        for number, own in groupby(ahead, itemgetter(0)):
            sieve.clear()
            seen = []
            for _, read, attributes, points in own:
                sieve.add(points)
                seen.append((read, attributes))
            points = sieve.points
            rows = np.flatnonzero(evidence.has_stayed(points) if evidence else np.ones(len(points)))
            yield Batch(number, seen[-1][0], Attributes.of_all(a for _, a in seen), points, rows)


def in_chunks(points: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Copies of these rows."""
    return (points.take(rows[first : first + CHUNK]) for first in range(0, len(rows), CHUNK))


def _points_of(dense: DenseScan) -> np.ndarray:
    """Rows of POINT. What a sensor does not measure is 0."""
    scan, points = dense.scan, np.zeros(len(dense.scan.points), POINT)
    _fill(points, dense.placed(), scan.points, scan.times + scan.given_stamp, scan.mount[2].copy())
    if scan.intensity is not None:
        points["intensity"] = scan.intensity
    if scan.colour is not None:
        points["colour"] = scan.colour
    return points


def warm_up() -> None:
    """Compile the export's kernels."""
    points = np.zeros(1, POINT)
    _fill(points, np.zeros((1, 3)), np.zeros((1, 3)), np.zeros(1), np.zeros(4))
    Sieve(1.0).add(points)
    returns_of(np.zeros((1, 3), np.float32), np.zeros(1), 0.0, 1.0)


@kernel
def _fill(
    points: np.ndarray, placed: np.ndarray, beams: np.ndarray, times: np.ndarray, up: np.ndarray
) -> None:
    for row in range(len(points)):
        point, x, y, z = points[row], beams[row, 0], beams[row, 1], beams[row, 2]
        for axis in range(3):
            point["xyz"][axis] = placed[row, axis]
        point["time"], point["range"] = times[row], math.sqrt(x * x + y * y + z * z)
        point["rise"] = up[0] * x + up[1] * y + up[2] * z

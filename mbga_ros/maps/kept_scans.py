"""The scans that went into a map, kept out of memory so that its submaps can be made again."""

import pickle
import shutil
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mbga_ros.core.poses import inverse
from mbga_ros.maps.keyframes import surfels_of
from mbga_ros.maps.occupancy.tracing import Tracer
from mbga_ros.maps.spill import Spilled
from mbga_ros.maps.submaps import OpenSubmap, Submap, UsedScan
from mbga_ros.maps.voxels import shifted

_BATCH = 1 << 20  # bytes
_ROOM = 0.5  # of the temporary folder's free space: the map must still be saved
_STEPS = 2**15 - 1  # from a 3D scan's base to its farthest coordinate


class Sketch(NamedTuple):
    """What aligning needs of a fused scan."""

    row: int  # of the trajectory log
    sensor: str
    mount: np.ndarray | None  # T_base_sensor, if that is a planar scanner
    surfels: np.ndarray  # as a keyframe has them, but in the base frame


class _Part(NamedTuple):
    """Of one submap."""

    batches: list[Spilled]
    rows: range  # of the trajectory log
    tracer: Tracer  # as it was at the start


def sketch_of(used: UsedScan, voxel: float, planar: bool) -> Sketch:
    """Of a scan that is fused."""
    scan, viewpoint = used.scan, used.scan.viewpoint
    if used.keyframe:
        surfels = used.keyframe.surfels
    else:
        surfels = surfels_of(shifted(scan.points, -viewpoint), voxel, planar)
    # A plane through the sensor is no surface: a lone ring lies in one, wherever it turns a corner.
    surfels = surfels[np.abs(np.einsum("ij,ij->i", surfels[:, :3], surfels[:, 3:6])) > voxel]
    mount = scan.mount if planar and scan.flat else None
    return Sketch(used.row, scan.sensor, mount, shifted(surfels, viewpoint))


class KeptScans:
    """In order, and by the submap that they went into. Out of room, it gives up all of them."""

    def __init__(self, tracer: Tracer, planar: bool) -> None:
        self.sketches: list[Sketch] = []
        self._planar = planar
        self._parts: list[_Part] = []
        self._open = _Part([], range(0), tracer.successor())
        self._newest: list[bytes] = []
        self._room = _ROOM * _free_space()

    @property
    def is_whole(self) -> bool:
        return self._room >= 0

    def append(self, used: UsedScan, voxel: float) -> None:
        if not self.is_whole:
            return
        if used.is_fused:
            self.sketches.append(sketch_of(used, voxel, self._planar))
        self._newest.append(pickle.dumps(self._slimmed(used)))
        if sum(map(len, self._newest)) > _BATCH:
            self._spill()

    def end_submap(self, rows: int, tracer: Tracer) -> None:
        """When the trajectory log has so many rows."""
        self._spill()
        if self.is_whole:
            self._parts.append(self._open._replace(rows=range(self._open.rows.start, rows)))
            self._open = _Part([], range(rows, rows), tracer.successor())

    def rows(self) -> list[range]:
        """Each submap's, in the trajectory log."""
        return [each.rows for each in self._parts]

    def __iter__(self) -> Iterator[UsedScan]:
        return (used for part in self._parts for used in _read(part))

    def fused_again(
        self,
        number: int,
        steps: np.ndarray,
        poses: np.ndarray,
        voxel: float,
        mended: Callable[[UsedScan], UsedScan],
    ) -> tuple[Submap, list[str]]:
        """One of the run's submaps, had the steps been at these poses; and the grid's warnings."""
        part = self._parts[number]
        first = max(part.rows.start - 1, 0)
        tracer = part.tracer.moved(poses[first] @ inverse(steps["pose"][first].copy()))
        submap, driven = OpenSubmap(voxel, self._planar, tracer), first

        def drive_to(end: int) -> None:
            nonlocal driven
            for position in poses[driven:end, :3, 3][~steps["lost"][driven:end]].tolist():
                tracer.drive(position)
            driven = end

        for used in map(mended, _read(part)):
            drive_to(used.row + 1)
            submap.put(used.moved(poses[used.row] @ inverse(steps["pose"][used.row].copy())))
        drive_to(part.rows.stop)
        return submap.finished(poses), tracer.warnings

    def _slimmed(self, used: UsedScan) -> tuple[UsedScan, float]:
        """A 3D scan needs only one origin, and half the digits. The second is its points' unit."""
        scan = used.scan
        if self._planar or scan.flat:
            return used, 1.0
        unit = float(np.abs(scan.points).max()) / _STEPS or 1.0
        points = np.rint(scan.points / unit).astype(np.int16)
        return used._replace(scan=replace(scan, points=points, origins=scan.viewpoint[None])), unit

    def _spill(self) -> None:
        data, self._newest = self._newest, []
        self._room -= sum(map(len, data))
        if not self.is_whole:
            self.sketches, self._parts, self._open = [], [], self._open._replace(batches=[])
        elif data:
            self._open.batches.append(Spilled(pickle.dumps(data)))


def _free_space() -> int:
    try:
        return shutil.disk_usage(tempfile.gettempdir()).free
    except OSError:
        return 0


def _read(part: _Part) -> Iterator[UsedScan]:
    for batch in part.batches:  # only this process can reach the file
        for used, unit in map(pickle.loads, pickle.loads(bytes(batch))):
            yield used._replace(scan=replace(used.scan, points=used.scan.points * np.float32(unit)))

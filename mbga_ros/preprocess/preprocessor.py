"""Prepares each scan for the odometry, at the resolution that it calls for."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mbga_ros.errors import ScanError
from mbga_ros.parameters import Parameters
from mbga_ros.preprocess.downsampling import DownsampledScan, checked_points, downsample
from mbga_ros.preprocess.echoes import last_echoes
from mbga_ros.preprocess.part_sweeps import Part, SweepJoiner
from mbga_ros.preprocess.range_terms import corrected
from mbga_ros.preprocess.resolution import (
    UNKNOWN_RESOLUTION,
    Resolution,
    ResolutionChoice,
    plane_normal,
    returns_among,
)
from mbga_ros.records import RangeCorrection, Scan, changed

_PATIENCE = 1.0  # seconds that a planar scanner waits for a reference that may see in 3D
_FLOOR = 0.04  # metres above the base's origin, to which a rocking robot's floor may reach
_SLICE_VOXELS = 4  # above and below a 3D sensor, when the map is planar
_AS_IN_THE_MAP = (
    "The map was made with corrected ranges of {}, so they are corrected alike now. If this is "
    "another scanner, give it another topic."
)

_log = logging.getLogger(__name__)


class Preprocessor:
    """Use it from one thread, which need not be the odometry's."""

    def __init__(self, parameters: Parameters, sensors: Sequence[str]) -> None:
        self._choice = ResolutionChoice(parameters)
        self.warnings: list[str] = []
        self.range_corrections: dict[str, RangeCorrection] = {}  # a saved map's, by sensor
        self._parameters = parameters
        has_clouds = len(sensors) > max(len(parameters.scan_topics), 1)
        self._reference = sensors[0] if has_clouds else None
        self._waiting_since = math.inf
        self._joiners: dict[str, SweepJoiner] = defaultdict(SweepJoiner)
        self._sees_volume: dict[str, bool] = {}
        self._unusable: dict[str, float] = {}  # the stamp, by sensor, until its next scan

    @property
    def resolution(self) -> Resolution:
        """That of the newest scan."""
        return self._choice.current

    def prepare(self, scan: Scan) -> DownsampledScan | Part:
        """The scan, downsampled; or ScanError."""
        try:
            prepared = self._prepared(scan)
        except ScanError:
            self._unusable[scan.sensor] = scan.stamp
            raise
        if isinstance(prepared, Part) or scan.sensor not in self._unusable:
            return prepared
        return changed(prepared, after_unusable=self._unusable.pop(scan.sensor))

    def _prepared(self, scan: Scan) -> DownsampledScan | Part:
        if (whole := whole_sweep(scan, self._joiners[scan.sensor])) is None:
            return Part(scan.sensor, scan.stamp)
        if correction := self.range_corrections.get(scan.sensor):
            whole = corrected(whole, correction)
            if (text := _AS_IN_THE_MAP.format(scan.sensor)) not in self.warnings:
                self._warn(text)
        scan, points = whole, whole.points
        resolution, wanted = self._choice.propose(scan, points)
        is_first = self.resolution is UNKNOWN_RESOLUTION
        if resolution.planar:
            if is_first:
                self._wait_for_reference(scan)
            points = self._sliced(scan, points, resolution)
        downsampled = downsample(scan, points, resolution, self._parameters.masses)
        self._choice.adopt(scan.sensor, resolution, wanted)
        if is_first:
            _log.info("Mapping in %s.", "the plane" if resolution.planar else "3D")
        return downsampled

    def _warn(self, text: str) -> None:
        self.warnings.append(text)
        _log.warning("%s", text)

    def _wait_for_reference(self, scan: Scan) -> None:
        if self._reference not in (None, scan.sensor):
            self._waiting_since = min(self._waiting_since, scan.stamp)
            if scan.stamp - self._waiting_since < _PATIENCE:
                raise ScanError(
                    "before the reference sensor",
                    f"whether the map is planar depends on {self._reference}, which has a second "
                    "to begin",
                )

    def _sliced(self, scan: Scan, points: np.ndarray, resolution: Resolution) -> np.ndarray:
        """Of a 3D sensor, only the points level with it: the floor would fill a planar map."""
        if scan.sensor not in self._sees_volume:
            self._sees_volume[scan.sensor] = plane_normal(returns_among(points)) is None
            if self._sees_volume[scan.sensor]:
                self._warn(
                    f"The map is planar, so only a level slice of {scan.sensor} is used. For a 3D "
                    "map, list that sensor first and start it with the others."
                )
        if not self._sees_volume[scan.sensor]:
            return _above_the_floor(points, scan.mount, resolution)
        up = (resolution.level if scan.mount is None else resolution.level @ scan.mount)[2, :3]
        with np.errstate(invalid="ignore"):
            is_level = np.abs(points @ up) < _SLICE_VOXELS * resolution.voxel
        return np.where(is_level[:, None], points, np.float32(0))


def whole_sweep(scan: Scan, joiner: SweepJoiner) -> Scan | None:
    """With checked points and only last echoes; None until its turn is complete. Or ScanError."""
    return joiner.add(changed(scan, points=last_echoes(checked_points(scan))))


def _above_the_floor(
    points: np.ndarray, mount: np.ndarray | None, resolution: Resolution
) -> np.ndarray:
    """A tilted scanner draws a line on the floor, which moves with it and looks like a wall."""
    if mount is None or resolution.level[2, 2] < 1 or mount[2, 3] < 2 * _FLOOR:
        return points
    with np.errstate(invalid="ignore"):
        is_above = points @ mount[2, :3] + mount[2, 3] > _FLOOR
    return np.where(is_above[:, None], points, np.float32(0))

"""Prepares each scan for the odometry, and settles the run's scale on the first."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from mbga_ros.errors import ScanError
from mbga_ros.mapping.parameters import Parameters
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan, checked_points, downsample
from mbga_ros.mapping.preprocess.resolution import (
    UNKNOWN_RESOLUTION,
    Resolution,
    derive_resolution,
    plane_normal,
    returns_among,
)
from mbga_ros.mapping.records import Scan

_PATIENCE = 1.0  # seconds that a planar scanner waits for a reference that may see in 3D
_SLICE_VOXELS = 4  # above and below a 3D sensor, when the map is planar

_log = logging.getLogger(__name__)


class Preprocessor:
    """Use it from one thread, which need not be the odometry's."""

    def __init__(self, parameters: Parameters, sensors: Sequence[str]) -> None:
        self.resolution = UNKNOWN_RESOLUTION
        self.warnings: list[str] = []
        self._parameters = parameters
        has_clouds = len(sensors) > max(len(parameters.scan_topics), 1)
        self._reference = sensors[0] if has_clouds else None
        self._waiting_since = math.inf
        self._sees_volume: dict[str, bool] = {}

    def prepare(self, scan: Scan) -> DownsampledScan:
        """The scan, downsampled; or ScanError."""
        points = checked_points(scan)
        resolution = (
            self._first_resolution(scan, points)
            if self.resolution is UNKNOWN_RESOLUTION
            else self.resolution
        )
        if resolution.planar:
            points = self._sliced(scan, points, resolution)
        downsampled = downsample(scan, points, resolution, self._parameters.masses)
        if resolution is not self.resolution:
            self.resolution = resolution
            _log.info("Mapping with %s.", resolution)
        return downsampled

    def _first_resolution(self, scan: Scan, points: np.ndarray) -> Resolution:
        resolution = derive_resolution(scan, points, self._parameters)
        if resolution.planar and self._reference not in (None, scan.sensor):
            self._waiting_since = min(self._waiting_since, scan.stamp)
            if scan.stamp - self._waiting_since < _PATIENCE:
                raise ScanError(
                    "before the reference sensor",
                    f"whether the map is planar depends on {self._reference}, which has a second "
                    "to begin",
                )
        return resolution

    def _sliced(self, scan: Scan, points: np.ndarray, resolution: Resolution) -> np.ndarray:
        """Of a 3D sensor, only the points level with it: the floor would fill a planar map."""
        if scan.sensor not in self._sees_volume:
            self._sees_volume[scan.sensor] = plane_normal(returns_among(points)) is None
            if self._sees_volume[scan.sensor]:
                self.warnings.append(
                    f"The map is planar, so only a level slice of {scan.sensor} is used. For a 3D "
                    "map, list that sensor first and start it with the others."
                )
                _log.warning(self.warnings[-1])
        if not self._sees_volume[scan.sensor]:
            return points
        up = (resolution.level if scan.mount is None else resolution.level @ scan.mount)[2, :3]
        with np.errstate(invalid="ignore"):
            is_level = np.abs(points @ up) < _SLICE_VOXELS * resolution.voxel
        return np.where(is_level[:, None], points, np.float32(0))

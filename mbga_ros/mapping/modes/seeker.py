"""The localizer as the modes use it: fed by the odometry, the IMU, the receiver and the user."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mbga_ros.backend.gnss.fix_log import FixLog
from mbga_ros.localization.localizer import Localizer
from mbga_ros.mapping import on_earth, output
from mbga_ros.maps.saved import SavedMap
from mbga_ros.odometry.calibration.imu_status import ImuStatus
from mbga_ros.odometry.front_end import Odometry
from mbga_ros.odometry.tracked_scans import TrackedScan
from mbga_ros.records import Estimate


class Seeker:
    """Seeks a run in a saved map, and gives its estimates there."""

    def __init__(self, saved: SavedMap, imu: ImuStatus, fixes: FixLog, background: bool) -> None:
        if saved.graph:
            saved = replace(saved, graph=saved.graph.as_inherited())
        self.saved, self.georeference = saved, saved.georeference
        self.localizer = Localizer(saved, background)
        self._imu, self._fixes, self._fix_hints = imu, fixes, on_earth.FixHints()

    def hint(self, pose: Sequence[float], covariance: np.ndarray | None) -> None:
        """A user's, which is tried before the receiver's. Any thread may call it."""
        self.localizer.hint(pose, covariance)
        self._fix_hints.defer()

    def add(self, active: TrackedScan, odometry: Odometry) -> None:
        """Take the scan that the odometry has just placed."""
        vertical = self._imu.vertical()
        self.localizer.add(active, odometry, vertical.up if vertical else None)

    def offer_fix(self, now: Estimate) -> None:
        """Make a hint of the newest satellite fix, if one is wanted."""
        if self.georeference and self._fixes.newest:
            self._fix_hints.offer(self.localizer, self.georeference, self._fixes.newest, now)

    def estimate(self, active: TrackedScan, odometry: Odometry, stamp: float) -> Estimate:
        """Until there is a fix or a hint, its pose is the odometry's."""
        localizer, level = self.localizer, active.scan.resolution.level
        correction = odometry.continuation
        if localizer.correction is not None:
            correction = level @ localizer.correction @ correction
        estimate = output.estimate(active, stamp, odometry, correction, level, localizer.covariance)
        return replace(estimate, localization=localizer.state)

"""The odometry as the mapper sees it: scans in, poses and finished scans out."""

import math

from mbga_ros.mapping.estimator.window import Window
from mbga_ros.mapping.odometry.active_scans import ActiveScan, FinishedScan
from mbga_ros.mapping.odometry.recovery import Phase, Recovery
from mbga_ros.mapping.odometry.sensors import Sensor
from mbga_ros.mapping.odometry.step import Tracker
from mbga_ros.mapping.parameters import Parameters
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan
from mbga_ros.mapping.preprocess.resolution import Resolution
from mbga_ros.mapping.preprocess.self_filter import SelfFilter


class Odometry:
    """The first of `sensors` is the reference."""

    def __init__(
        self, resolution: Resolution, parameters: Parameters, sensors: dict[str, Sensor]
    ) -> None:
        self.tracker = Tracker(resolution, parameters, sensors)
        self._recovery = Recovery(self.tracker)
        self._self_filters: dict[str, SelfFilter] = {}

    @property
    def window(self) -> Window:
        return self.tracker.window

    @property
    def earliest(self) -> float:
        """Poses before this time are final."""
        is_waiting = self._recovery.phase is Phase.WAITING
        return -math.inf if is_waiting else self.window.state.spline.times[0]

    def add(self, scan: DownsampledScan, sensor: Sensor) -> ActiveScan:
        """Register a scan, which `sensor` has noted."""
        if sensor.name not in self._self_filters:
            self._self_filters[sensor.name] = SelfFilter(self.tracker.resolution.voxel)
        self_filter = self._self_filters[sensor.name]
        active = self._recovery.place(self_filter.without(scan), sensor)
        # The wheels first: where the body alone holds a direction, the scans show no motion.
        self_filter.look(self.window.pose(scan.stamp) if scan.wheels is None else scan.wheels)
        return active

    def take_finished(self) -> list[FinishedScan]:
        """The scans whose place has become final since the last call."""
        active_scans = self.tracker.active_scans
        finished, active_scans.finished = active_scans.finished, []
        return finished

    def pending(self) -> list[FinishedScan]:
        """All that has not been taken, as it would be if the run ended now."""
        active_scans = self.tracker.active_scans
        present = sorted(active_scans.present, key=lambda active: active.scan.stamp)
        return active_scans.finished + [active_scans.as_finished(a, self.window) for a in present]

    def flush(self) -> None:
        """Finish every scan."""
        if self.tracker.active_scans.present:
            self.tracker.active_scans.flush(self.window)

"""The streaming mapper behind both the node and `mbga map`."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mbga_ros.core.kernels import Backlog, set_threads
from mbga_ros.errors import MbgaError, ScanError
from mbga_ros.mapping import output
from mbga_ros.mapping.estimator.spline import Sweep
from mbga_ros.mapping.estimator.window import sensor_sweep
from mbga_ros.mapping.global_map import GlobalMap
from mbga_ros.mapping.imu.supervisor import Supervisor
from mbga_ros.mapping.maps.occupancy.tracing import GridSettings
from mbga_ros.mapping.odometry.active_scans import ActiveScan, FinishedScan
from mbga_ros.mapping.odometry.front_end import Odometry
from mbga_ros.mapping.odometry.sensors import Sensor
from mbga_ros.mapping.odometry.timing_check import TimingCheck
from mbga_ros.mapping.parameters import NO_TOPIC, Parameters
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan
from mbga_ros.mapping.preprocess.part_sweeps import Part
from mbga_ros.mapping.preprocess.preprocessor import Preprocessor
from mbga_ros.mapping.preprocess.resolution import Resolution
from mbga_ros.mapping.preprocess.stamp_checks import StampCheck
from mbga_ros.mapping.records import (
    Cloud,
    Estimate,
    ImuSummary,
    MapResult,
    Scan,
    SensorSummary,
    Vertical,
)
from mbga_ros.mapping.snapshot import LOST, Snapshot

_FUSING_LAG = 3  # scans by which the map may fall behind, so that its hiccups hold up no pose

_log = logging.getLogger(__name__)


class Mapper:
    """Turns scans into poses and a map. Keywords override `parameters`, by the node's names.

    `sensors` names the scans' sensors, the reference first; others join as they appear. With
    `background`, loops are closed on a thread of their own, and runs no longer repeat exactly.
    """

    def __init__(
        self,
        parameters: Parameters | None = None,
        *,
        sensors: Sequence[str] = (),
        background: bool = False,
        **overrides: Any,
    ) -> None:
        given = {} if parameters is None else parameters.to_mapping()
        self._parameters = Parameters.from_mapping(given | overrides)
        set_threads(self._parameters.threads)
        self._sensors = {name: self._new_sensor(name) for name in sensors}
        self._background = background
        self._stamp_check = StampCheck()
        self._preprocessor = Preprocessor(self._parameters, sensors)
        self._imu = Supervisor(self._parameters)
        self._odometry: Odometry | None = None
        self._global_map = GlobalMap(1.0, planar=False, loop_closure=False, background=False)
        self._fusing: Backlog[np.ndarray] = Backlog()
        self._correction = np.eye(4)  # T_map_odom
        self._sweeps: dict[str, Sweep] = {}  # of each sensor's newest scan
        self._active: ActiveScan | None = None  # the newest scan, and its estimate
        self._newest: Estimate | None = None
        self._last_row = -math.inf
        self._warnings: list[str] = []
        self._finished = False

    def prepare(self, scan: Scan) -> DownsampledScan | Part:
        """The pass over a scan's points. One other thread may call it, to work ahead of `add`."""
        try:
            return self._preprocessor.prepare(scan)
        except ScanError:
            self._stamp_check.note_unusable(scan.sensor, scan.stamp)
            raise

    def add(self, scan: Scan | DownsampledScan | Part) -> Estimate:
        """Align a scan and return the pose at its stamp, or skip it by raising ScanError."""
        began = time.perf_counter()
        if self._finished:
            raise MbgaError("this run is finished; make a new Mapper for further scans")
        downsampled = self.prepare(scan) if isinstance(scan, Scan) else scan
        if isinstance(downsampled, Part):
            return self._coast(downsampled)
        odometry = self._odometry or self._start(downsampled.resolution)
        sensor = self._sensors.get(downsampled.sensor) or self._new_sensor(downsampled.sensor)
        is_alone = self._sensors.keys() <= {sensor.name}
        earliest = -math.inf if is_alone else odometry.earliest
        self._stamp_check.check(downsampled, sensor.stamps, earliest)
        self._sensors[sensor.name] = sensor

        self._fusing.add(self._fuse, *self._listed(odometry.take_finished()), self._imu.vertical())
        active = odometry.add(downsampled, sensor)
        if corrections := self._fusing.take(leaving=_FUSING_LAG):
            self._correction = corrections[-1]

        if active.lost and not (self._newest and self._newest.lost):
            _log.warning(LOST.format(f" at {downsampled.given_stamp:.3f}"))
        self._sweeps[sensor.name] = sensor_sweep(odometry.window.state, active.scan)
        self._active, self._newest = active, self._estimate(odometry, active, downsampled.stamp)
        active.seconds = time.perf_counter() - began
        return self._newest

    def add_imu(
        self,
        stamp: float,
        rate: Sequence[float] | np.ndarray,
        acceleration: Sequence[float] | np.ndarray,
        mount: np.ndarray | None = None,
    ) -> None:
        """Take an IMU's sample, best before the scan that it is in. One other thread may call it.

        `mount` is T_base_imu, or None if it is not known.
        """
        if self._parameters.imu_topic != NO_TOPIC:
            self._imu.samples.add(stamp, rate, acceleration, mount)

    def imu(self) -> ImuSummary | None:
        """What is known of the IMU, if one has sent anything."""
        return self._imu.summary()

    def fused(self) -> Cloud:
        """Each live sensor's newest scan, deskewed, in the base frame at the last estimate."""
        if self._odometry is None or self._active is None:
            return Cloud(np.empty((0, 3), np.float32), sensor=np.empty(0, np.uint8))
        scan, sensors = self._active.scan, list(self._sensors.values())
        base = self._odometry.window.pose(scan.stamp) @ scan.resolution.level
        return output.fused_cloud(sensors, self._sweeps, scan.given_stamp, base)

    def sensors(self) -> list[SensorSummary]:
        """Each sensor that has sent a usable scan."""
        return [
            output.summary(each, self._preprocessor.resolution)
            for each in self._sensors.values()
            if each.scans
        ]

    def snapshot(self) -> Snapshot:
        """The run so far, the scans still in the window included."""
        self._fusing.wait()
        pending = []
        if odometry := self._odometry:
            leaving = odometry.pending()
            listed, _ = output.listing(leaving, list(self._sensors.values()), self._last_row)
            pending = list(map(output.placed_scan, leaving, listed))
        global_map = self._global_map.snapshot(pending)
        return Snapshot(
            global_map,
            self._preprocessor.resolution,
            self.sensors(),
            self._preprocessor.warnings + self._warnings,
            self.imu(),
            self._global_map.upright(),
        )

    def finish(self, refine: bool = True) -> MapResult:
        """End the run. With loop closure on, `refine` first aligns the whole of it jointly."""
        self._finished = True
        if odometry := self._odometry:
            self._fusing.take(leaving=0)
            odometry.flush()
            self._fuse(*self._listed(odometry.take_finished(math.inf)), self._imu.vertical())
        if refine and self._parameters.loop_closure:
            try:
                self._global_map.refine()
            except (KeyboardInterrupt, Exception) as error:  # whatever it is, keep the run
                self._warnings.append(
                    f"The final refinement was cut short ({error!r}), so this result is unrefined. "
                    "Run again to refine it."
                )
                _log.warning(self._warnings[-1])
        self.close()
        return self.snapshot().result()

    def close(self) -> None:
        """Stop the background threads."""
        self._finished = True
        self._fusing.close()
        self._global_map.close()

    def _new_sensor(self, name: str) -> Sensor:
        return Sensor(name, TimingCheck(self._parameters.point_times))

    def _coast(self, part: Part) -> Estimate:
        """A part of a sweep gets the pose that is predicted for its stamp."""
        if self._odometry is None or self._active is None or part.sensor not in self._sensors:
            raise ScanError("part of a sweep", "it waits for the rest of its turn")
        self._sensors[part.sensor].parts += 1
        estimate = self._estimate(self._odometry, self._active, part.stamp)
        return replace(estimate, sensor=part.sensor)

    def _estimate(self, odometry: Odometry, active: ActiveScan, stamp: float) -> Estimate:
        level = self._preprocessor.resolution.level
        return output.estimate(active, stamp, odometry, self._correction, level)

    def _start(self, resolution: Resolution) -> Odometry:
        parameters = self._parameters
        self._global_map = GlobalMap(
            resolution.map_voxel,
            resolution.planar,
            parameters.loop_closure,
            self._background,
            parameters.voxel_size,
            GridSettings(parameters.grid_resolution, parameters.robot_height),
        )
        self._odometry = Odometry(resolution, parameters, self._sensors, self._imu)
        return self._odometry

    def _listed(self, finished_scans: list[FinishedScan]) -> tuple[list[FinishedScan], list[bool]]:
        sensors = list(self._sensors.values())
        listed, self._last_row = output.listing(finished_scans, sensors, self._last_row)
        return finished_scans, listed

    def _fuse(
        self, finished_scans: list[FinishedScan], listed: list[bool], vertical: Vertical | None
    ) -> np.ndarray:
        self._global_map.vertical = vertical
        for placed in map(output.placed_scan, finished_scans, listed):
            self._global_map.add(placed)
        return self._global_map.upright() @ self._global_map.correction

"""The streaming mapper behind both the node and `mbga map`."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mbga_ros.backend.gnss.fix_log import FixLog
from mbga_ros.backend.gnss.receiver import ReceiverSummary
from mbga_ros.backend.refinement import Progress, unwatched
from mbga_ros.core.kernels import set_threads
from mbga_ros.errors import MbgaError, ScanError
from mbga_ros.localization.fixed_map import FixedMap
from mbga_ros.mapping import on_earth, output
from mbga_ros.mapping.modes.continuing import Continuing
from mbga_ros.mapping.modes.keeper import check_keepable
from mbga_ros.mapping.modes.localized_snapshot import LocalizedSnapshot
from mbga_ros.mapping.modes.localizing import Lifelong, Localizing
from mbga_ros.mapping.modes.mapping import Mapping
from mbga_ros.mapping.modes.mode import Facts, Listed, Mode, Shared, check_kind
from mbga_ros.mapping.result import MapResult
from mbga_ros.mapping.snapshot import LOST, Snapshot, Writer
from mbga_ros.maps.georeference import Georeference
from mbga_ros.maps.saved import SavedMap
from mbga_ros.odometry.calibration.imu_status import ImuStatus
from mbga_ros.odometry.filter.sweeps import Sweep
from mbga_ros.odometry.front_end import Odometry
from mbga_ros.odometry.scan_tree import sensor_sweep
from mbga_ros.odometry.sensors import Sensor
from mbga_ros.odometry.tracked_scans import TrackedScan
from mbga_ros.parameters import DEFINITIONS, LIFELONG, LOCALIZATION, MAPPING, NO_TOPIC, Parameters
from mbga_ros.preprocess.downsampling import DownsampledScan
from mbga_ros.preprocess.part_sweeps import Part
from mbga_ros.preprocess.preprocessor import Preprocessor
from mbga_ros.preprocess.stamp_checks import StampCheck
from mbga_ros.records import (
    Cloud,
    Estimate,
    ImuSummary,
    Scan,
    SensorSummary,
)

_IN_A_SAVED_MAP: dict[str, Callable[[Parameters, Shared, SavedMap], Mode]] = {
    MAPPING: Continuing,
    LOCALIZATION: Localizing,
    LIFELONG: Lifelong,
}

_log = logging.getLogger(__name__)


class Mapper:
    """Turns scans into poses and a map. Keywords override `parameters`, by the node's names.

    `sensors` names the scans' sensors, the reference first; others join as they appear. With
    `background`, loops are closed on a thread of their own, and runs no longer repeat exactly.
    It knows no files: `io.file_mapper` gives it a reader and a writer.
    """

    _writer: Writer | None = None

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
        self._sensors = {name: Sensor(name) for name in sensors}
        self._background = background
        self._stamp_check = StampCheck()
        self._preprocessor = Preprocessor(self._parameters, sensors)
        self._imu = ImuStatus()
        self._odometry: Odometry | None = None
        self._fixes = FixLog()
        self._sweeps: dict[str, Sweep] = {}  # of each sensor's newest scan
        self._active: TrackedScan | None = None  # the newest scan
        self._last_row = -math.inf
        self._since = -math.inf  # the scans up to this stamp were of a run before `switch`
        self._finished = False
        self._mode = self._mode_in(self._map_to_start_from())
        if self._parameters.initial_pose:
            x, y, yaw = self._parameters.initial_pose
            self.hint(x, y, yaw)

    def hint(self, x: float, y: float, yaw: float, covariance: np.ndarray | None = None) -> None:
        """Say roughly where in the saved map the base is at the next scan. Any thread may.

        A (3, 3) `covariance` of the three makes it vaguer than a click in RViz.
        """
        self._mode.seeker().hint(DEFINITIONS["initial_pose"].parse((x, y, yaw)), covariance)

    def relocalize(self) -> None:
        """Drop the pose in the saved map, and search the whole of it. Any thread may."""
        self._mode.seeker().localizer.search_anew()

    def check(self, saved: SavedMap, mode: str) -> None:
        """Internal: raise MbgaError unless `switch` may be given that map. Any thread may ask."""
        if mode == LIFELONG:
            check_keepable(saved)
        if self._odometry:
            resolution = self._preprocessor.resolution
            if mode != LOCALIZATION:
                check_kind(saved, resolution)
            FixedMap(saved, resolution.planar, resolution.map_voxel)

    def switch(self, parameters: Parameters, saved: SavedMap | None) -> None:
        """Internal: drop the run, and begin one in another map or mode. The odometry goes on."""
        self._mode.close()
        self._parameters = parameters
        self._mode = self._mode_in(saved)
        if self._active:
            self._since = self._last_row = self._active.scan.given_stamp
            self._mode.begin(self._active.scan.resolution)

    @property
    def edition(self) -> int:
        """Internal: it grows when a saved map changes, or another of its storeys is to be shown."""
        return self._mode.edition

    def kept_map(self) -> SavedMap | None:
        """Internal: the map as mode lifelong has it by now."""
        return self._mode.kept_map()

    def prepare(self, scan: Scan) -> DownsampledScan | Part:
        """The pass over a scan's points. One other thread may call it, to work ahead of `add`."""
        return self._preprocessor.prepare(scan)

    def add(self, scan: Scan | DownsampledScan | Part) -> Estimate:
        """Align a scan and return the pose at its stamp, or skip it by raising ScanError."""
        began = time.perf_counter()
        if self._finished:
            raise MbgaError("this run is finished; make a new Mapper for further scans")
        downsampled = self.prepare(scan) if isinstance(scan, Scan) else scan
        if isinstance(downsampled, Part):
            return self._coast(downsampled)
        odometry = self._odometry or self._start(downsampled)
        sensor = self._sensors.get(downsampled.sensor) or Sensor(downsampled.sensor)
        is_alone = self._sensors.keys() <= {sensor.name}
        earliest = -math.inf if is_alone else odometry.tracker.earliest
        self._stamp_check.check(downsampled, sensor.clock, earliest)
        self._sensors[sensor.name] = sensor

        self._mode.take(self._leaving(odometry.take_finished()), odometry)
        active = odometry.add(downsampled, sensor)
        if active.lost and not (self._active and self._active.lost):
            _log.warning(LOST.format(f" at {downsampled.given_stamp:.3f}"))
        self._sweeps[sensor.name] = sensor_sweep(odometry.tracker.state, active.points)
        self._active, estimate = active, self._mode.follow(active, odometry)
        active.seconds = time.perf_counter() - began
        return estimate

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

    def add_fix(
        self,
        stamp: float,
        latitude: float,
        longitude: float,
        height: float,
        covariance: Sequence[float] | np.ndarray | None = None,
        mount: np.ndarray | None = None,
    ) -> None:
        """Take a satellite fix, in WGS 84. One other thread may call it.

        `height` may be NaN. `covariance` is 3x3 in east-north-up, and `mount` T_base_antenna.
        """
        if self._parameters.gnss_topic != NO_TOPIC:
            self._fixes.add(stamp, (latitude, longitude, height), covariance, mount)

    def receiver(self) -> ReceiverSummary | None:
        """Internal: what is known of the receiver, if one has sent anything to a growing map."""
        return self._mode.receiver()

    def georeference(self) -> Georeference | None:
        """Internal: of the map frame, as the last estimate has that."""
        return self._mode.georeference()

    def fused(self) -> Cloud:
        """Each live sensor's newest scan, deskewed, in the base frame at the last estimate."""
        if self._odometry is None or self._active is None:
            return Cloud(np.empty((0, 3), np.float32), sensor=np.empty(0, np.uint8))
        scan, sensors = self._active.scan, list(self._sensors.values())
        base = self._odometry.tracker.pose(scan.stamp) @ scan.resolution.level
        return output.fused_cloud(sensors, self._sweeps, scan.given_stamp, base)

    def sensors(self) -> list[SensorSummary]:
        """Each sensor that has sent a usable scan."""
        return [
            output.summary(each, self._preprocessor, self._odometry.tracker)
            for each in self._sensors.values()
            if each.scans and self._odometry
        ]

    def snapshot(self) -> Snapshot | LocalizedSnapshot:
        """The run so far, the scans still in the window included."""
        pending = self._own(self._odometry.pending() if self._odometry else [])
        listed, _ = output.listing(pending, list(self._sensors.values()), self._last_row)
        timing = self._odometry.calibrator.warnings.values() if self._odometry else ()
        warnings = [*self._preprocessor.warnings, *self._mode.warnings, *timing]
        warnings += self._imu.remarks()
        warnings += on_earth.datum_warnings(self._parameters, self._fixes, self._saved_place)
        facts = Facts(self._preprocessor.resolution, self.sensors(), warnings, self.imu())
        return self._mode.snapshot((pending, listed), self._odometry, facts)

    def finish(self, refine: bool = True, progress: Progress = unwatched) -> MapResult:
        """End the run. With loop closure on, `refine` first aligns the whole of it jointly.

        Meanwhile `progress` is called with the share of that which is done.
        """
        self._finished = True
        if odometry := self._odometry:
            odometry.finish()
            self._mode.take_last(self._leaving(odometry.take_finished(math.inf)), odometry)
        self._mode.finish(refine, progress)
        self.close()
        return self.snapshot().result()

    def close(self) -> None:
        """Stop the background threads."""
        self._finished = True
        self._mode.close()
        if self._odometry:
            self._odometry.close()

    def _read(self, map_file: str, mode: str) -> SavedMap:
        raise MbgaError("this class reads no files; use the Mapper of `import mbga_ros`")

    def _map_to_start_from(self) -> SavedMap | None:
        parameters = self._parameters
        if parameters.map_file:
            return self._read(parameters.map_file, parameters.mode)
        if parameters.mode != MAPPING or parameters.initial_pose:
            name = "initial_pose" if parameters.mode == MAPPING else f"mode {parameters.mode}"
            raise MbgaError(f"{name} needs a map to be in; set map_file")
        return None

    def _mode_in(self, saved: SavedMap | None) -> Mode:
        writer, parameters = type(self)._writer, self._parameters
        shared = Shared(self._preprocessor, self._imu, self._fixes, self._background, writer)
        self._saved_place = saved.georeference if saved else None
        self._preprocessor.range_corrections = saved.range_corrections if saved else {}
        if saved is None:
            return Mapping(parameters, shared)
        return _IN_A_SAVED_MAP[parameters.mode](parameters, shared, saved)

    def _own(self, scans: list[TrackedScan]) -> list[TrackedScan]:
        return [each for each in scans if each.scan.given_stamp > self._since]

    def _leaving(self, scans: list[TrackedScan]) -> Listed:
        scans = self._own(scans)
        listed, self._last_row = output.listing(scans, list(self._sensors.values()), self._last_row)
        return scans, listed

    def _coast(self, part: Part) -> Estimate:
        """A part of a sweep gets the pose that is predicted for its stamp."""
        if self._odometry is None or self._active is None or part.sensor not in self._sensors:
            raise ScanError("part of a sweep", "it waits for the rest of its turn")
        self._sensors[part.sensor].parts += 1
        estimate = self._mode.estimate(self._active, self._odometry, part.stamp)
        return replace(estimate, sensor=part.sensor)

    def _start(self, first: DownsampledScan) -> Odometry:
        self._mode.begin(first.resolution)
        self._odometry = Odometry(
            first, self._parameters, self._sensors, self._imu, self._background
        )
        return self._odometry

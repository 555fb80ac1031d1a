"""One run of the node, from a start or a reset to the next: a mapper and its frames."""

import logging
import math
import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mbga_ros.errors import ScanError
from mbga_ros.io.file_mapper import Mapper
from mbga_ros.io.messages.fix_messages import FixClock
from mbga_ros.io.messages.imu_messages import imu_samples
from mbga_ros.io.output_folder import Written
from mbga_ros.io.outputs.run_files import last_pose
from mbga_ros.io.outputs.run_report import RunFacts
from mbga_ros.maps.saved import SavedMap
from mbga_ros.parameters import LIFELONG, LOCALIZATION, MAPPING, Parameters
from mbga_ros.preprocess.tf.frame_names import USUAL_BASE
from mbga_ros.preprocess.tf.frames import FrameResolver, Mount
from mbga_ros.records import LOCALIZED, OFF_MAP, Estimate, ImuSummary, SensorSummary
from mbga_ros.ros.inputs.gnss_input import GnssInput
from mbga_ros.ros.inputs.imu_input import ImuInput
from mbga_ros.ros.inputs.inbox import Arrival
from mbga_ros.ros.inputs.odometry_input import OdometryInput
from mbga_ros.ros.inputs.rewind import Rewind
from mbga_ros.ros.inputs.sensor_input import SensorInput
from mbga_ros.ros.inputs.tf_tree import TfTree

# Seconds for which a scan waits for TF: briefly for a transform that is on its way, and longer
# for a publisher that has yet to be heard from.
_TF_LAG, _TF_START = 0.3, 1.0
_TF_JITTER = 0.03  # seconds by which TF may be later than at its best
_LAGS_REMEMBERED = 200
_IMU_SUMMARY_POSES = 5  # /diagnostics needs it once a second
_DAY = 86_400.0  # seconds
_NOT_KEPT = "mode is lifelong, but output_dir is empty, so no change to the map is saved."

_log = logging.getLogger(__name__)


class _Mapper(Mapper):
    """Every run of a node starts from a map that has been loaded for it."""

    def __init__(self, parameters: Parameters, topics: list[str], saved: SavedMap | None) -> None:
        self._loaded = saved
        super().__init__(parameters, sensors=topics, background=True)

    def _map_to_start_from(self) -> SavedMap | None:
        return self._loaded or super()._map_to_start_from()


class Session:
    """The worker's. Other threads may read its attributes."""

    def __init__(
        self,
        parameters: Parameters,
        mounts: Mapping[str, Mount],
        inputs: Sequence[SensorInput],
        odometry: OdometryInput,
        imu: ImuInput,
        gnss: GnssInput,
        tree: TfTree,
        saved: SavedMap | None,
    ) -> None:
        topics = [each.topic for each in inputs]
        self.frames = FrameResolver(
            tree.source, parameters, mounts, topics, odometry.topic, live=True
        )
        self.mapper = _Mapper(parameters, topics, saved)
        if saved and not parameters.initial_pose and (pose := last_pose(parameters.output_dir)):
            _log.info("The last pose in output_dir is the hint: x %.2f, y %.2f, yaw %.2f.", *pose)
            self.mapper.hint(*pose)
        self.has_fix = False  # it has been found in the saved map
        self.rewind = Rewind()
        self.number = 1
        self.poses = 0
        self.newest: Estimate | None = None
        self.sensors: list[SensorSummary] = []
        self.imu: ImuSummary | None = None
        self.written: Written = set()  # the saver's to change
        self.parameters, self._mounts, self._inputs, self._tree = parameters, mounts, inputs, tree
        self._odometry, self._imu, self.saved = odometry, imu, saved
        self._gnss, self._fix_clock = gnss, FixClock()
        self._lags: deque[float] = deque(maxlen=_LAGS_REMEMBERED)
        # TF that is always late is waited for; TF that has stalled must not hold poses up.
        self._patience = _TF_LAG
        self._dropped_before = [each.health.dropped() for each in inputs]
        self._day_began = time.monotonic()
        self._warn_if_unkept()

    def successor(self, saved: SavedMap | None = None) -> "Session":
        """A new, empty run with the same settings, and the same saved map unless one is given."""
        successor = Session(
            self.parameters,
            self._mounts,
            self._inputs,
            self._odometry,
            self._imu,
            self._gnss,
            self._tree,
            saved or self.mapper.kept_map() or self.saved,
        )
        successor.number = self.number + 1
        successor.frames.wheels.trusts_tf = self.frames.wheels.trusts_tf
        return successor

    def switch(self, parameters: Parameters, saved: SavedMap | None, is_same_place: bool) -> bool:
        """Begin a run in place, on the same odometry. True if the pose goes on as a hint."""
        newest, self.parameters = self.newest, replace(parameters, initial_pose=())
        self.mapper.switch(self.parameters, saved)
        self.saved, self.written, self.newest = saved, set(), None
        self.has_fix, self.poses, self.number = False, 0, self.number + 1
        self._dropped_before = [each.health.dropped() for each in self._inputs]
        self._warn_if_unkept()
        if not (
            saved and is_same_place and newest and newest.localization in ("", LOCALIZED, OFF_MAP)
        ):
            return False
        turn, twist = newest.pose[:3, :3], newest.twist * self.period  # on to the next scan
        x, y, _ = newest.pose[:3, 3] + turn @ twist[:3]
        self.mapper.hint(x, y, math.atan2(turn[1, 0], turn[0, 0]) + twist[5])
        return True

    def begins_a_day(self) -> bool:
        """True once a day in mode lifelong, whose run may never end."""
        if self.parameters.mode != LIFELONG or time.monotonic() < self._day_began + _DAY:
            return False
        self._day_began = time.monotonic()
        return True

    @property
    def state(self) -> tuple[int, int]:
        """Changes with each pose."""
        return self.number, self.poses

    @property
    def period(self) -> float:
        """Seconds from one pose to the next."""
        return 1 / (sum(sensor.rate for sensor in self.sensors) or 1.0)

    @property
    def has_saved_map(self) -> bool:
        return self.saved is not None

    @property
    def is_localizing(self) -> bool:
        """Whether it leaves its map as it is."""
        return self.parameters.mode == LOCALIZATION

    @property
    def has_fixed_map(self) -> bool:
        """Whether its poses follow its map, and never move it."""
        return self.parameters.mode != MAPPING

    @property
    def has_poses(self) -> bool:
        """Whether it has anything to save."""
        return self.has_fix if self.has_fixed_map else self.poses > 0

    @property
    def has_own_map(self) -> bool:
        """Whether it has made a map, or may have changed the saved one."""
        return not self.is_localizing and (self.has_fix if self.saved else self.poses > 0)

    @property
    def shows_saved_map(self) -> bool:
        """Whether its map is one that was loaded, and that no scan is added to."""
        return self.has_saved_map and (self.has_fixed_map or not self.has_fix)

    @property
    def map_state(self) -> tuple[int, int]:
        """Changes whenever the map does."""
        return (self.number, -1 - self.mapper.edition) if self.shows_saved_map else self.state

    def note_lag(self, arrival: Arrival) -> None:
        """Note how far the wheels trail a scan as it arrives. The executor calls this."""
        self._tree.catch_up()
        base = self.frames.base
        wheels = self.frames.wheels.newest(base) if base else None
        if wheels and wheels.stamp is not None:
            self._lags.append(arrival.seconds - wheels.stamp)
            self._patience = min(max(min(self._lags), 0.0) + _TF_JITTER, _TF_LAG)

    def is_ready(self, arrival: Arrival) -> bool:
        """False while TF may be about to change what this scan means."""
        waited, scan = time.monotonic() - arrival.at, arrival.content
        self._tree.catch_up()
        if isinstance(scan, ScanError) or waited > _TF_START:
            return True
        if self.sensors:
            is_linked = self.frames.is_linked(scan.frame)
            patience = _TF_LAG if self.frames.awaits_joint(scan) else self._patience
            return (is_linked and waited > patience) or self.frames.is_ready(scan)
        # The first scan settles the base, and whether odom -> base is ours to publish.
        has_wheels = self.parameters.odom_frame in self._tree.ancestors(scan.frame)
        if self.frames.is_ready(scan) and (has_wheels or not self.frames.wheels.trusts_tf):
            return True
        needs_link = bool(self.parameters.base_frame) and not self.frames.is_linked(scan.frame)
        return waited > _TF_LAG and not needs_link and not self._tree.has_other_publishers()

    def add(self, arrival: Arrival) -> Estimate:
        """Align a scan. Raises ScanError."""
        if isinstance(arrival.content, ScanError):
            raise arrival.content
        try:
            scan = self.frames.resolve(arrival.content)
            for sample in imu_samples(self._imu.take(), self.frames):
                self.mapper.add_imu(*sample)
            if fixes := self._gnss.take():
                for fix in self._fix_clock.fixes(fixes, scan.stamp - arrival.at, self.frames):
                    self.mapper.add_fix(*fix)
            self.newest = self.mapper.add(scan)
        except ScanError as error:
            self.rewind.refuse(arrival, error.reason)
            if not self.sensors:  # a bad first scan must not choose the base
                self.frames.base = self.parameters.base_frame
            raise
        self.rewind.accept(arrival)
        self.has_fix |= self.newest.localization == LOCALIZED
        self.poses += 1
        self.sensors = self.mapper.sensors()
        if self.imu is None or self.poses % _IMU_SUMMARY_POSES == 0:
            self.imu = self.mapper.imu()
        return self.newest

    @property
    def has_found_its_base(self) -> bool:
        """Whether the base is a sensor only for lack of the link to base_link that TF now has."""
        base = self.frames.base
        if self.parameters.base_frame or base in ("", USUAL_BASE):
            return False
        if self._tree.ancestors(base)[-1] != self._tree.ancestors(USUAL_BASE)[-1]:
            return False
        return self._tree.source.lookup(USUAL_BASE, base, None) is not None

    def _warn_if_unkept(self) -> None:
        if self.parameters.mode == LIFELONG and not self.parameters.output_dir:
            _log.warning(_NOT_KEPT)

    def facts(self) -> RunFacts:
        """What a report needs to know beside the map."""
        return RunFacts(
            source=", ".join(each.topic for each in self._inputs),
            base_frame=self.frames.base,
            skipped={
                each.topic: dict(each.health.dropped() - before)
                for each, before in zip(self._inputs, self._dropped_before, strict=True)
            },
            point_times={each.topic: each.decoder.point_times for each in self._inputs},
            warnings=[
                *self.frames.warnings,
                *self._odometry.warnings,
                *self._imu.warnings,
                *self._gnss.warnings,
                *self._fix_clock.warnings,
                *(warning for each in self._inputs for warning in each.decoder.warnings),
            ],
        )

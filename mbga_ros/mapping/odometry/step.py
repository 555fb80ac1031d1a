"""The way of a scan: predict, straighten, align the window jointly, and deposit."""

import math

import numpy as np

from mbga_ros.core.poses import inverse, twist_between
from mbga_ros.mapping.estimator.motion import Wheels, across_gap
from mbga_ros.mapping.estimator.smoother import Window
from mbga_ros.mapping.odometry.active_scans import ActiveScan, ActiveScans
from mbga_ros.mapping.odometry.calibration import Calibration
from mbga_ros.mapping.odometry.deskew import Layout, deskew
from mbga_ros.mapping.odometry.fit import expected_fit, is_shapeless
from mbga_ros.mapping.odometry.joint import Alignment
from mbga_ros.mapping.odometry.scan_matching import Registration
from mbga_ros.mapping.odometry.search import first_move
from mbga_ros.mapping.odometry.sensors import Sensor
from mbga_ros.mapping.odometry.tracking import Body
from mbga_ros.mapping.parameters import Parameters
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan
from mbga_ros.mapping.preprocess.resolution import Resolution
from mbga_ros.mapping.preprocess.self_filter import SelfFilter
from mbga_ros.registration.observability import free_axes

_PINNED = np.full(6, 1e-4)  # the first pose only names the frame
_GAP_SECONDS, _GAP_PERIODS = 1.5, 4  # beyond both, no spline can join two scans
_GIVE_UP_SECONDS = 2.0  # of being lost, before the surroundings count as a new place
_SHARED_SPACING = 0.1  # seconds between knots, at most, when several sensors share them
# Neighbouring cells share their field and their sensor's errors, which the solve does not know.
_CORRELATION = 1.5


class Odometry:
    """Tracks the body in the odometry frame. The first of `sensors` is the reference."""

    window: Window

    def __init__(
        self, scale: Resolution, parameters: Parameters, sensors: dict[str, Sensor]
    ) -> None:
        self.scale, self._sensors = scale, sensors
        self._calibrate = parameters.calibrate_extrinsics
        self.members = ActiveScans(scale, parameters.window_size)
        self._wheels = Wheels(scale.planar)
        self._self_filters: dict[str, SelfFilter] = {}
        self._latest: DownsampledScan | None = None
        self._tracked_at = -math.inf
        self._knows_rates = False

    @property
    def earliest(self) -> float:
        """Poses before this time are final."""
        return -math.inf if self._latest is None else self.window.spline.times[0]

    def add(self, scan: DownsampledScan, sensor: Sensor) -> ActiveScan:
        """Align a scan, which `sensor` has noted."""
        if sensor.name not in self._self_filters:
            self._self_filters[sensor.name] = SelfFilter(self.scale.voxel)
        self_filter = self._self_filters[sensor.name]
        member = self._place(self_filter.without(scan), sensor)
        # The wheels first: where the body alone holds a direction, the scans show no motion.
        self_filter.look(self.window.pose(scan.stamp) if scan.wheels is None else scan.wheels)
        return member

    def _place(self, scan: DownsampledScan, sensor: Sensor) -> ActiveScan:
        before = self._latest
        if before is None:
            self._begin(scan, np.eye(4), np.zeros(6), _PINNED)
        elif scan.stamp - before.stamp > max(_GAP_SECONDS, _GAP_PERIODS * sensor.period):
            return self._bridge(before, scan, sensor)
        elif not self._knows_rates:
            self._find_rates(scan, sensor)
        member = self._step(scan, sensor)
        if member.lost and scan.stamp - self._tracked_at > _GIVE_UP_SECONDS:
            return self._start_anew(member)
        if member.lost and scan.stamp - sensor.tracked_at > _GIVE_UP_SECONDS and _has_shape(member):
            sensor.start_over()  # the others have carried it to where its view is unmapped
        return member

    def _step(
        self, scan: DownsampledScan, sensor: Sensor, doubt: float | None = None
    ) -> ActiveScan:
        """Predict, align, judge and deposit one scan, whose points may be `doubt` off."""
        window, before = self.window, self._latest or scan
        self.members.make_room(window, sensor, alone=len(self._sensors) == 1)
        layout = self._predict(scan, sensor)
        member = ActiveScan(sensor, layout)

        registration = Registration(window, self.members, layout)
        doubt = doubt or sensor.doubt(scan, scan.stamp - self._tracked_at)
        attracts, alignment = self._attracts(scan), None
        if self._knows_rates:
            usual = sensor.usual_fit if attracts else None
            alignment = registration.run(doubt, usual, window.pose(before.stamp))

        if alignment and self._judge(member, alignment, attracts):
            window.accept(alignment.hessian)
            self._learn(member, alignment, before)
        else:
            window.restore(registration.predicted)
            window.accept(window.prior().hessian)

        if alignment and scan.wheels is not None and (member.lost or member.degenerate):
            window.lean_on_wheels(member.lost or free_axes(alignment.free, scan.radius))
        step = window.jacobian(scan.stamp) - window.jacobian(before.stamp)
        member.covariance = _CORRELATION * window.covariance(step)
        self.members.admit(member, window, attracts and not member.lost)
        self._latest = scan if scan.stamp >= before.stamp else before
        return member

    def _judge(self, member: ActiveScan, alignment: Alignment, attracts: bool) -> bool:
        """Whether an alignment is to be believed."""
        usual, member.fit = member.sensor.usual_fit, alignment.fit.overlap
        if not attracts:
            return not alignment.fit.is_thin(expected_fit(member.layout))
        if usual is None:
            return True
        member.lost = alignment.fit.is_lost(usual)
        member.degenerate = alignment.degenerate and not member.lost
        return not member.lost

    def _learn(self, member: ActiveScan, alignment: Alignment, before: DownsampledScan) -> None:
        """Take from a tracked scan what helps with the next."""
        window, scan, sensor, predicted = self.window, member.scan, member.sensor, member.layout
        miss = predicted.change_to(window.sweep(scan))[1] * predicted.side
        sensor.learn(alignment.fit if sensor.usual_fit else expected_fit(predicted), miss)
        member.layout = alignment.layout
        sensor.tracked_at, self._tracked_at = scan.stamp, max(self._tracked_at, scan.stamp)
        if not alignment.degenerate and (step := self._wheels.step(before, scan)) is not None:
            self._wheels.learn(step, inverse(window.pose(before.stamp)) @ window.pose(scan.stamp))
        if sensor.calibration:
            sensor.calibration.update(window)

    def _predict(self, scan: DownsampledScan, sensor: Sensor) -> Layout:
        """Carry the window on to the scan, and straighten it."""
        window, sensors = self.window, list(self._sensors.values())
        if self._calibrate and sensor is not sensors[0]:
            sensor.calibration = sensor.calibration or Calibration(sensor.name, scan.mount)
            sensor.calibration.enter(window)
        shared = min(_SHARED_SPACING, max(each.period for each in sensors))
        window.cover(scan, sensor.period, shared if len(sensors) > 1 else 0.0)
        step = self._wheels.step(self._latest, scan)
        if step is not None and self._latest is not None:
            sigma = self._wheels.sigma(step)
            window.follow_wheels(self._latest.stamp, scan.stamp, step, sigma, sensor.period)
        self.members.follow(window)
        return deskew(scan, window.sweep(scan), self.scale)

    def _attracts(self, scan: DownsampledScan) -> bool:
        """A sensor under calibration stays out of the field, or it would confirm its own mount."""
        reference = next(iter(self._sensors.values()))
        return scan.sensor not in self.window.mounts or not reference.pace.is_live(scan.stamp)

    def _begin(
        self, scan: DownsampledScan, pose: np.ndarray, rates: np.ndarray, sigma: np.ndarray
    ) -> None:
        self.window = Window(scan, pose, rates, sigma, self.scale.planar)
        self._latest, self._tracked_at = None, scan.stamp

    def _forget_field(self) -> None:
        self.members.forget()
        for sensor in self._sensors.values():
            sensor.start_over()

    def _find_rates(self, scan: DownsampledScan, sensor: Sensor) -> None:
        """A run may start at speed. Measure that on a sensor's second scan, and redo the first."""
        window, members = self.window, self.members.present
        earlier = next((member.scan for member in members if member.sensor is sensor), None)
        if earlier is None:
            return
        layout = self._predict(scan, sensor)
        field = deskew(earlier, window.sweep(earlier), self.scale).tree
        unmoved, predicted = window.pose(earlier.middle), window.pose(scan.middle)
        twist = twist_between(unmoved, predicted)
        seconds = max(scan.middle - earlier.middle, sensor.period / 2)
        rates = (twist + first_move(Body(field, layout, predicted), unmoved, seconds)) / seconds
        first = min((member.scan for member in members), key=lambda each: each.stamp)
        self._forget_field()
        self._begin(first, window.pose(first.stamp), rates, _PINNED)
        self._knows_rates = True
        for member in members:
            again = self._step(member.scan, member.sensor)
            again.covariance, again.degenerate = member.covariance, member.degenerate
            again.fit, again.seconds = member.fit, member.seconds

    def _bridge(self, before: DownsampledScan, scan: DownsampledScan, sensor: Sensor) -> ActiveScan:
        """After a gap, look for the scan all around where the wheels or the motion so far lead."""
        last, seconds = self.window.pose(before.stamp), scan.stamp - before.stamp
        step = self._wheels.step(before, scan)
        pose, rates, sigma = across_gap(last, self.window.spline.rates[-1], seconds, step)
        self.members.flush(self.window)
        self._begin(scan, pose, rates, sigma)
        member = self._step(scan, sensor, math.inf if step is None else scan.radius)
        member.covariance = self.window.covariance(self.window.jacobian(scan.stamp)) * _CORRELATION
        return self._start_anew(member) if member.lost else member

    def _start_anew(self, member: ActiveScan) -> ActiveScan:
        """Go on from a lost scan's predicted pose, with an empty field."""
        scan, sensor = member.scan, member.sensor
        if not _has_shape(member):
            return member
        self.members.present.remove(member)
        self.members.flush(self.window)
        self._forget_field()
        self._knows_rates = False
        self._begin(scan, self.window.pose(scan.stamp), self.window.spline.rates[-1], _PINNED)
        again = self._step(scan, sensor)
        again.covariance, again.degenerate = member.covariance, True
        return again


def _has_shape(member: ActiveScan) -> bool:
    """Whether a lost scan shows enough to be mapped on from."""
    usual = member.sensor.usual_fit
    return usual is None or not is_shapeless(member.layout, usual)

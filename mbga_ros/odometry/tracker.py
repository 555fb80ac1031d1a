"""One scan's step: predict, track, and make it a keyframe if it shows enough that is new.

A run's first scans are its *founders*, one of each sensor. Their own motion is unknown, so the next
few are aligned jointly with them, and only then do they enter the local map.
"""

import math
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from mbga_ros.core.poses import distance_between
from mbga_ros.core.tree import Tree
from mbga_ros.odometry.beams import BASELINE, outline_of, slip
from mbga_ros.odometry.filter.mounts import MountEstimate
from mbga_ros.odometry.filter.state import (
    State,
    carried_along,
    on_new_map,
    pose_at,
    since,
    step_covariance,
)
from mbga_ros.odometry.filter.wheels import WheelSetup
from mbga_ros.odometry.local_map import LocalMap
from mbga_ros.odometry.prediction import Motion, Predictor
from mbga_ros.odometry.relocalisation import (
    MATCH_ERROR,
    Expectation,
    Hypothesis,
    expected_fit,
    is_shapeless,
    relocalise,
    tracked,
)
from mbga_ros.odometry.scan_tree import ScanPoints, deskewed, points_of, sensor_sweep
from mbga_ros.odometry.tracked_scans import TrackedScan, TrackedScans
from mbga_ros.odometry.tracking import Match
from mbga_ros.odometry.views import View
from mbga_ros.odometry.window import Window
from mbga_ros.parameters import Parameters
from mbga_ros.preprocess.downsampling import DownsampledScan
from mbga_ros.preprocess.imu_setup import Setup
from mbga_ros.preprocess.point_times import Timing, retimed
from mbga_ros.registration.fitness import Fitness

_FOUNDING = 3  # scans of each sensor that are aligned jointly with the founders
_GAP_PERIODS, _LIVE_PERIODS = 4, 1.5
_GIVE_UP_SECONDS = 2.0  # of being lost, before the surroundings count as a new place
_LATENESS = 0.125  # seconds for each keyframe of `window_size`, by which a sensor may trail
_RIDERS = 8  # scans for each keyframe of it, that wait for theirs to be anchored
_THIN = 0.3  # of a scan's expected strength: a sliver of overlap fits a wrong mount too
_FEW_PLANES = 6.0  # that face a direction: they cannot check the wheels
_STEP_ERROR = 0.004  # of a cell's side, in the tracked step from one keyframe to the next
_ROUNDING = 1e-9  # of the largest variance
_CORRELATION = 1.5  # neighbouring cells share their errors, which the solve does not know


class Calibration(NamedTuple):
    """How the sensors are to be read."""

    timings: dict[str, Timing]  # by sensor
    imu: Setup | None = None
    wheels: WheelSetup = WheelSetup()


class Tracker:
    """Follows the body in the odometry frame, from the pose and rates `start`.

    Unless it `searches`, a scan that fits under no hypothesis is lost at once.
    """

    state: State
    _latest: float  # the newest stamp

    def __init__(
        self,
        parameters: Parameters,
        first: DownsampledScan,
        calibration: Calibration,
        start: tuple[np.ndarray, np.ndarray] | None = None,
        reference: str = "",
        searches: bool = True,
    ) -> None:
        self.calibration, self._reference = calibration, reference or first.sensor
        self.predictor = Predictor(first.resolution.planar, calibration.imu, calibration.wheels)
        self.scans = TrackedScans(_RIDERS * parameters.window_size)
        self.mounts: dict[str, MountEstimate] = {}
        # A new one like it, for a calibration and a start.
        self.another = partial(Tracker, parameters, first, reference=reference)
        self._size, self._calibrates = parameters.window_size, parameters.calibrate_extrinsics
        self._start, self._searches = start or (np.eye(4), np.zeros(6)), searches
        self._heard: dict[str, DownsampledScan] = {}  # each sensor's newest
        self._counts: Counter[str] = Counter()

    @property
    def speed(self) -> float:
        return math.hypot(*self.state.rates[-1, 3:]) if self.scans.recent else 0.0

    @property
    def earliest(self) -> float:
        """Poses before this time are final."""
        return self.state.knots[0] if self.scans.recent else -math.inf

    def pose(self, time: float) -> np.ndarray:
        """T_odom_body at a recent time."""
        return pose_at(self.state, time)

    def recalibrate(self, calibration: Calibration) -> None:
        """Read the sensors so from the next scan on. An IMU can only be added."""
        if calibration is not self.calibration:
            self.calibration = calibration
            self.predictor.use(calibration.imu, calibration.wheels)

    def pending(self) -> list[TrackedScan]:
        """All scans that have not been taken, as they would be if the run ended now."""
        return self.scans.pending(self.state, self._window.newest) if self._heard else []

    def flush(self) -> None:
        """Finish every scan."""
        if self._heard:
            self._align(is_urgent=True)
            self.scans.flush(self.state, self._window.newest)

    def step(self, given: DownsampledScan, motion: Motion) -> TrackedScan:
        """Register a scan."""
        scan = self.predictor.reached(
            retimed(given, self.calibration.timings[given.sensor]), motion
        )
        self._heard[scan.sensor] = scan
        self._counts[scan.sensor] += 1
        if not self.scans.recent:
            return self._begin(scan, motion, *self._start)
        self._make_room(scan)
        points, before = self._points(scan), self._latest
        self._latest, attracts = max(before, scan.stamp), self._attracts(scan)

        prior, match, is_lost = self._matched(scan, points, motion, attracts)
        self.state = match.state if match else prior
        if scan.stamp - before > _GAP_PERIODS * scan.period:
            self.state = _definite(self.state)
        covariance = _CORRELATION * step_covariance(self.state, before, scan.stamp)
        result = TrackedScan(scan, points, covariance, self.predictor.wheels.pose, lost=is_lost)
        if self._gives_up(result) if is_lost else self._outgrows(match, scan):
            return self._begin_anew(result, motion)
        self.scans.recent.append(result)
        if match:
            self._learn(result, prior, match)
        if match and attracts:
            self._extend_map(result, match)
        elif attracts and not is_lost:
            self._founders.append(result)
        if not result.keyframe:
            self._align(is_urgent=False)
        if mount := self.mounts.get(scan.sensor):
            count = self._counts[scan.sensor]
            result.is_settled = mount.is_settled(scan.radius, scan.resolution.voxel, count)
        return result

    def _matched(
        self, scan: DownsampledScan, points: ScanPoints, motion: Motion, attracts: bool
    ) -> tuple[State, Match | None, bool]:
        """The likeliest prediction; the match, if there is one; and whether the scan is lost."""
        view, is_founding = self._views.get(scan.sensor), bool(self._founders)
        is_start = is_founding and view is not None and not view.matches
        may_rest = is_start and scan.sensor == self._reference and not self._founders[0].begins_anew
        others = self.predictor.hypotheses(self.state, scan, motion, self._confirmed, may_rest)
        first = next(others)
        if view is None or not attracts:
            expected = expected_fit(first.state, points)
            self._views.setdefault(scan.sensor, View(expected, scan.stamp))
            match = None if is_founding else tracked(first.state, points, self._target)
            return first.state, match if attracts or _overlaps(match, expected) else None, False
        if is_start and points.dims == 3:  # a few rings show their planes only in larger cells
            points = points._replace(level=points.level + 1, side=2 * points.side)
        is_gap = scan.stamp - self._tracked_at > _GAP_PERIODS * scan.period
        is_adrift = is_start or is_gap or self.scans.recent[-1].lost
        coasts = not (is_adrift or self.predictor.is_led) and scan.wheels is None
        rolls = scan.wheels is not None and self.scans.recent[-1].lost
        expectation = Expectation(
            view.usual, view.matches < 2, is_adrift, self._searches, coasts, rolls
        )
        rest = partial(self._resting, scan, motion, points.side)
        try:
            match = relocalise(points, first, others, rest, self._target, expectation)
            match = match and self._by_beams(match, scan, points, motion)
        except np.linalg.LinAlgError:  # a solve has failed, so the scan has no pose
            match = None
        return first.state, match, match is None

    def _begin(
        self, scan: DownsampledScan, motion: Motion, pose: np.ndarray, rates: np.ndarray
    ) -> TrackedScan:
        self.state, points = self.predictor.begin(scan, motion, pose, rates), points_of(scan)
        for mount in self.mounts.values():
            mount.column = -1
        first = TrackedScan(scan, points, np.zeros((6, 6)), None)
        self.scans.recent, self._founders = [first], [first]
        self._views = {scan.sensor: View(expected_fit(self.state, points), scan.stamp)}
        self._window = Window(self._size, points.leaf, points.dims)
        self._latest = self._tracked_at = scan.stamp
        self._confirmed = pose  # by the last scan that was tracked
        self._rest: np.ndarray | None = None  # where the body stood, if it is still near
        self._has_fixed = False  # the local map has held a scan in every direction
        return first

    def _gives_up(self, lost: TrackedScan) -> bool:
        """Whether a scan is to begin a new local map, since none has fitted the old for long."""
        view, stamp, lost.fit = self._views[lost.scan.sensor], lost.scan.stamp, 0.0
        if stamp - view.tracked_at <= _GIVE_UP_SECONDS or is_shapeless(
            self.state, lost.points, view.usual
        ):
            return False
        del self._views[lost.scan.sensor]  # others may have carried it to where its view is new
        return stamp - self._tracked_at > _GIVE_UP_SECONDS

    def _outgrows(self, match: Match | None, scan: DownsampledScan) -> bool:
        """Whether a scan meets nothing of a map that never fixed a pose, as when a cover comes off.
        As a keyframe it would keep a motion that nothing has measured; as a founder it does not."""
        is_apart = match is not None and match.fit.overlap == 0
        return is_apart and not self._has_fixed and scan.sensor == self._reference

    def _begin_anew(self, lost: TrackedScan, motion: Motion) -> TrackedScan:
        self.flush()
        again = self._begin(lost.scan, motion, self.pose(lost.scan.stamp), self.state.rates[-1])
        again.covariance, again.wheels = lost.covariance, lost.wheels
        again.degenerate = again.begins_anew = True
        return again

    def _target(self, state: State) -> tuple[Tree, float]:
        """The local map; or the founders, wherever the state has them, and their epoch."""
        if not self._founders:
            return self._window.local_map.tree, math.nan
        first = self._founders[0].points
        founded = LocalMap(first.leaf, first.dims)
        for each in self._founders:
            times = each.points.times + (each.points.stamp - first.stamp)
            points = each.points._replace(times=times, stamp=first.stamp)
            founded.insert(deskewed(points, sensor_sweep(state, points)), np.zeros(3), first.radius)
        return founded.tree, first.stamp

    def _points(self, scan: DownsampledScan) -> ScanPoints:
        least = view.least_side(scan.radius) if (view := self._views.get(scan.sensor)) else 0.0
        if not self._calibrates or scan.sensor == self._reference:
            return points_of(scan, least=least)
        if scan.sensor not in self.mounts:
            self.mounts[scan.sensor] = MountEstimate(scan.mount, self.predictor.model.movable)
        self.state = self.mounts[scan.sensor].entered(self.state)
        return points_of(scan, self.mounts[scan.sensor].column, least)

    def _attracts(self, scan: DownsampledScan) -> bool:
        """A sensor under calibration stays out of the map, or it would confirm its own mount."""
        reference = self._heard.get(self._reference)
        if reference is None or scan.sensor not in self.mounts:
            return True
        return scan.stamp - reference.stamp > _LIVE_PERIODS * reference.period

    def _resting(
        self, scan: DownsampledScan, motion: Motion, side: float, match: Match
    ) -> Hypothesis | None:
        """That the body has not left the place where it stood, if only a match says that it has."""
        if self._rest is None or self.predictor.wheels.have_moved:
            return None
        if distance_between(self._rest, match.pose, scan.radius) < MATCH_ERROR * side:
            return None
        return self.predictor.resting(self.state, scan, motion, self._rest)

    def _by_beams(
        self, match: Match, scan: DownsampledScan, points: ScanPoints, motion: Motion
    ) -> Match:
        """Where few planes check the wheels, the beams may show that they spin on the spot."""
        view, way = self._views[scan.sensor], complex(*match.weakest[3:5])
        if scan.wheels is None or match.planes > _FEW_PLANES or abs(way) < math.sqrt(0.5):
            view.outline = None
            return match
        outline, way = outline_of(points, sensor_sweep(match.state, points)), way / abs(way)
        if view.outline and (shift := slip(view.outline, outline, way) * way):
            pose = match.pose.copy()
            pose[:2, 3] += shift.real, shift.imag
            stopped = self.predictor.stopped(self.state, scan, motion, pose).state
            return tracked(stopped, points, self._target)._replace(planes=math.inf)
        if not view.outline or abs(outline.origin - view.outline.origin) > BASELINE:
            view.outline = outline
        return match

    def _learn(self, result: TrackedScan, prior: State, match: Match) -> None:
        scan, result.fit, result.degenerate = result.scan, match.fit.overlap, match.degenerate
        result.miss = distance_between(pose_at(prior, scan.middle), match.pose, scan.radius)
        self._has_fixed |= not match.degenerate
        self.predictor.learn(prior, match, scan, is_checked=match.planes > _FEW_PLANES)
        if mount := self.mounts.get(scan.sensor):
            self.state = mount.updated(self.state)
        self._views[scan.sensor].learn(match, scan.stamp)
        self._tracked_at, self._confirmed = max(self._tracked_at, scan.stamp), self.state.path[-1]
        if self._rest is None:
            self._rest = match.pose if self.predictor.model.is_at_rest else None
        elif distance_between(self._rest, match.pose, scan.radius) > result.points.side:
            self._rest = None

    def _extend_map(self, result: TrackedScan, match: Match) -> None:
        scan, view = result.scan, self._views[result.scan.sensor]
        if founders := self._founders:
            travel = math.dist(self.state.path[0, :3, 3], match.pose[:3, 3])
            if scan.timed and view.matches < _FOUNDING and travel < scan.radius / 2:
                return
            self._founders = []
            for each in founders:
                self._add_keyframe(each, match.detailed)
        if view.wants_keyframe(match, result.points):
            self._add_keyframe(result, match.detailed)

    def _add_keyframe(self, result: TrackedScan, detailed: bool) -> None:
        self._align(is_urgent=True)
        scan, points, state = result.scan, result.points, self.state
        error, tolerance = _STEP_ERROR * points.side, MATCH_ERROR * points.side
        keyframe = result.keyframe = self._window.add(scan.sensor, points, state, error, detailed)
        self.state = on_new_map(state, scan.middle, scan.radius, tolerance)
        if view := self._views.get(scan.sensor):
            view.note_keyframe(keyframe.pose)

    def _align(self, is_urgent: bool) -> None:
        if (correction := self._window.work(is_urgent)) is not None:
            self.state = carried_along(self.state, correction)

    def _make_room(self, scan: DownsampledScan) -> None:
        """Scans leave the filter once the next has smoothed them, and no other sensor may yet."""
        if not self._founders:
            lateness = _LATENESS * self._size * (len(self._heard) > 1)
            self.scans.release(self._latest - lateness, self.state, self._window.newest)
            needed = min(each.scan.first for each in self.scans.recent)
            self.state = since(self.state, needed + 1e-3 * scan.period)


def _definite(state: State) -> State:
    """A match after a gap shrinks the covariance by more digits than a float has, which can leave
    variances below zero. Their size is then that of the error."""
    variances, axes = np.linalg.eigh(state.covariance)
    if variances[0] >= -_ROUNDING * variances[-1]:
        return state
    return state._replace(covariance=axes * np.abs(variances) @ axes.T)


def _overlaps(match: Match | None, expected: Fitness) -> bool:
    """Whether enough of a scan matches to refine a mount on."""
    if match is None:
        return False
    fit = match.fit
    return fit.strength >= _THIN * expected.strength and fit.agreement >= expected.agreement

"""The window's unknowns, and all that is known about them.

The unknowns are the mounts being calibrated, then the spline's knots. Each scan's pulls are summed
into `information` once it has settled, so every later solve still moves every pose in the window.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mbga_ros.core.poses import IN_PLANE, adjoint, moved, twist_between
from mbga_ros.core.solver import System
from mbga_ros.mapping.estimator import motion
from mbga_ros.mapping.estimator.spline import (
    KNOT,
    Spline,
    Sweep,
    coasted,
    pose_at,
    pose_jacobian,
    shift_knots,
    sweep_of,
)
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan

_SHORTEST_SEGMENT = 0.02  # seconds
_OFF_BEAT_SECONDS = 0.5  # a sweep with a doubtful stamp is tied as loosely as one this far away
_OVERHANG = 0.01  # of a period: a sweep may reach this far past the last knot


class State(NamedTuple):
    """A copy of the unknowns, to go back to."""

    spline: Spline
    mounts: dict[str, np.ndarray]
    offset: np.ndarray


class Window:
    """Starts with the body at `pose` at the scan's stamp, to within `sigma`, going at `rates`."""

    def __init__(
        self,
        scan: DownsampledScan,
        pose: np.ndarray,
        rates: np.ndarray,
        sigma: np.ndarray,
        planar: bool,
    ) -> None:
        self._movable = IN_PLANE if planar else np.ones(6)
        rates = rates * self._movable
        rates_sigma, self._acceleration = motion.at_the_start(rates)
        lead = min(scan.span[0], 0.0, scan.span[1] - _SHORTEST_SEGMENT)
        pose, rates = coasted(pose, rates, lead)
        self.spline = Spline(np.array([scan.stamp + lead]), pose[None], rates[None])
        self.first_knot = 0  # how many have left
        self.mounts: dict[str, np.ndarray] = {}
        self.information = np.diag(np.append(np.zeros(6), rates_sigma**-2))
        self.offset = np.zeros(KNOT)  # of the unknowns, from where `information` is centred
        self._wheels: motion.WheelStep | None = None
        self._extend(scan.span[1] - lead, _SHORTEST_SEGMENT)
        pinned = self.jacobian(scan.stamp) / sigma[:, None]
        self.information += pinned.T @ pinned

    @property
    def knots_start(self) -> int:
        """The index of the first knot's unknowns."""
        return 6 * len(self.mounts)

    def pose(self, time: float) -> np.ndarray:
        """T_odom_body."""
        return pose_at(self.spline, time)

    def mount(self, scan: DownsampledScan) -> np.ndarray:
        """T_body_sensor."""
        return self.mounts.get(scan.sensor, scan.mount)

    def sweep(self, scan: DownsampledScan) -> Sweep:
        """T_odom_sensor while the scan was taken."""
        return sweep_of(self.spline, scan.first, scan.last, self.mount(scan))

    def add_mount(self, sensor: str, pose: np.ndarray, covariance: np.ndarray) -> None:
        """Make a sensor's T_body_sensor an unknown."""
        at = [self.knots_start] * 6
        self.mounts[sensor] = pose
        self.information = np.insert(np.insert(self.information, at, 0, 0), at, 0, 1)
        self.information[self._mount(sensor), self._mount(sensor)] = np.linalg.inv(covariance)
        self.offset = np.insert(self.offset, at, 0)

    def adjust_mount(self, sensor: str, twist: np.ndarray, variances: np.ndarray) -> None:
        """Move a mount, and what is believed of it along with it; and believe that less."""
        pose, ties = self.mounts[sensor], self.information[self._mount(sensor)]
        self.mounts[sensor] = moved(pose, twist * self._movable, pose[:3, 3].copy())
        through = lapack.dposv(ties[:, self._mount(sensor)] + np.diag(1 / variances), ties)[1]
        self.information = self.information - ties.T @ through

    def cover(self, scan: DownsampledScan, period: float, spacing: float) -> None:
        """Add the knots that a scan needs, no closer together than `spacing`."""
        sweep = scan.last - scan.first
        pause = scan.first - self.spline.times[-1]
        if scan.is_off_beat and pause > 0:
            self._extend(pause, _OFF_BEAT_SECONDS)
        elif pause > sweep / 2 > _SHORTEST_SEGMENT:
            self._extend(pause, sweep)
        if scan.last > self.spline.times[-1] + _OVERHANG * period:
            usual = sweep if sweep / 2 > _SHORTEST_SEGMENT else period
            shortest = max(spacing, min(_SHORTEST_SEGMENT, usual / 2))
            self._extend(max(scan.last - self.spline.times[-1], shortest), usual)

    def _extend(self, seconds: float, period: float) -> None:
        """Add a knot, where the motion so far leads in this many seconds."""
        self._acceleration = motion.next_acceleration(self._acceleration, self.spline)
        times, poses, rates = self.spline
        pose, rate = coasted(poses[-1], rates[-1], seconds)
        self.spline = Spline(
            np.append(times, times[-1] + seconds),
            np.concatenate([poses, pose[None]]),
            np.concatenate([rates, rate[None]]),
        )
        size = len(self.offset) + KNOT
        information = np.zeros((size, size))
        information[:-KNOT, :-KNOT] = self.information
        information[-2 * KNOT :, -2 * KNOT :] += motion.inertia(seconds, period, self._acceleration)
        self.information, self.offset = information, np.zeros(size)

    def marginalise_knot(self) -> None:
        """Drop the oldest knot. Its pose is now as fixed as the map; its rates are not."""
        start = self.knots_start
        rest = np.concatenate([np.arange(start), np.arange(start + KNOT, len(self.offset))])
        rates = self.information[start + 6 : start + KNOT]
        ties = rates[:, rest]
        through = lapack.dposv(rates[:, start + 6 : start + KNOT], ties)[1]
        self.information = self.information[rest][:, rest] - ties.T @ through
        self.offset = self.offset[rest]
        self.spline = Spline(*(column[1:].copy() for column in self.spline))
        self.first_knot += 1

    def lean_on_wheels(self, axes: np.ndarray | bool) -> None:
        """Loosen inertia on those of a twist's axes that the scans leave to the wheels."""
        self._acceleration = np.maximum(self._acceleration, motion.LED_BY_WHEELS * axes)

    def follow_wheels(
        self, start: float, end: float, step: np.ndarray, sigma: np.ndarray, period: float
    ) -> None:
        """Predict from the wheels' `step` between two stamps, unless it is a jump."""
        surprise = twist_between(self.pose(start) @ step, self.pose(end))
        jacobian = self.jacobian(end) - self.jacobian(start)
        size = np.minimum(np.abs(surprise), np.abs(twist_between(np.eye(4), step)).max())
        excess = size - motion.WHEELS_JUMP * max(end - start, period)
        # At the start of a run, any speed is possible.
        if excess.max() > 0 and (excess > 3 * np.sqrt(self.covariance(jacobian).diagonal())).any():
            return
        self._wheels = motion.WheelStep(jacobian / sigma[:, None], surprise / sigma)
        rows, error = self._wheels
        self.move(-lapack.dposv(self.information + rows.T @ rows, error @ rows)[1])

    def prior(self) -> System:
        """What the earlier scans, inertia and the wheels say."""
        if self._wheels is None:
            return System(self.information, self.information @ self.offset)
        return System(*motion.with_wheels(self.information, self.offset, *self._wheels))

    def accept(self, hessian: np.ndarray) -> None:
        """Take the present state as the best, held there by `hessian`, the prior's included."""
        self.information, self.offset, self._wheels = hessian, np.zeros(len(hessian)), None

    def move(self, step: np.ndarray) -> None:
        """Change every unknown."""
        step = (step.reshape(-1, 6) * self._movable).ravel()
        self.offset = self.offset + step
        shift_knots(self.spline, step[self.knots_start :])
        for index, (sensor, pose) in enumerate(self.mounts.items()):
            self.mounts[sensor] = moved(pose, step[6 * index : 6 * index + 6], pose[:3, 3].copy())

    def state(self) -> State:
        """The unknowns as they now are."""
        times, poses, rates = self.spline
        return State(Spline(times, poses.copy(), rates.copy()), dict(self.mounts), self.offset)

    def restore(self, state: State) -> None:
        """Go back to an earlier state of the same unknowns."""
        times, poses, rates = state.spline
        self.spline = Spline(times, poses.copy(), rates.copy())
        self.mounts, self.offset = dict(state.mounts), state.offset

    def jacobian(self, time: float) -> np.ndarray:
        """How the unknowns twist the body at `time`, about its position."""
        knots = pose_jacobian(self.spline.times, time)
        return np.hstack([np.zeros((6, self.knots_start)), knots]) if self.mounts else knots

    def scan_jacobian(self, scan: DownsampledScan) -> np.ndarray:
        """How the unknowns twist a scan as a whole, about the body in the middle of its sweep."""
        jacobian = self.jacobian(scan.middle)
        if scan.sensor in self.mounts:
            frame = self.pose(scan.middle)
            frame[:3, 3] = frame[:3, :3] @ self.mounts[scan.sensor][:3, 3]
            jacobian[:, self._mount(scan.sensor)] = adjoint(frame)
        return jacobian

    def gain(self, jacobian: np.ndarray) -> np.ndarray:
        """The covariance of the unknowns with the quantities whose Jacobian this is."""
        return lapack.dposv(self.prior().hessian, jacobian.T)[1]

    def covariance(self, jacobian: np.ndarray) -> np.ndarray:
        """The covariance of the quantities whose Jacobian this is."""
        return jacobian @ self.gain(jacobian)

    def mount_covariance(self, sensor: str) -> np.ndarray:
        """How well a mount is known."""
        return self.covariance(np.eye(len(self.offset))[self._mount(sensor)])

    def _mount(self, sensor: str) -> slice:
        start = 6 * list(self.mounts).index(sensor)
        return slice(start, start + 6)

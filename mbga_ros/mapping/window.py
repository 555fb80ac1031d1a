"""The window's unknowns, and all that is known about them.

The unknowns are the mounts being calibrated, then the spline's knots. Each scan's pulls are summed
into `information` once it has settled, so every later solve still moves every pose in the window.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mbga_ros.core.poses import adjoint, moved, twist_between
from mbga_ros.core.solver import System
from mbga_ros.mapping import motion
from mbga_ros.mapping.spline import (
    KNOT,
    Spline,
    Sweep,
    coasted,
    pose_at,
    pose_jacobian,
    shift_knots,
    sweep_of,
)
from mbga_ros.mapping.thinning import Prepared

_SHORTEST_SEGMENT = 0.02  # seconds


class Mount(NamedTuple):
    """A mount being calibrated. Its twists are in the body's frame, about the sensor."""

    pose: np.ndarray  # T_body_sensor
    covariance: np.ndarray


class State(NamedTuple):
    """A copy of the unknowns, to go back to."""

    spline: Spline
    mounts: dict[str, np.ndarray]
    offset: np.ndarray


class Window:
    """Starts with the body at `pose` at the scan's stamp, to within `sigma`, going at `rates`."""

    def __init__(self, scan: Prepared, pose: np.ndarray, rates: np.ndarray, sigma: np.ndarray):
        lead = min(scan.span[0], 0.0, scan.span[1] - _SHORTEST_SEGMENT)
        pose, rates = coasted(pose, rates, lead)
        self.spline = Spline(np.array([scan.stamp + lead]), pose[None], rates[None])
        self.first_knot = 0  # how many have left
        self.mounts: dict[str, np.ndarray] = {}
        self.information = np.diag(np.append(np.zeros(6), motion.UNKNOWN_RATES**-2))
        self.offset = np.zeros(KNOT)  # of the unknowns, from where `information` is centred
        self._wheels: motion.WheelStep | None = None
        self.extend(scan.stamp + scan.span[1], _SHORTEST_SEGMENT)
        pinned = self.jacobian(scan.stamp) / sigma[:, None]
        self.information += pinned.T @ pinned

    @property
    def knots_start(self) -> int:
        """The index of the first knot's unknowns."""
        return 6 * len(self.mounts)

    def mount_start(self, sensor: str) -> int:
        """The index of a mount's unknowns."""
        return 6 * list(self.mounts).index(sensor)

    def pose(self, time: float) -> np.ndarray:
        """T_odom_body."""
        return pose_at(self.spline, time)

    def mount(self, scan: Prepared) -> np.ndarray:
        """T_body_sensor."""
        return self.mounts.get(scan.sensor, scan.mount)

    def sweep(self, scan: Prepared) -> Sweep:
        """T_odom_sensor while the scan was taken."""
        first, last = scan.stamp + scan.span[0], scan.stamp + scan.span[1]
        return sweep_of(self.spline, first, last, self.mount(scan))

    def calibrate(self, sensor: str, mount: Mount) -> None:
        """Make a sensor's mount an unknown."""
        at = [self.knots_start] * 6
        self.information = np.insert(np.insert(self.information, at, 0, 0), at, 0, 1)
        self.information[at[0] : at[0] + 6, at[0] : at[0] + 6] = np.linalg.inv(mount.covariance)
        self.offset = np.insert(self.offset, at, 0)
        self.mounts[sensor] = mount.pose

    def extend(self, time: float, period: float) -> None:
        """Add a knot, where the motion so far leads."""
        times, poses, rates = self.spline
        seconds = max(time - times[-1], min(_SHORTEST_SEGMENT, period / 2))
        pose, rate = coasted(poses[-1], rates[-1], seconds)
        self.spline = Spline(
            np.append(times, times[-1] + seconds),
            np.concatenate([poses, pose[None]]),
            np.concatenate([rates, rate[None]]),
        )
        size = len(self.offset) + KNOT
        information = np.zeros((size, size))
        information[:-KNOT, :-KNOT] = self.information
        information[-2 * KNOT :, -2 * KNOT :] += motion.inertia(seconds, period)
        self.information, self.offset = information, np.zeros(size)

    def retire_knot(self) -> None:
        """Drop the oldest knot. Its pose is fixed, as the map that it placed is; its rates are not."""
        start = self.knots_start
        rest = np.concatenate([np.arange(start), np.arange(start + KNOT, len(self.offset))])
        rates = self.information[start + 6 : start + KNOT]
        ties = rates[:, rest]
        through = lapack.dposv(rates[:, start + 6 : start + KNOT], ties)[1]
        self.information = self.information[rest][:, rest] - ties.T @ through
        self.offset = self.offset[rest]
        self.spline = Spline(*(column[1:].copy() for column in self.spline))
        self.first_knot += 1

    def follow_wheels(self, start: float, end: float, step: np.ndarray, period: float) -> None:
        """Predict from the wheels' `step` between two stamps, unless it is a jump."""
        surprise = twist_between(self.pose(start) @ step, self.pose(end))
        jacobian = self.jacobian(end) - self.jacobian(start)
        doubt = np.sqrt(self.covariance(jacobian).diagonal())
        seconds = max(end - start, period)
        if motion.is_jump(surprise, seconds, doubt / seconds):
            return
        self._wheels = motion.WheelStep(jacobian, surprise, motion.wheel_sigma(step))
        hessian, gradient = self._wheels.weighted(None)
        self.move(-lapack.dposv(self.information + hessian, gradient)[1])

    def prior(self) -> System:
        """What the earlier scans, inertia and the wheels say."""
        gradient = self.information @ self.offset
        if self._wheels is None:
            return System(self.information, gradient)
        hessian, pull = self._wheels.weighted(self.offset)
        return System(self.information + hessian, gradient + pull)

    def accept(self, hessian: np.ndarray) -> None:
        """Take the present state as the best, held there by `hessian`, the prior's included."""
        self.information, self.offset, self._wheels = hessian, np.zeros(len(hessian)), None

    def move(self, step: np.ndarray) -> None:
        """Change every unknown."""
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

    def mount_jacobian(self, sensor: str, time: float, pivot: np.ndarray) -> np.ndarray:
        """(6, 6): how a mount's unknowns twist its sensor at `time`, about `pivot`."""
        frame = self.pose(time)
        frame[:3, 3] = (frame @ self.mounts[sensor])[:3, 3] - pivot
        return adjoint(frame)

    def gain(self, jacobian: np.ndarray) -> np.ndarray:
        """The covariance of the unknowns with the quantities whose Jacobian this is."""
        return lapack.dposv(self.prior().hessian, jacobian.T)[1]

    def covariance(self, jacobian: np.ndarray) -> np.ndarray:
        """The covariance of the quantities whose Jacobian this is."""
        return jacobian @ self.gain(jacobian)

    def calibrated(self, sensor: str) -> Mount:
        """A mount as it is now known."""
        selector = np.eye(6, len(self.offset), self.mount_start(sensor))
        return Mount(self.mounts[sensor], self.covariance(selector))

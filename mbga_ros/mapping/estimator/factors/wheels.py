"""Wheel odometry, trusted as far as it has lately agreed with the scans.

Deviations are in the order of a twist: three in radians, then three in metres.
"""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import brief
from mbga_ros.core.poses import inverse, moved, twist_between
from mbga_ros.core.solver import System
from mbga_ros.mapping.estimator.smoother import Smoother
from mbga_ros.mapping.estimator.state import State
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan

# No ground robot gains this much speed from one step to the next: its odometry was reset.
_JUMP = np.array([6.0] * 3 + [4.0] * 3)
# Good wheels' error in one step: at rest, for a metre driven, and for a radian turned.
_AT_REST = np.array([0.02, 0.02, 0.002, 0.002, 0.002, 0.005])
_PER_METRE = np.array([0.1, 0.1, 0.03, 0.03, 0.03, 0.05])
_PER_RADIAN = np.array([0.1, 0.1, 0.1, 0.05, 0.05, 0.05])
_SLIP = 4.0  # deviations at which a step has lost half its weight
_MEMORY = 0.85  # of their worst recent error, from one step to the next
# Worn or badly measured wheels read long or short, which is learnt from the steps without slip.
_NO_SLIP = 0.15  # of a step
_FIRST_METRES, _MOST_METRES = 2.0, 50.0
_ONCE_MEASURED = 0.5  # of their error for a metre stays: the floor may change


class WheelFactor(NamedTuple):
    """One step, in deviations: error + rows @ the state's offset. A Cauchy loss forgives slip."""

    rows: np.ndarray
    error: np.ndarray

    def linearise(self, state: State) -> System:
        offset = state.offset
        return System(
            *_cauchy(self.rows, self.error, offset),
            lambda step: _cauchy(self.rows, self.error, offset + step)[2],
        )


class Wheels:
    """What is known of the wheels' errors."""

    def __init__(self, planar: bool) -> None:
        self._planar = planar
        self._error = np.zeros(6)
        self._stretch = 1.0  # true metres a wheel metre
        self._measured = _FIRST_METRES  # over so many

    def step(self, before: DownsampledScan, scan: DownsampledScan) -> np.ndarray | None:
        """The body at one scan's stamp, seen from it at an earlier one's, if the wheels know."""
        if before.wheels is None or scan.wheels is None or scan.stamp <= before.stamp:
            return None
        step = inverse(before.wheels) @ scan.wheels
        step[:3, 3] *= self._stretch
        if not self._planar:
            return step
        twist = np.array([0, 0, math.atan2(step[1, 0], step[0, 0]), step[0, 3], step[1, 3], 0])
        return moved(np.eye(4), twist, np.zeros(3))

    def predict(
        self, smoother: Smoother, before: DownsampledScan, scan: DownsampledScan, period: float
    ) -> None:
        """Add the step between two scans as a factor, unless it is a jump, and follow it."""
        if (step := self.step(before, scan)) is None:
            return
        state, start, end = smoother.state, before.stamp, scan.stamp
        error = twist_between(state.pose(start) @ step, state.pose(end))
        jacobian = state.jacobian(end) - state.jacobian(start)
        twist = twist_between(np.eye(4), step)
        excess = np.minimum(np.abs(error), np.abs(twist).max()) - _JUMP * max(end - start, period)
        # At the start of a run, any speed is possible.
        if excess.max() > 0 and any(excess > 3 * smoother.covariance(jacobian).diagonal() ** 0.5):
            return
        sigma = self._sigma(twist)
        rows, error = jacobian / sigma[:, None], error / sigma
        gain = smoother.gain(rows)
        state.move(-gain @ np.linalg.solve(np.eye(6) + rows @ gain, error))
        smoother.add(WheelFactor(rows, error))

    def learn(self, state: State, before: DownsampledScan, scan: DownsampledScan) -> None:
        """Compare a step with the one that the scans found."""
        if (step := self.step(before, scan)) is None:
            return
        error = twist_between(step, inverse(state.pose(before.stamp)) @ state.pose(scan.stamp))
        yaw, slide = abs(error[2]), math.hypot(error[3], error[4])
        self._error = np.maximum(_MEMORY * self._error, (0, 0, yaw, slide, slide, 0))
        travel = step[:3, 3]
        driven = math.hypot(*travel)
        if driven > 0 and slide < _NO_SLIP * driven + _AT_REST[3] * _SLIP:
            self._measured = min(self._measured + driven, _MOST_METRES)
            self._stretch *= 1 + error[3:] @ travel / driven / self._measured

    def _sigma(self, twist: np.ndarray) -> np.ndarray:
        turned, driven = math.hypot(*twist[:3]), math.hypot(*twist[3:])
        per_metre = _PER_METRE.copy()
        per_metre[3:5] *= max(math.sqrt(_FIRST_METRES / self._measured), _ONCE_MEASURED)
        return np.maximum(_AT_REST + per_metre * driven + _PER_RADIAN * turned, self._error)


@brief
def _cauchy(
    rows: np.ndarray, error: np.ndarray, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Hessian, gradient and value of sum c^2 log(1 + r^2 / c^2) / 2; r = error + rows offset."""
    size = len(offset)
    hessian, gradient, energy = np.zeros((size, size)), np.zeros(size), 0.0
    for k in range(len(error)):
        residual = error[k]
        for a in range(size):
            residual += rows[k, a] * offset[a]
        weight = 1 / (1 + (residual / _SLIP) ** 2)
        energy -= _SLIP**2 * math.log(weight) / 2
        for a in range(size):
            if rows[k, a] != 0:
                gradient[a] += weight * rows[k, a] * residual
                for b in range(size):
                    hessian[a, b] += weight * rows[k, a] * rows[k, b]
    return hessian, gradient, energy

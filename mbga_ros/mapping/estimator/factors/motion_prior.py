"""What is believed about the motion before anything is measured: that it goes on.

Deviations are in the order of a twist: three in radians, then three in metres.
"""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import brief
from mbga_ros.core.solver import System
from mbga_ros.mapping.estimator.smoother import Smoother
from mbga_ros.mapping.estimator.spline import KNOT, Spline, coasted
from mbga_ros.mapping.estimator.state import State

# The acceleration to allow for, in rad/s^2 and m/s^2, follows what was lately seen.
_CALMEST = np.array([0.4] * 3 + [1.0] * 3)
_USUAL = np.array([1.0] * 3 + [2.0] * 3)
_LED_BY_OTHERS = np.array([10.0] * 3 + [5.0] * 3)  # it must not smooth away what the wheels say
_AT_REST = np.array([0.01] * 3 + [0.03] * 3)  # rates that are no more than noise
_PARKED = 0.2  # times the calmest
_ACCELERATION_MEMORY = 0.9
_BRIEFEST = 0.05  # seconds; a change of rates in less is noise
_UNKNOWN_RATES = np.array([1.0] * 3 + [15.0] * 3)  # their deviation when a run starts


class StartFactor(NamedTuple):
    """The pose at one time, and the first knot's rates, are as the state now has them."""

    time: float
    pose_sigma: np.ndarray
    rates_sigma: np.ndarray

    def linearise(self, state: State) -> System:
        rows = state.jacobian(self.time) / self.pose_sigma[:, None]
        hessian, (_, rates) = rows.T @ rows, state.knot_columns(0)
        hessian[rates, rates] += np.diag(self.rates_sigma**-2)
        return System(hessian, np.zeros(len(state)))


class ConstantVelocityFactor(NamedTuple):
    """The last knot follows from the one before, as the state now has it."""

    period: float
    acceleration: np.ndarray

    def linearise(self, state: State) -> System:
        both = slice(state.knot_columns(-2)[0].start, state.knot_columns(-1)[1].stop)
        seconds = state.spline.times[-1] - state.spline.times[-2]
        hessian = np.zeros((len(state), len(state)))
        hessian[both, both] = _white_noise_information(seconds, self.period, self.acceleration)
        return System(hessian, np.zeros(len(state)))


class MotionPrior:
    """Constant velocity, held as loosely as recent accelerations call for."""

    def __init__(self, rates: np.ndarray) -> None:
        is_parked = rates.any() and (np.abs(rates) < _AT_REST).all()  # all zeros: not yet measured
        self.first_rates_sigma = _AT_REST / 3 if is_parked else _UNKNOWN_RATES
        self._acceleration = _PARKED * _CALMEST if is_parked else _USUAL

    def extend(self, smoother: Smoother, seconds: float, period: float) -> None:
        """Add a knot, where the motion so far leads in this many seconds."""
        spline = smoother.state.spline
        self._acceleration = _next_acceleration(self._acceleration, spline)
        pose, rates = coasted(spline.poses[-1], spline.rates[-1], seconds)
        smoother.add_knot(spline.times[-1] + seconds, pose, rates)
        smoother.absorb(ConstantVelocityFactor(period, self._acceleration))

    def loosen(self, axes: np.ndarray | bool) -> None:
        """Give way on those of a twist's axes that the scans leave to another sensor."""
        self._acceleration = np.maximum(self._acceleration, _LED_BY_OTHERS * axes)


@brief
def _next_acceleration(allowed: np.ndarray, spline: Spline) -> np.ndarray:
    """The acceleration to allow for after the last knot, whose own rates are still soft."""
    result, times, rates = allowed.copy(), spline.times, spline.rates
    if len(times) > 2:
        floor = _PARKED
        for k in range(6):
            floor = floor if abs(rates[-1, k]) < _AT_REST[k] else 1.0
        for k in range(6):
            squared = 0.0
            for axis in range(k - k % 3, k - k % 3 + 3):
                squared += (rates[-2, axis] - rates[-3, axis]) ** 2
            seen = math.sqrt(squared / 3) / max(times[-2] - times[-3], _BRIEFEST)
            result[k] = max(_ACCELERATION_MEMORY * allowed[k], seen, floor * _CALMEST[k])
    return result


@brief
def _white_noise_information(seconds: float, period: float, acceleration: np.ndarray) -> np.ndarray:
    """(24, 24) information between two knots, when white noise drives the rates.

    It is [-F I]^T Q^-1 [-F I], with F = [1 t; 0 1] and Q = q [t^3/3 t^2/2; t^2/2 t] on each axis,
    where q = acceleration^2 t. Stamps jitter, so t is never taken as less than a scan `period`.
    """
    result, t = np.zeros((2 * KNOT, 2 * KNOT)), max(seconds, period)
    place, rate = (-1.0, -seconds, 1.0, 0.0), (0.0, -1.0, 0.0, 1.0)
    for a in range(4):
        for b in range(4):
            entry = 12 / t**3 * place[a] * place[b] + 4 / t * rate[a] * rate[b]
            entry -= 6 / t**2 * (place[a] * rate[b] + rate[a] * place[b])
            for k in range(6):
                result[6 * a + k, 6 * b + k] = entry / (acceleration[k] ** 2 * t)
    return result

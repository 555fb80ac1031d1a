"""What is believed about the motion before a scan is seen: inertia, and the wheels.

Deviations are in the order of a twist: three in radians, then three in metres.
"""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import brief
from mbga_ros.core.poses import inverse, moved, twist_between
from mbga_ros.mapping.estimator.spline import KNOT, Spline, coasted
from mbga_ros.mapping.preprocess.downsampling import DownsampledScan

# The acceleration to allow for, in rad/s^2 and m/s^2, follows what was lately seen.
_CALMEST = np.array([0.4] * 3 + [1.0] * 3)
_USUAL = np.array([1.0] * 3 + [2.0] * 3)
LED_BY_WHEELS = np.array([10.0] * 3 + [5.0] * 3)  # inertia must not smooth away what they say
_AT_REST = np.array([0.01] * 3 + [0.03] * 3)  # rates that are no more than noise
_PARKED = 0.2  # times the calmest
_ACCELERATION_MEMORY = 0.9
_BRIEFEST = 0.05  # seconds; a change of rates in less is noise
_UNKNOWN_RATES = np.array([1.0] * 3 + [15.0] * 3)  # their deviation when a run starts
# No ground robot gains this much speed from one step to the next: its odometry was reset.
WHEELS_JUMP = np.array([6.0] * 3 + [4.0] * 3)

# Good wheels' error in one step: at rest, for a metre driven, and for a radian turned.
_WHEELS_AT_REST = np.array([0.02, 0.02, 0.002, 0.002, 0.002, 0.005])
_WHEELS_PER_METRE = np.array([0.1, 0.1, 0.03, 0.03, 0.03, 0.05])
_WHEELS_PER_RADIAN = np.array([0.1, 0.1, 0.1, 0.05, 0.05, 0.05])
_SLIP = 4.0  # deviations at which a step has lost half its weight
_WHEELS_MEMORY = 0.85  # of their worst recent error, from one step to the next
# Worn or badly measured wheels read long or short, which is learnt from the steps without slip.
_GRIPPING = 0.15  # of a step
_FIRST_METRES, _MOST_METRES = 2.0, 50.0
_ONCE_MEASURED = 0.5  # of their error for a metre stays: the floor may change

# Across a gap in the scans:
_LONGEST_COAST = 15.0  # seconds; after that, the motion so far says nothing
_GAP_TILT, _GAP_TURN = 0.1, 0.3
_GAP_DRIFT_ON_WHEELS, _GAP_DRIFT_COASTING = 0.1, 0.5  # of the distance
_FASTEST = 50.0  # m/s


class WheelStep(NamedTuple):
    """The wheels' word on one step, in deviations: error + rows @ offset of the unknowns."""

    rows: np.ndarray
    error: np.ndarray


class Wheels:
    """Wheel odometry, trusted as far as it has lately agreed with the scans."""

    def __init__(self, planar: bool) -> None:
        self._planar = planar
        self._error = np.zeros(6)
        self._stretch = 1.0  # true metres a wheel metre
        self._measured = _FIRST_METRES  # over so many

    def step(self, before: DownsampledScan | None, scan: DownsampledScan) -> np.ndarray | None:
        """The body at one scan's stamp, seen from it at an earlier one's, if the wheels know."""
        if before is None or before.wheels is None or scan.wheels is None:
            return None
        if scan.stamp <= before.stamp:
            return None
        step = inverse(before.wheels) @ scan.wheels
        step[:3, 3] *= self._stretch
        if not self._planar:
            return step
        twist = np.array([0, 0, math.atan2(step[1, 0], step[0, 0]), step[0, 3], step[1, 3], 0])
        return moved(np.eye(4), twist, np.zeros(3))

    def sigma(self, step: np.ndarray) -> np.ndarray:
        """How far off a step may be."""
        turned, driven = _sizes(twist_between(np.eye(4), step))
        per_metre = _WHEELS_PER_METRE.copy()
        per_metre[3:5] *= max(math.sqrt(_FIRST_METRES / self._measured), _ONCE_MEASURED)
        good = _WHEELS_AT_REST + per_metre * driven + _WHEELS_PER_RADIAN * turned
        return np.maximum(good, self._error)

    def learn(self, step: np.ndarray, found: np.ndarray) -> None:
        """Compare a step with the one that the scans found."""
        error = twist_between(step, found)
        yaw, slide = abs(error[2]), math.hypot(error[3], error[4])
        self._error = np.maximum(_WHEELS_MEMORY * self._error, (0, 0, yaw, slide, slide, 0))
        travel = step[:3, 3]
        driven = math.hypot(*travel)
        if driven > 0 and slide < _GRIPPING * driven + _WHEELS_AT_REST[3] * _SLIP:
            self._measured = min(self._measured + driven, _MOST_METRES)
            self._stretch *= 1 + error[3:] @ travel / driven / self._measured


def across_gap(
    pose: np.ndarray, rates: np.ndarray, seconds: float, step: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pose, the rates and the pose's deviations after a long time without scans."""
    if step is None or np.linalg.norm(step[:3, 3]) > _FASTEST * seconds:
        after, rates = coasted(pose, rates, min(seconds, _LONGEST_COAST))
        drift = _GAP_DRIFT_COASTING * (np.linalg.norm(after[:3, 3] - pose[:3, 3]) + seconds)
    else:
        after = pose @ step
        rates = np.append(np.zeros(3), after[:3, :3] @ pose[:3, :3].T @ rates[3:])
        drift = _GAP_DRIFT_ON_WHEELS * (np.linalg.norm(step[:3, 3]) + 1)
    return after, rates, np.array([_GAP_TILT, _GAP_TILT, _GAP_TURN, drift, drift, drift])


def at_the_start(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """When a run starts at about these rates: their deviations, and the acceleration to allow."""
    is_parked = rates.any() and (np.abs(rates) < _AT_REST).all()  # all zeros: not yet measured
    return (_AT_REST / 3, _PARKED * _CALMEST) if is_parked else (_UNKNOWN_RATES, _USUAL)


@brief
def next_acceleration(allowed: np.ndarray, spline: Spline) -> np.ndarray:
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
def inertia(seconds: float, period: float, acceleration: np.ndarray) -> np.ndarray:
    """(24, 24) information that ties two knots, when white noise drives the rates.

    It is [-F I]^T Q^-1 [-F I], with F = [1 t; 0 1] and Q = q [t^3/3 t^2/2; t^2/2 t] on each axis,
    where q = acceleration^2 t. Stamps jitter, so t is never taken as less than a scan `period`.
    """
    result, t = np.zeros((2 * KNOT, 2 * KNOT)), max(seconds, period)
    place, rate = (-1.0, -seconds, 1.0, 0.0), (0.0, -1.0, 0.0, 1.0)
    for a in range(4):
        for b in range(4):
            tie = 12 / t**3 * place[a] * place[b] + 4 / t * rate[a] * rate[b]
            tie -= 6 / t**2 * (place[a] * rate[b] + rate[a] * place[b])
            for k in range(6):
                result[6 * a + k, 6 * b + k] = tie / (acceleration[k] ** 2 * t)
    return result


@brief
def with_wheels(
    information: np.ndarray, offset: np.ndarray, rows: np.ndarray, error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian and gradient of a prior and a `WheelStep`, with Cauchy weights against slip."""
    size = len(offset)
    hessian, gradient = information.copy(), np.zeros(size)
    for a in range(size):
        for b in range(size):
            gradient[a] += information[a, b] * offset[b]
    for k in range(6):
        residual = error[k]
        for a in range(size):
            residual += rows[k, a] * offset[a]
        trust = 1 / (1 + (residual / _SLIP) ** 2)
        for a in range(size):
            if rows[k, a] != 0:
                gradient[a] += trust * rows[k, a] * residual
                for b in range(size):
                    hessian[a, b] += trust * rows[k, a] * rows[k, b]
    return hessian, gradient


def _sizes(twist: np.ndarray) -> tuple[float, float]:
    return math.hypot(*twist[:3]), math.hypot(*twist[3:])

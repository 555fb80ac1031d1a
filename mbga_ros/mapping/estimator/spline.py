"""The body's motion as a cubic Hermite spline, so that every point has a pose at its own time.

A knot has a pose and its rates (angular, then linear), in the odometry frame. A change to a knot
is 12 numbers: a twist about its position, then a change of rates.

An IMU shows motion that is faster than the knots. That rides on the curve as a table, its `detail`.
"""

from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import brief, inline, kernel
from mbga_ros.core.poses import cross, inverse, moved, turn, twist_between

KNOT = 12
_SWEEP_STEPS = 24  # at 10 degrees a sweep, chords this short are off by 0.4 mm at 60 m


class Spline(NamedTuple):
    """At least two knots, in order of time."""

    times: np.ndarray
    poses: np.ndarray  # (K, 4, 4) T_odom_body
    rates: np.ndarray  # (K, 6)
    # (K, S, 6) or empty: twists in the body's axes, at even steps up to each knot from the last.
    detail: np.ndarray = np.empty((0, 0, 6))


class Sweep(NamedTuple):
    """A pose for any time in a span, as a table with even steps."""

    first: float
    last: float
    poses: np.ndarray


@inline
def blend(times: np.ndarray, time: float) -> tuple[int, tuple[float, float, float, float]]:
    """The knot before `time`, and the weights there of its pose and rates, then of the next one's.

    Outside the knots the motion goes straight on.
    """
    knot = 0
    while knot < len(times) - 2 and time > times[knot + 1]:
        knot += 1
    length = times[knot + 1] - times[knot]
    s = (time - times[knot]) / length
    if s < 0:
        return knot, (1.0, s * length, 0.0, 0.0)
    if s > 1:
        return knot, (0.0, 0.0, 1.0, (s - 1) * length)
    onward = s * s * (3 - 2 * s)
    return knot, (1 - onward, s * (1 - s) ** 2 * length, onward, s * s * (s - 1) * length)


@brief
def pose_at(spline: Spline, time: float) -> np.ndarray:
    """T_odom_body at `time`."""
    knot, weights = blend(spline.times, time)
    start = spline.poses[knot]
    twist = twist_between(start, spline.poses[knot + 1])
    for k in range(6):
        twist[k] *= weights[2]
        twist[k] += weights[1] * spline.rates[knot, k] + weights[3] * spline.rates[knot + 1, k]
    pose = moved(start, twist, start[:3, 3].copy())
    if len(spline.detail):
        share = (time - spline.times[knot]) / (spline.times[knot + 1] - spline.times[knot])
        if 0 < share < 1:
            _add_detail(pose, spline.detail, knot + 1, share * (spline.detail.shape[1] - 1))
    return pose


@inline
def _add_detail(pose: np.ndarray, detail: np.ndarray, knot: int, place: float) -> None:
    """Move a pose, in place and in its own axes, by the twist between two rows of a table."""
    step = min(int(place), detail.shape[1] - 2)
    a, b, onward = detail[knot, step], detail[knot, step + 1], place - step
    x, y, z = a[0] + onward * (b[0] - a[0]), a[1] + onward * (b[1] - a[1]), a[2]
    back = (-x, -y, -z - onward * (b[2] - z))
    for row in range(3):
        axes = (pose[row, 0], pose[row, 1], pose[row, 2])
        for k in range(3):
            pose[row, 3] += axes[k] * (a[3 + k] + onward * (b[3 + k] - a[3 + k]))
        pose[row, 0], pose[row, 1], pose[row, 2] = turn(back, axes)


@brief
def detail_of(spline: Spline, path: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The twists from the last segment to a path of poses at even steps, on some `axes` alone."""
    detail, first, last = np.zeros((len(path), 6)), spline.times[-2], spline.times[-1]
    for step in range(1, len(path) - 1):
        pose = pose_at(spline, first + (last - first) * step / (len(path) - 1))
        twist = twist_between(pose, path[step])
        for k in range(6):
            for row in range(3):
                detail[step, k] += axes[k] * pose[row, k % 3] * twist[k - k % 3 + row]
    return detail


@brief
def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """T_a @ T_b, without a call into BLAS."""
    result = np.zeros((4, 4))
    for row in range(4):
        for k in range(4):
            for column in range(4):
                result[row, column] += a[row, k] * b[k, column]
    return result


@brief
def sweep_of(spline: Spline, first: float, last: float, mount: np.ndarray) -> Sweep:
    """T_odom_sensor from time `first` to `last`, for a sensor at T_body_sensor."""
    steps = _SWEEP_STEPS if last > first else 1
    poses = np.empty((steps + 1, 4, 4))
    for step in range(steps + 1):
        pose = _product(pose_at(spline, first + (last - first) * step / steps), mount)
        for row in range(4):
            for column in range(4):
                poses[step, row, column] = pose[row, column]
    return Sweep(first, last, poses)


@brief
def change_between(before: Sweep, after: Sweep, radius: float) -> tuple[Sweep, float]:
    """What takes points placed by one sweep to the other, and how far it moves one at `radius`."""
    poses, farthest = np.empty_like(before.poses), 0.0
    for step in range(len(poses)):
        pose = _product(after.poses[step], inverse(before.poses[step]))
        turned = shifted = 0.0
        for row in range(4):
            shifted += (after.poses[step, row, 3] - before.poses[step, row, 3]) ** 2
            for column in range(4):
                poses[step, row, column] = pose[row, column]
                turned += (pose[row, column] - (row == column)) ** 2 * (column < 3) / 2
        farthest = max(farthest, np.sqrt(shifted + turned * radius**2))
    return Sweep(before.first, before.last, poses), farthest


@kernel
def carried(sweep: Sweep, points: np.ndarray, times: np.ndarray, stamp: float) -> np.ndarray:
    """Each point under the sweep's pose at stamp + its time."""
    result, poses = np.empty((len(points), 3)), sweep.poses
    steps = len(poses) - 1
    per_second = steps / (sweep.last - sweep.first) if sweep.last > sweep.first else 0.0
    for index in range(len(points)):
        place = (stamp + times[index] - sweep.first) * per_second
        step = np.uint32(min(max(int(place), 0), steps - 1))
        onward, following = place - step, np.uint32(step + 1)
        x, y, z = points[index, 0], points[index, 1], points[index, 2]
        for row in range(3):
            a = poses[step, row, 0] * x + poses[step, row, 1] * y + poses[step, row, 2] * z
            a += poses[step, row, 3]
            b = poses[following, row, 0] * x + poses[following, row, 1] * y
            b += poses[following, row, 2] * z + poses[following, row, 3]
            result[index, row] = a + onward * (b - a)
    return result


@brief
def shift_knots(spline: Spline, change: np.ndarray) -> None:
    """Apply 12 numbers to each knot, in place."""
    for knot in range(len(spline.times)):
        pose, at = spline.poses[knot], KNOT * knot
        pose = moved(pose, change[at : at + 6], pose[:3, 3].copy())
        for row in range(3):
            for column in range(4):
                spline.poses[knot, row, column] = pose[row, column]
        for k in range(6):
            spline.rates[knot, k] += change[at + 6 + k]


@brief
def coasted(pose: np.ndarray, rates: np.ndarray, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    """The pose and rates after going on for a while along the same arc."""
    half = (rates[0] * seconds / 2, rates[1] * seconds / 2, rates[2] * seconds / 2)
    midway = turn(half, (rates[3], rates[4], rates[5]))
    final = turn(half, midway)
    twist, after = np.empty(6), rates.copy()
    for k in range(3):
        twist[k], twist[3 + k], after[3 + k] = 2 * half[k], midway[k] * seconds, final[k]
    return moved(pose, twist, pose[:3, 3].copy()), after


@brief
def pose_jacobian(times: np.ndarray, time: float) -> np.ndarray:
    """(6, 12 K): the twist of the pose at `time`, about its position, for a change of the knots."""
    jacobian = np.zeros((6, KNOT * len(times)))
    knot, weights = blend(times, time)
    for part in range(4):
        for k in range(6):
            jacobian[k, KNOT * knot + 6 * part + k] = weights[part]
    return jacobian


@brief
def about_pivot(spline: Spline, pivot: np.ndarray) -> np.ndarray:
    """(12 K, 12 K): changes of the knots as twists about one pivot, and their rates of change.

    Turning by w about p is turning by w about the pivot o and shifting by (p - o) x w.
    """
    result = np.eye(KNOT * len(spline.times))
    for knot in range(len(spline.times)):
        pose, rates, at = spline.poses[knot], spline.rates[knot], KNOT * knot
        arm = (pose[0, 3] - pivot[0], pose[1, 3] - pivot[1], pose[2, 3] - pivot[2])
        for k in range(3):
            axis = (1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2))
            swing, drift = cross(arm, axis), cross((rates[3], rates[4], rates[5]), axis)
            for row in range(3):
                result[at + 3 + row, at + k] = result[at + 9 + row, at + 6 + k] = swing[row]
                result[at + 9 + row, at + k] = drift[row]
    return result


def rates_at(spline: Spline, time: float) -> np.ndarray:
    """The angular and linear velocity at `time`."""
    return np.array([np.interp(time, spline.times, rate) for rate in spline.rates.T])

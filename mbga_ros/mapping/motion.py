"""What is believed about the motion before a scan is seen: inertia, and the wheels."""

from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import kernel
from mbga_ros.core.poses import inverse, moved, twist_between
from mbga_ros.mapping.spline import KNOT

# How far the rates wander in a second, in rad/s and m/s. Loose enough for a swung sensor: the
# scans outweigh it wherever they say anything.
_WANDER = np.array([1.0] * 3 + [1.0] * 3)
UNKNOWN_RATES = np.array([1.0] * 3 + [15.0] * 3)  # their deviation when a run starts

# The wheels' error in one step, in rad and m: at rest, for a metre driven, and for a radian turned.
_WHEELS_AT_REST = np.array([0.02, 0.02, 0.002, 0.002, 0.002, 0.005])
_WHEELS_PER_METRE = np.array([0.1, 0.1, 0.03, 0.03, 0.03, 0.05])
_WHEELS_PER_RADIAN = np.array([0.1, 0.1, 0.1, 0.05, 0.05, 0.05])
_WHEELS_SLIP = 4.0  # deviations at which a step has lost half its weight
# No ground robot gains this much speed, in rad/s and m/s, from one step to the next.
_WHEELS_JUMP = np.array([6.0] * 3 + [4.0] * 3)


class WheelStep(NamedTuple):
    """The wheels' word on one step, as a linear residual in the window's unknowns."""

    jacobian: np.ndarray  # (6, unknowns)
    residual: np.ndarray
    sigma: np.ndarray

    def weighted(self, offset: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Its Hessian and gradient. Given the unknowns' `offset`, slipping wheels count less."""
        rows, error = self.jacobian / self.sigma[:, None], self.residual / self.sigma
        if offset is None:
            return rows.T @ rows, error @ rows
        error += rows @ offset
        trusted = rows.T / (1 + (error / _WHEELS_SLIP) ** 2)
        return trusted @ rows, trusted @ error


def inertia(seconds: float, period: float) -> np.ndarray:
    """(24, 24) information tying two knots: white noise drives the rates.

    Stamps jitter, so knots closer than a scan `period` are tied no tighter for it.
    """
    return _inertia(seconds, max(seconds, period), _WANDER)


@kernel
def _inertia(seconds: float, noisy: float, wander: np.ndarray) -> np.ndarray:
    """[-F I]^T Q^-1 [-F I], with F = [1 t; 0 1] and Q = q [t^3/3 t^2/2; t^2/2 t] on each axis."""
    result = np.zeros((2 * KNOT, 2 * KNOT))
    place, rate = (-1.0, -seconds, 1.0, 0.0), (0.0, -1.0, 0.0, 1.0)
    for a in range(4):
        for b in range(4):
            tie = 12 / noisy**3 * place[a] * place[b] + 4 / noisy * rate[a] * rate[b]
            tie -= 6 / noisy**2 * (place[a] * rate[b] + rate[a] * place[b])
            for k in range(6):
                result[6 * a + k, 6 * b + k] = tie / wander[k] ** 2
    return result


def wheel_motion(before: np.ndarray, after: np.ndarray, planar: bool) -> np.ndarray:
    """The body's pose after a step, seen from before it."""
    motion = inverse(before) @ after
    if not planar:
        return motion
    yaw = np.arctan2(motion[1, 0], motion[0, 0])
    flat = moved(np.eye(4), np.array([0, 0, yaw, 0, 0, 0]), np.zeros(3))
    flat[:2, 3] = motion[:2, 3]
    return flat


def wheel_sigma(motion: np.ndarray) -> np.ndarray:
    """How far off the wheels may be on this step."""
    twist = twist_between(np.eye(4), motion)
    driven, turned = np.sqrt(twist[3:] @ twist[3:]), np.sqrt(twist[:3] @ twist[:3])
    return _WHEELS_AT_REST + _WHEELS_PER_METRE * driven + _WHEELS_PER_RADIAN * turned


def is_jump(surprise: np.ndarray, seconds: float, rate_sigma: np.ndarray) -> bool:
    """Whether the wheels differ from coasting by more than any motion explains, as on a reset."""
    return bool((np.abs(surprise) > (_WHEELS_JUMP + 3 * rate_sigma) * seconds).any())


def coasting_sigma(seconds: float) -> np.ndarray:
    """How far off a pose may be after coasting with no scan."""
    return _WANDER * np.sqrt(seconds**3 / 3)

"""How an IMU's numbers are to be read."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.constants import g

from mbga_ros.mapping.preprocess.imu_samples import Readings

DEGREE = math.pi / 180


@dataclass(frozen=True, eq=False)
class Setup:
    """The deviations say how far the estimator may refine it."""

    mount: np.ndarray  # T_body_imu
    clock: float = 0.0  # seconds by which its stamps are later than the scans'
    rate_unit: float = 1.0  # rad/s
    force_unit: float = 1.0  # m/s^2; 0 if the accelerometer is not to be used
    turn_sigma: float = 0.02
    lever_sigma: float = 0.05  # a LiDAR's own IMU is often given the cloud's frame
    clock_sigma: float = 0.005

    def in_body(self, values: np.ndarray) -> np.ndarray:
        """(N, 6) raw values in SI units and in the body's axes."""
        turned = values.reshape(-1, 3) @ self.mount[:3, :3].T
        units = (self.rate_unit,) * 3 + (self.force_unit,) * 3
        return turned.reshape(-1, 6) * units


def force_unit(readings: Readings) -> float:
    """1 or g, whichever makes the usual force that of gravity; 0 if there is no force at all."""
    forces = readings.values[:, 3:]
    if not forces.any():
        return 0.0
    # With gravity removed the force may be near 1 too, but it does not stay so.
    low, middle, high = np.percentile(np.linalg.norm(forces, axis=1), (25, 50, 75))
    is_steady = np.linalg.norm(forces.mean(axis=0)) > middle / 2 and high - low < middle
    return g if is_steady and 0.75 < middle < 1.5 else 1.0

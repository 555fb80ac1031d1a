"""The lengths and the plane that a run takes from its first scan, in place of tuning."""

import math
from dataclasses import dataclass

import numpy as np

from mbga_ros.core.poses import moved
from mbga_ros.errors import ScanError
from mbga_ros.mapping.parameters import Parameters
from mbga_ros.mapping.records import Scan

FEWEST_POINTS = 10

_SAMPLE = 4096
_VOXELS_TO_MEAN_RANGE = 60
_VOXEL_LIMITS = (0.001, 0.5)  # metres; a coarser map is of little use, however far a sensor sees
_ROUND_SIZES = (1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0, 10.0)
# A run may start in a garage and end on a motorway, so these only shut out what cannot be a return.
_VOXELS_TO_MAX_RANGE = 2000
_VOXELS_TO_MIN_RANGE = 3
_BEYOND_ANY_SENSOR = 1e5  # metres
_PLANE_THICKNESS = 0.002  # of the median range
_OUTLINE_STEP = 0.05  # of the range, from one bearing to the next; in a filled plane it is more
_LEVEL = math.cos(math.radians(3))
_MOST_TILT = math.cos(math.radians(30))  # a scanner tilted further on wheels sweeps out a volume


@dataclass(frozen=True, eq=False)
class Resolution:
    """`level` is T_body_base. The body is what is tracked: the base, turned so that a planar
    scanner's plane is its xy plane."""

    voxel: float
    min_range: float
    max_range: float
    planar: bool
    level: np.ndarray

    @property
    def dims(self) -> int:
        return 2 if self.planar else 3

    def __str__(self) -> str:
        lengths = f"voxel_size {self.voxel:g} m, min_range {self.min_range:.3g} m"
        return f"{lengths}, max_range {self.max_range:g} m{', in the plane' * self.planar}"


UNKNOWN_RESOLUTION = Resolution(0.0, 0.0, 0.0, False, np.eye(4))


def derive_resolution(scan: Scan, points: np.ndarray, parameters: Parameters) -> Resolution:
    """Fill in what the parameters leave at 0, from a scan and its (N, 3) points."""
    sample = returns_among(points, parameters.min_range, parameters.max_range)
    ranges = np.linalg.norm(sample, axis=1)
    # Not the median, which the robot's own body can halve; clipped, against stray returns.
    mean = float(np.minimum(ranges, np.quantile(ranges, 0.95)).mean())
    voxel = parameters.voxel_size or _rounded(np.clip(mean / _VOXELS_TO_MEAN_RANGE, *_VOXEL_LIMITS))
    min_range = parameters.min_range or min(_VOXELS_TO_MIN_RANGE * voxel, mean / 10)
    farthest = min(max(_VOXELS_TO_MAX_RANGE * voxel, 30 * mean), 10000.0)
    max_range = parameters.max_range or _rounded(farthest)
    normal, level = plane_normal(sample), np.eye(4)
    if normal is None:
        return Resolution(voxel, min_range, max_range, False, level)
    if scan.mount is not None:
        normal = scan.mount[:3, :3] @ normal
    if scan.wheels is not None and not scan.wheels_frame:
        return Resolution(voxel, min_range, max_range, bool(abs(normal[2]) > _MOST_TILT), level)
    if abs(normal[2]) < _LEVEL:
        axis = np.cross(normal * math.copysign(1, normal[2]), (0, 0, 1))
        axis *= math.acos(abs(normal[2])) / np.linalg.norm(axis)
        level = moved(level, np.append(axis, np.zeros(3)), np.zeros(3))
    return Resolution(voxel, min_range, max_range, True, level)


def returns_among(points: np.ndarray, min_range: float = 0, max_range: float = 0) -> np.ndarray:
    """An even sample of the points that are in range."""
    with np.errstate(over="ignore", invalid="ignore"):
        squared = np.einsum("ij,ij->i", points, points)
        farthest = max_range or _BEYOND_ANY_SENSOR
        usable = np.flatnonzero((squared > min_range**2) & (squared < farthest**2))
    require_points(len(usable), len(points))
    picks = np.linspace(0, len(usable) - 1, min(len(usable), _SAMPLE)).astype(int)
    return points[usable[picks]].astype(np.float64)


def require_points(usable: int, total: int) -> None:
    """Refuse a scan that has next to nothing left."""
    if usable < FEWEST_POINTS:
        raise ScanError(
            "too few points",
            f"of {total} points, {usable} distinct ones are finite, non-zero and in range; "
            "check that the sensor is uncovered, and min_range and max_range",
        )


def plane_normal(sample: np.ndarray) -> np.ndarray | None:
    """The normal of the plane in which a sensor scans, or None if it scans a volume."""
    variances, axes = np.linalg.eigh(np.cov(sample.T))
    thin = (_PLANE_THICKNESS * np.median(np.linalg.norm(sample, axis=1))) ** 2
    if variances[1] < thin:  # one straight wall: the plane is the one through the sensor
        variances, axes = np.linalg.eigh(sample.T @ sample / len(sample))
    if variances[0] >= thin:
        return None
    # A scanner draws an outline, with one range a bearing. Bare ground, or a wall, fills its plane.
    u, v = (sample @ axes[:, 1:]).T
    ranges = np.hypot(u, v)[np.argsort(np.arctan2(v, u))]
    is_outline = np.median(np.abs(np.diff(ranges)) - _OUTLINE_STEP * ranges[1:]) < 0
    return axes[:, 0] if is_outline else None


def _rounded(size: float) -> float:
    """The nearest round number, so that like sensors in like places get the same."""
    decade = 10 ** math.floor(math.log10(size))
    nearest = min(_ROUND_SIZES, key=lambda digits: abs(math.log(digits * decade / size)))
    return float(f"{nearest * decade:.3g}")

"""The one pass over a scan's points: drop what is no return, and keep a mean for each voxel."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mbga_ros.core.kernels import kernel
from mbga_ros.core.tree import cell_key, hash_table, slot_of
from mbga_ros.errors import ScanError
from mbga_ros.mapping.preprocess.resolution import Resolution, require_points
from mbga_ros.mapping.records import Scan

# Points of one voxel are merged only within a slice of the sweep, since they are still bent by it.
_TIME_SLICES = 8
_LONGEST_SWEEP = 10.0  # seconds
_BRIGHTEST = 4.0  # times the mean mass: reflectors would outweigh all else
PER_POINT = ("points", "times", "masses", "intensity", "colour")
_NOTHING = np.empty(0, np.float32)


@dataclass(frozen=True, eq=False)
class DownsampledScan:
    """A scan, downsampled to about a point a voxel, in its sensor's frame."""

    stamp: float  # on the odometry's clock, which evens out bad stamps
    given_stamp: float
    sensor: str
    frame: str
    mount: np.ndarray  # T_body_sensor
    wheels: np.ndarray | None  # T_odom_body
    wheels_frame: str  # if set, `wheels` is the pose of this frame, which has no link to the body
    points: np.ndarray
    times: np.ndarray  # seconds after the stamp
    masses: np.ndarray
    intensity: np.ndarray | None
    colour: np.ndarray | None
    span: tuple[float, float]  # the least and greatest of `times`
    radius: float  # the median range
    returns: int  # the points that were in range
    resolution: Resolution
    jitter: float = 0.0  # seconds by which its stamp may be wrong, relative to the last scan's
    clear: np.ndarray | None = None  # as in Scan
    is_tilted: bool = False  # out of a planar map's plane, so it stays out of the map

    @property
    def is_off_beat(self) -> bool:
        return self.jitter > 0

    @property
    def timed(self) -> bool:
        return self.span[1] > self.span[0]

    @property
    def first(self) -> float:
        """When the sweep began."""
        return self.stamp + self.span[0]

    @property
    def last(self) -> float:
        """When the sweep ended."""
        return self.stamp + self.span[1]

    @property
    def middle(self) -> float:
        """The time half way through the sweep."""
        return self.stamp + (self.span[0] + self.span[1]) / 2


def checked_points(scan: Scan) -> np.ndarray:
    """A scan's points as contiguous (N, 3) float32, once all its parts are seen to fit together."""
    points = np.asarray(scan.points)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or points.dtype.kind not in "fiu":
        raise ScanError("malformed scan", f"points must be (N, 2) or (N, 3), not {points.shape}")
    for name, shape in (("times", ()), ("intensity", ()), ("colour", (3,))):
        values = getattr(scan, name)
        if values is not None and np.shape(values) != (len(points), *shape):
            raise ScanError("malformed scan", f"{name} must have a row for each point")
    if not math.isfinite(scan.stamp):
        raise ScanError("malformed scan", f"its stamp is {scan.stamp}")
    for name, pose in (("mount", scan.mount), ("wheels", scan.wheels)):
        if pose is not None and (np.shape(pose) != (4, 4) or not np.isfinite(pose).all()):
            raise ScanError("bad transform", f"{name} must be a finite 4x4 matrix")
    if points.shape[1] == 2:
        points = np.column_stack([points, np.zeros(len(points))])
    return _plain(points)


def downsample(
    scan: Scan, points: np.ndarray, resolution: Resolution, masses: str
) -> DownsampledScan:
    """Downsample a scan, whose `checked_points` are given, and weigh what is left."""
    times = _NOTHING if scan.times is None else _plain(scan.times)
    intensity = _NOTHING if scan.intensity is None else _plain(scan.intensity)
    voxel_of, count = _bin(
        points, times, resolution.voxel, resolution.min_range, resolution.max_range
    )
    require_points(count, len(points))
    means, mean_times, brightness, counts = _means(points, times, intensity, voxel_of, count)
    span = float(mean_times.min()), float(mean_times.max())
    if max(-span[0], span[1]) > _LONGEST_SWEEP:
        raise ScanError("malformed scan", "times must be seconds after the stamp")
    colour = None
    if scan.colour is not None:
        colour = _mean_colours(np.array(scan.colour, np.uint8, order="C"), voxel_of, counts)
    sample = means[:: count // 256 + 1]
    squared = np.sort(np.einsum("ij,ij->i", sample, sample))
    return DownsampledScan(
        stamp=float(scan.stamp),
        given_stamp=float(scan.stamp),
        sensor=scan.sensor,
        frame=scan.frame,
        mount=resolution.level if scan.mount is None else resolution.level @ scan.mount,
        wheels=None if scan.wheels is None else scan.wheels @ resolution.level.T,
        wheels_frame=scan.wheels_frame,
        points=means,
        times=mean_times,
        masses=_masses(masses, counts, brightness),
        intensity=None if scan.intensity is None else brightness,
        colour=colour,
        span=span,
        radius=math.sqrt(squared[len(squared) // 2]),
        returns=int(counts.sum()),
        resolution=resolution,
        clear=scan.clear,
    )


def subset(scan: DownsampledScan, rows: np.ndarray) -> DownsampledScan:
    """The scan with only these of its points."""
    values = {name: getattr(scan, name) for name in PER_POINT}
    return replace(scan, **{k: v.take(rows, 0) for k, v in values.items() if v is not None})


def _plain(values: np.ndarray) -> np.ndarray:
    """One array type for every driver, so that no kernel is compiled in the middle of a run."""
    with np.errstate(over="ignore"):
        return np.require(values, np.float32, ("C", "A", "W"))


def _masses(kind: str, counts: np.ndarray, brightness: np.ndarray) -> np.ndarray:
    """A mass for each voxel, about 1 on average. Equal masses even out the sensor's density."""
    if kind == "uniform":
        return counts / counts.mean()
    if kind == "intensity" and np.ptp(brightness) > 0:
        above = brightness.astype(np.float64) - brightness.min()
        return np.minimum(0.25 + 0.75 * above / above.mean(), _BRIGHTEST)
    return np.ones(len(counts))


def _bin(
    points: np.ndarray, times: np.ndarray, voxel: float, min_range: float, max_range: float
) -> tuple[np.ndarray, int]:
    keys = _voxel_keys(points, times, voxel, min_range, max_range)
    return _number_keys(keys, hash_table(len(points) * 3 // 4 + 1))


@kernel
def _voxel_keys(
    points: np.ndarray, times: np.ndarray, voxel: float, min_range: float, max_range: float
) -> np.ndarray:
    """A key for each point's voxel and time slice, or -1 if it is NaN or out of range."""
    keys, flat = np.empty(len(points), np.int64), points.ravel()
    per_voxel, near, far = np.float32(1 / voxel), min_range**2, max_range**2
    for index in range(len(keys)):
        x, y, z = flat[3 * index], flat[3 * index + 1], flat[3 * index + 2]
        squared = x * x + y * y + z * z
        i, j = int(np.floor(x * per_voxel)), int(np.floor(y * per_voxel))
        key = cell_key(0, i, j, int(np.floor(z * per_voxel)))
        keys[index] = key if (squared > near) & (squared < far) else -1
    first, last = np.inf, -np.inf
    for index in range(len(times)):
        if not np.isfinite(times[index]):
            keys[index] = -1
        elif keys[index] >= 0:
            first, last = min(first, times[index]), max(last, times[index])
    if last > first:
        per_slice = (_TIME_SLICES - 0.01) / (last - first)
        for index in range(len(times)):
            if keys[index] >= 0:
                keys[index] |= cell_key(int((times[index] - first) * per_slice), 0, 0, 0)
    return keys


@kernel
def _number_keys(keys: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the distinct keys as they appear. Returns each key's number, and the count."""
    numbers, distinct = np.empty(len(keys), np.int32), np.empty(len(keys) + 1, np.int64)
    count = 0
    for index in range(len(keys)):
        key, number = keys[index], -1
        if key >= 0:
            slot = slot_of(slots, distinct, key)
            is_new = slots[slot] < 0
            number = count if is_new else slots[slot]
            slots[slot], distinct[count] = number, key
            count += is_new
        numbers[index] = number
    return numbers, count


@kernel
def _means(
    points: np.ndarray, times: np.ndarray, intensity: np.ndarray, voxel_of: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each voxel's mean point, time and intensity, and how many points it holds."""
    means, mean_times = np.zeros((count, 3)), np.zeros(count)
    brightness, counts = np.zeros(count, np.float32), np.zeros(count)
    for index in range(len(points)):
        if voxel_of[index] >= 0:
            voxel = np.uint32(voxel_of[index])
            counts[voxel] += 1
            for axis in range(3):
                means[voxel, axis] += points[index, axis]
            if len(times):
                mean_times[voxel] += times[index]
            if len(intensity) and np.isfinite(intensity[index]):
                brightness[voxel] += intensity[index]
    for row in range(count):
        share = 1 / counts[row]
        mean_times[row] *= share
        brightness[row] *= share
        for axis in range(3):
            means[row, axis] *= share
    return means, mean_times, brightness, counts


@kernel
def _mean_colours(colour: np.ndarray, voxel_of: np.ndarray, counts: np.ndarray) -> np.ndarray:
    sums, means = np.zeros((len(counts), 3)), np.empty((len(counts), 3), np.uint8)
    for index in range(len(colour)):
        if voxel_of[index] >= 0:
            for channel in range(3):
                sums[voxel_of[index], channel] += colour[index, channel]
    for voxel in range(len(counts)):
        for channel in range(3):
            means[voxel, channel] = int(sums[voxel, channel] / counts[voxel] + 0.5)
    return means

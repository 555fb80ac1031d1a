"""Where space was seen to be empty: coarse range images of a few scans of each submap.

Two look-alike places can overlap well, but then one's walls stand where the other's beams passed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mbga_ros.core.kernels import inline, kernel
from mbga_ros.core.poses import inverse
from mbga_ros.mapping.maps.submaps import Submap, translation
from mbga_ros.mapping.records import PlacedScan

_ROWS, _COLUMNS = 64, 180  # about 2 degrees each way
_NO_RETURN = 65535
_MARGIN, _MARGIN_SHARE = 3.0, 0.03  # voxels, and of the range: how far beyond a beam must end
_MOST_IMAGES = 32
_HIDDEN, _HIDDEN_SAY = 1.25, 0.02  # an image counts so little for a point so far behind its return


class RangeImages(NamedTuple):
    """Range images. Each pixel has the nearest return in or beside it, in voxels, or 0."""

    poses: np.ndarray  # (K, 4, 4) from the submap's frame to the image's, which counts in voxels
    ranges: np.ndarray  # (K, rows, columns) uint16; one row for a planar scanner


def range_images_of(submap: Submap, voxel: float, planar: bool) -> RangeImages:
    """What a submap's keyframes saw."""
    count = len(submap.keyframes)
    ranges = np.full((count, 1 if planar else _ROWS, _COLUMNS), _NO_RETURN, np.uint16)
    poses = np.empty((count, 4, 4))
    to_voxels = np.diag([1 / voxel, 1 / voxel, 0.0 if planar else 1 / voxel, 1.0])
    for index, scan in enumerate(submap.keyframes):
        T_image_base = to_voxels @ _sensor_from_base(scan)
        _draw(np.ascontiguousarray(scan.points, np.float32), T_image_base, ranges[index])
        poses[index] = T_image_base @ inverse(scan.pose) @ translation(submap.origin)
    ranges = ndimage.minimum_filter(ranges, (1, 3, 3), mode=("nearest", "nearest", "wrap"))
    ranges[ranges == _NO_RETURN] = 0
    return RangeImages(poses, ranges)


def joined(host: RangeImages, guest: RangeImages, T_host_guest: np.ndarray) -> RangeImages:
    """The host's images, and as many of the guest's as there is room for."""
    room = max(_MOST_IMAGES - len(host.poses), 0)
    chosen: Sequence[int] = range(0, len(guest.poses), 2)[:room]
    return RangeImages(
        np.concatenate([host.poses, guest.poses[chosen] @ inverse(T_host_guest)]),
        np.concatenate([host.ranges, guest.ranges[chosen]]),
    )


def seen_through(
    images: RangeImages, points: np.ndarray, T_submap_points: np.ndarray
) -> np.ndarray:
    """For each of (N, 3) points, the number of images whose beams passed through it."""
    return _count_through(images.poses @ T_submap_points, images.ranges, points)


def sides(images: RangeImages, points: np.ndarray) -> np.ndarray:
    """For (N, 3) points of the submap, vectors towards the side from which they were seen."""
    return _towards_sensors(images.poses, images.ranges, points)


def _sensor_from_base(scan: PlacedScan) -> np.ndarray:
    return np.eye(4) if scan.viewpoint is None else translation(-scan.viewpoint)


@inline
def _pixel(pose: np.ndarray, u: float, v: float, w: float, rows: int) -> tuple[int, int, float]:
    """Row, column and range. y / (|x| + |y|) stands in for the azimuth, which is far dearer."""
    x = pose[0, 0] * u + pose[0, 1] * v + pose[0, 2] * w + pose[0, 3]
    y = pose[1, 0] * u + pose[1, 1] * v + pose[1, 2] * w + pose[1, 3]
    z = pose[2, 0] * u + pose[2, 1] * v + pose[2, 2] * w + pose[2, 3]
    distance = math.sqrt(x * x + y * y + z * z) + 1e-6
    sine = y / (abs(x) + abs(y) + 1e-6)
    quarters = 1 + sine if x > 0 else 3 - sine
    row, column = int((z / distance + 1) / 2 * rows), int(quarters * (_COLUMNS / 4))
    return min(max(row, 0), rows - 1), min(max(column, 0), _COLUMNS - 1), distance


@kernel
def _draw(points: np.ndarray, pose: np.ndarray, image: np.ndarray) -> None:
    for at in range(len(points)):
        row, column, distance = _pixel(
            pose, points[at, 0], points[at, 1], points[at, 2], len(image)
        )
        if distance < image[row, column]:
            image[row, column] = int(distance)


@kernel
def _count_through(poses: np.ndarray, ranges: np.ndarray, points: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(points), np.int64)
    for index in range(len(poses)):
        pose, image = poses[index], ranges[index]
        for at in range(len(points)):
            x, y, z = points[at, 0], points[at, 1], points[at, 2]
            row, column, distance = _pixel(pose, x, y, z, len(image))
            counts[at] += distance * (1 + _MARGIN_SHARE) + _MARGIN < image[row, column]
    return counts


@kernel
def _towards_sensors(poses: np.ndarray, ranges: np.ndarray, points: np.ndarray) -> np.ndarray:
    """sum (viewpoint - x) / distance^2 over the images, those that could see x counting most."""
    sums = np.zeros((len(points), 3))
    for index in range(len(poses)):
        pose, image = poses[index], ranges[index]
        for at in range(len(points)):
            x, y, z = points[at, 0], points[at, 1], points[at, 2]
            row, column, distance = _pixel(pose, x, y, z, len(image))
            say = 1.0 if distance < _HIDDEN * image[row, column] + _MARGIN else _HIDDEN_SAY
            for k in range(3):
                away = pose[k, 0] * x + pose[k, 1] * y + pose[k, 2] * z + pose[k, 3]
                for axis in range(3):
                    sums[at, axis] -= say / distance**2 * away * pose[k, axis]
    return sums

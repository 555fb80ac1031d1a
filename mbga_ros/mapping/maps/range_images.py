"""The ray evidence: a coarse range image of a scan says where its beams passed, and ended.

Loop verification, the clean cloud, the grid and the verdict all ask these images.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mbga_ros.core.kernels import inline, kernel
from mbga_ros.mapping.maps.lengths import OVERLAP

_ROWS, _COLUMNS = 64, 180  # about 2 degrees each way
_STRIPES = 8  # across a pixel, each way: they say where in it the beams lay
_STRIPE = 2 / _ROWS / _STRIPES  # radians, roughly
_NO_RETURN = 65535
_STEPS_A_VOXEL = 8  # of a stored range
_MARGIN, _MARGIN_SHARE = 3.0, 0.03  # voxels, and of the range: how far beyond a beam must end
_GRAZE = 0.25  # voxels: a beam that passes farther from a point may just have missed a thin thing
_HIDDEN, _HIDDEN_SAY = 1.25, 0.02  # an image counts so little for a point so far behind its return
MET, THROUGH = 0, 1  # the columns of `votes`


class RangeImage(NamedTuple):
    """Only the rows that the sensor covers are kept; a planar map's images have one."""

    ranges: np.ndarray  # uint16: the nearest return in or beside each pixel, or 0
    beams: np.ndarray  # uint16: a bit for each stripe with a beam; the rows' low, the columns' high
    first_row: int
    unit: float  # of `ranges`, in metres
    planar: bool


class RangeImages(NamedTuple):
    """Images, as seen from one frame."""

    images: Sequence[RangeImage]
    poses: np.ndarray  # (K, 4, 4) from that frame to each image's
    voxel: float


def range_image(points: np.ndarray, voxel: float, planar: bool) -> RangeImage:
    """Of (N, 3) returns about their sensor."""
    ranges = np.full((_ROWS, _COLUMNS), _NO_RETURN, np.uint16)
    beams, unit = np.zeros_like(ranges), voxel / _STEPS_A_VOXEL
    _draw(
        np.ascontiguousarray(points, np.float32), _flattened(np.eye(4), planar), unit, ranges, beams
    )
    used = np.flatnonzero(beams.any(axis=1))
    first, last = (int(used[0]), int(used[-1])) if len(used) else (0, 0)
    rows = slice(first, last + 1) if planar else slice(max(first - 1, 0), last + 2)
    ranges = ndimage.minimum_filter(ranges[rows], 3, mode=("nearest", "wrap"))
    ranges[ranges == _NO_RETURN] = 0
    return RangeImage(ranges, beams[rows].copy(), rows.start, unit, planar)


def seen_through(images: RangeImages, points: np.ndarray, T_frame_points: np.ndarray) -> np.ndarray:
    """For each of (N, 3) points, the number of images in which all beams near it went farther."""
    counts = np.zeros(len(points), np.int64)
    for image, pose in zip(images.images, images.poses @ T_frame_points, strict=True):
        _count_through(*image[:4], _flattened(pose, image.planar), images.voxel, points, counts)
    return counts


def votes(images: RangeImages, rows: np.ndarray) -> np.ndarray:
    """(N, 2): how many images MET each point, and how many sent a beam right THROUGH it.

    `rows` are float32 and begin with x y z. An image to which a point was hidden says neither.
    """
    counts = np.zeros((len(rows), 2), np.uint16)
    for image, pose in zip(images.images, images.poses, strict=True):
        _vote(*image[:4], _flattened(pose, image.planar), images.voxel, rows, counts)
    return counts


def sides(images: RangeImages, points: np.ndarray) -> np.ndarray:
    """For (N, 3) points, vectors towards the side from which they were seen."""
    sums = np.zeros((len(points), 3))
    for image, pose in zip(images.images, images.poses, strict=True):
        _add_towards(*image[:4], _flattened(pose, image.planar), images.voxel, points, sums)
    return sums


def _flattened(pose: np.ndarray, planar: bool) -> np.ndarray:
    return pose[:2] if planar else pose[:3]


@inline
def _seen_from(pose: np.ndarray, u: float, v: float, w: float) -> tuple[float, float, float]:
    """A point under a pose of two or three rows."""
    x = pose[0, 0] * u + pose[0, 1] * v + pose[0, 2] * w + pose[0, 3]
    y = pose[1, 0] * u + pose[1, 1] * v + pose[1, 2] * w + pose[1, 3]
    z = pose[2, 0] * u + pose[2, 1] * v + pose[2, 2] * w + pose[2, 3] if len(pose) > 2 else 0.0
    return x, y, z


@inline
def _stripes(x: float, y: float, z: float) -> tuple[int, int, float]:
    """Row and column in stripes, and range. y / (|x| + |y|) stands in for the dear azimuth."""
    distance = math.sqrt(x * x + y * y + z * z) + 1e-9
    sine = y / (abs(x) + abs(y) + 1e-9)
    quarters = 1 + sine if x > 0 else 3 - sine
    rows, columns = _ROWS * _STRIPES, _COLUMNS * _STRIPES
    row, column = int((z / distance + 1) * (rows / 2)), int(quarters * (columns / 4))
    return min(max(row, 0), rows - 1), min(max(column, 0), columns - 1), distance


@inline
def _range_at(ranges: np.ndarray, first_row: int, row: int, column: int) -> int:
    row = row // _STRIPES - first_row
    return ranges[row, column // _STRIPES] if 0 <= row < len(ranges) else 0


@kernel
def _draw(
    points: np.ndarray, pose: np.ndarray, unit: float, ranges: np.ndarray, beams: np.ndarray
) -> None:
    for at in range(len(points)):
        x, y, z = _seen_from(pose, points[at, 0], points[at, 1], points[at, 2])
        row, column, distance = _stripes(x, y, z)
        i, j = row // _STRIPES, column // _STRIPES
        ranges[i, j] = min(ranges[i, j], distance / unit, _NO_RETURN - 1)
        beams[i, j] |= 1 << row % _STRIPES | 1 << _STRIPES + column % _STRIPES


@kernel
def _count_through(
    ranges: np.ndarray,
    beams: np.ndarray,
    first_row: int,
    unit: float,
    pose: np.ndarray,
    voxel: float,
    points: np.ndarray,
    counts: np.ndarray,
) -> None:
    for at in range(len(points)):
        x, y, z = _seen_from(pose, points[at, 0], points[at, 1], points[at, 2])
        row, column, distance = _stripes(x, y, z)
        beyond = unit * _range_at(ranges, first_row, row, column) - distance
        counts[at] += beyond > _MARGIN_SHARE * distance + _MARGIN * voxel


@kernel
def _vote(
    ranges: np.ndarray,
    beams: np.ndarray,
    first_row: int,
    unit: float,
    pose: np.ndarray,
    voxel: float,
    rows: np.ndarray,
    counts: np.ndarray,
) -> None:
    for at in range(len(rows)):
        x, y, z = _seen_from(pose, rows[at, 0], rows[at, 1], rows[at, 2])
        if not x * x + y * y + z * z < (OVERLAP * voxel) ** 2:
            continue
        row, column, distance = _stripes(x, y, z)
        nearest = unit * _range_at(ranges, first_row, row, column)
        margin = _MARGIN_SHARE * distance + _MARGIN * voxel
        if nearest == 0 or nearest < distance - margin:
            continue
        if nearest <= distance + margin:
            counts[at, MET] += 1
            continue
        slack = min(int(_GRAZE * voxel / (_STRIPE * distance)), _STRIPES)
        near, bits = (2 << 2 * slack) - 1, beams[row // _STRIPES - first_row, column // _STRIPES]
        in_rows = (near << row % _STRIPES >> slack) & bits & (1 << _STRIPES) - 1
        in_columns = (near << column % _STRIPES >> slack) & bits >> _STRIPES
        counts[at, THROUGH] += in_rows != 0 and in_columns != 0


@kernel
def _add_towards(
    ranges: np.ndarray,
    beams: np.ndarray,
    first_row: int,
    unit: float,
    pose: np.ndarray,
    voxel: float,
    points: np.ndarray,
    sums: np.ndarray,
) -> None:
    """sums += (viewpoint - x) / distance^2, in voxels; far less if x was hidden."""
    for at in range(len(points)):
        away = _seen_from(pose, points[at, 0], points[at, 1], points[at, 2])
        row, column, distance = _stripes(away[0], away[1], away[2])
        reach = _HIDDEN * unit * _range_at(ranges, first_row, row, column) + _MARGIN * voxel
        say = (1.0 if distance < reach else _HIDDEN_SAY) * voxel / distance**2
        for k in range(len(pose)):
            for axis in range(3):
                sums[at, axis] -= say * away[k] * pose[k, axis]

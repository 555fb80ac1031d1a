"""Finding the floor in a 3D scan, and what stands on it, with no height band to set.

A plane fit says which way is up, and how high the robot's base is. The floor itself is followed
outward from the robot along each bearing, so it may slope and bend.
"""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import inline, kernel

STEP = 0.07  # metres: what is lower can be driven over
OTHER, FLOOR, OBSTACLE = 0, 1, 2
SECTORS = 180

_RING = 0.2  # metres, the depth of a bin
_SLOPE = 0.15  # the steepest floor, 8.5 degrees
_BRIDGE = 4.0  # metres of unseen floor over which it is trusted to have climbed
_NEAR = 12.0  # metres within which the plane is fitted
_TALL = 0.2, 1.5  # metres above a bin's lowest return; one in between shows that it is no floor
_LEVEL = math.cos(math.radians(35))  # the floor's normal is so near the last one
_FEWEST_BINS = 30
_TRIPLES = np.random.default_rng(0).random((3, 48))
_UP_MEMORY, _HEIGHT_MEMORY = 50, 5  # fits


class Floor(NamedTuple):
    """What is known of the floor under the robot."""

    up: np.ndarray  # (3,) in the odometry frame
    heights: tuple[float, ...]  # of the base above it: the last few fits, or a guess
    fits: int = 0

    @property
    def height(self) -> float:
        return sorted(self.heights)[len(self.heights) // 2]

    @property
    def level(self) -> np.ndarray:
        """(3, 3): turns `up` into z, and nothing about it."""
        x, y, z = self.up
        k = 1 / max(1 + z, 1e-9)
        return np.array([[1 - k * x * x, -k * x * y, -x], [-k * x * y, 1 - k * y * y, -y], self.up])


def followed(floor: Floor, points: np.ndarray, mast: float, reach: float) -> Floor:
    """After a look at levelled (N, 3) returns about a sensor that is `mast` above the base."""
    _, lowest, tall = _binned(points, min(_NEAR, reach), *_TALL)
    plane = _plane(points[lowest[(lowest >= 0) & ~tall]].astype(np.float64))
    if plane is None:
        if floor.fits or mast > STEP:  # a base below its sensor stands on the floor
            return floor
        return floor._replace(heights=(-float(np.quantile(points[:, 2], 0.01)) - mast,))
    normal, height = plane
    up = floor.up + (normal @ floor.level - floor.up) / min(floor.fits + 1, _UP_MEMORY)
    heights = (*floor.heights[: floor.fits], height - mast)[-_HEIGHT_MEMORY:]
    return Floor(up / np.linalg.norm(up), heights, floor.fits + 1)


def _plane(lows: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The normal of the plane with most points on it and fewest below, and its depth; by RANSAC."""
    if len(lows) < _FEWEST_BINS:
        return None
    lows = lows[:: len(lows) // 300 + 1]
    a, b, c = lows[(_TRIPLES * len(lows)).astype(int)]
    normals = np.cross(b - a, c - a)
    normals /= np.copysign(np.linalg.norm(normals, axis=1) + 1e-12, normals[:, 2])[:, None]
    depths = -np.einsum("ij,ij->i", normals, a)
    rises = lows @ normals.T + depths
    on = np.abs(rises) < STEP / 2
    scores = (on.sum(axis=0) - (rises < -STEP).sum(axis=0) / 2) * (normals[:, 2] > _LEVEL)
    best = int(np.argmax(scores * (depths > STEP)))
    if depths[best] <= STEP or scores[best] < _FEWEST_BINS / 2:
        return None
    inliers = lows[on[:, best]]
    variances, axes = np.linalg.eigh(np.cov(inliers.T))
    if variances[1] < _RING**2 or abs(axes[2, 0]) < _LEVEL:  # a line lies in any plane
        return None
    normal = axes[:, 0] * np.sign(axes[2, 0])
    return normal, -float(inliers.mean(axis=0) @ normal)


@inline
def _length(x: float, y: float) -> float:
    """Several times as fast as hypot."""
    return math.sqrt(x * x + y * y)


@inline
def _sector(x: float, y: float) -> int:
    """By a cubic for the arc tangent, which is good to a tenth of a degree."""
    ratio = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + 1e-9)
    angle = ratio * (math.pi / 4 + (1 - ratio) * (0.2447 + 0.0663 * ratio))
    angle = math.pi / 2 - angle if abs(y) > abs(x) else angle
    angle = math.pi - angle if x < 0 else angle
    return min(int((math.tau - angle if y < 0 else angle) * (SECTORS / math.tau)), SECTORS - 1)


@kernel
def _binned(
    points: np.ndarray, reach: float, low: float, high: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's polar bin or -1; each bin's lowest point or -1, and whether it is tall.

    A tall bin has a point between `low` and `high` above its lowest, the floor's slope allowed for.
    """
    rings = int(reach / _RING) + 1
    bins = np.full(len(points), -1, np.int32)
    lowest, tall = np.full(SECTORS * rings, -1, np.int32), np.zeros(SECTORS * rings, np.bool_)
    for at in range(len(points)):
        x, y = points[at, 0], points[at, 1]
        distance = _length(x, y)
        if distance < reach:
            bins[at] = place = _sector(x, y) * rings + int(distance / _RING)
            if lowest[place] < 0 or points[at, 2] < points[lowest[place], 2]:
                lowest[place] = at
    for at in range(len(points)):
        if bins[at] >= 0:
            foot = lowest[bins[at]]
            aside = _length(points[at, 0] - points[foot, 0], points[at, 1] - points[foot, 1])
            tall[bins[at]] |= low + _SLOPE * aside < points[at, 2] - points[foot, 2] < high
    return bins, lowest, tall


@kernel
def classified(
    points: np.ndarray, depth: float, robot_height: float, reach: float, voxel: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort levelled returns about a sensor that is `depth` above the floor.

    Returns each one's kind and height above the floor, and for each sector the point up to which
    it is free, or -1: the first obstacle, or else the last floor before a drop. A return stands
    for a whole `voxel`, so near by it blocks several sectors.
    """
    bins, lowest, tall = _binned(points, reach, STEP, robot_height)
    rings = len(lowest) // SECTORS
    # Under each bin: the floor as last seen, and the highest that it may be.
    ground, base = np.empty(len(lowest)), np.empty(len(lowest))
    is_sure = np.zeros(len(lowest), np.bool_)
    limits, drops = np.full(SECTORS, -1, np.int32), np.full(SECTORS, reach)
    for sector in range(SECTORS):
        floor, seen_at = -depth, 0.0
        for place in range(sector * rings, (sector + 1) * rings):
            foot = lowest[place]
            if foot < 0:
                continue
            distance = _length(points[foot, 0], points[foot, 1])
            rise, gap = points[foot, 2] - floor, distance - seen_at
            may_be_floor = abs(rise) <= STEP / 2 + _SLOPE * gap
            if rise < 0 and not may_be_floor:
                drops[sector] = min(drops[sector], distance)
            if may_be_floor and not tall[place] and abs(rise) <= _SLOPE * _BRIDGE:
                floor, seen_at, is_sure[place] = points[foot, 2], distance, abs(rise) < STEP / 2
                limits[sector] = foot if distance < drops[sector] else limits[sector]
            ground[place], base[place] = floor, points[foot, 2] if may_be_floor else floor
    kinds, heights = np.zeros(len(points), np.uint8), np.zeros(len(points), np.float32)
    for at in range(len(points)):
        place = bins[at]
        if place < 0:
            continue
        foot, sector = lowest[place], place // rings
        aside = _length(points[at, 0] - points[foot, 0], points[at, 1] - points[foot, 1])
        heights[at] = height = points[at, 2] - ground[place]
        if points[at, 2] - base[place] > STEP + _SLOPE * aside and height < robot_height:
            kinds[at] = OBSTACLE
            distance = _length(points[at, 0], points[at, 1])
            spread = min(
                int(voxel / 2 / (distance + 1e-6) * SECTORS / math.tau + 0.5), SECTORS // 8
            )
            for beside in range(sector - spread, sector + spread + 1):
                if distance < drops[beside % SECTORS]:
                    limits[beside % SECTORS], drops[beside % SECTORS] = at, distance
        elif is_sure[place] and height < STEP / 2:
            kinds[at] = FLOOR
    return kinds, heights, limits

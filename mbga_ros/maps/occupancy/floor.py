"""Finding the floor in a 3D scan, and what stands on it, with no height band to set.

A plane fit says which way is up, and how high the robot's base is. The floor itself is followed
outward from the robot along each bearing, so it may slope and bend.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import inline, kernel
from mbga_ros.core.lanes import lanes, load, store
from mbga_ros.core.poses import Vector, cross, dot
from mbga_ros.core.screened import fit_plane
from mbga_ros.core.tree import unsigned

STEP = 0.07  # metres: what is lower can be driven over
SECTORS = 180

_RING = 0.2  # metres, the depth of a bin
SLOPE = 0.15  # the steepest floor, 8.5 degrees
_BRIDGE = 4.0  # metres of unseen floor over which it is trusted to have climbed
NEAR = 12.0  # metres within which the floor's height is measured
_TALL = 0.2, 1.5  # metres above a bin's lowest return; one in between shows that it is no floor
_LEVEL = math.cos(math.radians(35))  # the floor's normal is so near the last one
_FEWEST_BINS, _MOST_BINS = 30, 300
_TRIPLES = np.random.default_rng(0).random((3, 48)).T.copy()
_FINE_STEPS = np.float32(1e5)  # a metre
_NO_POINT = np.iinfo(np.int64).max  # its lower half is -1
_UP_MEMORY, _HEIGHT_MEMORY = 50, 5  # fits

# The rows of obstacles and of bare floor, and by row their heights above the floor.
Kinds = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Floor:
    """What is known of the floor under the robot."""

    up: np.ndarray  # (3,) in the odometry frame
    heights: tuple[float, ...]  # of the base above it: the last few fits, or a guess
    fits: int = 0

    @cached_property
    def height(self) -> float:
        return sorted(self.heights)[len(self.heights) // 2]

    @cached_property
    def level(self) -> np.ndarray:
        """(3, 3): turns `up` into z, and nothing about it."""
        x, y, z = self.up.tolist()
        k = 1 / max(1 + z, 1e-9)
        return np.array(
            [[1 - k * x * x, -k * x * y, -x], [-k * x * y, 1 - k * y * y, -y], [x, y, z]]
        )


def followed(floor: Floor, points: np.ndarray, mast: float, reach: float) -> Floor:
    """After a scan's levelled (N, 3) returns about a sensor that is `mast` above the base."""
    normal, height = _plane(_lows(points, min(NEAR, reach)), _TRIPLES, floor.height + mast)
    if not height:
        if floor.fits or mast > STEP:  # a base below its sensor stands on the floor
            return floor
        return replace(floor, heights=(-float(np.quantile(points[:, 2], 0.01)) - mast,))
    up = floor.up + (np.array(normal) @ floor.level - floor.up) / min(floor.fits + 1, _UP_MEMORY)
    heights = (*floor.heights[: floor.fits], height - mast)[-_HEIGHT_MEMORY:]
    return Floor(up / np.linalg.norm(up), heights, floor.fits + 1)


@kernel
def _lows(points: np.ndarray, reach: float) -> np.ndarray:
    """The lowest point of each bin that may be floor, or an even sample of those."""
    bins = _binned(points, reach, _TALL[0], _TALL[1])
    rows, count = np.empty(len(bins.lowest), np.int32), 0
    for place in range(len(rows)):
        rows[count] = bins.lowest[place]
        count += (bins.lowest[place] >= 0) & ~bins.tall[place]
    kept = rows[: count : count // _MOST_BINS + 1]
    lows = np.empty((len(kept), 3))
    for index, row in enumerate(kept):
        for axis in range(3):
            lows[index, axis] = points[row, axis]
    return lows


@inline
def _point(points: np.ndarray, row: int) -> Vector:
    return points[row, 0], points[row, 1], points[row, 2]


@kernel
def _plane(lows: np.ndarray, triples: np.ndarray, expected: float) -> tuple[Vector, float]:
    """The normal of the plane with most points on it and fewest below, and its depth; by RANSAC.

    At the `expected` depth a plane counts double, and what lies below it is a drop: the yard beside
    a loading dock is wider than the dock. The depth is 0 if there is no plane.
    """
    best, normal, depth = _FEWEST_BINS / 2 - 0.25, (0.0, 0.0, 1.0), 0.0
    for trial in range(len(triples) if len(lows) >= _FEWEST_BINS else 0):
        a = load(lows, int(triples[trial, 0] * len(lows)), 0, 3)
        b = load(lows, int(triples[trial, 1] * len(lows)), 0, 3) - a
        c = load(lows, int(triples[trial, 2] * len(lows)), 0, 3) - a
        n = cross((b[0], b[1], b[2]), (c[0], c[1], c[2]))
        shrink = 1 / math.copysign(math.sqrt(dot(n, n)) + 1e-12, n[2])
        n, score = (shrink * n[0], shrink * n[1], shrink * n[2]), 0.0
        below = -dot(n, (a[0], a[1], a[2]))
        for row in range(len(lows) if n[2] > _LEVEL and below > STEP else 0):
            rise = dot(n, _point(lows, row)) + below
            is_on, is_below = abs(rise) < STEP / 2, rise < -STEP
            score += 2 * is_on if abs(below - expected) < STEP else is_on - is_below / 2
        if score > best:
            best, normal, depth = score, n, below
    if not depth:
        return normal, 0.0
    sums = lanes((0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    for row in range(len(lows)):
        x, y, z = _point(lows, row)
        if abs(dot(normal, (x, y, z)) + depth) < STEP / 2:
            sums += lanes((x * x, x * y, x * z, y * y, y * z, z * z, x, y, z, 1.0))
    m = 1 / sums[9] * sums
    x, y, z = m[6], m[7], m[8]
    spread = (m[0] - x * x, m[1] - x * y, m[2] - x * z, m[3] - y * y, m[4] - y * z, m[5] - z * z)
    n, _, width = fit_plane(spread)
    if not (width >= _RING**2 and abs(n[2]) >= _LEVEL):  # a line lies in any plane
        return normal, 0.0
    up = math.copysign(1.0, n[2])
    return (up * n[0], up * n[1], up * n[2]), -up * dot(n, (x, y, z))


class _Bins(NamedTuple):
    """Polar bins, sector after sector."""

    rows: np.ndarray  # the points within reach
    of_row: np.ndarray  # for each of those, its bin
    rises: np.ndarray  # and its height above the bin's lowest, less what the floor may slope
    distances: np.ndarray  # of all points
    lowest: np.ndarray  # each bin's point, or -1
    tall: np.ndarray


@inline
def sector_of(x: float, y: float) -> np.int32:
    """By a cubic for the arc tangent, which is good to a tenth of a degree. All in float32."""
    f, across, along = np.float32, abs(x), abs(y)
    ratio = min(across, along) / (max(across, along) + f(1e-9))
    angle = ratio * (f(math.pi / 4) + (f(1) - ratio) * (f(0.2447) + f(0.0663) * ratio))
    angle = f(math.pi / 2) - angle if along > across else angle
    angle = f(math.pi) - angle if x < 0 else angle
    angle = f(math.tau) - angle if y < 0 else angle
    return np.int32(min(angle * f(SECTORS / math.tau), f(SECTORS - 1)))


@kernel
def _binned(points: np.ndarray, reach: float, low: float, high: float) -> _Bins:
    """A tall bin has a point between `low` and `high` above its lowest."""
    rings, flat = np.int32(reach / _RING) + 1, points.ravel()
    bins, distances = np.empty(len(points), np.int32), np.empty(len(points), np.float32)
    for at in range(len(points)):  # this loop vectorises
        x, y = flat[3 * at], flat[3 * at + 1]
        distances[at] = distance = np.sqrt(x * x + y * y)
        bins[at] = sector_of(x, y) * rings + np.int32(distance * np.float32(1 / _RING))
    rows, count, within = np.empty(len(points), np.uint32), 0, reach * (1 - 1e-6)
    for at in range(len(points)):
        rows[unsigned(count)], bins[unsigned(count)] = at, bins[at]
        count += distances[at] < within
    # The height and the row in one number, so that the lowest is a minimum, with no branch.
    least = np.full(SECTORS * rings, _NO_POINT)
    for index in range(count):
        place, height = unsigned(bins[index]), np.int32(points[rows[index], 2] * _FINE_STEPS)
        least[place] = min(least[place], height << 32 | np.int64(rows[index]))
    lowest, tall = np.empty(len(least), np.int32), np.zeros(len(least), np.bool_)
    for place in range(len(least)):
        lowest[place] = least[place]
    rises = np.empty(count, np.float32)
    for index in range(count):
        place = unsigned(bins[index])
        way = load(points, rows[index], 0, 3) - load(points, lowest[place], 0, 3)
        rises[index] = rise = way[2] - SLOPE * np.sqrt(way[0] * way[0] + way[1] * way[1])
        tall[place] |= (low < rise) & (way[2] < high)
    return _Bins(rows[:count], bins[:count], rises, distances, lowest, tall)


@inline
def sectors_covered(voxel: float, distance: float) -> int:
    """On each side of its own, by a return that stands for a whole voxel."""
    return min(int(voxel / 2 * SECTORS / math.tau / (distance + 1e-6) + 0.5), SECTORS // 8)


class _Ground(NamedTuple):
    """The floor, as it was followed along each sector."""

    levels: np.ndarray  # under each bin: the floor's height as last seen
    lifts: np.ndarray  # how far the bin's lowest return is above the highest that floor may be
    is_sure: np.ndarray  # that return is floor, and continues the last
    seen: np.ndarray  # for each sector: the distance of the last floor before any drop
    ends: np.ndarray  # that of the first return which may lie below a drop; or infinity
    lows: np.ndarray  # (K, 4) the bins' lowest returns that fall, and `levels` under them


@kernel
def _ground(points: np.ndarray, bins: _Bins, depth: float) -> _Ground:
    lowest, tall, rings = bins.lowest, bins.tall, len(bins.lowest) // SECTORS
    levels, lifts = np.empty(len(lowest), np.float32), np.empty(len(lowest), np.float32)
    is_sure, seen, ends = (
        np.zeros(len(lowest), np.bool_),
        np.zeros(SECTORS),
        np.full(SECTORS, np.inf),
    )
    lows, count = np.empty((len(bins.rows), 4), np.float32), 0
    for sector in range(SECTORS):
        floor, seen_at = -depth, 0.0
        for place in range(unsigned(sector * rings), unsigned((sector + 1) * rings)):
            if lowest[place] < 0:
                continue
            foot = unsigned(lowest[place])
            rise, distance = points[foot, 2] - floor, bins.distances[foot]
            may_be_floor = abs(rise) <= STEP / 2 + SLOPE * (distance - seen_at)
            is_foot = tall[place] or (rise > STEP / 2 and _is_beside(tall, np.int64(place)))
            if may_be_floor and not is_foot and abs(rise) <= SLOPE * _BRIDGE:
                floor, seen_at, is_sure[place] = points[foot, 2], distance, abs(rise) < STEP / 2
                seen[sector] = distance if distance < ends[sector] else seen[sector]
            elif rise < -STEP:
                ends[sector] = min(ends[sector], distance)
            levels[place], lifts[place] = floor, 0.0 if may_be_floor else rise
            store(lows, count, 0, load(points, foot, 0, 3))
            lows[count, 3], count = floor, count + (points[foot, 2] < min(floor + STEP, 0))
    return _Ground(levels, lifts, is_sure, seen, ends, lows[:count])


@inline
def _is_beside(tall: np.ndarray, place: np.int64) -> bool:
    """Whether a bin has a tall neighbour. The returns from one face may fall into several."""
    rings, count = len(tall) // SECTORS, 0
    for sector in range(-1, 2):
        for ring in range(-1, 2):
            count += tall[(place + sector * rings + ring) % len(tall)]
    return count > 0


@kernel
def classified(
    points: np.ndarray, depth: float, robot_height: float, reach: float, voxel: float
) -> tuple[Kinds, np.ndarray, np.ndarray]:
    """Sort levelled returns about a sensor that is `depth` above the floor.

    Also returns (2, SECTORS) distances: how far each sector is free, which is to the first obstacle
    or else to the last floor before a drop; and to that obstacle. Last come rows of a low
    return's x y z, and the z of the floor as last seen.
    """
    bins = _binned(points, reach, STEP, robot_height)
    ground, rings = _ground(points, bins, depth), unsigned(len(bins.lowest) // SECTORS)
    obstacles, bare = np.empty(len(bins.rows), np.uint32), np.empty(len(bins.rows), np.uint32)
    places, heights = np.empty(len(bins.rows), np.uint32), np.empty(len(points), np.float32)
    hits = passes = 0
    for index, at in enumerate(bins.rows):
        place = unsigned(bins.of_row[index])
        heights[at] = height = points[at, 2] - ground.levels[place]
        is_obstacle = (bins.rises[index] + ground.lifts[place] > STEP) & (height < robot_height)
        obstacles[unsigned(hits)], places[unsigned(hits)], bare[unsigned(passes)] = at, place, at
        hits += is_obstacle
        passes += ~is_obstacle & ground.is_sure[place] & (height < STEP / 2)
    nearest = np.full(SECTORS, np.inf)
    for index in range(hits):
        sector = places[index] // rings
        nearest[sector] = min(nearest[sector], bins.distances[obstacles[index]])
    free = _free(ground.seen, nearest, ground.ends, voxel)
    return (
        (obstacles[:hits], bare[:passes], heights),
        np.stack((free, np.minimum(nearest, NEAR))),
        ground.lows,
    )


@kernel
def _free(seen: np.ndarray, nearest: np.ndarray, ends: np.ndarray, voxel: float) -> np.ndarray:
    """A sector is free no farther than those beside it: its beams may have slipped past a thing.

    Close by, downsampling leaves some sectors empty. Those say nothing.
    """
    own = np.where(nearest < ends, nearest, seen)
    free = np.full(SECTORS, np.inf)
    for sector in range(SECTORS):
        if own[sector] or ends[sector] < np.inf:
            spread = 1 + sectors_covered(voxel, min(nearest[sector], ends[sector]))
            for turned in range(sector - spread, sector + spread + 1):
                free[turned % SECTORS] = min(free[turned % SECTORS], own[sector])
    return np.where(free < np.inf, np.minimum(free, NEAR), 0.0)

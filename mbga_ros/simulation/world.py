"""A world of boxes, upright cylinders and spheres on flat ground, and rays cast into it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import inline, kernel

_BOX, _CYLINDER, _SPHERE = 0.0, 1.0, 2.0
_KIND, _X, _Y, _Z, _HALF_X, _HALF_Y, _HALF_Z, _COS, _SIN, _SPEED_X, _SPEED_Y = range(11)
# Solids are listed by the bearings that they cover, so a ray tests a handful of them.
_SECTORS = 256
GROUND = -1


class Solid(NamedTuple):
    """One row of `World.solids`: a centre at time 0, half sizes, a yaw and a velocity."""

    kind: float
    x: float
    y: float
    z: float
    half_x: float
    half_y: float
    half_z: float
    cos_yaw: float = 1.0
    sin_yaw: float = 0.0
    speed_x: float = 0.0
    speed_y: float = 0.0

    def moving(self, speed_x: float, speed_y: float) -> "Solid":
        """The same solid, travelling in a straight line."""
        return self._replace(speed_x=speed_x, speed_y=speed_y)


def box(
    x: float, y: float, size: tuple[float, float, float], yaw: float = 0.0, floor: float = 0.0
) -> Solid:
    """A box of this length, width and height, whose underside is at `floor`."""
    half_x, half_y, half_z = (side / 2 for side in size)
    return Solid(_BOX, x, y, floor + half_z, half_x, half_y, half_z, math.cos(yaw), math.sin(yaw))


def cylinder(x: float, y: float, radius: float, height: float, floor: float = 0.0) -> Solid:
    """An upright cylinder whose underside is at `floor`."""
    return Solid(_CYLINDER, x, y, floor + height / 2, radius, radius, height / 2)


def sphere(x: float, y: float, z: float, radius: float) -> Solid:
    """A sphere about a centre."""
    return Solid(_SPHERE, x, y, z, radius, radius, radius)


class World:
    """Solids on the plane z = 0."""

    def __init__(self, solids: Iterable[Solid]) -> None:
        self.solids = np.array(list(solids), dtype=float).reshape(-1, len(Solid._fields))

    def plus(self, solids: Iterable[Solid]) -> "World":
        """This world with more in it."""
        return World([*(Solid(*row) for row in self.solids), *solids])

    def cast(
        self, poses: np.ndarray, times: np.ndarray, directions: np.ndarray, max_range: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fire column c of the (rows, columns, 3) unit `directions` from `poses[c]` at `times[c]`.

        Returns each ray's range, infinite for a miss, and the index of what it hit, or `GROUND`.
        """
        middle = len(poses) // 2
        origin = poses[middle, :3, 3].copy()
        now = self.solids.copy()
        now[:, _X : _Y + 1] += times[middle] * now[:, _SPEED_X:]
        delays = times - times[middle]
        slack = np.linalg.norm(poses[:, :3, 3] - origin, axis=1).max()
        slack += np.linalg.norm(now[:, _SPEED_X:], axis=1) * np.abs(delays).max()
        nearest = _signed_distances(now, origin) - slack
        order = np.argsort(nearest, kind="stable")
        order = order[nearest[order] < max_range]
        ranges = np.empty(directions.shape[:2])
        hits = np.empty(directions.shape[:2], dtype=np.int64)
        _cast(
            now[order],
            nearest[order],
            *_list_by_sector(now[order], origin, slack[order]),
            np.ascontiguousarray(poses),
            delays,
            np.ascontiguousarray(directions),
            ranges,
            hits,
        )
        ranges[ranges > max_range] = np.inf
        return ranges, np.append(order, GROUND)[hits]

    def distance(self, points: np.ndarray) -> np.ndarray:
        """How far each of (N, 3) points is from the nearest surface that stands still."""
        return np.abs(self.clearance(points))

    def clearance(self, points: np.ndarray) -> np.ndarray:
        """Like `distance`, but negative inside a solid or under the ground."""
        still = self.solids[~self.solids[:, _SPEED_X:].any(axis=1)]
        return _clearances(still, np.ascontiguousarray(points, dtype=float))


def _list_by_sector(
    solids: np.ndarray, origin: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sector s may see `members[starts[s]:starts[s + 1]]`, which keep the order of `solids`."""
    east, north = solids[:, _X] - origin[0], solids[:, _Y] - origin[1]
    radius = np.hypot(solids[:, _HALF_X], solids[:, _HALF_Y]) + slack
    away = np.maximum(np.hypot(east, north), radius)
    half_angle = np.where(away > radius, np.arcsin(radius / away), np.pi) + np.pi / _SECTORS
    centres = (np.arange(_SECTORS) + 0.5) * 2 * np.pi / _SECTORS - np.pi
    apart = (centres[:, None] - np.arctan2(north, east) + np.pi) % (2 * np.pi) - np.pi
    sectors, members = np.nonzero(np.abs(apart) <= half_angle)
    return np.searchsorted(sectors, np.arange(_SECTORS + 1)), np.ascontiguousarray(members)


@inline
def _signed_distance(solids: np.ndarray, i: int, x: float, y: float, z: float) -> float:
    x, y, z = x - solids[i, _X], y - solids[i, _Y], z - solids[i, _Z]
    if solids[i, _KIND] == _SPHERE:
        return math.sqrt(x * x + y * y + z * z) - solids[i, _HALF_X]
    up = abs(z) - solids[i, _HALF_Z]
    if solids[i, _KIND] == _CYLINDER:
        along, across = math.sqrt(x * x + y * y) - solids[i, _HALF_X], -math.inf
    else:
        along = abs(solids[i, _COS] * x + solids[i, _SIN] * y) - solids[i, _HALF_X]
        across = abs(solids[i, _COS] * y - solids[i, _SIN] * x) - solids[i, _HALF_Y]
    outside = math.sqrt(max(along, 0.0) ** 2 + max(across, 0.0) ** 2 + max(up, 0.0) ** 2)
    return outside + min(max(along, across, up), 0.0)


@kernel
def _signed_distances(solids: np.ndarray, point: np.ndarray) -> np.ndarray:
    distances = np.empty(len(solids))
    for i in range(len(solids)):
        distances[i] = _signed_distance(solids, i, point[0], point[1], point[2])
    return distances


@kernel
def _clearances(solids: np.ndarray, points: np.ndarray) -> np.ndarray:
    clearances = np.empty(len(points))
    for p in range(len(points)):
        x, y, z = points[p, 0], points[p, 1], points[p, 2]
        least = z
        for i in range(len(solids)):
            reach = solids[i, _HALF_X] + solids[i, _HALF_Y] + max(least, 0.0)
            if abs(x - solids[i, _X]) < reach and abs(y - solids[i, _Y]) < reach:
                least = min(least, _signed_distance(solids, i, x, y, z))
        clearances[p] = least
    return clearances


@inline
def _through_slab(start: float, step: float, half: float) -> tuple[float, float]:
    """The interval of t in which |start + t step| < half."""
    if step == 0.0:
        return (-math.inf, math.inf) if abs(start) < half else (math.inf, -math.inf)
    middle, spread = -start / step, half / abs(step)
    return middle - spread, middle + spread


@inline
def _below_zero(a: float, b: float, c: float) -> tuple[float, float]:
    """The interval of t in which a t^2 + 2 b t + c < 0."""
    if a == 0.0 and c < 0.0:
        return -math.inf, math.inf
    if b * b <= a * c:
        return math.inf, -math.inf
    root = math.sqrt(b * b - a * c)
    return (-b - root) / a, (-b + root) / a


@inline
def _entry(
    solids: np.ndarray, i: int, x: float, y: float, z: float, dx: float, dy: float, dz: float
) -> float:
    """Where a ray from (x, y, z), taken from the solid's centre, enters it; else infinity."""
    half = solids[i, _HALF_X]
    if solids[i, _KIND] == _SPHERE:
        squared = x * x + y * y + z * z - half * half
        enter, leave = _below_zero(1.0, x * dx + y * dy + z * dz, squared)
    else:
        if solids[i, _KIND] == _CYLINDER:
            squared = x * x + y * y - half * half
            enter, leave = _below_zero(dx * dx + dy * dy, x * dx + y * dy, squared)
        else:
            cos, sin = solids[i, _COS], solids[i, _SIN]
            enter, leave = _through_slab(cos * x + sin * y, cos * dx + sin * dy, half)
            first, last = _through_slab(cos * y - sin * x, cos * dy - sin * dx, solids[i, _HALF_Y])
            enter, leave = max(enter, first), min(leave, last)
        first, last = _through_slab(z, dz, solids[i, _HALF_Z])
        enter, leave = max(enter, first), min(leave, last)
    return enter if 0.0 < enter < leave else math.inf


@kernel
def _cast(
    solids: np.ndarray,
    nearest: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    poses: np.ndarray,
    delays: np.ndarray,
    directions: np.ndarray,
    ranges: np.ndarray,
    hits: np.ndarray,
) -> None:
    for row in range(directions.shape[0]):
        for c in range(directions.shape[1]):
            u, v, w = directions[row, c, 0], directions[row, c, 1], directions[row, c, 2]
            dx = poses[c, 0, 0] * u + poses[c, 0, 1] * v + poses[c, 0, 2] * w
            dy = poses[c, 1, 0] * u + poses[c, 1, 1] * v + poses[c, 1, 2] * w
            dz = poses[c, 2, 0] * u + poses[c, 2, 1] * v + poses[c, 2, 2] * w
            best, hit = (-poses[c, 2, 3] / dz if dz < 0.0 else math.inf), GROUND
            sector = min(int((math.atan2(dy, dx) / (2 * math.pi) + 0.5) * _SECTORS), _SECTORS - 1)
            for member in range(starts[sector], starts[sector + 1]):
                i = members[member]
                if nearest[i] > best:
                    break
                x = poses[c, 0, 3] - solids[i, _X] - delays[c] * solids[i, _SPEED_X]
                y = poses[c, 1, 3] - solids[i, _Y] - delays[c] * solids[i, _SPEED_Y]
                entry = _entry(solids, i, x, y, poses[c, 2, 3] - solids[i, _Z], dx, dy, dz)
                if entry < best:
                    best, hit = entry, i
            ranges[row, c], hits[row, c] = best, hit

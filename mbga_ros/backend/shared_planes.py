"""The planes that several scans' surfels lie on, and the energy of their distances from them.

Surfels are grouped by cell and by the way they face, and each group is one piece of plane. Its
place is their weighted mean, so it is no unknown, and it couples all scans that saw it. Lengths
are in voxels. A scan moves by a twist about its own position, in the map's axes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from mbga_ros.backend.scan_surfels import Surfels, carried
from mbga_ros.core.kernels import kernel
from mbga_ros.core.poses import cross
from mbga_ros.core.tree import cell_key, hash_table, numbered

_KERNEL = 1.5  # deviations at which a surfel has half its weight
# Neighbouring surfels share their returns. So each counts for a part of itself, and those that one
# scan has on one plane count for no more than a few.
_TRUST, _FEW = 0.3, 4
_FACING_BITS = 4
# The ways to face, about 60 degrees apart: the corners of a hexagon, and of an icosahedron.
_HEXAGON = np.array([(math.cos(k * math.pi / 3), math.sin(k * math.pi / 3), 0) for k in range(6)])
_ICOSAHEDRON = np.array(
    [np.roll((0, a, b * (1 + 5**0.5) / 2), k) for a in (-1, 1) for b in (-1, 1) for k in range(3)]
)


class Planes(NamedTuple):
    """The surfels' energy near the present poses, by the D parts of a twist that are free."""

    plane: np.ndarray  # of each surfel, as are the next three
    distance: np.ndarray
    weight: np.ndarray
    jacobian: np.ndarray  # (M, D)
    normals: np.ndarray  # of each plane, as is the next
    weights: np.ndarray
    blocks: np.ndarray  # (N, D, D) the stiffness of each scan, if the planes stood still
    gradient: np.ndarray  # (N, D)


def free_parts(planar: bool) -> slice:
    """Of a twist."""
    return slice(2, 5) if planar else slice(0, 6)


def planes_of(
    surfels: Surfels,
    poses: np.ndarray,
    planar: bool,
    side: float,
    random: np.random.Generator,
) -> Planes:
    """In a grid of cells of this `side`, which is turned and shifted at random.

    `poses` end with the map frame.
    """
    centres = carried(surfels.centre, surfels.scan, poses, 1.0)
    normals = carried(surfels.normal, surfels.scan, poses, 0.0)
    axes = (not planar, not planar, 1)
    turn = Rotation.from_rotvec(random.uniform(-np.pi, np.pi, 3) * axes).as_matrix()
    grid = np.c_[turn / side, random.random(3)]
    grid[2] *= not planar  # its scanners may stand at different heights
    facings = (_HEXAGON if planar else _ICOSAHEDRON) @ turn
    plane, count = _grouped(centres, normals, grid, facings, hash_table(len(centres)))
    free, placed = free_parts(planar), Surfels(surfels.scan, centres, normals, surfels.variance)
    return _fitted(placed, poses, plane, count, free.start, free.stop - free.start)


@kernel
def _grouped(
    centres: np.ndarray, normals: np.ndarray, grid: np.ndarray, ways: np.ndarray, slots: np.ndarray
) -> tuple[np.ndarray, int]:
    """Each surfel's plane, and their number. The (3, 4) `grid` takes a centre to its cell."""
    plane, keys = np.empty(len(centres), np.int32), np.empty(len(centres) + 1, np.int64)
    cell, count = np.empty(3, np.int64), 0
    for row in range(len(centres)):
        x, y, z = centres[row, 0], centres[row, 1], centres[row, 2]
        for a in range(3):
            cell[a] = math.floor(grid[a, 0] * x + grid[a, 1] * y + grid[a, 2] * z + grid[a, 3])
        u, v, w, facing, most = normals[row, 0], normals[row, 1], normals[row, 2], 0, 0.0
        for way in range(len(ways)):
            along = ways[way, 0] * u + ways[way, 1] * v + ways[way, 2] * w
            facing, most = way if along > most else facing, max(along, most)
        key = cell_key(0, cell[0], cell[1], cell[2] << _FACING_BITS | facing)
        plane[row], count = numbered(slots, keys, count, key)
    return plane, count


@kernel
def _trust(scans: np.ndarray, plane: np.ndarray, count: int) -> np.ndarray:
    trust, members, first = np.empty(len(plane), np.float32), np.zeros(count, np.int32), 0
    for last, each in enumerate(plane):
        members[each] += 1
        if last + 1 == len(plane) or scans[last + 1] != scans[last]:
            for row in range(first, last + 1):
                trust[row] = _TRUST * min(_FEW / members[plane[row]], 1.0)
            for row in range(first, last + 1):
                members[plane[row]] = 0
            first = last + 1
    return trust


@kernel
def _fitted(
    surfels: Surfels,
    poses: np.ndarray,
    plane: np.ndarray,
    count: int,
    first: int,
    free: int,
) -> Planes:
    """Of surfels in the map frame. With r one's distance, and v its variance:

    weight = trust / v / (1 + r^2 / (kernel^2 v))
    """
    trust = _trust(surfels.scan, plane, count)
    normals, centres, totals = np.zeros((count, 3)), np.zeros((count, 3)), np.zeros(count)
    for row, each in enumerate(plane):
        share = 1 / surfels.variance[row]
        totals[each] += share
        for a in range(3):
            normals[each, a] += share * surfels.normal[row, a]
            centres[each, a] += share * surfels.centre[row, a]
    for each in range(count):
        length = math.sqrt(normals[each, 0] ** 2 + normals[each, 1] ** 2 + normals[each, 2] ** 2)
        for a in range(3):
            normals[each, a] /= length
            centres[each, a] /= totals[each]
    distance, weight = np.zeros(len(plane), np.float32), np.empty(len(plane), np.float32)
    for row, each in enumerate(plane):
        for a in range(3):
            distance[row] += normals[each, a] * (surfels.centre[row, a] - centres[each, a])
    for _ in range(3):
        weights, sums = np.zeros(count), np.zeros(count)
        for row, variance in enumerate(surfels.variance):
            near = 1 / (1 + distance[row] ** 2 / (_KERNEL**2 * variance))
            weight[row] = trust[row] / variance * near
            weights[plane[row]] += weight[row]
            sums[plane[row]] += weight[row] * distance[row]
        for row, each in enumerate(plane):
            distance[row] -= sums[each] / weights[each]
    jacobian, whole = np.empty((len(plane), free), np.float32), np.empty(6)
    blocks, gradient = np.zeros((len(poses), free, free)), np.zeros((len(poses), free))
    for row, scan in enumerate(surfels.scan):
        each = plane[row]
        # The arm is to the plane's centre, so that to turn all its surfels together costs nothing.
        x, y = centres[each, 0] - poses[scan, 0, 3], centres[each, 1] - poses[scan, 1, 3]
        arm = x, y, centres[each, 2] - poses[scan, 2, 3]
        normal = normals[each, 0], normals[each, 1], normals[each, 2]
        whole[0], whole[1], whole[2] = cross(arm, normal)
        whole[3], whole[4], whole[5] = normal
        for a in range(free):
            jacobian[row, a] = whole[first + a]
        for a in range(free):
            force = np.float64(weight[row]) * jacobian[row, a]
            gradient[scan, a] += force * distance[row]
            for b in range(free):
                blocks[scan, a, b] += force * jacobian[row, b]
    return Planes(plane, distance, weight, jacobian, normals, weights, blocks, gradient)


@kernel
def yielding(scans: np.ndarray, planes: Planes, step: np.ndarray) -> np.ndarray:
    """(N, D): by how much less the planes resist a step, since they move with their surfels."""
    moves, result = np.zeros(len(planes.weights)), np.zeros_like(step)
    for row, scan in enumerate(scans):
        along = 0.0
        for a in range(step.shape[1]):
            along += planes.jacobian[row, a] * step[scan, a]
        moves[planes.plane[row]] += planes.weight[row] * along
    for each in range(len(moves)):
        moves[each] /= planes.weights[each]
    for row, scan in enumerate(scans):
        force = moves[planes.plane[row]] * planes.weight[row]
        for a in range(step.shape[1]):
            result[scan, a] += force * planes.jacobian[row, a]
    return result

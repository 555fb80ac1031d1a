"""Screened gravity: mass pulls only within a cell's side, and along the normal of its plane."""

import math
from typing import NamedTuple

import numpy as np

from mbga_ros.core.cells import Cells
from mbga_ros.core.kernels import brief, inline, kernel
from mbga_ros.core.poses import Vector, cross, dot
from mbga_ros.core.tree import MASS, XX, XY, XZ, YY, YZ, ZZ, Tree, X, Y, Z, cell_key, slot_of

Spread = tuple[float, float, float, float, float, float]

_EMPTY = 1e-6  # of the moving cell's mass: what rounding leaves in a shadowed cell
_THINNEST = 0.01  # of the side: no plane is trusted to be thinner
_NARROWEST = 0.12  # of the side: mass narrower than this is a line or a point, and has no normal
_OWN_SHARE = 0.2  # a cell keeps this much say in the normal, however heavy the map
_OUTLIER = 1.0  # in plane thicknesses: the offset at which the robust weight is a half
_ROUGHNESS = 0.1  # the share of a plane's variance that more points do not average away


class Residuals(NamedTuple):
    """Each cell's point-to-plane residual. All is zero for a cell with no mass in range."""

    dims: int
    normal: np.ndarray  # (N, 3)
    offset: np.ndarray  # from the plane to the cell, along the normal
    weight: np.ndarray  # the reweighted stiffness: the energy is about weight * offset^2 / 2
    robust_weight: np.ndarray  # 1 on the plane, falling to 0 away from it
    kernel_variance: np.ndarray  # the squared offset at which the robust weight is a half
    planarity: np.ndarray  # 1 where the cell and the mass around it form a plane, 0 in a bush
    normal_variance: np.ndarray  # of its tilt, in radians squared
    source: np.ndarray  # (N, 8) the tree's cells that form the plane, ended by -1 if fewer
    share: np.ndarray  # (N, 8) how far the plane moves when a unit of that cell's mass moves by 1


@inline
def _adjugate(c: Spread) -> Spread:
    xx, xy, xz, yy, yz, zz = c
    return (
        yy * zz - yz * yz,
        xz * yz - xy * zz,
        xy * yz - xz * yy,
        xx * zz - xz * xz,
        xy * xz - xx * yz,
        xx * yy - xy * xy,
    )


@inline
def _times(c: Spread, v: Vector) -> Vector:
    return dot((c[0], c[1], c[2]), v), dot((c[1], c[3], c[4]), v), dot((c[2], c[4], c[5]), v)


@kernel
def fit_plane(c: Spread) -> tuple[Vector, float, float]:
    """A covariance's smallest eigenvector and two smallest eigenvalues, by inverse iteration.

    It converges slowly only where those two are alike, and there no normal is wanted.
    """
    a = _adjugate(c)
    if a[0] >= a[3] and a[0] >= a[5]:
        v = (a[0], a[1], a[2])
    elif a[3] >= a[5]:
        v = (a[1], a[3], a[4])
    else:
        v = (a[2], a[4], a[5])
    v = _times(a, _times(a, v))
    shrink = 1 / math.sqrt(dot(v, v))
    normal = (v[0] * shrink, v[1] * shrink, v[2] * shrink)
    smallest = dot(normal, _times(c, normal))
    rest = c[0] + c[3] + c[5] - smallest
    product = a[0] + a[3] + a[5] - smallest * rest
    return normal, smallest, (rest - math.sqrt(max(rest * rest - 4 * product, 0.0))) / 2


@kernel
def associate(tree: Tree, cells: Cells, kernel_scale: float) -> Residuals:
    """The residuals of cells against a tree's mass in the same frame.

    A cell of mass m at x meets the 2^D cells of its own level around it. They are blended into a
    mass M at y: linearly by place, and by (1 - d^2 / side^2)^2 at distance d. With n and v the
    normal and variance of the two together, and r = n.(x - y):

        robust_weight = 1 / (1 + r^2 / (outlier^2 v + kernel_scale^2))
        weight = planarity * robust_weight^2 / (v (1 / m + 1 / M + roughness))

    `kernel_scale` is how far off the pose may still be. Masses should be about 1 a point.
    """
    count = len(cells.mass)
    normal, offset, weight = np.zeros((count, 3)), np.zeros(count), np.zeros(count)
    robust_weight, kernel_variance, planarity = np.zeros(count), np.zeros(count), np.zeros(count)
    normal_variance = np.zeros(count)
    source, share = np.empty((count, 8), np.int32), np.empty((count, 8))
    slots, keys, moments, planar = tree.slots, tree.keys, tree.moments, tree.dims == 2
    origin = (tree.origin[0], tree.origin[1], tree.origin[2])
    for row in range(count):
        level, own = cells.level[row], cells.mass[row]
        side = tree.leaf * (1 << level)
        x, y, z = cells.centre[row, 0], cells.centre[row, 1], cells.centre[row, 2]
        u, v, w = x / side - 0.5, y / side - 0.5, 0.0 if planar else z / side - 0.5
        i, j, k = math.floor(u), math.floor(v), math.floor(w)
        u, v, w = u - i, v - j, w - k
        x, y, z = x - origin[0], y - origin[1], 0.0 if planar else z - origin[2]
        m = sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
        found = 0
        for corner in range(4 if planar else 8):
            di, dj, dk = corner & 1, corner >> 1 & 1, corner >> 2
            cell = slots[slot_of(slots, keys, cell_key(level, i + di, j + dj, k + dk))]
            source[row, found] = cell
            share[row, found] = (u if di else 1 - u) * (v if dj else 1 - v) * (w if dk else 1 - w)
            found += cell >= 0
        for index in range(found):
            at = np.uint32(source[row, index])
            mass = max(moments[at, MASS], _EMPTY * own)
            gap = (mass * x - moments[at, X], mass * y - moments[at, Y], mass * z - moments[at, Z])
            blend = share[row, index] * max(1 - dot(gap, gap) / (mass * side) ** 2, 0.0) ** 2
            share[row, index] = blend
            m += blend * moments[at, MASS]
            sx += blend * moments[at, X]
            sy += blend * moments[at, Y]
            sz += blend * moments[at, Z]
            xx += blend * moments[at, XX]
            xy += blend * moments[at, XY]
            xz += blend * moments[at, XZ]
            yy += blend * moments[at, YY]
            yz += blend * moments[at, YZ]
            zz += blend * moments[at, ZZ]
        if m <= _EMPTY * own:
            source[row, 0] = -1
            continue
        if found < 8:
            source[row, found] = -1
        per_mass = 1 / m
        for index in range(found):
            share[row, index] *= per_mass
        sx, sy, sz = sx * per_mass, sy * per_mass, sz * per_mass
        # In units of the side, so that no scale overflows the powers in `fit_plane`.
        mine = max(own / (own + m), _OWN_SHARE)
        theirs, mine = (1 - mine) / side**2, mine / side**2
        spread, floor = cells.spread, _THINNEST**2
        n, thickness, width = fit_plane(
            (
                theirs * (xx * per_mass - sx * sx) + mine * spread[row, 0] + floor,
                theirs * (xy * per_mass - sx * sy) + mine * spread[row, 1],
                theirs * (xz * per_mass - sx * sz) + mine * spread[row, 2],
                theirs * (yy * per_mass - sy * sy) + mine * spread[row, 3] + floor,
                theirs * (yz * per_mass - sy * sz) + mine * spread[row, 4],
                theirs * (zz * per_mass - sz * sz) + mine * spread[row, 5] + floor + 4.0 * planar,
            )
        )
        flat = 1 - (thickness + _NARROWEST**2) / width
        if not flat > 0:
            continue
        n = (n[0], n[1], 0.0 if planar else n[2])
        r = dot(n, (x - sx, y - sy, z - sz))
        variance = thickness * side**2
        kernel_variance[row] = _OUTLIER**2 * variance + kernel_scale**2
        near = 1 / (1 + r * r / kernel_variance[row])
        normal[row, 0], normal[row, 1], normal[row, 2] = n
        offset[row], robust_weight[row], planarity[row] = r, near, flat
        normal_variance[row] = thickness / width * (1 / (own + m) + _ROUGHNESS)
        weight[row] = flat * near * near / (variance * (1 / own + per_mass + _ROUGHNESS))
    return Residuals(
        tree.dims,
        normal,
        offset,
        weight,
        robust_weight,
        kernel_variance,
        planarity,
        normal_variance,
        source,
        share,
    )


@inline
def robust_energy(residuals: Residuals, row: int, offset: float) -> float:
    """A cell's energy at another offset r from the same plane: k r^2 / (1 + r^2 / s^2) / 2.

    It is the Geman-McClure loss of which `weight` is the reweighting. Only for weight > 0.
    """
    stiffness = residuals.weight[row] / residuals.robust_weight[row] ** 2
    return stiffness * offset**2 / (1 + offset**2 / residuals.kernel_variance[row]) / 2


@inline
def jacobian_row(cells: Cells, residuals: Residuals, row: int, pivot: np.ndarray) -> Spread:
    """How a cell's offset changes with a twist about `pivot`: ((x - pivot) x n, n)."""
    centre = cells.centre
    n = (residuals.normal[row, 0], residuals.normal[row, 1], residuals.normal[row, 2])
    # Zero in 2D, or rounding would tip the plane over.
    height = (centre[row, 2] - pivot[2]) * (residuals.dims - 2)
    return cross((centre[row, 0] - pivot[0], centre[row, 1] - pivot[1], height), n) + n


@brief
def normal_equations(
    cells: Cells, residuals: Residuals, pivot: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals of a rigid body, summed into H = sum w j j^T and g = sum w r j."""
    hessian, gradient = np.zeros((6, 6)), np.zeros(6)
    for row in range(len(cells.mass)):
        weight = residuals.weight[row]
        if weight > 0:
            j = jacobian_row(cells, residuals, row, pivot)
            for a in range(6):
                gradient[a] += weight * residuals.offset[row] * j[a]
                for b in range(6):
                    hessian[a, b] += weight * j[a] * j[b]
    return hessian, gradient


@brief
def overlap(cells: Cells, residuals: Residuals) -> float:
    """The share of the cells' mass that lies on the tree's planes, 0 to 1."""
    on_planes = total = 0.0
    for row in range(len(cells.mass)):
        on_planes += cells.mass[row] * residuals.robust_weight[row] * residuals.planarity[row]
        total += cells.mass[row]
    return on_planes / total if total > 0 else 0.0

"""Aligns all fused scans of a map with each other, which mends what a rigid submap cannot.

The energy is the robust distance of each surfel from the plane that it shares with others, plus the
odometry's steps. Its Hessian is never formed: conjugate gradients only need the product with a
vector, so a round costs in proportion to the surfels, however often a place was visited.

Lengths are in voxels. A scan's change is a twist about its own position, in the map's axes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.transform import Rotation

from mbga_ros.backend.refinement import Progress, unwatched
from mbga_ros.backend.scan_surfels import Surfels, carried, with_map_frame
from mbga_ros.backend.shared_planes import Planes, free_parts, planes_of, yielding
from mbga_ros.core.poses import twist_scale
from mbga_ros.maps.lengths import ARM
from mbga_ros.maps.trajectory import Stretch
from mbga_ros.registration.terms import stepped

_CELL = 6.0  # the side of a piece of plane; twice that in the first round
_WIDE_ROUNDS, _FINE_ROUNDS, _LAST_ROUNDS = 7, 3, 2  # the last are averaged, since each grid differs
# Where only some of a scan's surfels, or a small share of them, face a way, as in a corridor, they
# may be noise or a person. Along that way its step is kept, to so many voxels.
_SOME, _FEW, _KEPT = 4, 0.05, 0.01
# Deviations beyond which a step gives way, by Cauchy's loss: it has slipped. Any wheels say by how
# much, since to the scans the lines that a planar scanner draws on a slope look just like a slip.
_YIELD = 3.0
# Over long distances the submaps' alignment is the better one. So each scan is held where that put
# it, unless it turns out to be far off: to so many voxels in the last round, and in the first.
_ANCHOR, _LOOSEST_ANCHOR = 0.3, 30.0
_RIDGE = 1e-6  # a step that is wild in one way would leave no digits for the others
_WARP = 5.0  # voxels: the prior deviation of each of a warp's unknowns
_PRODUCTS = 15  # of conjugate gradients, in a round


class Path(NamedTuple):
    """Poses in the map, and the steps that lead to them."""

    poses: np.ndarray  # (N, 4, 4)
    covariances: np.ndarray  # (N, 6, 6) of each step, as a twist about the pose that it leads to
    wheels: np.ndarray  # (N, 4, 4) their poses in a frame of their own; NaN where there are none
    planar: bool

    def through(self, rows: np.ndarray) -> "Path":
        """Some of its poses, in order."""
        places, count = self.poses[:, :3, 3], rows[-1] + 1
        carry = _carry(places[rows[rows.searchsorted(np.arange(count))]] - places[:count])
        covariances = carry @ self.covariances[:count] @ carry.transpose(0, 2, 1)
        sums = np.add.reduceat(covariances, np.r_[0, rows[:-1] + 1])
        return Path(self.poses[rows], sums, self.wheels[rows], self.planar)


# For surfels' centres in their scans' frames: (M, 3) a line for each, and (M, K) how far it moves
# along that for a unit of each of K further unknowns, which all scans share.
Warp = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Alignment(NamedTuple):
    changes: np.ndarray  # (N, 6)
    warp: np.ndarray  # (K,)


def path_of(steps: np.ndarray, poses: np.ndarray, voxel: float, planar: bool) -> Path:
    """Of a trajectory log whose steps lie at these poses, in metres."""
    poses, roots = poses.copy(), Stretch(steps, voxel, planar).roots
    wheels = np.concatenate([steps["wheels"], poses[:, 3:]], axis=1)
    poses[:, :3, 3] /= voxel
    wheels[:, :3, 3] /= voxel
    gains = np.hstack([poses[:, :3, :3] @ roots[:, :3], poses[:, :3, :3] @ roots[:, 3:] / voxel])
    return Path(poses, gains @ gains.transpose(0, 2, 1), wheels, planar)


def followed(path: Path, rows: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """All its poses, if those at `rows` change so. Between two, unsure steps take the change."""
    doubt = np.cumsum(np.einsum("nii,i->n", path.covariances, twist_scale(ARM) ** 2))
    twists = np.column_stack([np.interp(doubt, doubt[rows], each) for each in changes.T])
    return changed_poses(path.poses, twists)


def aligned(
    surfels: Surfels,
    path: Path,
    progress: Progress = unwatched,
    warp: Warp | None = None,
) -> Alignment:
    """Move each pose of the path, whose rows are the surfels' scans."""
    free, count = free_parts(path.planar), len(path.poses)
    chain, random = _Chain(surfels, path), np.random.default_rng(0)
    lines, terms = warp(surfels.centre) if warp else (np.empty((0, 3)), np.empty((0, 0)))
    changes, amounts = np.zeros((count, 6)), np.zeros(terms.shape[1])
    widths = np.r_[np.linspace(1, 0, _WIDE_ROUNDS, False), np.zeros(_FINE_ROUNDS + _LAST_ROUNDS)]
    shares = np.r_[np.ones(_WIDE_ROUNDS + _FINE_ROUNDS), 1 / np.arange(2, 2 + _LAST_ROUNDS)]
    warped = surfels
    for done, (width, share) in enumerate(zip(widths, shares, strict=True)):
        progress(done / len(widths))
        poses = with_map_frame(changed_poses(path.poses, changes))
        if warp:
            shifts = lines * (terms @ amounts)[:, None]
            warped = surfels._replace(centre=(surfels.centre + shifts).astype("f4"))
        planes = planes_of(warped, poses, path.planar, _CELL * (1 + width), random)
        system = chain.system(changes[:, free], width)
        border = _border(surfels, planes, poses, warp, amounts) if warp else None
        step, more = _step(surfels.scan, planes, system, border)
        changes[:, free] += share * step
        amounts += share * more
    if not np.isfinite(changes).all():
        raise FloatingPointError("the scans' energy is not finite")
    return Alignment(changes, amounts)


class _Tridiagonal(NamedTuple):
    """An energy of a row of poses, in (D, D) blocks."""

    diagonal: np.ndarray
    below: np.ndarray
    gradient: np.ndarray  # (N, D)


class _Border(NamedTuple):
    """The energy's part in a warp's K unknowns."""

    block: np.ndarray  # (K, K)
    coupling: np.ndarray  # (N D, K)
    gradient: np.ndarray


class _Chain:
    """What holds the scans beside their surfels: each step, and where each lay at first."""

    def __init__(self, surfels: Surfels, path: Path) -> None:
        free = free_parts(path.planar)
        self._scale = twist_scale(ARM)[free]
        self._carry = _carry(np.diff(path.poses[:, :3, 3], axis=0))[:, free, free]
        ridge = 1 + _RIDGE * np.eye(len(self._scale))
        self._stiffness = np.linalg.inv(path.covariances[1:, free, free] * ridge)
        self._disputes = self._strains(_wheel_misses(path)[:, free])
        self._kept = _against_sliding(surfels, path)[1:, free, free]

    def system(self, changes: np.ndarray, width: float) -> _Tridiagonal:
        """`width` goes from 1 in the first round to 0."""
        scale, carry, back = self._scale, self._carry, self._carry.transpose(0, 2, 1)
        own = self._strains(changes[1:] - _each(carry, changes[:-1]))
        strains = np.where(np.isnan(self._disputes), own, self._disputes)
        held = self._stiffness / (1 + strains)[:, None, None] + self._kept
        leeway = _ANCHOR**2 + (_LOOSEST_ANCHOR * width**2) ** 2
        anchors = leeway / (leeway + changes**2 @ scale**2) ** 2  # Geman and McClure's loss
        diagonal, below = anchors[:, None, None] * np.diag(scale**2), -held @ carry
        diagonal[1:] += held
        diagonal[:-1] -= back @ below
        return _Tridiagonal(diagonal, below, _product(diagonal, below, changes))

    def _strains(self, bends: np.ndarray) -> np.ndarray:
        return np.asarray((bends * _each(self._stiffness, bends)).sum(axis=1) / _YIELD**2)


def _wheel_misses(path: Path) -> np.ndarray:
    """(N - 1, 6) the twists from where each step ends to where the wheels' does; or NaN."""
    poses, misses = path.poses, np.full((len(path.poses) - 1, 6), np.nan)
    is_known = np.isfinite(path.wheels).all(axis=(1, 2))
    if len(rows := np.flatnonzero(is_known[:-1] & is_known[1:])):
        ends = poses[rows] @ np.linalg.solve(path.wheels[rows], path.wheels[rows + 1])
        turns = Rotation.from_matrix(ends[:, :3, :3] @ poses[rows + 1, :3, :3].transpose(0, 2, 1))
        misses[rows] = np.c_[turns.as_rotvec(), ends[:, :3, 3] - poses[rows + 1, :3, 3]]
    return misses


def changed_poses(poses: np.ndarray, twists: np.ndarray) -> np.ndarray:
    return stepped(poses, twists.ravel(), poses[:, :3, 3].copy())


def _carry(arms: np.ndarray) -> np.ndarray:
    """(N, 6, 6) from a twist about a point to the same about the end of an arm from there."""
    carry = np.tile(np.eye(6), (len(arms), 1, 1))
    carry[:, 3:, :3] = np.cross(arms[:, None], np.eye(3))
    return carry


def _each(blocks: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("nij,nj->ni", blocks, vectors))


def _product(diagonal: np.ndarray, below: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    result = _each(diagonal, vectors)
    result[1:] += _each(below, vectors[:-1])
    result[:-1] += _each(below.transpose(0, 2, 1), vectors[1:])
    return result


def _against_sliding(surfels: Surfels, path: Path) -> np.ndarray:
    """(N, 6, 6) a stiffness for each scan, along the ways that few of its surfels face."""
    count, normals = len(path.poses), surfels.normal.T
    sums = [np.bincount(surfels.scan, a * b, count)[:count] for a in normals for b in normals]
    scatter = np.transpose(sums).reshape(-1, 3, 3)
    facing, ways = np.linalg.eigh(scatter)
    doubts = (1 - facing / (_FEW * facing.sum(axis=1, keepdims=True)).clip(_SOME)).clip(0)
    roots = np.zeros((count, 6, 3))
    roots[:, 3:] = path.poses[:, :3, :3] @ ways * doubts[:, None] / _KEPT
    return roots @ roots.transpose(0, 2, 1)


def _border(
    surfels: Surfels, planes: Planes, poses: np.ndarray, warp: Warp, amounts: np.ndarray
) -> _Border:
    """The warp is taken on the planes. At the surfels it would learn to shrink their noise."""
    scan, (count, free) = surfels.scan, planes.jacobian.shape
    normals = carried(planes.normals[planes.plane].astype("f4"), scan, np.linalg.inv(poses), 0.0)
    lines, terms = warp(surfels.centre - planes.distance[:, None] * normals)
    gains = np.einsum("ij,ij->i", lines, normals)[:, None] * terms
    members = sparse.csc_matrix((planes.weight, planes.plane, np.arange(count + 1)))
    gains -= (members @ gains / planes.weights[:, None])[planes.plane]
    unknowns = (free * scan[:, None] + np.arange(free)).ravel()
    shape = free * len(poses), count
    by_pose = sparse.csc_matrix(
        (planes.jacobian.ravel(), unknowns, free * np.arange(count + 1)), shape
    )
    forces = gains * planes.weight[:, None]
    block = forces.T @ gains + np.eye(len(amounts)) / _WARP**2
    return _Border(block, (by_pose @ forces)[:-free], planes.distance @ forces + amounts / _WARP**2)


def _step(
    scan: np.ndarray, planes: Planes, chain: _Tridiagonal, border: _Border | None
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Newton's. The preconditioner is the chain of scans between planes that stand still."""
    diagonal, (count, free) = chain.diagonal + planes.blocks[:-1], chain.gradient.shape
    size = count * free
    block, coupling, gradient = border or (np.empty((0, 0)), np.empty((size, 0)), np.empty(0))
    factor, flexible = _banded_factor(diagonal, chain.below), np.linalg.inv(block)

    def product(both: np.ndarray) -> np.ndarray:
        step, more = both[:size], both[size:]
        with_fixed = np.append(step, np.zeros(free)).reshape(-1, free)
        forces = _product(diagonal, chain.below, with_fixed[:-1])
        forces -= yielding(scan, planes, with_fixed)[:-1]
        return np.append(forces.ravel() + coupling @ more, step @ coupling + block @ more)

    def guess(both: np.ndarray) -> np.ndarray:
        step = linalg.cho_solve_banded((factor, True), both[:size], check_finite=False)
        return np.append(step, flexible @ both[size:])

    shape = (size + len(block),) * 2
    both, _ = sparse.linalg.cg(
        sparse.linalg.LinearOperator(shape, product, dtype=float),
        -np.append(planes.gradient[:-1] + chain.gradient, gradient),
        M=sparse.linalg.LinearOperator(shape, guess, dtype=float),
        maxiter=_PRODUCTS + len(block),
        atol=1e-9,
    )
    return both[:size].reshape(-1, free), both[size:]


def _banded_factor(diagonal: np.ndarray, below: np.ndarray) -> np.ndarray:
    """Cholesky's, as LAPACK stores it."""
    count, free, _ = diagonal.shape
    columns = np.zeros((count, 3 * free, free))
    columns[:, :free], columns[:-1, free : 2 * free] = (
        diagonal * (1 + _RIDGE**2 * np.eye(free)),
        below,
    )
    bands = np.stack([columns[:, k : k + 2 * free, k] for k in range(free)], axis=1)
    return np.asarray(linalg.cholesky_banded(bands.reshape(-1, 2 * free).T, lower=True))

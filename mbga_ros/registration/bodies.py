"""Rigid bodies under screened gravity: one in a fixed field, or many that pull on each other."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from mbga_ros.core.cells import Cells, posed
from mbga_ros.core.kernels import in_parallel, kernel
from mbga_ros.core.poses import (
    IN_PLANE,
    adjoint,
    inverse,
    moved,
    transformed,
    twist_between,
    twist_scale,
)
from mbga_ros.core.screened import associate, normal_equations, overlap
from mbga_ros.core.solver import Outcome, System, minimise
from mbga_ros.core.tree import Tree

_MOST_DENSE_BODIES = 40  # beyond it a sparse factorisation is faster than MINPACK's
_STRAIGHT = 0.8  # the cosine between two steps above which the next may be longer
_MOST_GAIN = 3.0
_BULK = 20.0  # in median distances from the middle
_BOTH_IN_PLANE = np.tile(IN_PLANE, 2)


def extent(cells: Cells) -> tuple[np.ndarray, float]:
    """The cells' centre of mass, and their RMS distance from it. Far strays do not count."""
    distances = np.linalg.norm(cells.centre - np.median(cells.centre, axis=0), axis=1)
    shares = cells.mass * (distances <= _BULK * np.median(distances))
    shares /= shares.sum()
    centre = shares @ cells.centre
    squared = ((cells.centre - centre) ** 2).sum(1) + cells.spread[:, (0, 3, 5)].sum(1)
    return centre, math.sqrt(max(shares @ squared, 0.0))


def attract(
    field: Tree,
    cells: Cells,
    pose: np.ndarray,
    radius: float,
    side: float,
    kernel_scale: float,
    iterations: int,
    stiffness: np.ndarray | None = None,
    rest: np.ndarray | None = None,
) -> tuple[np.ndarray, Outcome]:
    """Let one body settle in a field that does not move; `pose` is T_field_body.

    `side` is that of its finest cells. With `stiffness` (6x6) a spring holds it to the pose `rest`.
    The energy is minus the overlap, and twists are about the body's origin.
    """

    def linearise() -> System:
        hessian, gradient, touching = _pull_on(field, cells, pose, float(kernel_scale))
        if stiffness is not None and rest is not None:
            hessian += stiffness
            gradient += stiffness @ twist_between(rest, pose)
        return System(hessian, gradient, -touching)

    def move(step: np.ndarray) -> None:
        nonlocal pose
        pose = moved(pose, step, pose[:3, 3].copy())

    outcome = minimise(linearise, move, twist_scale(radius), side, side / 50, iterations)
    return pose, outcome


@kernel
def _pull_on(
    field: Tree, cells: Cells, pose: np.ndarray, kernel_scale: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The normal equations of a posed body, and its overlap, at once: a search asks often."""
    placed = posed(cells, pose)
    residuals = associate(field, placed, kernel_scale)
    hessian, gradient = normal_equations(placed, residuals, pose[:3, 3].copy())
    return hessian, gradient, overlap(placed, residuals)


def pair_system(
    trees: Sequence[Tree],
    cells: Sequence[Cells],
    poses: np.ndarray,
    pivots: np.ndarray,
    pairs: Sequence[tuple[int, int]],
    kernel_scale: float,
    lenient: bool = False,
) -> System:
    """The joint system in which, for each pair (a, b), a's cells associate b's tree.

    Action equals reaction: a pull enters both gradients and the block between the two. List each
    pair both ways, so that the bias of a curved plane cancels. Each body's twist is about its
    pivot, in the common frame. The energy is minus the mass in contact. `lenient` lets rough mass
    count and far mass fade slowly: where sensors distort, a few thin planes must not decide.
    """

    def pull(index: int) -> System:
        a, b = pairs[index]
        T_b_common = inverse(poses[b])
        placed = posed(cells[a], T_b_common @ poses[a])
        residuals = associate(trees[b], placed, kernel_scale)
        if lenient:
            residuals.weight[:] /= np.maximum(residuals.planarity * residuals.contact, 1e-300)
        hessian, gradient = normal_equations(placed, residuals, transformed(T_b_common, pivots[a]))
        frame = T_b_common.copy()
        frame[:3, 3] = 0
        action = adjoint(frame)
        frame[:3, 3] = frame[:3, :3] @ (pivots[b] - pivots[a])
        both = np.hstack([action, -adjoint(frame)])
        if trees[b].dims == 2:
            both *= _BOTH_IN_PLANE  # nothing holds the other directions, so rounding would grow
        touching = overlap(placed, residuals) * placed.mass.sum()
        return System(both.T @ hessian @ both, both.T @ gradient, -touching)

    return joint_system(len(poses), pairs, in_parallel(pull, len(pairs)))


def joint_system(bodies: int, pairs: Sequence[tuple[int, int]], parts: Sequence[System]) -> System:
    """Sum each pair's 12x12 system into that of all bodies."""
    size = 6 * bodies
    if not len(pairs):
        return System(np.zeros((size, size)), np.zeros(size))
    unknowns = (6 * np.array(pairs, int).reshape(-1, 2, 1) + np.arange(6)).reshape(-1, 12)
    rows, columns = np.repeat(unknowns, 12, axis=1).ravel(), np.tile(unknowns, 12).ravel()
    blocks = np.ravel([part.hessian for part in parts])
    forces = np.ravel([part.gradient for part in parts])
    if bodies <= _MOST_DENSE_BODIES:
        hessian = np.bincount(rows * size + columns, blocks, size * size).reshape(size, size)
    else:
        hessian = sparse.csr_matrix((blocks, (rows, columns)), (size, size))
    gradient = np.bincount(unknowns.ravel(), forces, size)
    return System(hessian, gradient, sum(part.energy for part in parts))


def settle(
    trees: Sequence[Tree],
    cells: Sequence[Cells],
    poses: np.ndarray,
    pairs: Sequence[tuple[int, int]],
    side: float,
    kernel_scale: float,
    tolerance: float,
    iterations: int,
) -> tuple[np.ndarray, Outcome]:
    """Move all bodies together, none being the reference, at cells of at least `side`."""

    def forces(poses: np.ndarray, pivots: np.ndarray) -> System:
        return pair_system(trees, cells, poses, pivots, pairs, kernel_scale)

    return settle_under(forces, cells, poses, side, tolerance, iterations)


def settle_under(
    forces: Callable[[np.ndarray, np.ndarray], System],
    cells: Sequence[Cells],
    poses: np.ndarray,
    side: float,
    tolerance: float,
    iterations: int,
) -> tuple[np.ndarray, Outcome]:
    """Like `settle`, under any `forces(poses, pivots)`. No body moves much over `side` a step."""
    poses = np.array(poses, np.float64)
    centres, radii = map(np.array, zip(*map(extent, cells), strict=True))
    pivots = np.empty((len(poses), 3))

    scale = np.concatenate([twist_scale(max(radius, side)) for radius in radii])
    gain, last = 1.0, np.zeros(len(scale))

    def linearise() -> System:
        pivots[:] = np.einsum("lij,lj->li", poses[:, :3, :3], centres) + poses[:, :3, 3]
        hessian, gradient, energy = forces(poses, pivots)
        return System(hessian, gain * gradient, energy)

    def move(step: np.ndarray) -> None:
        # Reweighting creeps while the planes are far apart, and rattles when cells change partners.
        nonlocal gain, last
        onward = step * scale @ last
        if onward > _STRAIGHT * np.linalg.norm(step * scale) * np.linalg.norm(last):
            gain = min(1.5 * gain, _MOST_GAIN)
        elif onward < 0:
            gain = min(gain / 2, 1.0)
        last = step * scale
        for body, twist in enumerate(step.reshape(-1, 6)):
            poses[body] = moved(poses[body], twist, pivots[body])

    reach = side * math.sqrt(len(poses))
    return poses, minimise(linearise, move, scale, reach, tolerance, iterations)

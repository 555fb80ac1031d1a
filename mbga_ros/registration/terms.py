"""Terms of an energy over rigid bodies: normal equations, and what a step truly changes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbga_ros.core.cells import Cells, posed
from mbga_ros.core.kernels import brief, in_parallel, kernel
from mbga_ros.core.poses import IN_PLANE, adjoint, inverse, moved, transformed, twist_between
from mbga_ros.core.screened import Residuals, associate, normal_equations, overlap
from mbga_ros.core.tree import Tree

Pair = tuple[int, int]

_MOST_DENSE_BODIES = 40  # beyond it a sparse factorisation is faster than MINPACK's
_BOTH_IN_PLANE = np.tile(IN_PLANE, 2)


class Term(NamedTuple):
    """A robust energy near some poses, for a twist of each body about its pivot."""

    hessian: Any  # dense, or sparse for many bodies
    gradient: np.ndarray
    change: Callable[[np.ndarray], float]  # of the energy at other poses, associations frozen
    misfit: float = 0.0  # for reports: unlike the energy, it compares across associations

    def plus(self, other: "Term") -> "Term":
        """Both energies, and the misfit of this one."""
        return Term(
            self.hessian + other.hessian,
            self.gradient + other.gradient,
            lambda poses: self.change(poses) + other.change(poses),
            self.misfit,
        )


@brief
def stepped(poses: np.ndarray, step: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """(L, 4, 4) poses, each after its twist of `step` about its pivot."""
    result = np.empty_like(poses)
    for body in range(len(poses)):
        pose = moved(poses[body], step[6 * body : 6 * body + 6], pivots[body])
        for row in range(4):
            for column in range(4):
                result[body, row, column] = pose[row, column]
    return result


def plane_term(
    trees: Sequence[Tree],
    cells: Sequence[Cells],
    poses: np.ndarray,
    pivots: np.ndarray,
    pairs: Sequence[Pair],
    kernel_scale: float,
    lenient: bool = False,
) -> Term:
    """The screened potential: for each pair (a, b), a's cells against the planes of b's tree.

    A residual enters both gradients and the block between the two. List each pair both ways, so
    that the bias of a curved plane cancels. Pivots are in the common frame. The misfit is minus
    the mass on planes. `lenient` lets rough mass count, and far mass fade slowly by Cauchy's loss:
    where sensors distort, a few thin planes must not decide.
    """
    inverses = [inverse(pose) for pose in poses]

    def part(index: int) -> Term:
        a, b = pairs[index]
        T_b_a = inverses[b] @ poses[a]
        pivot = transformed(inverses[b], pivots[a])
        hessian, gradient, frozen, inliers = linearised(
            trees[b], cells[a], T_b_a, pivot, kernel_scale, lenient
        )
        frame = inverses[b].copy()
        frame[:3, 3] = 0
        action = adjoint(frame)
        frame[:3, 3] = frame[:3, :3] @ (pivots[b] - pivots[a])
        both = np.hstack([action, -adjoint(frame)])
        if trees[b].dims == 2:
            both *= _BOTH_IN_PLANE  # nothing holds the other directions, so rounding would grow

        def change(poses: np.ndarray) -> float:
            twist = twist_between(T_b_a, inverse(poses[b]) @ poses[a])
            return energy_change(frozen, twist, lenient)

        return Term(both.T @ hessian @ both, both.T @ gradient, change, -inliers)

    return joint_term(len(poses), pairs, in_parallel(part, len(pairs)))


def joint_term(bodies: int, pairs: Sequence[Pair], parts: Sequence[Term]) -> Term:
    """Sum each pair's 12x12 term into that of all bodies. A part's `change` takes all poses."""
    size, changes = 6 * bodies, [part.change for part in parts]

    def change(poses: np.ndarray) -> float:
        return sum(each(poses) for each in changes)

    if not len(pairs):
        return Term(np.zeros((size, size)), np.zeros(size), change)
    unknowns = (6 * np.array(pairs, int).reshape(-1, 2, 1) + np.arange(6)).reshape(-1, 12)
    rows, columns = np.repeat(unknowns, 12, axis=1).ravel(), np.tile(unknowns, 12).ravel()
    blocks = np.ravel([part.hessian for part in parts])
    slopes = np.ravel([part.gradient for part in parts])
    if bodies <= _MOST_DENSE_BODIES:
        hessian = np.bincount(rows * size + columns, blocks, size * size).reshape(size, size)
    else:
        hessian = sparse.csr_matrix((blocks, (rows, columns)), (size, size))
    gradient = np.bincount(unknowns.ravel(), slopes, size)
    return Term(hessian, gradient, change, sum(part.misfit for part in parts))


@kernel
def linearised(
    tree: Tree,
    cells: Cells,
    pose: np.ndarray,
    pivot: np.ndarray,
    kernel_scale: float,
    lenient: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """For cells at T_tree_cells: H, g, the frozen associations, and the mass that is on planes."""
    placed = posed(cells, pose)
    residuals = associate(tree, placed, kernel_scale)
    frozen = _frozen(placed, residuals, pose, lenient)
    hessian, gradient = normal_equations(placed, residuals, pivot)
    return hessian, gradient, frozen, overlap(placed, residuals) * cells.mass.sum()


@brief
def _frozen(cells: Cells, residuals: Residuals, pose: np.ndarray, lenient: bool) -> np.ndarray:
    """(M, 8) for each residual: its arm from the pose, n / s, r / s and k s^2 / 2.

    s is the kernel's scale, and k the stiffness on the plane. `lenient` also rewrites the weights.
    """
    frozen, count = np.empty((len(cells.mass), 8), np.float32), 0  # all pairs' are held at once
    for row in range(len(cells.mass)):
        if residuals.weight[row] > 0:
            robust, variance = residuals.robust_weight[row], residuals.kernel_variance[row]
            stiffness = residuals.weight[row] / robust**2
            if lenient:
                stiffness /= residuals.planarity[row]
                residuals.weight[row] = stiffness * robust
            per_scale = 1 / math.sqrt(variance)
            for axis in range(3):
                frozen[count, axis] = cells.centre[row, axis] - pose[axis, 3]
                frozen[count, 3 + axis] = residuals.normal[row, axis] * per_scale
            frozen[count, 6] = residuals.offset[row] * per_scale
            frozen[count, 7] = stiffness * variance / 2
            count += 1
    return frozen[:count]


@brief
def energy_change(frozen: np.ndarray, twist: np.ndarray, lenient: bool) -> float:
    """What a twist about the pose adds to the sum of k s^2 / 2 * loss(r^2 / s^2).

    The loss of u is u / (1 + u), Geman and McClure's, or if lenient log(1 + u), Cauchy's.
    """
    motion, total = np.zeros((4, 4)), 0.0
    for axis in range(3):
        motion[axis, axis] = 1
    motion = moved(motion, twist, np.zeros(3))
    for row in range(len(frozen)):
        before, shift = np.float64(frozen[row, 6]), 0.0
        for axis in range(3):
            travel = motion[axis, 3] - frozen[row, axis]
            for k in range(3):
                travel += motion[axis, k] * frozen[row, k]
            shift += travel * frozen[row, 3 + axis]
        growth = shift * (2 * before + shift) / (1 + before * before)
        loss = math.log1p(growth) if lenient else growth / (1 + (before + shift) ** 2)
        total += frozen[row, 7] * loss
    return total

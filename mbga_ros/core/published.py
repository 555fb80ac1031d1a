"""The published algorithm: every point attracts every point of every other set."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from mbga_ros.core.barnes_hut import (
    BEND,
    POTENTIAL,
    SLOPE,
    WEIGHT,
    field_sums,
    joint_tree,
    walking_order,
)
from mbga_ros.core.kernels import in_parallel, kernel
from mbga_ros.core.neighbours import leaf_side
from mbga_ros.core.poses import cross, dot, moved, transformed, twist_scale
from mbga_ros.core.solver import Outcome, System, lm_step

HUBER = 1e-3  # in radii; the paper uses 1e-4 to 0.1
_LEAF_CROWD, _LEAF_SHARE = 16, 0.95  # below such leaves, more levels cost more than they save
_ITERATIONS = 60
_TOLERANCE = 1e-2  # of the radius, over theta^2: the tree's own error falls likewise
_EXACT_THETA = 30.0  # from here on, sums in float32 limit the result instead
_LONGEST_TURN = 0.25  # radians in a step
_LEAST_DAMPING = 1e-4  # of the reweighted stiffness, for turns that a round set leaves free
_FAR_DAMPING = 0.3  # and this much more for each radius that the set still has to travel


class Derivatives(NamedTuple):
    """The energy of one set in the field of the others, for twists about a pivot."""

    energy: float
    gradient: np.ndarray
    curvature: np.ndarray  # the true second derivative, which may be indefinite
    stiffness: np.ndarray  # that of the reweighted squares, which bounds it


class _Model(NamedTuple):
    """What one set's step is taken on."""

    system: System
    pivot: np.ndarray
    scale: np.ndarray
    reach: float


def gravitate(
    sets: Sequence[np.ndarray],
    masses: Sequence[np.ndarray],
    poses: np.ndarray,
    dims: int,
    theta: float,
    huber: float,
    tick: Callable[[str], None] = lambda stage: None,
) -> tuple[np.ndarray, Outcome]:
    """Minimise the energy from `poses`. The sets are (N, 3), distinct points of radius about 1.

    Each iteration builds one tree, and each set takes an LM step in it. The energies
    returned are divided by the sum of m_p m_q, which makes them a mean distance.
    """
    leaf = min(in_parallel(lambda i: leaf_side(sets[i], dims, _LEAF_CROWD, _LEAF_SHARE), len(sets)))
    orders = in_parallel(lambda i: walking_order(sets[i]), len(sets))
    sets = [points[order] for points, order in zip(sets, orders, strict=True)]
    weights = [mass[order] for mass, order in zip(masses, orders, strict=True)]
    centres = [m @ points / m.sum() for m, points in zip(weights, sets, strict=True)]
    totals = np.array([m.sum() for m in weights])
    ends = np.cumsum([0, *map(len, sets)])
    poses, all_masses = np.array(poses), np.concatenate(weights)
    tolerance = _TOLERANCE / min(theta, _EXACT_THETA) ** 2

    def linearise(poses: np.ndarray) -> tuple[float, list[_Model]]:
        placed = [transformed(pose, points) for pose, points in zip(poses, sets, strict=True)]
        joint = joint_tree(np.vstack(placed), all_masses, leaf, dims)
        models = []
        for body, points in enumerate(placed):
            pivot = transformed(poses[body], centres[body])
            sums = field_sums(joint, ends[body], ends[body + 1], theta, huber)
            models.append(_model(derivatives_of(points - pivot, weights[body], sums), pivot, dims))
            tick("published")
        return sum(each.system.energy for each in models) / (
            totals @ (totals.sum() - totals)
        ), models

    # The others come to meet a set, so it goes only its share of the way.
    shares = 1 - totals / totals.sum()
    energies: list[float] = []
    gain, last, refused, lengths = 1.0, np.zeros(12 * len(sets)), 0, [0.0] * len(sets)
    for _ in range(_ITERATIONS):
        # To try a step costs a whole tree, so the next iteration's serves. A rise within the
        # tolerance may be the tree's own error.
        energy, latest = linearise(poses)
        if energies and energy > energies[-1] + tolerance:
            radii, refused = [length / 2 for length in lengths], refused + 1
        else:
            before, models, radii = poses.copy(), latest, [each.reach for each in latest]
            energies.append(energy)
        for body, (system, pivot, scale, _) in enumerate(models):
            step = lm_step(system, scale, radii[body])
            lengths[body] = float(np.linalg.norm(step * scale))
            poses[body] = moved(before[body], gain * shares[body] * step, pivot)
        # The tree's error drags all sets along together, which is no progress: undo it.
        poses = before[0] @ np.linalg.inv(poses[0]) @ poses
        change = (poses - before)[:, :3].ravel()
        if np.abs(change).max() < tolerance:
            return poses, Outcome(True, energies, system, refused)
        # As points cross the walls of cells the sum jumps, and full steps would rattle for ever.
        gain = gain / 2 if change @ last < 0 else min(1.2 * gain, 1.0)
        last = change
    return poses, Outcome(False, energies, system, refused)


def derivatives_of(arms: np.ndarray, masses: np.ndarray, sums: np.ndarray) -> Derivatives:
    """Reduce the field at each point, `arms` from the pivot, to the derivatives for the set."""
    gradient, bend, stiffness, twisting = _reduce(arms, masses, sums)
    curvature = stiffness - bend
    curvature[:3, :3] += (twisting + twisting.T) / 2 - np.trace(twisting) * np.eye(3)
    return Derivatives(float(masses @ sums[:, POTENTIAL]), gradient, curvature, stiffness)


def _model(derivatives: Derivatives, pivot: np.ndarray, dims: int) -> _Model:
    """The true curvature, damped by the reweighted squares.

    Those alone are some fifty times too stiff against a turn, and would need hundreds of trees.
    """
    free = [2, 3, 4] if dims == 2 else list(range(6))
    block = np.ix_(free, free)
    stiffness = derivatives.stiffness[block] + 1e-9 * derivatives.stiffness.trace() * np.eye(
        len(free)
    )
    way = float(np.linalg.norm(derivatives.gradient[3:]) / derivatives.stiffness[3, 3])
    ratios, modes = eigh(derivatives.curvature[block], stiffness)
    ratios = np.minimum(np.abs(ratios) + _LEAST_DAMPING + _FAR_DAMPING * way, 1.0)
    hessian, gradient = np.zeros((6, 6)), np.zeros(6)
    hessian[block] = stiffness @ modes * ratios @ modes.T @ stiffness
    gradient[free] = derivatives.gradient[free]
    scale = twist_scale(max(1.0, way / _LONGEST_TURN))
    system = System(hessian, gradient, derivatives.energy)
    return _Model(system, pivot, scale, max(_LONGEST_TURN, way))


@kernel
def _reduce(
    arms: np.ndarray, masses: np.ndarray, sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """With J the motion of a point under a twist, sum m times: J^T slope, J^T bend J, w J^T J and
    slope arm^T."""
    gradient, twisting = np.zeros(6), np.zeros((3, 3))
    bend, stiffness = np.zeros((6, 6)), np.zeros((6, 6))
    for row in range(len(arms)):
        m, arm = masses[row], (arms[row, 0], arms[row, 1], arms[row, 2])
        slope = (sums[row, SLOPE], sums[row, SLOPE + 1], sums[row, SLOPE + 2])
        xx, xy, xz = sums[row, BEND], sums[row, BEND + 1], sums[row, BEND + 2]
        yy, yz, zz = sums[row, BEND + 3], sums[row, BEND + 4], sums[row, BEND + 5]
        x, y, z = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
        motions = (cross(x, arm), cross(y, arm), cross(z, arm), x, y, z)
        for a in range(6):
            j = motions[a]
            bent = (dot((xx, xy, xz), j), dot((xy, yy, yz), j), dot((xz, yz, zz), j))
            gradient[a] += m * dot(slope, j)
            for b in range(6):
                bend[a, b] += m * dot(bent, motions[b])
                stiffness[a, b] += m * sums[row, WEIGHT] * dot(j, motions[b])
        for a in range(3):
            for b in range(3):
                twisting[a, b] += m * slope[a] * arm[b]
    return gradient, bend, stiffness, twisting

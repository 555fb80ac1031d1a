"""Each term's energy against its own gradient, and the steps that it refuses."""

import numpy as np
import pytest

from mbga_ros.core.cells import cut, posed
from mbga_ros.core.poses import moved
from mbga_ros.core.screened import associate, robust_energy
from mbga_ros.core.tree import build_tree
from mbga_ros.multiview.point_pairs import point_term
from mbga_ros.registration.bodies import solve_poses
from mbga_ros.registration.terms import energy_change, linearised, plane_term, stepped

RANDOM = np.random.default_rng(0)
PIVOTS = RANDOM.normal(size=(2, 3))
POSES = stepped(np.array([np.eye(4)] * 2), RANDOM.normal(0, 0.015, 12), PIVOTS)


def box_tree(seed):
    points = np.random.default_rng(seed).uniform(-1, 1, (8000, 3))
    points *= np.array([3.1, 2.2, 1.3]) / np.abs(points).max(1, keepdims=True)
    return build_tree(points, np.ones(len(points)), 0.5, 3, 3)[0]


def slopes(term):
    def change(step):
        return term.change(stepped(POSES, step, PIVOTS))

    return np.array([(change(step) - change(-step)) / 2e-6 for step in 1e-6 * np.eye(12)])


@pytest.mark.parametrize("lenient", [False, True])
def test_the_plane_terms_gradient_is_that_of_its_energy(lenient):
    trees = [box_tree(1), box_tree(2)]
    cells = [cut(tree, 0, 8.0) for tree in trees]
    term = plane_term(trees, cells, POSES, PIVOTS, [(0, 1), (1, 0)], 0.05, lenient)
    assert np.abs(term.gradient).min() > 1
    assert slopes(term) == pytest.approx(term.gradient, rel=1e-4)


@pytest.mark.parametrize("lenient", [False, True])
def test_the_point_terms_gradient_is_that_of_its_energy(lenient):
    here, there = np.random.default_rng(1).normal(size=(2, 30, 3))
    term, _ = point_term(POSES, PIVOTS, (0, 1), here, there, 3.0, np.linspace(1, 2, 30), lenient)
    assert slopes(term) == pytest.approx(term.gradient, rel=1e-5)


def test_a_long_step_changes_the_energy_as_the_cells_own_losses_do():
    tree, cells, pose = box_tree(1), cut(box_tree(2), 0, 8.0), POSES[0]
    origin, twist = pose[:3, 3].copy(), np.array([0.1, -0.2, 0.1, 0.1, 0.0, -0.1])
    placed = posed(cells, pose)
    residuals = associate(tree, placed, 0.05)
    shifts = posed(cells, moved(pose, twist, origin)).centre - placed.centre
    before, after = (
        sum(robust_energy(residuals, row, offsets[row]) for row in np.flatnonzero(residuals.weight))
        for offsets in (residuals.offset, residuals.offset + (shifts * residuals.normal).sum(1))
    )
    frozen = linearised(tree, cells, pose, origin, 0.05, False)[2]
    assert after > 1.5 * before
    assert energy_change(frozen, twist, False) == pytest.approx(after - before, rel=1e-5)


def test_bodies_refuse_the_steps_of_a_model_that_is_far_too_soft():
    trees = [box_tree(1), box_tree(2)]
    cells = [cut(tree, 0, 8.0) for tree in trees]

    def energy(poses, pivots):
        term = plane_term(trees, cells, poses, pivots, [(0, 1), (1, 0)], 0.05)
        return term._replace(hessian=term.hessian / 20)

    poses, outcome = solve_poses(energy, cells, POSES, 0.5, 1e-3, 50)
    assert outcome.refused and outcome.converged
    assert np.abs(poses[0] - poses[1]).max() < 0.01

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mbga_ros.core.cells import cut, posed
from mbga_ros.core.poses import moved
from mbga_ros.core.screened import associate, fit_plane, normal_equations
from mbga_ros.core.tree import build_tree
from mbga_ros.registration.coarse_to_fine import Source, coarse_to_fine


def box_tree(seed, dims=3):
    """The inside of a box, sampled afresh for each seed."""
    points = np.zeros((20000, 3))
    points[:, :dims] = np.random.default_rng(seed).uniform(-1, 1, (len(points), dims))
    points *= np.array([3.1, 2.2, 1.3]) / np.abs(points).max(1, keepdims=True)
    return build_tree(points, np.ones(len(points)), 0.25, 4, dims)[0]


@given(st.integers(0, 1000), st.floats(1e-4, 0.1))
def test_a_plane_has_the_smallest_eigenvector(seed, thickness):
    axes = Rotation.random(random_state=seed).as_matrix()
    covariance = axes * (thickness, 0.6, 1.0) @ axes.T
    normal, smallest, middle = fit_plane(tuple(covariance[np.triu_indices(3)]))
    assert abs(np.dot(normal, axes[:, 0])) > 0.9999
    assert (smallest, middle) == pytest.approx((thickness, 0.6), rel=2e-3)


def test_the_normal_equations_agree_with_finite_differences_of_the_reweighted_energy():
    pivot = np.array([0.3, -0.2, 0.1])
    start = moved(np.eye(4), np.array([0.01, -0.02, 0.015, 0.03, 0.02, -0.04]), pivot)
    cells = posed(cut(box_tree(1), 0, 8.0), start)
    residuals = associate(box_tree(2), cells, 0.05)

    def offsets(twist):
        shifts = posed(cells, moved(np.eye(4), twist, pivot)).centre - cells.centre
        return residuals.offset + (shifts * residuals.normal).sum(1)

    steps = 1e-6 * np.eye(6)
    rises = [residuals.weight @ (offsets(step) ** 2 - offsets(-step) ** 2) / 4e-6 for step in steps]
    slopes = np.array([(offsets(step) - offsets(-step)) / 2e-6 for step in steps])
    hessian, gradient = normal_equations(cells, residuals, pivot)
    assert np.abs(gradient).min() > 1
    assert np.allclose(gradient, rises, rtol=1e-5)
    assert np.allclose(hessian, slopes * residuals.weight @ slopes.T, rtol=1e-5, atol=1e-2)


def test_mass_beyond_a_cell_side_is_not_associated():
    away = moved(np.eye(4), np.array([0, 0, 0, 20.0, 0, 0]), np.zeros(3))
    assert not associate(box_tree(2), posed(cut(box_tree(1), 0, 8.0), away), 0.1).weight.any()


@pytest.mark.parametrize(
    ("dims", "twist"), [(3, (0.05, -0.04, 0.1, 0.3, -0.2, 0.1)), (2, (0, 0, 0.1, 0.3, -0.2, 0))]
)
def test_a_body_falls_back_into_place(dims, twist):
    target, tree = box_tree(1, dims), box_tree(2, dims)
    pose = moved(np.eye(4), np.array(twist, float), np.zeros(3))
    source = Source(lambda level: cut(tree, level, 8.0), 2.0)
    pose = coarse_to_fine(target, source, pose, 2, 0, kernel_scale=0.1, iterations=20)
    assert np.allclose(pose, np.eye(4), atol=2e-3)

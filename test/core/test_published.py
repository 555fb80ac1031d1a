"""The published potential against brute force, finite differences and known poses."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbga_ros import align
from mbga_ros.core import published
from mbga_ros.core.barnes_hut import POTENTIAL, SLOPE, field_sums, joint_tree
from mbga_ros.core.poses import moved, transformed
from mbga_ros.core.published import derivatives_of
from mbga_ros.core.tree import MAX_LEVELS
from mbga_ros.simulation.point_sets import disturbed_copies

EXACT = 1e6


def cloud(seed, count, dims):
    random = np.random.default_rng(seed)
    points = random.normal(size=(count, 3)) * (1.0, 0.6, 0.3 * (dims - 2))
    return points, random.uniform(0.1, 3.0, count)


def brute_force(points, others, masses, huber):
    gaps = points[:, None] - others
    d = np.linalg.norm(gaps, axis=2)
    potential = np.where(d > huber, d - huber / 2, d**2 / (2 * huber)) @ masses
    return potential, np.einsum("pq,pqi->pi", masses / np.maximum(d, huber), gaps)


def by_the_rule(point, others, masses, corner, side, leaf, theta, dims):
    """The paper's recursion, written plainly."""
    if len(others) < 2:
        return masses @ np.linalg.norm(others - point, axis=1)
    centre = corner + side / 2 * (np.arange(3) < dims)
    if side / np.linalg.norm(point - centre) < 1 / theta:
        return masses.sum() * np.linalg.norm(masses @ others / masses.sum() - point)
    if side <= leaf:
        return masses @ np.linalg.norm(others - point, axis=1)
    upper = (others >= centre) & (np.arange(3) < dims)
    return sum(
        by_the_rule(point, others[held], masses[held], low, side / 2, leaf, theta, dims)
        for octant in np.unique(upper, axis=0)
        for held, low in [((upper == octant).all(1), corner + octant * side / 2)]
    )


@pytest.mark.parametrize("dims", [2, 3])
def test_the_tree_agrees_with_brute_force_ever_better_as_theta_grows(dims):
    points, masses = cloud(0, 2400, dims)
    joint = joint_tree(points, masses, 1 / 64, dims)
    others = np.r_[0:900, 1300:2400]
    potential, slope = brute_force(points[900:1300], points[others], masses[others], 0.01)
    errors = []
    for theta in (1, 2, 4, 8, 16, EXACT):
        sums = field_sums(joint, 900, 1300, theta, 0.01)
        errors.append(
            [
                np.abs(sums[:, POTENTIAL] / potential - 1).mean(),
                np.linalg.norm(sums[:, SLOPE : SLOPE + 3] - slope) / np.linalg.norm(slope),
            ]
        )
    errors = np.array(errors)
    assert (errors[1:] < errors[:-1] / 2).all()
    assert errors[0].min() > 1e-3 and errors[-1].max() < 1e-5


@pytest.mark.parametrize("dims, theta", [(2, 0.5), (2, 5.0), (3, 3.0)])
def test_each_point_opens_exactly_the_cells_that_the_rule_names(dims, theta):
    points, masses = cloud(1, 400, dims)
    joint = joint_tree(points, masses, 1 / 8, dims)
    root = 2.0 ** (joint.tree.levels - 1) / 8
    expected = [
        by_the_rule(point, points[20:], masses[20:], joint.corner, root, 1 / 8, theta, dims)
        for point in points[:20]
    ]
    assert field_sums(joint, 0, 20, theta, 1e-9)[:, POTENTIAL] == pytest.approx(expected, rel=1e-5)


def test_a_sets_own_mass_is_shadowed():
    points, masses = cloud(2, 600, 3)
    light = field_sums(joint_tree(points, masses, 1 / 16, 3), 0, 200, 3.0, 0.01)
    masses[:200] *= 1000
    heavy = field_sums(joint_tree(points, masses, 1 / 16, 3), 0, 200, 3.0, 0.01)
    assert heavy == pytest.approx(light, rel=1e-4, abs=1e-3)


def test_the_limit_on_levels_ends_the_splitting_of_duplicates():
    points = np.repeat([[0.1, 0.2, 0.3], [3.1, 4.2, 0.3]], 500, axis=0)
    joint = joint_tree(points, np.ones(1000), 1e-12, 3)
    assert joint.tree.levels == MAX_LEVELS
    assert field_sums(joint, 0, 500, EXACT, 1e-6)[:, POTENTIAL] == pytest.approx(500 * 5.0, 1e-5)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([2, 3]), st.sampled_from([0.05, 0.5]))
def test_gradient_and_curvature_agree_with_finite_differences(seed, dims, huber):
    points, masses = cloud(seed, 150, dims)
    pivot = np.array([0.2, -0.1, 0.0])
    sums = field_sums(joint_tree(points, masses, 1 / 8, dims), 0, 60, EXACT, huber)
    derivatives = derivatives_of(points[:60] - pivot, masses[:60], sums)

    def energy(twist):
        placed = transformed(moved(np.eye(4), twist, pivot), points[:60])
        return masses[:60] @ brute_force(placed, points[60:], masses[60:], huber)[0]

    steps = 1e-5 * np.eye(6)
    gradient = [(energy(step) - energy(-step)) / 2e-5 for step in steps]
    bends = [
        [(energy(a + b) - energy(a - b) - energy(b - a) + energy(-a - b)) / 4e-10 for a in steps]
        for b in steps
    ]
    assert derivatives.energy == pytest.approx(energy(np.zeros(6)), rel=1e-5)
    assert derivatives.gradient == pytest.approx(gradient, abs=1e-6 * derivatives.energy)
    assert derivatives.curvature == pytest.approx(np.array(bends), abs=2e-3 * np.abs(bends).max())


@pytest.mark.parametrize("dims", [2, 3])
def test_it_aligns_copies_and_lowers_the_energy(dims):
    copies = disturbed_copies(cloud(3, 1500, dims)[0][:, :dims], 0, count=1500)
    result = align(copies.sets, potential="published", theta=12)
    assert copies.error(result.poses) < 1e-3
    assert result.converged and set(result.stages) == {"published"}
    assert result.energies[-1] < result.energies[0]
    assert np.diff(result.energies).max() < 1e-4


@pytest.mark.parametrize("centre", [False, True])
def test_its_range_is_unlimited_and_sizes_may_differ(centre):
    points = cloud(4, 900, 3)[0]
    thrice = np.vstack([points, points + 1e-3, points - 1e-3]) + np.array([300.0, -40.0, 0.0])
    result = align([points, thrice], potential="published", centre=centre)
    assert np.abs(transformed(result.poses[1], thrice[:900]) - points).max() < 0.01
    # The energy is a mean distance in radii, so it shows where the sets began.
    assert (result.energies[0] < 2) == centre


def test_a_step_that_raises_the_energy_is_taken_back(monkeypatch):
    points = cloud(3, 400, 3)[0]
    poses = np.array([np.eye(4), moved(np.eye(4), np.array([0, 0, 0.1, 0.03, 0, 0]), np.zeros(3))])
    honest = published._model

    def too_soft(*arguments):
        model = honest(*arguments)
        return model._replace(system=model.system._replace(hessian=model.system.hessian / 30))

    monkeypatch.setattr(published, "_model", too_soft)
    poses, outcome = published.gravitate([points] * 2, [np.ones(400)] * 2, poses, 3, 12.0, 1e-3)
    assert outcome.refused and np.diff(outcome.energies).max() < 1e-4
    assert np.abs(poses[0] - poses[1]).max() < 0.01


def test_the_huber_threshold_rounds_the_energy():
    sets = disturbed_copies(cloud(5, 300, 3)[0], 0, count=300).sets
    sharp, round_ = (align(sets, potential="published", huber=h).energies[0] for h in (1e-4, 1.0))
    assert round_ < 0.8 * sharp


@pytest.mark.parametrize("outliers, removed, bar", [(1.0, 0.0, 9.4e-2), (0.4, 0.5, 4e-2)])
@pytest.mark.slow
def test_the_papers_cases(data, outliers, removed, bar):
    copies = disturbed_copies(np.load(data / "sintel/market_5.npy"), 0, outliers, removed)
    assert copies.error(align(copies.sets, potential="published", theta=12).poses) < bar

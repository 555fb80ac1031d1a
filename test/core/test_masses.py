"""Neighbours from the tree, and each kind of mass."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from mbga_ros import align
from mbga_ros.core.masses import brightness_masses, density_masses, shape_signature
from mbga_ros.core.neighbours import build_index, nearest
from mbga_ros.core.poses import transformed
from mbga_ros.simulation.point_sets import disturbed_copies, point_error, random_pose

STILL = np.array([np.eye(4)] * 2)


def indexed(points, dims=3, leaf=1 / 32):
    return build_index(points, np.ones(len(points)), leaf, 12, dims)


def wall(random, left, right, count):
    """A flat wall, 2 high, with three bumps around x = 0."""
    x, y = random.uniform((left, -1), (right, 1), (count, 2)).T
    bumps = [(-0.3, 0.5, 0.2), (0.35, 0.1, -0.15), (-0.1, -0.5, 0.25)]
    z = sum(height * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.025) for a, b, height in bumps)
    return np.column_stack([x, y, z])


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from([2, 3]), st.integers(1, 20), st.floats(0.05, 50))
def test_nearest_agrees_with_scipy(seed, dims, count, reach):
    random = np.random.default_rng(seed)
    points, places = (random.normal(size=(n, 3)) * (1, 1, dims - 2) for n in (400, 50))
    index = indexed(points, dims)
    found, distances = nearest(index, places, count, reach)
    expected, rows = KDTree(points).query(places, range(1, count + 1), distance_upper_bound=reach)
    assert distances == pytest.approx(expected)
    assert (index.rows[found] == rows)[found >= 0].all()


def test_the_signature_is_the_cubic_term():
    x = np.linspace(-1, 1, 401)
    curves = [np.column_stack([x, y, 0 * x]) for y in (0.3 * x, 0.01 * x**2, 0.01 * x**3)]
    line, bowl, cubic = (shape_signature(indexed(curve, 2))[200] for curve in curves)
    # In the unit of the neighbours' RMS radius, a x^3 has the coefficient a radius^2.
    assert cubic == pytest.approx(0.01 * np.var(x[195:207]), rel=0.01)
    assert max(line, bowl) < cubic / 100


def test_the_signature_does_not_depend_on_pose_or_unit():
    random = np.random.default_rng(0)
    points = wall(random, -1, 1, 3000)
    signature = shape_signature(indexed(points))
    elsewhere = 7 * transformed(random_pose(random, 70, 3, 3), points)
    assert shape_signature(indexed(elsewhere)) == pytest.approx(signature, abs=1e-6)
    flat = np.abs(points[:, 0]) > 0.9
    assert signature[np.abs(points[:, 2]) > 0.03].mean() > 20 * signature[flat].mean()


def test_the_signature_lowers_the_published_error_on_a_wall_that_overlaps_in_part():
    random = np.random.default_rng(1)
    sets = [wall(random, -2.0, 1.0, 4000), wall(random, -1.0, 2.0, 4000)]
    start = [np.eye(4), random_pose(random, 5, 0.1, 3)]
    plain, shaped = (
        point_error(sets, align(sets, start, kind, potential="published", theta=4).poses, STILL)
        for kind in ("uniform", "shape")
    )
    assert shaped < 0.6 * plain


def test_density_masses_give_equal_areas_equal_mass():
    random = np.random.default_rng(2)
    points = np.vstack([wall(random, 1, 2, 4000), wall(random, 2, 3, 800)])
    masses = density_masses(indexed(points))
    assert masses[:4000].sum() == pytest.approx(masses[4000:].sum(), rel=0.1)


def test_density_masses_lower_the_published_error_on_uneven_samples():
    random = np.random.default_rng(3)
    sets = [np.vstack([wall(random, -2, 2, 1500), wall(random, a, a + 1, 1500)]) for a in (-2, 1)]
    plain, even = (
        point_error(sets, align(sets, masses=kind, potential="published", theta=4).poses, STILL)
        for kind in ("uniform", "density")
    )
    assert even < plain / 5


@pytest.mark.parametrize("potential", ["published", "screened"])
@pytest.mark.parametrize("faint", [0.0, 1e-6])
def test_given_masses_choose_what_is_aligned(potential, faint):
    """Two objects, of which one has moved between the sets."""
    random = np.random.default_rng(4)
    one, other = wall(random, -1, 1, 2000), np.add(wall(random, -1, 1, 2000), (0, 0, 1))
    shift = np.array([0.06, 0.0, 0.04])
    sets = [np.vstack([one, other]), np.vstack([one, other + shift])]
    sets = [points + random.normal(0, 0.004, points.shape) for points in sets]
    for heavy, expected in (([1, faint], 0 * shift), ([faint, 1], -shift)):
        result = align(sets, masses=[np.repeat(heavy, 2000)] * 2, potential=potential)
        assert result.poses[1, :3, 3] == pytest.approx(expected, abs=0.005)


def test_brightness_is_mapped_linearly_over_all_sets():
    dark, bright = brightness_masses([np.array([-10.0, np.nan]), np.array([40.0, 90.0])])
    assert [*dark, *bright] == pytest.approx([0.1, 0.1, 0.55, 1.0])
    assert list(brightness_masses([np.zeros(2), np.zeros(1)])[0]) == [1, 1]


def test_matches_lower_the_published_error_by_their_weight():
    copies = disturbed_copies(wall(np.random.default_rng(5), -2, 2, 800), 0, 1.0, count=800)
    none, light, heavy = (
        copies.error(align(copies.sets, potential="published", theta=4, **options).poses)
        for options in (
            {},
            {"matches": copies.rows[:8], "match_weight": 100},
            {"matches": copies.rows[:8], "match_weight": 1000},
        )
    )
    assert heavy < light < none


@pytest.mark.parametrize("potential", ["screened", "auto"])
def test_rough_matches_give_a_start_from_any_turn_and_no_bias(potential):
    random = np.random.default_rng(6)
    sets = [wall(random, -2, 1, 8000), wall(random, -1, 2, 8000)]
    spots = [[-0.3, 0.5, 0.2], [0.35, 0.1, -0.15], [-0.1, -0.5, 0.25], [0.8, 0.8, 0]]
    matches = np.column_stack([KDTree(points).query(spots)[1] for points in sets])
    start = [np.eye(4), random_pose(random, 170, 9, 3)]
    result = align(sets, start, matches=matches, potential=potential)
    assert point_error(sets, result.poses, STILL) < 0.003

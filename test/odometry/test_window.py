"""The local map against a tree of all its points, and the window against known poses."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_motion import coasting, pose_of, scan_of, screw

from mbga_ros.core.cells import cut
from mbga_ros.core.poses import IN_PLANE, distance_between, transformed
from mbga_ros.core.screened import associate, associate_outside
from mbga_ros.core.tree import COUNT, MASS, Z, build_tree
from mbga_ros.odometry.local_map import LocalMap, move_mass
from mbga_ros.odometry.window import Window

LEAF, LEVELS = 0.5, 3


def tree_of(points, dims):
    return build_tree(points, np.ones(len(points)), LEAF, LEVELS, dims)[0]


def contents(tree):
    """By key, each cell's mass, centre and covariance."""
    rows = np.flatnonzero(tree.moments[: tree.size[0], COUNT] > 0.5)
    rows = rows[np.argsort(tree.keys[rows])]
    mass, means = tree.moments[rows, MASS], tree.moments[rows, 1:10] / tree.moments[rows, :1]
    a, b = np.triu_indices(3)
    centres = (means[:, :Z] + tree.origin)[:, : tree.dims]
    return tree.keys[rows], np.column_stack(
        [mass, centres, means[:, Z:] - means[:, a] * means[:, b]]
    )


def assert_same(tree, other):
    (keys, cells), (other_keys, other_cells) = contents(tree), contents(other)
    assert np.array_equal(keys, other_keys) and np.allclose(cells, other_cells, atol=1e-7)


@settings(max_examples=20)
@given(st.integers(0, 1000), st.sampled_from([2, 3]))
def test_the_map_is_the_sum_of_its_scans_and_knows_whose_mass_is_where(seed, dims):
    random, local_map = np.random.default_rng(seed), LocalMap(LEAF, dims)
    places = np.outer(range(7), (0.9, 0, 0))  # far enough for it to be tidied
    clouds = [place + random.normal(size=(300, 3)) for place in places]
    for place, cloud in zip(places, clouds, strict=True):
        if len(local_map.loose) == 3:
            local_map.anchor(next(iter(local_map.loose)))
        local_map.insert(tree_of(cloud, dims), place, 1.0)
    tree = local_map.tree
    assert tree.origin.any()
    assert_same(tree, tree_of(np.vstack(clouds), dims))
    for column, cloud in zip(local_map.loose, clouds[-3:], strict=True):
        owned, (keys, cells) = (
            local_map.owners[: tree.size[0], column],
            contents(tree_of(cloud, dims)),
        )
        rows = np.flatnonzero(owned)
        assert dict(zip(tree.keys[rows], owned[rows], strict=True)) == dict(
            zip(keys, cells[:, 0], strict=True)
        )

    # Once moved, a mass is where its points would be, and shadowing still takes all of it out.
    mass, correction = local_map.loose[column], pose_of(random.normal(0, 0.01, 6) * IN_PLANE)
    move_mass(tree, mass, correction)
    centre = tree.origin + mass.moments[:, 1:4].sum(0) / mass.moments[:, MASS].sum()
    assert np.allclose(centre[:dims], transformed(correction, cloud).mean(0)[:dims])
    cells, shadow = cut(tree_of(cloud, dims), 1, 8.0), local_map.shadow(column)
    shadowed = associate_outside(tree, shadow, cells, 0.1)
    without = associate(tree_of(np.vstack(clouds[:-1]), dims), cells, 0.1)
    assert without.weight.any() and np.allclose(shadowed.weight, without.weight, atol=1e-4)
    tree.moments[shadow.rows > 0] -= shadow.moments[shadow.rows[shadow.rows > 0] - 1]
    assert_same(tree, tree_of(np.vstack(clouds[:-1]), dims))


def test_the_map_forgets_what_lies_far_behind():
    random, local_map, sizes = np.random.default_rng(0), LocalMap(LEAF, 3), []
    for place in np.outer(range(100), (1.0, 0, 0)):
        cloud = place + random.uniform(-1, 1, (200, 3))
        local_map.anchor(local_map.insert(tree_of(cloud, 3), place, 1.0))
        sizes.append(local_map.tree.size[0])
    assert max(sizes[50:]) < 1.1 * max(sizes[:25])
    assert np.isin(contents(tree_of(cloud, 3))[0], contents(local_map.tree)[0]).all()


def aligned(size, dims, sensors=("one",), has_ends=True):
    """Eight keyframes of each sensor, all but the first tracked with errors of 1 to 2 cm."""
    random, axes = np.random.default_rng(0), IN_PLANE if dims == 2 else 1
    window, keyframes, truths, tracked = None, [], [], []
    for index, sensor in enumerate(8 * sensors):
        truths.append(pose_of(axes * random.normal(0, [0.05, 0.05, 0.5, 0.5, 0.5, 0.1])))
        error = axes * random.normal(0, np.repeat([0.003, 0.01], 3)) * bool(index)
        tracked.append(pose_of(error) @ truths[-1])
        scan = scan_of(screw(truths[-1], np.zeros(6)), index, dims, False, has_ends)
        window, state = window or Window(size, scan.leaf, dims), coasting(tracked[-1], np.zeros(6))
        keyframes.append(window.add(sensor, scan, state, 0.05, False))
        window.work(is_urgent=True)
    return keyframes, truths, tracked


def errors(poses, truths):
    return np.array([distance_between(*pair, 4.0) for pair in zip(poses, truths, strict=True)])


@pytest.mark.parametrize("dims", [2, 3])
def test_a_window_brings_its_keyframes_home_and_better_than_one_at_a_time(dims):
    keyframes, truths, tracked = aligned(4, dims)
    after = errors([each.pose for each in keyframes], truths)
    alone = errors([each.pose for each in aligned(1, dims)[0]], truths)
    assert after[0] < 1e-9 and after[:5].max() < 0.003 and errors(tracked, truths).mean() > 0.01
    assert after.mean() < alone.mean()
    assert np.allclose(
        [each.correction for each in keyframes] @ np.array(tracked),
        [each.pose for each in keyframes],
    )


def test_each_sensor_has_a_window_of_its_own():
    keyframes, _, _ = aligned(3, 2, ("one", "two"))
    assert [each.is_anchored for each in keyframes] == [True] * 12 + [False] * 4


@pytest.mark.parametrize("dims", [2, 3])
def test_along_a_corridor_keyframes_stay_where_they_were_tracked(dims):
    keyframes, truths, tracked = aligned(4, dims, has_ends=False)
    found, truths, tracked = (
        np.array(each)[:, :2, 3] for each in ([k.pose for k in keyframes], truths, tracked)
    )
    assert (
        np.abs(found - tracked)[:, 0].max() < 0.005 and np.abs(found - truths)[:5, 1].max() < 0.003
    )

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mbga_ros.core.cells import cut, posed
from mbga_ros.core.poses import transformed
from mbga_ros.core.tree import COUNT, MASS, X, Z, build_tree, pruned

seeds = st.integers(0, 1000)


def cloud(seed, dims=3):
    random = np.random.default_rng(seed)
    points = random.normal(size=(400, 3)) * random.uniform(0.1, 5, 3) + random.normal(size=3) * 20
    points[:, dims:] = 0
    return points, random.uniform(0.5, 2, len(points))


@given(seeds, st.sampled_from([2, 3]))
def test_each_cell_holds_the_points_inside_it(seed, dims):
    points, masses = cloud(seed, dims)
    tree, cells = build_tree(points, masses, 0.3, 5, dims)
    for level in range(5):
        places = np.floor(points * (1 / 0.3)).astype(int) >> level
        _, groups = np.unique(places, axis=0, return_inverse=True)
        groups = groups.ravel()
        assert len(set(zip(groups, cells, strict=True))) == len(set(cells)) == groups.max() + 1
        sums = np.column_stack([np.bincount(groups, masses * axis) for axis in points.T])
        moments = tree.moments[cells]
        assert np.allclose(moments[:, MASS], np.bincount(groups, masses)[groups])
        assert np.allclose(moments[:, X : Z + 1] + moments[:, [MASS]] * tree.origin, sums[groups])
        cells = tree.parent[cells]
    assert (cells == -1).all()


def test_twenty_levels_end_in_one_root_and_no_more_are_allowed():
    points, masses = cloud(0)
    tree, _ = build_tree(points, masses, 1e-3, 20)
    (root,) = np.flatnonzero(tree.parent[: tree.size[0]] < 0)
    assert tree.moments[root, COUNT] == len(points)
    with pytest.raises(ValueError, match="20 levels"):
        build_tree(points, masses, 1e-3, 21)


@given(seeds, st.integers(0, 3), st.floats(1, 100))
def test_any_cut_has_the_moments_of_the_whole_set_under_any_pose(seed, finest, crowd):
    points, masses = cloud(seed)
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.random(random_state=seed).as_matrix(), (3, -2, 1)
    cells = posed(cut(build_tree(points, masses, 0.2, 6)[0], finest, crowd), pose)
    points = transformed(pose, points)
    assert cells.level.min() >= finest
    assert np.isclose(cells.mass.sum(), masses.sum())
    assert np.allclose(cells.mass @ cells.centre, masses @ points)
    upper = np.triu_indices(3)
    second = cells.mass @ cells.spread + (cells.centre.T * cells.mass @ cells.centre)[upper]
    assert np.allclose(second, (points.T * masses @ points)[upper])


def test_pruning_keeps_the_chosen_cells_about_a_new_origin():
    points, masses = cloud(1)
    tree, _ = build_tree(points, masses, 1.0, 1)
    keep = np.arange(tree.size[0]) % 3 == 0
    smaller, renumbered = pruned(tree, keep, np.array([5.0, -7.0, 2.0]), int(keep.sum()))
    before, after = cut(tree, 0, 1.0), cut(smaller, 0, 1.0)
    assert ((renumbered >= 0) == keep).all()
    assert np.allclose(after.centre, before.centre[keep])
    assert np.allclose(after.spread, before.spread[keep], atol=1e-9)

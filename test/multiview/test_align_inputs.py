"""Bad input to `align` gets its own exception, and odd input never a hang or a NaN."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from mbga_ros import MbgaError, align

POINTS = np.random.default_rng(0).normal(size=(50, 3))
TWO = [POINTS, POINTS + 0.1]
LINE = np.outer(np.linspace(0, 1, 300), (1, 2, 3))
GRID = np.stack(np.meshgrid(range(20), range(20), [0]), -1).reshape(-1, 3)


def second_pose(matrix):
    return {"initial_poses": [np.eye(4), matrix]}


def assert_rigid(result):
    turns = result.poses[:, :-1, :-1]
    assert np.isfinite(result.poses).all() and np.isfinite(result.energies).all()
    assert np.abs(turns @ turns.swapaxes(1, 2) - np.eye(turns.shape[1])).max() < 1e-9


@pytest.mark.parametrize(
    "sets, options, message",
    [
        ([], {}, "at least two"),
        ([POINTS], {}, "at least two"),
        (None, {}, "list of arrays"),
        (POINTS, {}, "set 0 has the shape"),
        ([POINTS, POINTS.T], {}, "set 1 has the shape"),
        ([POINTS, POINTS[:, :2]], {}, "set 1 is 2D but set 0 is 3D"),
        ([POINTS, POINTS[:2]], {}, "set 1 has too few points"),
        ([POINTS, POINTS * np.nan], {}, "set 1 has too few points"),
        ([POINTS, POINTS * 1e200], {}, "set 1 has coordinates over"),
        ([POINTS, [[1, 2, 3], [1, 2]]], {}, "set 1 must be an array"),
        ([POINTS, POINTS * 1j], {}, "set 1 must be an array"),
        (TWO, {"masses": [np.ones(50), -np.ones(50)]}, "set 1 has a negative mass"),
        (TWO, {"masses": [np.ones(50) * np.nan, None]}, "set 0 has a non-finite mass"),
        (TWO, {"masses": [np.ones(50), np.zeros(50)]}, "set 1 has too few points with a mass"),
        (TWO, {"masses": [np.ones(50), np.ones(9)]}, "set 1 has 50 points"),
        (TWO, {"masses": [np.ones(50)]}, "1 mass arrays for 2 sets"),
        (TWO, {"masses": "densty"}, "Did you mean 'density'"),
        (TWO, {"matches": [[0, 0], [1, 50]]}, "match 2 is out of range.*set 1"),
        (TWO, {"matches": [[-1, 0]]}, "out of range.*set 0"),
        (TWO, {"matches": [[0.5, 0]]}, "whole number"),
        (TWO, {"matches": [[0, 0, 0]]}, "there are 2 sets"),
        (TWO, {"matches": [[0, 0]], "masses": [np.arange(50), None]}, "has no mass"),
        (TWO, {"initial_poses": [np.eye(4)]}, "1 starting poses for 2 sets"),
        (TWO, second_pose(np.eye(3)), "the points are 3D"),
        (TWO, second_pose(np.diag([1.01, 1, 1, 1])), "set 1 is not rigid: it scales"),
        (TWO, second_pose(np.diag([-1, 1, 1, 1])), "set 1 is not rigid: it mirrors"),
        (TWO, second_pose(np.eye(4) + np.eye(4, k=-3)), "transposed"),
        (TWO, second_pose(np.eye(4) * np.nan), "NaN"),
        (TWO, {"potential": "icp"}, "auto, published, screened"),
        (TWO, {"theta": 0}, "theta must be"),
        (TWO, {"theta": np.nan}, "theta must be"),
        (TWO, {"huber": -1}, "Huber threshold must be"),
        (TWO, {"match_weight": "heavy"}, "match weight must be"),
    ],
)
def test_bad_input_names_its_cause(sets, options, message):
    with pytest.raises(MbgaError, match=message):
        align(sets, **options)


def test_a_rounded_start_is_made_rigid_and_inputs_are_left_alone():
    start = [[[0.707, -0.707, 0, 1], [0.707, 0.707, 0, 2], [0, 0, 1, 3]]] * 2
    sets = [points.copy() for points in TWO]
    result = align(sets, start)
    assert_rigid(result)
    assert result.poses[0, :3] == pytest.approx(np.array(start[0]), abs=1e-3)
    assert np.array_equal(sets, TWO)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("potential", ["auto", "published", "screened"])
@pytest.mark.parametrize(
    "sets, masses",
    [
        ([np.ones((500, 3)), np.zeros((500, 3))], "density"),
        ([np.ones((500, 2)), POINTS[:, :2]], "shape"),
        ([np.repeat(POINTS[:4], 500, axis=0), POINTS[:4] + 0.1], "uniform"),
        ([LINE, LINE + 0.1], "shape"),
        ([LINE[:, :2], LINE[:, :2] + 0.1], "density"),
        ([GRID, np.add(GRID, (0.3, 0.2, 1.0))], "shape"),
        ([POINTS * 1e-30, POINTS * 1e30], "uniform"),
    ],
)
def test_duplicate_collinear_and_coplanar_points_give_rigid_poses(sets, masses, potential):
    assert_rigid(align(sets, masses=masses, potential=potential))


@settings(max_examples=20)
@given(
    arrays(np.float32, st.tuples(st.integers(2, 3), st.integers(3, 9), st.integers(2, 3))),
    st.sampled_from(["auto", "published"]),
)
@pytest.mark.slow
def test_any_numbers_give_rigid_poses_or_our_exception(sets, potential):
    try:
        result = align(sets, potential=potential)
    except MbgaError as error:
        assert "too few points" in str(error)
    else:
        assert_rigid(result)

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.transform import Rotation

from mbga_ros.core.poses import adjoint, inverse, moved, transformed, twist_between

twists = arrays(float, 6, elements=st.floats(-1.8, 1.8))
points = arrays(float, 3, elements=st.floats(-50, 50))


def pose_of(twist):
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_rotvec(twist[:3]).as_matrix(), twist[3:]
    return pose


@given(twists, twists, points)
def test_moved_turns_about_the_pivot(start, twist, pivot):
    shift = pose_of(np.append(np.zeros(3), pivot))
    expected = shift @ pose_of(twist) @ np.linalg.inv(shift) @ pose_of(start)
    assert np.allclose(moved(pose_of(start), twist, pivot), expected, atol=1e-9)


@given(twists, twists)
def test_the_twist_between_two_poses_moves_one_to_the_other(a, b):
    start, end = pose_of(a), pose_of(b)
    assert np.allclose(moved(start, twist_between(start, end), a[3:].copy()), end, atol=1e-6)


def test_half_a_turn_has_an_axis():
    for axis in ([1, 0, 0], [0, 0, 1], [0.6, -0.8, 0]):
        end = pose_of(np.append(np.pi * np.array(axis), np.zeros(3)))
        assert np.allclose(pose_of(twist_between(np.eye(4), end)), end, atol=1e-9)


@given(twists)
def test_inverse(twist):
    assert np.allclose(inverse(pose_of(twist)) @ pose_of(twist), np.eye(4), atol=1e-12)


@given(twists, twists, points)
def test_the_adjoint_moves_points_alike_in_either_frame(frame, twist, point):
    pose, small = pose_of(frame), 1e-6 * twist
    there = transformed(pose @ pose_of(small), point)
    here = transformed(pose_of(adjoint(pose) @ small) @ pose, point)
    assert np.allclose(here, there, atol=1e-9, rtol=0)

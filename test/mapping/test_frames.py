import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation, Slerp

from mbga_ros.errors import MbgaError, ScanError
from mbga_ros.mapping.parameters import Parameters
from mbga_ros.mapping.preprocess.frames import FrameResolver, Mount
from mbga_ros.mapping.preprocess.transforms import TransformBuffer
from mbga_ros.mapping.records import Scan


def random_pose(rng):
    return [*rng.normal(size=3), *Rotation.random(random_state=rng).as_quat()]


def matrix(pose):
    top = np.column_stack([Rotation.from_quat(pose[3:]).as_matrix(), pose[:3]])
    return np.vstack([top, [0, 0, 0, 1]])


def shift(x):
    return (x, 0, 0, 0, 0, 0, 1)


def on_a_circle(time):
    return (np.sin(time), 1 - np.cos(time), 0, 0, 0, np.sin(time / 2), np.cos(time / 2))


def scan(stamp=0.5, frame="lidar"):
    return Scan(np.zeros((1, 3)), stamp, sensor=f"/{frame}", frame=frame)


@pytest.fixture
def robot():
    buffer = TransformBuffer()
    buffer.add("/base_link", "/lidar", 0, shift(0.5), static=True)
    for time in np.linspace(0, 1, 51):
        buffer.add("odom", "base_link", time, on_a_circle(time))
    return buffer


@given(seed=st.integers(0, 1000), share=st.floats(0.01, 0.99))
def test_a_lookup_across_branches_interpolates_as_scipy_does(seed, share):
    rng, buffer = np.random.default_rng(seed), TransformBuffer()
    early, late, arm, camera = (random_pose(rng) for _ in range(4))
    buffer.add("base", "turret", 11, late)
    buffer.add("base", "turret", 10, early)
    buffer.add("turret", "lidar", 0, arm, static=True)
    buffer.add("base", "camera", 0, camera, static=True)
    turn = Slerp([0, 1], Rotation.from_quat([early[3:], late[3:]]))(share).as_quat()
    turret = [*(np.array(early[:3]) * (1 - share) + np.array(late[:3]) * share), *turn]
    expected = np.linalg.inv(matrix(camera)) @ matrix(turret) @ matrix(arm)
    assert np.allclose(buffer.lookup("camera", "lidar", 10 + share).matrix, expected)


def test_what_is_unknown_is_none(robot):
    robot.add("odom", "base_link", 9, shift(0))
    assert [robot.lookup("odom", "lidar", time) for time in (-0.1, 5, 9.1)] == [None] * 3
    assert robot.lookup("odom", "camera", 0.5) is None
    assert robot.lookup("odom", "lidar", None).stamp == 9


def test_a_loop_in_the_tree_does_not_hang(robot):
    robot.add("lidar", "odom", 0, shift(1), static=True)
    assert robot.lookup("map", "lidar", 0.5) is None


def test_clearing_keeps_the_static_links(robot):
    robot.clear()
    assert robot.frames() == ["base_link", "lidar"]


def test_a_far_future_stamp_evicts_nothing_and_history_is_bounded(robot):
    robot.add("odom", "base_link", 1e9, shift(0))
    assert robot.lookup("odom", "base_link", 0.5)
    for index in range(20_000):
        robot.add("odom", "base_link", 1 + index / 100, shift(0))
    assert robot.lookup("odom", "base_link", 0.5) is None and robot.lookup("odom", "base_link", 150)


@pytest.mark.parametrize("pose", [shift(np.nan), shift(np.inf), (0,) * 7, (0, 0, 0, 1, 1, 1, 1)])
def test_a_transform_that_is_not_rigid_is_refused(robot, pose):
    with pytest.raises(MbgaError, match="odom -> base_link"):
        robot.add("odom", "base_link", 2, pose)


def test_base_link_is_the_base_if_tf_links_it(robot):
    resolver = FrameResolver(robot, Parameters())
    resolved = resolver.resolve(scan(0.51))
    assert resolver.base == "base_link" and resolved.mount[0, 3] == 0.5
    assert np.allclose(resolved.wheels, matrix(on_a_circle(0.51)), atol=1e-4)


def test_else_the_first_sensor_is_and_others_need_a_transform(robot):
    resolver = FrameResolver(robot, Parameters())
    resolved = resolver.resolve(scan(frame="camera"))
    assert (resolver.base, resolved.mount, resolved.wheels) == ("camera", None, None)
    with pytest.raises(ScanError, match=r"camera to lidar.*TF has base_link, lidar, odom"):
        resolver.resolve(scan())


def test_wheels_are_carried_on_briefly_and_then_dropped(robot):
    resolver = FrameResolver(robot, Parameters())
    assert np.allclose(resolver.resolve(scan(1.05)).wheels, matrix(on_a_circle(1.05)), atol=2e-4)
    assert resolver.resolve(scan(1.5)).wheels is None


def test_a_static_odom_is_not_wheel_odometry(robot):
    robot.add("odom", "base_link", 0, shift(0), static=True)
    assert FrameResolver(robot, Parameters()).resolve(scan()).wheels is None


def test_a_scan_waits_for_late_tf_but_not_for_tf_that_stopped(robot):
    resolver = FrameResolver(robot, Parameters())
    assert [resolver.is_ready(scan(time)) for time in (0.9, 1.05, 5)] == [True, False, True]
    assert not resolver.is_ready(scan(frame="camera"))


def test_saved_mounts_win_over_tf(robot):
    saved = {
        "lidar": Mount("base_link", matrix(shift(0.6))),
        "rear": Mount("lidar", matrix(shift(-2))),
    }
    resolver = FrameResolver(robot, Parameters(), saved)
    assert resolver.resolve(scan()).mount[0, 3] == 0.6
    assert resolver.resolve(scan(frame="rear")).mount[0, 3] == pytest.approx(-1.4)


@pytest.mark.parametrize(("base_frame", "expected"), [("", -1), ("front", -3)])
def test_saved_mounts_need_no_tf(base_frame, expected):
    saved = {"front": Mount("car", matrix(shift(2))), "rear": Mount("car", matrix(shift(-1)))}
    resolver = FrameResolver(TransformBuffer(), Parameters(base_frame=base_frame), saved)
    assert resolver.resolve(scan(frame="rear")).mount[0, 3] == expected

"""A bad message costs that message and a warning. A recording that starts again is a new run."""

import json
from array import array

from ros_harness import RUN, WARN, poses_of, read_tum, restamped, scans

import numpy as np
import pytest
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray
from rosgraph_msgs.msg import Clock

from mbga_ros.io.clouds.messages import header_stamp
from mbga_ros.ros.outputs.convert import to_stamp
from mbga_ros.simulation import metrics


def cut_short(message):
    message.data = message.data[:1000]


def without_z(message):
    message.fields = [field for field in message.fields if field.name != "z"]


def emptied(message):
    message.width, message.data = 0, array("B")


def all_nan(message):
    message.data = array("B", b"\xff" * len(message.data))


def in_another_frame(message):
    message.header.frame_id = "elsewhere"


def far_ahead(message):
    message.header.stamp.sec += 100_000


def far_back(message):
    message.header.stamp.sec -= 100


def unstamped(message):
    message.header.stamp = Time()


def as_the_last(message):
    message.header.stamp = to_stamp(header_stamp(message) - 0.1)


FAULTS = (
    cut_short,
    without_z,
    emptied,
    all_nan,
    in_another_frame,
    far_ahead,
    far_back,
    unstamped,
    as_the_last,
)


def test_each_bad_scan_costs_only_itself(robot, tmp_path):
    before = robot.counts()
    good = robot.drive(scans(0, 5))
    for index, spoil in enumerate(FAULTS):
        bad, *rest = scans(5 + 3 * index, 8 + 3 * index)
        spoil(bad[1])
        robot.send(bad)
        good += robot.drive(rest)
    assert robot.odometry == good
    stamps, poses = poses_of(good)
    assert metrics.ate(poses, RUN.truth(stamps)) < 0.05

    robot.status("/points", WARN, "skipped", skipped=before["skipped"] + len(FAULTS))
    robot.status("tracking", poses=len(good))
    assert header_stamp(robot.transforms[-1]) < stamps[-1] + 1
    assert robot.call("save_map").success
    skipped = json.loads((tmp_path / "report.json").read_text())["skipped"]
    assert sum(skipped.values()) == len(FAULTS)
    assert all(reason in robot.node.log for reason in skipped)
    assert not list(tmp_path.glob("run_*"))


def test_a_wild_stamp_on_the_very_first_scan_costs_only_that_scan(robot, tmp_path):
    robot.drive([restamped(scans(0, 1)[0], 100_000)])
    for scan in (rest := scans(1, 9)):
        robot.send(scan)
    robot.pose_for(rest[-1])
    assert robot.call("save_map").success
    assert len(read_tum(tmp_path / "trajectory.tum")[0]) == 8
    assert not list(tmp_path.glob("run_*"))


def test_a_few_earlier_stamps_are_not_a_loop(robot):
    robot.drive(scans(20, 26))
    for scan in scans(0, 3):
        robot.send(scan)
    robot.drive(scans(26, 28))
    robot.status("tracking", poses=8)


@pytest.mark.parametrize("wheels", [False, True])
def test_a_bag_that_loops_is_saved_and_mapped_anew(robot, tmp_path, wheels):
    first = robot.drive(scans(0, 20), wheels)
    for scan in (again := scans(0, 5)):
        if wheels:
            robot.roll_wheels(header_stamp(scan[1]) + 0.1)
        robot.send(scan)
    robot.pose_for(again[-1], since=20)
    robot.drive(scans(5, 10), wheels)
    assert np.allclose(poses_of(robot.odometry[20:])[1], poses_of(first[:10])[1], atol=0.02)
    stamp = header_stamp(robot.odometry[-1])
    robot.until(lambda: 0 <= header_stamp(robot.transforms[-1]) - stamp < 0.5, "TF to go back too")

    assert robot.call("save_map").success
    assert len(read_tum(tmp_path / "run_001" / "trajectory.tum")[0]) == 20
    assert len(read_tum(tmp_path / "trajectory.tum")[0]) == 10


def test_it_follows_sim_time_through_zero_stamps_a_pause_and_a_jump_back(start, tmp_path):
    node = start.node(use_sim_time=True, output_dir=str(tmp_path))
    robot = start.robot(node)
    heard = []
    robot.ros.create_subscription(DiagnosticArray, "/diagnostics", heard.append, 10)

    def set_clock(seconds):
        """/clock is best effort, so it is repeated until the node's own stamps show it."""
        clock = robot.advertise("/clock", Clock)

        def has_arrived():
            clock.publish(Clock(clock=to_stamp(seconds)))
            return heard and heard[-1].header.stamp == to_stamp(seconds)

        robot.until(has_arrived, "the clock to arrive")

    def send_unstamped(scan):
        scan[1].header.stamp = Time()
        robot.send(scan)

    for index, scan in enumerate(scans(0, 3)):
        set_clock(500 + index / 10)
        send_unstamped(scan)
        robot.status("/points", received=index + 1)
    robot.until(lambda: len(robot.odometry) == 3, "three poses")
    assert np.allclose(poses_of(robot.odometry)[0], [500.0, 500.1, 500.2])
    robot.hear_log("stamps are all zero")

    robot.status("/points", WARN, "the bag is paused")
    assert "No scan on" not in node.log.partition("stamps are all zero")[2]
    robot.transforms.clear()
    robot.until(lambda: robot.transforms, "map -> odom, while the clock stands")

    set_clock(400)
    robot.until((tmp_path / "trajectory.tum").exists, "a save")
    send_unstamped(scans(0, 1)[0])
    robot.status("tracking", run=2, poses=1)
    assert robot.call("save_map").success
    assert len(read_tum(tmp_path / "run_001" / "trajectory.tum")[0]) == 3

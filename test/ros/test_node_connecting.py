"""The node connects to what is there, says what is not, and keeps up."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path
from signal import SIGINT

from ros_harness import BEST_EFFORT, CONFIG, ERROR, RELIABLE, RUN, poses_of, scans

import pytest
from sensor_msgs.msg import LaserScan, PointCloud2

from mbga_ros.io.clouds.messages import header_stamp
from mbga_ros.ros.transport import make_room_for_clouds
from mbga_ros.simulation import metrics

# A best-effort driver of 2 MB clouds, which stops when its input closes.
LARGE_DRIVER = """
import sys, rclpy
from rclpy.qos import qos_profile_sensor_data
from sensor_msgs.msg import PointCloud2
rclpy.init(domain_id=int(sys.argv[1]))
node = rclpy.create_node("driver")
publisher = node.create_publisher(PointCloud2, "/points", qos_profile_sensor_data)
cloud = PointCloud2()
cloud.data.frombytes(bytes(2_000_000))
while not publisher.get_subscription_count():
    rclpy.spin_once(node, timeout_sec=0.05)
print("matched", flush=True)
for _ in sys.stdin:
    publisher.publish(cloud)
"""


def test_it_follows_a_driver_that_restarts_with_another_reliability(robot):
    small = iter(scans(0, 80))
    for qos, name in ((BEST_EFFORT, "best effort"), (RELIABLE, "reliable")):
        if "/points" in robot.publishers:
            robot.withdraw("/points")
        robot.advertise("/points", PointCloud2, qos)
        robot.status("/points", reliability=name)
        robot.drive(itertools.islice(small, 4))
    stamps, poses = poses_of(robot.odometry)
    assert metrics.ate(poses, RUN.truth(stamps)) < 0.05


def test_it_notices_scans_that_never_arrive(robot):
    before = robot.counts()
    robot.drive(scan for index, scan in enumerate(scans(0, 41)) if index < 12 or index % 3)
    lost = robot.status("/points")["lost_in_transport"]
    assert int(lost) - before["lost_in_transport"] == 10
    robot.hear_log("scans of /points were lost in transport")


def test_the_fast_dds_profile_brings_large_best_effort_clouds_through(start):
    robot = start.robot(start.node())
    profile = f"_DEFAULT_PROFILES_FILE={CONFIG / 'fastdds.xml'}"
    command = ["env", f"FASTDDS{profile}", f"FASTRTPS{profile}", sys.executable, "-c", LARGE_DRIVER]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*command, str(start.domain)], **pipes) as driver:
        assert driver.stdout.readline() == b"matched\n"
        robot.status("/points", ERROR, "config/fastdds.xml", reliability="best effort")
        driver.stdin.write(b"\n" * 10)
        robot.status("/points", received=10, lost_in_transport=0)


@pytest.mark.parametrize(
    "own", [{}, {"FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"}, {"ROS_LOCALHOST_ONLY": "1"}]
)
def test_the_node_takes_that_profile_itself_unless_the_user_has_set_dds_up(monkeypatch, own):
    if shutil.disk_usage("/dev/shm").free < 1 << 30:
        pytest.skip("there is too little shared memory for the profile")
    monkeypatch.setattr(os, "environ", environment := dict(own))
    make_room_for_clouds()
    added = [Path(value).read_text() for name, value in environment.items() if name not in own]
    assert added == ([] if own else [(CONFIG / "fastdds.xml").read_text()])


def test_a_silence_names_the_topic_and_what_is_there_instead(start):
    robot = start.robot(start.node(cloud_topics=["cloud", "scan"]))
    robot.advertise("/velodyne_points", PointCloud2, readers=0)
    robot.advertise("/scan", LaserScan, readers=0)
    robot.status("/cloud", ERROR, "/velodyne_points (for cloud_topics)")
    robot.status("/scan", ERROR, "Name it in scan_topics")
    assert robot.node.log.count("No scan on /cloud") == 1
    assert robot.node.end(SIGINT) == 0


def test_two_nodes_work_side_by_side_in_namespaces_and_under_remapping(start):
    left = start.node("-r", "__ns:=/left", "-r", "/tf:=/left/tf")
    right = start.node("-r", "__ns:=/right", "-r", "__node:=twin", "-r", "points:=/lidar/raw")
    left, right = start.robot(left, "/left/mbga"), start.robot(right, "/right/twin")
    for index in range(6):
        left.drive(scans(index, index + 1, topic="/left/points"))
        right.drive(scans(index + 30, index + 31, topic="/lidar/raw"))
    for robot, topic in ((left, "/left/points"), (right, "/lidar/raw")):
        stamps, poses = poses_of(robot.odometry)
        assert len(poses) == 6 and metrics.ate(poses, RUN.truth(stamps)) < 0.05
        assert robot.odometry[-1].header.frame_id == "odom"
        robot.status(topic, used=6)
    assert min(map(header_stamp, right.transforms)) >= header_stamp(right.odometry[0])


def test_under_overload_it_sheds_counts_and_ends_on_the_newest_scan(robot):
    before = robot.counts()
    robot.drive(scans(0, 3))
    with robot.node.fault("slow"):
        for scan in (flood := scans(3, 63)):
            robot.send(scan)
            robot.publishers["/points"].wait_for_all_acked()
        robot.pose_for(flood[-1])
    robot.hear_log("the node cannot keep up")
    after = robot.counts() - before
    assert after["shed"] > 20 and after["used"] == len(robot.odometry)
    assert after["used"] + after["dropped"] == after["received"]

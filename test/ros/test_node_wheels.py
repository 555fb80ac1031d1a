"""Wheels on a topic, under a prefix or unused, and a sensor on a moving joint."""

import json

from ros_harness import BEST_EFFORT, RUN, poses_of, scans

import numpy as np
from nav_msgs.msg import Odometry
from scipy.spatial.transform import Rotation

from mbga_ros.io.clouds.messages import ScanDecoder, header_stamp
from mbga_ros.ros.outputs.convert import to_stamp, to_transform
from mbga_ros.simulation.routes import pose


def roll(publisher, since, until):
    """Twist alone, which is enough to show that it is read."""
    for stamp in np.arange(since, until, 0.02):
        message = Odometry(child_frame_id="base_link")
        message.header.stamp, message.header.frame_id = to_stamp(stamp), "odom"
        message.twist.twist.linear.x = 0.01
        publisher.publish(message)


def test_a_named_topic_is_used_and_tf_stays_with_whoever_publishes_it(start):
    robot = start.robot(start.node(odom_topic="wheels"))
    wheels = robot.advertise("/wheels", Odometry, BEST_EFFORT)
    for scan in scans(0, 6):
        roll(wheels, header_stamp(scan[1]) - 0.04, header_stamp(scan[1]) + 0.05)
        robot.drive([scan])
    robot.hear_log("Predicting from the wheel odometry on /wheels")
    robot.until(lambda: ("odom", "base_link") in robot.links(), "odom -> base")

    robot.drive(scans(6, 9), wheels=True)
    robot.spin_idle()
    robot.transforms.clear()
    robot.drive(scans(9, 12), wheels=True)
    robot.until(lambda: robot.transforms, "map -> odom")
    assert robot.links() == {("map", "odom")}


def test_a_topic_that_is_not_named_is_not_subscribed_to_but_pointed_out_once(start, tmp_path):
    robot = start.robot(start.node(output_dir=str(tmp_path)))
    robot.advertise("/odom", Odometry, readers=0)
    robot.drive(scans(0, 6))
    robot.hear_log("The odometry on /odom is not used")
    robot.status("tracking")
    assert robot.call("save_map").success
    assert "odom_topic" in " ".join(json.loads((tmp_path / "report.json").read_text())["warnings"])
    assert robot.node.log.count("is not used") == 1 and not robot.ros.count_subscribers("/odom")


def test_prefixed_wheels_are_used_and_the_frames_on_the_graph_stay_as_named(robot):
    robot.fix(("r1/base_link", "r1/lidar", RUN.sensors[0].mount))
    for scan in scans(0, 6, frame="r1/lidar"):
        stamps = header_stamp(scan[1]) + np.array([-0.04, 0.01])
        for stamp, truth in zip(stamps, RUN.truth(stamps), strict=True):
            robot.send_tf(to_transform("r1/odom", "r1/base_link", to_stamp(stamp), truth))
        (odometry,) = robot.drive([scan])
    robot.hear_log("Predicting from the wheel odometry r1/odom -> r1/lidar")
    assert (odometry.header.frame_id, odometry.child_frame_id) == ("odom", "r1/lidar")
    assert robot.links() == {("map", "odom"), ("odom", "r1/odom")}


def test_a_turning_joint_is_followed_and_the_base_stands_still(robot):
    def joint(stamp):
        return pose((0, 0, 1), (0, 0, 90 * (stamp - first)))

    (topic, message), sent = scans(0, 1, frame="turret")[0], -0.02
    first, odometry = header_stamp(message), []
    kinds = {"names": ["x", "y", "z"], "formats": ["f4"] * 3, "offsets": [0, 4, 8]}
    rows = np.frombuffer(message.data, {**kinds, "itemsize": message.point_step})
    still = ScanDecoder(topic).decode(message, first)
    world, times = still.points.copy(), still.times
    for index in range(8):
        stamp = first + 0.1 * index
        turns = Rotation.from_euler("z", 90 * (0.1 * index + times[:, None]), degrees=True)
        rows["x"], rows["y"], rows["z"] = turns.inv().apply(np.nan_to_num(world)).T
        while sent < 0.1 * index + times.max():
            sent += 0.01
            at = first + sent
            robot.send_tf(to_transform("base_link", "turret", to_stamp(at), joint(at)))
        message.header.stamp = to_stamp(stamp)
        odometry += robot.drive([(topic, message)])
    robot.hear_log("turret is on a moving joint")
    assert np.abs(poses_of(odometry)[1] - np.eye(4)).max() < 0.01

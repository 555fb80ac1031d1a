"""REP 105, and TF that is late, missing, wrong or somebody else's."""

from ros_harness import ERROR, RUN, WARN, poses_of, scans

import numpy as np
from rclpy.qos import QoSProfile
from tf2_msgs.msg import TFMessage

from mbga_ros.io.clouds.messages import header_stamp
from mbga_ros.io.messages.odometry_messages import Link
from mbga_ros.preprocess.tf.transforms import pose_row
from mbga_ros.ros.compat import Store
from mbga_ros.ros.inputs.tf_tree import TfTree
from mbga_ros.ros.outputs.convert import to_stamp, to_transform
from mbga_ros.simulation import metrics
from mbga_ros.simulation.routes import pose

MOUNT = RUN.sensors[0].mount
BOTH = {("map", "odom"), ("odom", "base_link")}


def tf_error(robot, odometry):
    """How far TF's map -> base is from an odometry message in `map`, once the base stands still."""
    stamps, poses = poses_of([odometry])
    dated = stamps[0] + 0.15
    robot.until(lambda: header_stamp(robot.transforms[-1]) > dated, "map -> odom")
    heard = len(robot.transforms)
    robot.until(lambda: len(robot.transforms) > heard + 2, "map -> odom to be repeated")
    shift = robot.transforms[-1].transform.translation
    wanted = poses[0] @ np.linalg.inv(robot.tf.lookup("odom", "base_link", stamps[0]).matrix)
    return np.linalg.norm(wanted[:3, 3] - (shift.x, shift.y, shift.z))


def error(odometry):
    stamps, poses = poses_of(odometry)
    return metrics.errors_from_start(poses, RUN.truth(stamps))[0].max()


def test_alone_it_publishes_both_links_and_repeats_the_correction_ahead(robot):
    stamps, poses = poses_of(robot.drive(scans(0, 8)))
    heard = len(robot.transforms)
    robot.until(lambda: len(robot.transforms) > heard + 5, "map -> odom to be repeated")
    assert robot.links() == BOTH
    assert robot.transforms[-1].child_frame_id == "odom"
    assert 0 < header_stamp(robot.transforms[-1]) - stamps[-1] <= 0.5
    assert np.allclose(robot.tf.lookup("map", "base_link", stamps[-1]).matrix, poses[-1], atol=1e-6)


def test_clearing_keeps_the_static_links_whatever_the_buffer_would_do():
    store = Store()
    store.insert(Link("odom", "base_link", 0.0, pose_row(MOUNT)), static=True)
    store.insert(Link("odom", "base_link", 5.0, pose_row(MOUNT)), static=False)
    store.insert(Link("base_link", "lidar", 0.0, pose_row(MOUNT)), static=True)
    for _ in range(2):
        store.clear()
        assert store.parents() == {"lidar": "base_link"}
        assert np.allclose(store.lookup("base_link", "lidar", 1.0).matrix, MOUNT)


def test_a_backlog_of_tf_is_taken_in_whole_and_with_no_executor(start):
    robot = start.robot(start.node())
    tree = TfTree(robot.ros, will_send=False)
    outlet = robot.advertise("/tf", TFMessage, QoSProfile(depth=300), readers=3)
    stamps = np.arange(1, 301) / 100
    for stamp in stamps:
        link = to_transform("post", "arm", to_stamp(stamp), pose((stamp**2, 0, 0)))
        outlet.publish(TFMessage(transforms=[link]))
    outlet.wait_for_all_acked()
    tree.catch_up()
    found = [tree.source.lookup("post", "arm", stamp).matrix[0, 3] for stamp in stamps]
    assert np.allclose(found, stamps**2, atol=1e-4)


def test_transform_lead_dates_the_correction(robot):
    stamp = header_stamp(robot.drive(scans(0, 2))[-1])

    def is_ahead_by(seconds):
        dates = [header_stamp(each) for each in robot.transforms if each.child_frame_id == "odom"]
        return dates and abs(dates[-1] - stamp - seconds) < 1e-5

    for lead in (1.0, 0.2):
        robot.set(transform_lead=lead)
        robot.until(lambda lead=lead: is_ahead_by(lead), f"a lead of {lead} s")


def test_wheels_that_appear_take_over_odom_and_keep_it_until_a_reset(robot):
    alone = robot.drive(scans(0, 5))
    robot.drive(scans(5, 7), wheels=True)
    robot.spin_idle()
    robot.transforms.clear()
    rolling = robot.drive(scans(7, 12), wheels=True)
    assert tf_error(robot, rolling[-1]) < 1e-4
    stopped = robot.drive(scans(12, 45))
    assert robot.links() == {("map", "odom")}
    assert {each.header.frame_id for each in rolling + stopped} == {"map"}
    assert error(alone + rolling + stopped) < 0.1
    robot.status("tracking", WARN, "odom -> base_link is not known")

    assert robot.call("reset").success
    assert robot.drive(scans(45, 48))[-1].header.frame_id == "odom"
    robot.until(lambda: robot.links() == BOTH, "odom -> base")


def test_wheels_that_jump_do_not_move_the_pose(robot):
    odometry = robot.drive(scans(0, 10), wheels=True)
    odometry += robot.drive(scans(10, 20), wheels=True, offset=pose((5, -3, 0), (0, 0, 70)))
    assert error(odometry) < 0.05
    assert tf_error(robot, odometry[-1]) < 1e-4
    assert robot.links() == {("map", "odom")}


def test_wheels_that_come_after_the_pose_still_give_the_correction(robot):
    robot.drive(scans(0, 5), wheels=True)
    late = robot.drive(scans(5, 10))
    robot.roll_wheels(header_stamp(late[-1]) + 0.1)
    robot.until(lambda: robot.tf.lookup("odom", "base_link", header_stamp(late[-1])), "the wheels")
    assert tf_error(robot, late[-1]) < 1e-4


def test_a_nan_or_a_wild_stamp_in_a_transform_costs_only_that_transform(robot):
    odometry = robot.drive(scans(0, 6), wheels=True)
    now = header_stamp(odometry[-1]) + 0.105
    broken = to_transform("odom", "base_link", to_stamp(now), np.eye(4))
    broken.transform.translation.x = float("nan")
    robot.send_tf(broken)
    robot.send_tf(to_transform("odom", "base_link", to_stamp(now + 1e6), np.eye(4)))
    odometry += robot.drive(scans(6, 12), wheels=True)
    robot.hear_log("odom -> base_link that holds a NaN")
    robot.hear_log("Ignored a transform of base_link stamped")
    assert error(odometry) < 0.05
    assert tf_error(robot, odometry[-1]) < 1e-4
    assert header_stamp(robot.transforms[-1]) < now + 2


def test_without_publish_tf_it_publishes_none_and_ignores_the_wheels(robot):
    robot.set(publish_tf=False)
    odometry = []
    for index, scan in enumerate(scans(0, 12)):
        odometry += robot.drive([scan], wheels=True, offset=pose((0.3 * (index % 2), 0, 0)))
    robot.status("tracking", poses=12)
    assert not robot.transforms
    assert {each.header.frame_id for each in odometry} == {"odom"}
    assert error(odometry) < 0.05


def test_with_no_link_to_base_link_the_sensor_is_the_base_until_there_is_one(robot, tmp_path):
    assert robot.drive(scans(0, 5, frame="loose"))[-1].child_frame_id == "loose"
    robot.fix(("base_link", "loose", MOUNT))
    more = iter(scans(5, 40, frame="loose"))
    robot.until(lambda: robot.drive([next(more)])[0].child_frame_id == "base_link", "base_link")
    robot.hear_log("TF has only now linked base_link to loose")
    robot.until((tmp_path / "trajectory.tum").exists, "the first run to be saved")


def test_a_base_that_has_a_parent_does_not_get_a_second_one(robot):
    robot.fix(("pole", "perched", MOUNT))
    robot.drive(scans(0, 1, frame="perched"))
    robot.transforms.clear()
    stamps, poses = poses_of(robot.drive(scans(1, 6, frame="perched")))
    found = robot.until(lambda: robot.tf.lookup("odom", "pole", stamps[-1]), "odom -> pole")
    assert np.allclose(found.matrix @ MOUNT, poses[-1], atol=1e-6)
    assert robot.links() == {("map", "odom"), ("odom", "pole")}


def test_a_missing_mount_is_named_and_never_the_identity_and_may_come_late(start):
    robot = start.robot(start.node(base_frame="chassis"))
    for scan in scans(0, 3):
        robot.send(scan)
    status = robot.status("/points", ERROR, "nothing links the base frame chassis to lidar")
    assert "TF has base_link, lidar" in status["message"]
    robot.status("/points", skipped=3)
    assert not robot.odometry and not robot.transforms
    assert robot.node.log.count("nothing links") == 1

    robot.fix(("chassis", "base_link", np.eye(4)))
    odometry = robot.drive(scans(3, 12))
    assert odometry[0].child_frame_id == "chassis" and error(odometry) < 0.05

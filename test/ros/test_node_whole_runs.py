"""Whole runs through the real node. Each scan waits for its pose, so speed plays no part."""

from signal import SIGINT

from ros_harness import LATCHED, poses_of, read_tum, scans

import numpy as np
from rclpy.serialization import deserialize_message
from sensor_msgs.msg import PointCloud2

from mbga_ros.cli.main import main
from mbga_ros.io.bags.bag import CLOUD_TYPE, Bag
from mbga_ros.io.clouds.point_files import read_points
from mbga_ros.simulation import metrics, scenarios


def test_a_real_drive_gives_the_same_trajectory_live_as_offline(start, data, tmp_path):
    path, live, offline = data / "kitti_01" / "bag", tmp_path / "live", tmp_path / "offline"
    with Bag(path) as bag:
        (topic,) = (name for name, each in bag.topics.items() if each.type == CLOUD_TYPE)
        node = start.node(cloud_topics=[topic], loop_closure=False, output_dir=str(live))
        assert main(["map", str(path), "-o", str(offline), "-p", "loop_closure:=false"]) == 0
        robot = start.robot(node, run=None)
        clouds = (deserialize_message(bag.as_cdr(m), PointCloud2) for m in bag.messages([topic]))
        odometry = robot.drive((topic, cloud) for cloud in clouds)

    stamps, poses = poses_of(odometry)
    base = odometry[-1].child_frame_id
    found = robot.until(lambda: robot.tf.lookup("map", base, stamps[-1]), "map -> base on TF")
    assert np.allclose(found.matrix, poses[-1], atol=1e-5)
    with robot.listening("map", PointCloud2, LATCHED) as maps:
        assert 50_000 < robot.until(lambda: maps, "the map")[0].width <= 500_000
    assert node.end(SIGINT) == 0

    (stamps, poses), (wanted_stamps, wanted) = (
        read_tum(f / "trajectory.tum") for f in (live, offline)
    )
    assert len(stamps) == 77 and np.array_equal(stamps, wanted_stamps)
    assert np.linalg.norm((poses - wanted)[:, :3, 3], axis=1).max() <= 0.02


def test_an_indoor_robot_with_drifting_wheels(start, tmp_path):
    run = scenarios.indoor(seconds=20)
    robot = start.robot(start.node(output_dir=str(tmp_path)), run=run)
    stamps, poses = poses_of(robot.drive(scans(0, 200, run), wheels=True))
    truth = run.truth(stamps)
    assert len(stamps) == 200 and metrics.ate(poses, truth) <= 0.05
    assert metrics.ate(run.wheel_poses(stamps), truth) > 0.1

    assert robot.links() == {("map", "odom")}
    dated = stamps[5:]  # map -> odom starts a little after the first scan
    composed = np.array([robot.tf.lookup("map", "base_link", stamp).matrix for stamp in dated])
    assert metrics.ate(composed, truth[5:]) <= 0.05

    assert robot.call("save_map").success
    stamps, poses = read_tum(tmp_path / "trajectory.tum")
    assert len(stamps) == 200 and metrics.ate(poses, truth) <= 0.05
    assert metrics.orientation_error(poses, truth) <= 0.3
    points = read_points(tmp_path / "map.pcd").points @ truth[0, :3, :3].T + truth[0, :3, 3]
    assert np.percentile(run.world.distance(points), 95) <= 0.08
    assert robot.node.end(SIGINT) == 0

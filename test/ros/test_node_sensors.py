"""Several sensors, planar scanners, and a loop that closes while the node runs."""

from dataclasses import replace
from signal import SIGINT

from ros_harness import CONFIG, ERROR, LATCHED, OK, RUN, poses_of, read_tum, scans

import numpy as np
import pytest
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2

from mbga_ros.io.clouds.cloud_layout import CloudFields
from mbga_ros.io.clouds.messages import ScanDecoder, header_stamp
from mbga_ros.io.config.extrinsics import read_extrinsics
from mbga_ros.simulation import metrics, scenarios

RIG = scenarios.warehouse_rig()
TRUE_RIG = replace(
    RIG, seconds=8, sensors=tuple(replace(each, stated_mount=None) for each in RIG.sensors)
)


def only(topic, some_scans):
    return [scan for scan in some_scans if scan[0] == topic]


def test_either_sensor_may_start_late_die_and_come_back(start, tmp_path):
    front, rear = topics = [each.topic for each in TRUE_RIG.sensors]
    robot = start.robot(start.node(cloud_topics=topics, output_dir=str(tmp_path)), run=TRUE_RIG)
    for topic in topics:
        robot.advertise(topic, PointCloud2)
    robot.drive(only(rear, scans(0, 20, TRUE_RIG)))
    robot.drive(scans(20, 50, TRUE_RIG))
    robot.drive(only(rear, scans(50, 80, TRUE_RIG)))
    robot.status(front, ERROR, f"No scan on {front}")
    robot.drive(only(front, scans(80, 110, TRUE_RIG)))
    with robot.listening("fused", PointCloud2) as fused:
        robot.until(lambda: robot.ros.count_subscribers("/mbga/fused"), "the subscription")
        robot.drive(scans(110, 140, TRUE_RIG))
        last = robot.odometry[-1].header.stamp
        robot.until(lambda: fused and fused[-1].header.stamp == last, "the newest fused cloud")
    robot.status("tracking", OK)
    stamps, poses = poses_of(robot.odometry)
    assert metrics.ate(poses, TRUE_RIG.truth(stamps)) < 0.05

    cloud = fused[-1]
    assert cloud.header.frame_id == "base_link"
    (field,) = (field for field in cloud.fields if field.name == "sensor")
    sensor = np.frombuffer(cloud.data, np.uint8)[field.offset :: cloud.point_step]
    points, (base,) = CloudFields(cloud).points(), TRUE_RIG.truth([header_stamp(cloud)])
    assert np.median(points[sensor == 0, 0]) > 0 > np.median(points[sensor == 1, 0])
    assert np.percentile(TRUE_RIG.world.distance(points @ base[:3, :3].T + base[:3, 3]), 95) < 0.06

    assert robot.node.end(SIGINT) == 0
    stamps, poses = read_tum(tmp_path / "trajectory.tum")
    assert np.diff(stamps).max() < 0.5 and stamps[-1] - stamps[0] > 6.5
    assert metrics.ate(poses, TRUE_RIG.truth(stamps)) < 0.05


def test_one_lap_finds_the_rear_mount_and_the_next_run_can_use_it(start, tmp_path):
    config = ("--params-file", str(CONFIG / "multi_sensor.yaml"))
    robot = start.robot(start.node(*config, "-p", f"output_dir:={tmp_path}"), run=RIG)
    robot.drive(scans(0, None, RIG), wheels=True)
    sigmas = robot.status("/rear/points")["mount_sigma_m"].split()
    assert len(sigmas) == 3 and max(map(float, sigmas)) < 0.02
    assert robot.links() == {("map", "odom")}
    assert robot.node.end(SIGINT) == 0

    stamps, poses = read_tum(tmp_path / "trajectory.tum")
    assert metrics.ate(poses, RIG.truth(stamps)) <= 0.03
    found = read_extrinsics(tmp_path / "extrinsics.yaml")["rear"]
    metres, degrees = metrics.errors_from_start(
        np.array([np.eye(4), found.matrix]), np.array([np.eye(4), RIG.sensors[1].mount])
    )
    assert found.parent == "base_link" and metres[1] <= 0.01 and degrees[1] <= 0.1

    file = str(tmp_path / "extrinsics.yaml")
    node = start.node("-r", "__node:=next", cloud_topics=["rear/points"], extrinsics_file=file)
    robot = start.robot(node, "/next", RIG)
    stamps, poses = poses_of(robot.drive(only("/rear/points", scans(0, 60, RIG)), wheels=True))
    # With the mount that TF still has, 3.5 degrees over these 6 m would be 0.3 m.
    assert metrics.errors_from_start(poses, RIG.truth(stamps))[0].max() < 0.08


def test_two_laser_scanners_need_only_scan_topics(start):
    run = replace(scenarios.planar_building(scanners=2), seconds=3)
    robot = start.robot(start.node(scan_topics=["scan", "rear/scan"]), run=run)
    stamps, poses = poses_of(robot.drive(scans(0, None, run), wheels=True))
    assert metrics.ate(poses, run.truth(stamps)) < 0.03
    assert set(robot.statuses) == {"/scan", "/rear/scan", "tracking", "map", "grid", "output"}


def test_a_closed_loop_moves_map_to_odom_and_the_path_but_nothing_in_odom(start):
    run = scenarios.planar_building(laps=1.6)
    # With no wheels, a corner taken during the silence leaves the odometry metres out.
    scanner = replace(run.sensors[0], rate=4.0, columns=360, max_range=10.0, silent=(26.0, 36.0))
    run = replace(run, sensors=(scanner,), wheels=None, route=replace(run.route, surge=0.1))
    robot = start.robot(start.node(scan_topics=["scan"]), run=run)
    before = robot.drive(scans(0, 104, run))
    robot.send(scans(104, 105, run)[0])  # one stamp so far ahead is not believed
    stamps, poses = poses_of(before[:1] + robot.drive(scans(105, None, run)))
    truth = run.truth(stamps)

    assert {each.header.frame_id for each in robot.odometry} == {"odom"}
    assert np.abs(metrics.step_errors(poses, truth)[-150:, :3]).max() < 0.2
    drift = metrics.errors_from_start(poses, truth)[0][-1]
    on_tf = robot.until(lambda: robot.tf.lookup("map", "base_link", stamps[-1]), "TF").matrix
    wanted = (np.linalg.inv(truth[0]) @ truth[-1])[:3, 3]
    assert drift > 2 and np.linalg.norm(on_tf[:3, 3] - wanted) < drift / 4
    with robot.listening("path", Path, LATCHED) as paths:
        end = robot.until(lambda: paths, "the path")[0].poses[-1].pose.position
    assert np.linalg.norm(wanted - (end.x, end.y, end.z)) < drift / 4


def test_livox_messages_are_taken_where_their_package_is_installed(start):
    livox = pytest.importorskip("livox_ros_driver2.msg", reason="Livox's driver is not installed")
    robot, odometry = start.robot(start.node()), []
    for topic, cloud in scans(0, 6):
        scan = ScanDecoder(topic).decode(cloud, 0)
        message = livox.CustomMsg(header=cloud.header, timebase=round(scan.stamp * 1e9))
        message.points = [
            livox.CustomPoint(offset_time=round(time * 1e9), x=x, y=y, z=z)
            for time, (x, y, z) in zip(scan.times.tolist(), scan.points.tolist(), strict=True)
        ]
        odometry += robot.drive([(topic, message)])
    stamps, poses = poses_of(odometry)
    assert metrics.errors_from_start(poses, RUN.truth(stamps))[0].max() < 0.05
    robot.hear_log("per-point time from field offset_time")

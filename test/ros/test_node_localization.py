"""Map once, and start again in that map: the real node, over DDS."""

import hashlib
import time
from dataclasses import replace
from signal import SIGINT, SIGKILL

from ros_harness import ERROR, LATCHED, OK, WARN, poses_of, read_tum, scans

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from PIL import Image
from sensor_msgs.msg import PointCloud2

from mbga_ros import Mapper
from mbga_ros.cli.main import main
from mbga_ros.core.poses import inverse
from mbga_ros.io.clouds.messages import header_stamp
from mbga_ros.io.clouds.point_files import read_points
from mbga_ros.io.maps.nav2_map import read_nav2_map
from mbga_ros.preprocess.tf.transforms import pose_matrix
from mbga_ros.records import OCCUPIED
from mbga_ros.ros.outputs.convert import to_row
from mbga_ros.simulation import revisits, scenarios
from mbga_ros.simulation.run import EPOCH
from mbga_ros.simulation.sensors import PlanarScanner

FIRST = replace(scenarios.indoor(seconds=12), sensors=(PlanarScanner(),))
LATER = revisits.carried(revisits.again(FIRST, 20.0, 12.0), seconds=6.0, metres=40.0)
T_MAP_WORLD = inverse(FIRST.truth([EPOCH])[0])
WALL = np.column_stack([np.full(41, 3.02), np.linspace(-1, 1, 41) + 0.01])  # across the way


def initialpose(x, y, yaw, frame="map"):
    message = PoseWithCovarianceStamped()
    message.header.frame_id, pose = frame, message.pose.pose
    pose.position.x, pose.position.y = float(x), float(y)
    pose.orientation.z, pose.orientation.w = float(np.sin(yaw / 2)), float(np.cos(yaw / 2))
    return "/initialpose", message


def drive_until_right(robot, some_scans):
    """The search has its own thread, so give it time between scans. Returns those that are left."""
    for count, scan in enumerate(some_scans, 1):
        robot.drive([scan], wheels=True)
        time.sleep(0.05)
        if robot.transforms:
            stamp = [header_stamp(scan[1])]
            correction = pose_matrix(to_row(robot.transforms[-1]))
            miss = correction @ LATER.wheel_poses(stamp)[0] - T_MAP_WORLD @ LATER.truth(stamp)[0]
            if np.abs(miss).max() < 0.1:
                return some_scans[count:]
    pytest.fail(f"map -> odom never came right\n{robot.node.log}")


def cells_of_wall(origin, cell):
    return tuple(((WALL - origin) // cell).astype(int).T[::-1])


def edit(made, folder):
    grid, greys = read_nav2_map(made / "map.yaml"), np.array(Image.open(made / "map.pgm"))
    greys[::-1][cells_of_wall(grid.origin, grid.resolution)] = 0
    Image.fromarray(greys).save(made / "wall.png")
    words = made, "-o", folder, "--paint", made / "wall.png", "--erase", "5,-5,8,-3"
    assert main(["edit", *map(str, words)]) == 0


def check_edits(grid, cloud, made):
    info, corner = grid.info, grid.info.origin.position
    cells = np.reshape(grid.data, (info.height, info.width))
    assert (cells[cells_of_wall((corner.x, corner.y), info.resolution)] == OCCUPIED).all()
    shown = np.frombuffer(cloud.data, "f4").reshape(-1, cloud.point_step // 4)
    before, after = (
        (abs(points[:, :2] - (6.5, -4)) < (1.4, 0.9)).all(axis=1).sum()
        for points in (read_points(made / "map.pcd").points, shown)
    )
    assert before > 20 and after == 0 < len(shown)


def test_map_save_kill_edit_and_localize_with_no_help(start, tmp_path):
    node = start.node(scan_topics=["/scan"], output_dir=str(tmp_path / "made"))
    robot = start.robot(node, run=FIRST)
    robot.drive(scans(0, 120, FIRST), wheels=True)
    assert not robot.call("relocalize").success
    assert robot.call("save_map").success
    node.end(SIGKILL)
    robot.withdraw("/tf")
    edit(tmp_path / "made", tmp_path / "map")
    saved = {each.name: each.read_bytes() for each in (tmp_path / "map").iterdir()}

    node = start.node(
        *("-r", "__node:=again"),
        scan_topics=["/scan"],
        map_file=str(tmp_path / "map"),
        mode="localization",
        output_dir=str(tmp_path / "day"),
    )
    robot = start.robot(node, "/again", LATER)
    grids, clouds, poses = (
        robot.listen(topic, kind, LATCHED)[0]
        for topic, kind in (
            ("grid", OccupancyGrid),
            ("map", PointCloud2),
            ("pose", PoseWithCovarianceStamped),
        )
    )
    robot.until(lambda: grids and clouds, "something to click on, before any scan")
    check_edits(grids[-1], clouds[-1], tmp_path / "made")
    robot.send(initialpose(np.nan, 0, 0))
    robot.hear_log("it needs a finite position")
    robot.send(initialpose(0, 0, 0, frame="odom"))
    robot.hear_log("it is in the frame 'odom'")
    robot.drive(scans(0, 3, LATER), wheels=True)
    robot.status("localization", WARN, state="searching")
    robot.hear_log("Nav2 gives up after 60 s")
    assert not robot.transforms and not poses and not robot.call("save_map").success

    robot.drive(drive_until_right(robot, scans(3, 60, LATER)), wheels=True)
    robot.status("localization", OK)
    assert robot.links() == {("map", "odom")}
    stamps, found = poses_of(poses[-1:])
    assert poses[-1].header.frame_id == "map" and poses[-1].pose.covariance[0] < 0.05**2
    assert np.abs(found - T_MAP_WORLD @ LATER.truth(stamps)).max() < 0.05

    # Carried: it says so, and comes back by itself.
    left = drive_until_right(robot, scans(60, 120, LATER))
    assert "the robot is lost" in node.log
    assert max(each.pose.covariance[0] for each in poses) > 10
    assert len(grids) <= 2, "a fixed map is not sent again, which would empty Nav2's costmaps"
    check_edits(grids[-1], clouds[-1], tmp_path / "made")

    assert robot.call("relocalize").success
    robot.drive(left[:1], wheels=True)
    robot.status("localization", ERROR, state="lost")
    assert node.end(SIGINT) == 0
    assert {each.name: each.read_bytes() for each in (tmp_path / "map").iterdir()} == saved
    assert not (tmp_path / "day" / "map.mbga").exists()
    stamps, found = read_tum(tmp_path / "day" / "trajectory.tum")
    assert stamps[0] == EPOCH and len(stamps) > 60


def test_a_continued_map_is_replaced_only_at_the_end_and_hints_give_a_pose(start, tmp_path):
    mapper = Mapper()
    for scan in FIRST.scans():
        mapper.add(scan)
    mapper.finish().save(tmp_path)
    x, y = (T_MAP_WORLD @ LATER.truth([EPOCH])[0])[:2, 3] + 1.0
    (tmp_path / "trajectory.tum").write_text(f"1 0 0 0 0 0 0 1\n2 {x} {y} 0 0 0 1 0\n")

    def digest():
        return hashlib.sha256((tmp_path / "map.mbga").read_bytes()).hexdigest()

    before = digest()
    node = start.node(scan_topics=["/scan"], map_file=str(tmp_path), output_dir=str(tmp_path))
    robot = start.robot(node, run=LATER)
    poses, _ = robot.listen("pose", PoseWithCovarianceStamped, LATCHED)
    robot.drive(scans(0, 1, LATER), wheels=True)
    robot.until(lambda: poses and robot.transforms, "a pose from the last run's end")
    assert poses_of(poses)[1][0, :2, 3] == pytest.approx((x, y), abs=1e-3)
    robot.send(initialpose(-3.0, 4.0, 1.0))  # a wrong one
    robot.hear_log("Looking for the robot near x -3.00, y 4.00, yaw 1.00")
    robot.drive(scans(1, 2, LATER), wheels=True)
    robot.status("localization", WARN, state="hinted")
    assert poses_of(poses)[1][-1, :2, 3] == pytest.approx((-3.0, 4.0), abs=1e-3)
    assert robot.call("save_map").message.endswith("unplaced")

    robot.drive(drive_until_right(robot, scans(2, 58, LATER)), wheels=True)
    robot.until(lambda: robot.call("save_map").message.endswith("unfinished"), "the run to join")
    assert digest() == before
    assert node.end(SIGINT) == 0
    assert digest() != before and (tmp_path / "run_001" / "map.mbga").exists()
    stamps, found = read_tum(tmp_path / "trajectory.tum")
    assert len(stamps) == 58 and np.abs(found - T_MAP_WORLD @ LATER.truth(stamps)).max() < 0.05


@pytest.mark.parametrize("transitions", [["shutdown"], ["deactivate", "cleanup", "shutdown"]])
def test_a_lifecycle_manager_finishes_a_continued_map(start, tmp_path, transitions):
    mapper = Mapper()
    for scan in FIRST.scans():
        mapper.add(scan)
    mapper.finish().save(tmp_path)
    before = (tmp_path / "map.mbga").read_bytes()
    node = start.node(scan_topics=["/scan"], map_file=str(tmp_path), output_dir=str(tmp_path))
    robot = start.robot(node, run=LATER)
    robot.drive(drive_until_right(robot, scans(0, 58, LATER)), wheels=True)
    robot.until(lambda: robot.call("save_map").message.endswith("unfinished"), "the run to join")
    assert all(map(robot.change_state, transitions))
    assert set(np.load(tmp_path / "map.mbga")["path/run"]) == {0, 1}
    assert node.end(SIGINT) == 0
    assert [each.read_bytes() for each in tmp_path.glob("run_*/map.mbga")] == [before]


def test_a_missing_map_stops_the_node_with_one_message(start, tmp_path):
    node = start.node(map_file=str(tmp_path / "nowhere"), mode="localization")
    assert node.end() == 2
    assert "there is no map at" in node.log and "Traceback" not in node.log

"""The node beside Nav2, whose parts are played here as their source has them."""

from signal import SIGINT

from ros_harness import OK, WARN, scans, thinned

import numpy as np
import pytest
import yaml
from nav_msgs.msg import OccupancyGrid
from PIL import Image
from rclpy.qos import DurabilityPolicy, QoSProfile

from mbga_ros.core.poses import inverse, transformed
from mbga_ros.io.clouds.messages import header_stamp
from mbga_ros.ros.launch_settings import nav2_parameters, nav2_remappings
from mbga_ros.simulation import scenarios

NAV2_QOS = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
CONFIGURE, ACTIVATE, DEACTIVATE = 1, 3, 4
OFFICE = scenarios.planar_building(laps=0.15)


@pytest.fixture
def robot(robot):
    """Once the last test's grid has been withdrawn."""
    robot.status("grid", OK, "No grid yet")
    return robot


def cells_of(message):
    """The static layer's checks, and what it would get wrong in silence."""
    info, turn = message.info, message.info.origin.orientation
    assert message.header.frame_id == "map"
    assert 0 < info.width <= 32767 and 0 < info.height <= 32767
    assert (turn.x, turn.y, turn.z, turn.w) == (0, 0, 0, 1)
    corner = np.divide([info.origin.position.x, info.origin.position.y], info.resolution)
    assert np.allclose(corner, corner.round(), atol=1e-3)
    cells = np.reshape(message.data, (info.height, info.width))
    assert set(np.unique(cells)) == {-1, 0, 100}
    return cells


def box_of(message):
    info = message.info
    low = np.round(np.divide([info.origin.position.x, info.origin.position.y], info.resolution))
    return np.r_[low, np.add(low, (info.width, info.height))]


def places(cells, value, origin, resolution):
    """The (N, 3) centres of the cells with that value."""
    rows, columns = np.nonzero(cells == value)
    return np.c_[(np.c_[columns, rows] + 0.5) * resolution + origin, 0 * rows]


def occupied(message):
    origin = message.info.origin.position
    return places(cells_of(message), 100, (origin.x, origin.y), message.info.resolution)


def value_at(message, pose):
    column, row = pose[:2, 3] // message.info.resolution - box_of(message)[:2]
    assert column >= 0 and row >= 0
    return cells_of(message)[int(row), int(column)]


def loaded_by_map_server(file):
    about = yaml.safe_load(file.read_text())
    assert not about["negate"] and about["origin"][2] == 0
    darkness = 1 - np.asarray(Image.open(file.parent / about["image"]))[::-1] / 255
    cells = np.select(
        [darkness >= about["occupied_thresh"], darkness <= about["free_thresh"]], [100, 0], -1
    )
    return cells, about["origin"][:2], about["resolution"]


def up_to_date(robot, grids):
    last = header_stamp(robot.odometry[-1])
    robot.until(lambda: grids and abs(header_stamp(grids[-1]) - last) < 1e-5, "the newest grid")
    return grids[-1]


def test_nav2_brings_it_up_drives_on_its_grid_and_saves_it(start, tmp_path):
    remappings = [word for pair in nav2_remappings("~/grid") for word in ("-r", ":=".join(pair))]
    parameters = nav2_parameters({"autostart": False, "output_dir": str(tmp_path)})
    robot, grids = start.robot(start.node(*remappings, **parameters), run=OFFICE), []
    static_layer = robot.ros.create_subscription(OccupancyGrid, "map", grids.append, NAV2_QOS)
    assert robot.change_state(CONFIGURE) and robot.state() == "inactive"
    assert robot.change_state(ACTIVATE) and robot.state() == "active"
    robot.status("grid", OK, "No grid yet")
    assert not grids

    # At a TurtleBot's 5 Hz, the controller asks for poses up to 0.2 s past the last scan.
    first, *rest = scans(0, 100, OFFICE)[::2]
    T_map_world = inverse(OFFICE.truth([header_stamp(robot.drive([first], wheels=True)[0])])[0])
    for index, scan in enumerate(rest):
        now = header_stamp(robot.drive([scan], wheels=True)[0]) + 0.2
        robot.roll_wheels(now + 0.05)
        found = robot.until(lambda at=now: robot.tf.lookup("map", "base_link", at), "the pose")
        assert np.allclose(found.matrix, T_map_world @ OFFICE.truth([now])[0], atol=0.1)
        if index % 11 == 3:
            assert value_at(up_to_date(robot, grids), found.matrix) == 0
    assert robot.links() == {("map", "odom")}

    walls = transformed(inverse(T_map_world), occupied(up_to_date(robot, grids)))
    walls[:, 2] = OFFICE.sensors[0].mount[2, 3]
    assert len(walls) > 500 and np.mean(OFFICE.world.clearance(walls) <= 0.1) >= 0.97
    boxes = np.array([box_of(each) for each in grids])
    growth = np.diff(boxes, axis=0) * (-1, -1, 1, 1)
    assert len(boxes) >= 5 and ((growth == 0) | (growth >= 256)).all()

    # map_saver_cli comes when all is over, and the only listener has left.
    robot.ros.destroy_subscription(static_layer)
    saved = []
    robot.ros.create_subscription(OccupancyGrid, "map", saved.append, NAV2_QOS)
    assert robot.until(lambda: saved, "the grid for map_saver_cli")[0].data == grids[-1].data

    assert robot.change_state(DEACTIVATE) and robot.node.end(SIGINT) == 0
    cells, origin, resolution = loaded_by_map_server(tmp_path / "map.yaml")
    for value in (0, 100):
        assert np.isclose(np.sum(cells == value), np.sum(cells_of(saved[0]) == value), rtol=0.02)
    centre = places(cells, 100, origin, resolution).mean(axis=0)
    assert np.allclose(centre, occupied(saved[0]).mean(axis=0), atol=0.1)


def test_a_parked_robot_has_a_grid_with_itself_on_it(robot):
    with robot.listening("grid", OccupancyGrid, NAV2_QOS) as grids:
        robot.drive(scans(0, 5, thinned(scenarios.parked(seconds=1))))
        assert value_at(up_to_date(robot, grids), np.eye(4)) == 0


def test_the_grid_is_latched_with_no_listener_and_a_reset_takes_it_away(robot):
    before = robot.counts("grid")["published"]
    robot.drive(scans(0, 8))
    robot.until(lambda: robot.counts("grid")["published"] > before, "a grid that nobody asked for")
    with robot.node.fault("grid_held"), robot.listening("grid", OccupancyGrid, NAV2_QOS) as grids:
        cells_of(robot.until(lambda: grids, "the latched grid")[0])
    assert robot.call("reset").success
    robot.status("grid", OK, "No grid yet")
    with robot.listening("grid", OccupancyGrid, NAV2_QOS) as grids:
        robot.drive(scans(20, 26))
        up_to_date(robot, grids)
        assert header_stamp(grids[0]) >= header_stamp(scans(20, 21)[0][1]) - 1e-5


def test_a_slow_or_failing_grid_costs_no_pose(robot):
    with robot.listening("grid", OccupancyGrid, NAV2_QOS) as grids:
        with robot.node.fault("grid_held") as is_holding:
            robot.drive(scans(0, 5))
            robot.until(is_holding, "the grid to be under way")
            assert len(robot.drive(scans(5, 8))) == 3 and not grids
        with robot.node.fault("blotted"):
            robot.drive(scans(8, 10))
            robot.status("grid", WARN, "blotted on purpose")
        robot.drive(scans(10, 12))
        cells_of(up_to_date(robot, grids))
    robot.status("tracking", OK, poses=12)


def test_a_grid_that_is_too_large_is_made_coarser_with_a_warning(robot):
    with robot.node.fault("cramped"), robot.listening("grid", OccupancyGrid, NAV2_QOS) as grids:
        robot.drive(scans(0, 8))
        assert up_to_date(robot, grids).info.resolution > 0.09
        robot.status("grid", WARN, "For a finer one")

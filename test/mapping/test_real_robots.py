"""`mbga map` on other people's planar robots, and in a narrow alley; see docs/benchmarks.md."""

import json

import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file
from mapper_runs import mapped_bag

from mbga_ros.cli.main import main
from mbga_ros.simulation import metrics, sharpness

pytestmark = pytest.mark.slow

# The most cells that the scans may fill, and the timing and verdict where those are beyond doubt.
ROBOTS = {
    "mower": (1900, "reversed", "good"),
    "turtlebot4_hall": (3500, "reversed", "good"),
    "turtlebot4_parked": (170, "given", "good"),
    "turtlebot3_odom_topic": (5700, "reversed", "good"),
    "neato_obstacles": (1040, None, "good"),
    "neato_square": (700, None, "good"),
    "pioneer_no_mount": (990, "given", "good"),
    "pioneer_floor_2": (1820, "given", "good"),
    "model_car_2": (930, None, None),
    "rplidar_only": (4400, None, None),
}
NO_MOUNT = "mower", "pioneer_no_mount", "turtlebot3_odom_topic"


@pytest.mark.parametrize("name", ROBOTS)
def test_a_robots_map_is_sharp(data, name, tmp_path):
    bag, (most_cells, timing, verdict) = data / "robots" / name / "bag", ROBOTS[name]
    assert main(["map", str(bag), "-o", str(tmp_path)]) == 0
    cells, jump = sharpness.score(bag, tmp_path)
    assert cells <= most_cells and (jump is None or jump < 0.5)
    report = json.loads((tmp_path / "report.json").read_text())
    (sensor,) = report["sensors"]
    assert timing in (None, sensor["timing"]) and verdict in (None, report["verdict"])
    assert (sensor["on_wheels"] is not None) == (name in NO_MOUNT)


def test_the_alley(data):
    trajectory = mapped_bag(data / "alley" / "bag").trajectory
    reference = read_tum_trajectory_file(data / "alley" / "reference.tum")
    rows = np.abs(reference.timestamps - trajectory.stamps[:, None]).argmin(axis=1)
    assert len(rows) > 0.995 * reference.num_poses
    assert metrics.ate(trajectory.poses, np.array(reference.poses_se3)[rows]) <= 0.40

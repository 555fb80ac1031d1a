"""The demo: a simulated robot is played to the real node, and the result held against the truth."""

import argparse
import logging
import signal
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from mbga_ros.cli import map as map_command
from mbga_ros.errors import MbgaError
from mbga_ros.io.atomic import write_atomically
from mbga_ros.io.bags.bag import Bag
from mbga_ros.io.clouds.point_files import read_points
from mbga_ros.mapping.result import MapResult
from mbga_ros.mapping.warm_up import warm_up
from mbga_ros.preprocess.tf.transforms import pose_matrix
from mbga_ros.records import Trajectory
from mbga_ros.report.pictures import map_picture
from mbga_ros.ros.playback import local
from mbga_ros.simulation import metrics, recording, scenarios
from mbga_ros.simulation.run import Run

_ROS_MODULES = ("rclpy", "tf2_msgs.msg", "nav_msgs.msg", "mbga_ros.ros.playback.player")

_log = logging.getLogger(__name__)


def demonstrate(folder: Path) -> int:
    """Leave the node's files and map.png in `folder`, and print the error."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the node is stopped too
    warm_up()  # here, where the simulator compiles too, so that the notice comes once
    run = scenarios.indoor()
    _log.info("Simulating %.0f s of a robot with a 16-ring LiDAR and drifting wheels.", run.seconds)
    with TemporaryDirectory(prefix="mbga-demo-") as scratch:
        bag = recording.write_bag(run, Path(scratch, "bag"))
        if lack := _lack_of_ros():
            print(f"ROS 2 is not available here ({lack}), so the same run is mapped offline.")
            if status := _map_offline(bag, folder):
                return status
        else:
            _map_live(bag, run, folder)
    _judge(run, folder)
    return 0


def _lack_of_ros() -> str:
    try:
        for module in _ROS_MODULES:
            import_module(module)
    except ImportError as error:
        return str(error).splitlines()[0]
    return ""


def _map_offline(bag: Path, folder: Path) -> int:
    parser = argparse.ArgumentParser()
    map_command.add_arguments(parser)
    return map_command.run(parser.parse_args([str(bag), f"--output={folder}"]))


def _map_live(path: Path, run: Run, folder: Path) -> None:
    from mbga_ros.ros.playback.player import replay

    _log.info("Playing it in real time to mbga_node, over DDS on this machine.")
    local.stay_on_this_machine()
    topics = [sensor.topic for sensor in run.sensors]
    arguments = local.node_arguments({"output_dir": str(folder), "use_sim_time": True})
    with (
        Bag(path) as bag,
        local.private_domain() as domain,
        local.running_node(domain, arguments) as node,
    ):
        outcome = replay(bag, topics, 1.0, domain=domain, is_alive=lambda: node.poll() is None)
    if node.returncode:
        raise MbgaError(f"the node ended with status {node.returncode}; its messages are above")
    print(outcome)


def _judge(run: Run, folder: Path) -> None:
    """From the saved files, since those are what a user gets."""
    rows = np.loadtxt(folder / "trajectory.tum", ndmin=2)
    stamps, poses = rows[:, 0], np.array([pose_matrix(row[1:]) for row in rows])
    unflagged, unknown = np.zeros(len(rows), bool), np.zeros(len(rows))
    trajectory = Trajectory(stamps, poses, unknown, unflagged, unflagged, unknown)
    result = MapResult(trajectory, read_points(folder / "map.pcd"), [], 0.0, 0.0)
    write_atomically(folder / "map.png", map_picture(result))

    truth = run.truth(stamps)
    print(
        f"Against the truth, over {len(rows)} poses: ATE {metrics.ate(poses, truth):.4f} m "
        f"(the wheels alone: {metrics.ate(run.wheel_poses(stamps), truth):.4f} m), "
        f"worst orientation {metrics.orientation_error(poses, truth):.2f} degrees."
    )
    print(
        f"Look at {folder / 'map.png'} or {folder / 'report.html'}; the map is map.pcd beside them."
    )

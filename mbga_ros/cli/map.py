"""`mbga map`: its arguments. The work is in map_run.py, which takes a second to import."""

import argparse
import time
from contextlib import closing
from pathlib import Path

from mbga_ros.core.loading import loading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "input", metavar="INPUT", type=Path, help="a ROS 2 or ROS 1 bag, or a folder of scan files"
    )
    parser.add_argument(
        "-o", "--output", metavar="DIR", required=True, help="the folder for the results"
    )
    parser.add_argument(
        "--topic",
        metavar="NAME",
        action="append",
        default=[],
        help="a PointCloud2 or LaserScan topic; repeat it for several sensors, the reference first",
    )
    parser.add_argument(
        "--params", metavar="FILE", type=Path, help="a ROS parameter file, as for the node"
    )
    parser.add_argument(
        "-p",
        "--param",
        metavar="NAME:=VALUE",
        action="append",
        default=[],
        help="set one parameter, over the file; e.g. -p voxel_size:=0.5",
    )


def run(arguments: argparse.Namespace) -> int:
    """Check every input before any long work, then map."""
    started = time.perf_counter()
    with loading():
        from mbga_ros.io.config.parameter_files import load_parameters

    parameters = load_parameters(arguments.params, arguments.param)

    with loading():
        from mbga_ros.cli.map_run import map_recording
        from mbga_ros.io.open_recording import open_recording
        from mbga_ros.io.outputs.run_files import prepare_folder

    imported = time.perf_counter()
    with closing(open_recording(arguments.input, arguments.topic, parameters)) as recording:
        folder = prepare_folder(arguments.output)
        timings = {"imports": imported - started, "opening": time.perf_counter() - imported}
        return map_recording(recording, str(arguments.input), folder, timings)

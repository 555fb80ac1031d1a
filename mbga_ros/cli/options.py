"""The arguments that the commands on recordings share. It imports nothing heavy until they run."""

import argparse
import math
import time
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from mbga_ros.core.loading import loading


def add_input(parser: argparse.ArgumentParser) -> None:
    """The one input."""
    parser.add_argument(
        "input", metavar="INPUT", type=Path, help="a ROS 2 or ROS 1 bag, or a folder of scan files"
    )


def add_recording(parser: argparse.ArgumentParser) -> None:
    """The one input, and the part of it that is read."""
    add_input(parser)
    for option, name, side in (("--from", "since", "before"), ("--to", "until", "after")):
        parser.add_argument(
            option,
            dest=name,
            metavar="T",
            type=_seconds,
            help=f"leave out the scans {side} T: seconds since the first scan, or a full stamp",
        )


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(seconds := float(text.strip().removesuffix("s"))):
            return seconds
    raise argparse.ArgumentTypeError(f"{text!r} is not a time; give seconds, such as 12.5")


def add_settings(parser: argparse.ArgumentParser) -> None:
    """The output, the topics and the parameters."""
    add_output(parser)
    add_parameters(parser)


def add_output(parser: argparse.ArgumentParser) -> None:
    """The folder."""
    parser.add_argument(
        "-o", "--output", metavar="DIR", required=True, help="the folder for the results"
    )


def add_parameters(parser: argparse.ArgumentParser) -> None:
    """The topics and the parameters."""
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


def add_start(parser: argparse.ArgumentParser) -> None:
    """The hint."""
    parser.add_argument(
        "--start",
        metavar="X,Y,YAW",
        help="roughly where in that map the recording starts, in metres and radians",
    )


def add_scheduler(parser: argparse.ArgumentParser) -> None:
    """The cluster."""
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="a dask.distributed scheduler, as in tcp://host:8786; default: this machine alone",
    )


def run_on_recording(arguments: argparse.Namespace, mode: str) -> int:
    """Check every input before any long work, then run. `mode` goes with a map that is named."""
    started = time.perf_counter()
    with loading():
        from mbga_ros.io.config.parameter_files import load_parameters
        from mbga_ros.parameters import LIFELONG, MAPPING

    parameters = load_parameters(arguments.params, arguments.param)
    if arguments.map:
        if mode == MAPPING and parameters.mode == LIFELONG:  # a kind of continuing
            mode = LIFELONG
        parameters = replace(parameters, map_file=str(arguments.map), mode=mode)
    if arguments.start is not None:
        parameters = replace(parameters, initial_pose=arguments.start)

    with loading():
        from mbga_ros.cli.running.map_run import map_recording
        from mbga_ros.io.file_mapper import Mapper
        from mbga_ros.io.open_recording import open_recording
        from mbga_ros.io.outputs.run_files import run_folder

    imported = time.perf_counter()
    with (
        closing(open_recording(arguments.input, arguments.topic, parameters)) as recording,
        closing(Mapper(recording.parameters, sensors=recording.sensors)) as mapper,
    ):
        if arguments.since is not None or arguments.until is not None:
            recording.cut(arguments.since, arguments.until)
        with run_folder(arguments.output) as folder:
            timings = {"imports": imported - started, "opening": time.perf_counter() - imported}
            return map_recording(recording, mapper, str(arguments.input), folder, timings)

"""`mbga merge`: its arguments. The work is in merging/."""

import argparse
from pathlib import Path

from mbga_ros.cli.options import add_scheduler, add_settings
from mbga_ros.core.loading import loading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "inputs",
        metavar="INPUT",
        type=Path,
        nargs="+",
        help="a bag, a folder of scan files, a map.mbga or its folder; the first gives the frame",
    )
    add_settings(parser)
    add_scheduler(parser)


def run(arguments: argparse.Namespace) -> int:
    """Check every input before any long work, then merge."""
    with loading():
        from mbga_ros.cli.merging.merge_run import merge_inputs
        from mbga_ros.io.config.parameter_files import load_parameters

    parameters = load_parameters(arguments.params, arguments.param)
    return merge_inputs(
        arguments.inputs, arguments.topic, parameters, arguments.output, arguments.scheduler
    )

"""`mbga localize`: its arguments. The work is in running/map_run.py."""

import argparse
from pathlib import Path

from mbga_ros.cli.options import add_recording, add_settings, add_start, run_on_recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_recording(parser)
    parser.add_argument(
        "--map",
        metavar="MAP",
        type=Path,
        required=True,
        help="a map.mbga or its folder, a Nav2 map.yaml, or a PCD, PLY or LAS cloud",
    )
    add_settings(parser)
    add_start(parser)


def run(arguments: argparse.Namespace) -> int:
    """Localize."""
    return run_on_recording(arguments, "localization")

"""`mbga map`: its arguments. The work is in running/map_run.py."""

import argparse
from pathlib import Path

from mbga_ros.cli.options import add_recording, add_settings, add_start, run_on_recording


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_recording(parser)
    add_settings(parser)
    parser.add_argument(
        "--continue",
        dest="map",
        metavar="MAP",
        type=Path,
        help="a map.mbga or its folder: find the recording in it, and add to it; "
        "with -p mode:=lifelong, keep it current without moving it",
    )
    add_start(parser)


def run(arguments: argparse.Namespace) -> int:
    """Map."""
    return run_on_recording(arguments, "mapping")

"""`mbga export`: its arguments. The work is in running/export_run.py."""

import argparse
import sys
from contextlib import suppress
from pathlib import Path

from mbga_ros.cli.options import add_recording, add_scheduler
from mbga_ros.cli.signals import StopRequests
from mbga_ros.core.loading import loading
from mbga_ros.errors import MbgaError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_recording(parser)
    parser.add_argument(
        "--run",
        dest="folder",
        metavar="DIR",
        type=Path,
        required=True,
        help="the folder that `mbga map` or `mbga localize` wrote for this recording",
    )
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        type=Path,
        required=True,
        help="a .laz, .las, .pcd or .ply file; with --scans, a new folder",
    )
    parser.add_argument(
        "--spacing",
        metavar="METRES",
        type=float,
        help="keep one point in each cube of this side; 0 keeps every point; default: a fifth of "
        "the map's voxel",
    )
    parser.add_argument(
        "--crs",
        help="as in EPSG:32632, for a georeferenced run; default: its UTM zone for LAS and LAZ, "
        "and else the map frame",
    )
    parser.add_argument(
        "--keep-moving", action="store_true", help="keep people, vehicles and all else that moved"
    )
    add_scheduler(parser)
    parser.add_argument(
        "--scans", action="store_true", help="write each scan, deskewed, and their poses instead"
    )


def run(arguments: argparse.Namespace) -> int:
    """Check every input before any long work, then export."""
    options = {name: getattr(arguments, name) for name in ("spacing", "crs", "scheduler")}
    if arguments.scans and (given := [name for name in options if options[name] is not None]):
        raise MbgaError(f"--scans writes whole scans, on this machine. Drop --{given[0]}")
    with loading():
        from mbga_ros.cli.running.export_run import export_cloud, export_scans

    paths = (each.expanduser() for each in (arguments.input, arguments.folder, arguments.output))
    with StopRequests() as stop, suppress(KeyboardInterrupt), stop.interruptible():
        if arguments.scans:
            export_scans(*paths)
        else:
            export_cloud(*paths, keep_moving=arguments.keep_moving, **options)
        return 0
    print("mbga export: interrupted", file=sys.stderr)
    return stop.exit_status

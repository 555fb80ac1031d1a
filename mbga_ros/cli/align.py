"""`mbga align`: its arguments. The work is in running/align_run.py."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add(
        "files",
        metavar="FILE",
        nargs="+",
        type=Path,
        help="PCD, PLY, LAS, LAZ, .npy, KITTI .bin or text; a folder stands for its point files",
    )
    add("-o", "--output", metavar="DIR", required=True, help="the folder for the results")
    add(
        "--init",
        metavar="POSES",
        type=Path,
        help="starting poses: a row of 12 numbers (3x4) for each file, or 6 (2x3) in 2D",
    )
    add(
        "--potential",
        metavar="auto|published|screened",
        default="auto",
        help="screened has a short range, published an unlimited one; auto (default) tries both",
    )
    add(
        "--theta",
        metavar="X",
        type=float,
        default=8.0,
        help="for the published potential: larger is more exact and slower (default 8)",
    )
    add(
        "--masses",
        metavar="KIND",
        default="uniform",
        help="uniform (default), density, shape, intensity, colour, or given: each file's field "
        "named mass, or its fourth column",
    )
    add(
        "--matches",
        metavar="FILE",
        type=Path,
        help="points known to match: a row for each, with its index (from 0) in every file",
    )
    add(
        "--match-weight",
        metavar="X",
        type=float,
        default=1000.0,
        help="how many times heavier a matched point is (default 1000)",
    )
    add(
        "--huber",
        metavar="LENGTH",
        type=float,
        help="where the published potential is rounded off (default: the sets' radius / 1000)",
    )
    add("--centre", "--center", action="store_true", help="make the centroids coincide first")
    add("--correspondences", action="store_true", help="also write correspondences.txt")


def run(arguments: argparse.Namespace) -> int:
    """Align the files and write the results."""
    from mbga_ros.cli.running.align_run import align_files

    align_files(arguments)
    return 0

"""`mbga check`: its arguments. The work is in checking/, which takes a second to import."""

import argparse

from mbga_ros.cli.options import add_input, add_parameters
from mbga_ros.core.loading import loading


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_input(parser)
    add_parameters(parser)
    parser.add_argument("--json", action="store_true", help="print the same facts for a script")


def run(arguments: argparse.Namespace) -> int:
    """Check."""
    with loading():
        from mbga_ros.cli.checking.checkup import check

    return check(arguments)

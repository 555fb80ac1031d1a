"""`mbga demo`: its arguments. The work is in running/demo_run.py."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "-o", "--output", metavar="DIR", required=True, help="the folder for the results"
    )


def run(arguments: argparse.Namespace) -> int:
    """Map a simulated robot's run."""
    from mbga_ros.cli.running.demo_run import demonstrate
    from mbga_ros.io.outputs.run_files import run_folder

    with run_folder(arguments.output) as folder:
        pass  # only checked: the node is another process, and claims it itself
    return demonstrate(folder)

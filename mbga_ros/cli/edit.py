"""`mbga edit`: its arguments. The work is in running/edit_run.py."""

import argparse
import math
import re
from contextlib import suppress
from pathlib import Path

from mbga_ros.cli.options import add_output
from mbga_ros.core.loading import loading
from mbga_ros.errors import MbgaError

_FARTHEST = 5e6  # metres; a map reaches twice as far from its origin at most
_NARROWEST = 0.01  # metres


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("map", metavar="MAP", type=Path, help="a map.mbga or its folder")
    add_output(parser)
    parser.add_argument("--level", action="store_true", help="level it by its floors and walls")
    parser.add_argument("--square", action="store_true", help="turn its main walls onto the axes")
    for option, metavar, kind, text in (
        ("--origin", "X,Y,YAW", _pose, "the pose that becomes 0,0,0, in metres and radians"),
        ("--paint", "IMAGE", Path, "a painted copy of its map.pgm: black is occupied, white free"),
        ("--erase", "X0,Y0,X1,Y1", _region, "remove a region from the cloud and the grid"),
        ("--join", "T1,T2", _times, "close a loop: the robot was at one place at both times"),
        ("--unjoin", "T1,T2", _times, "remove the loop between two times, for good"),
    ):
        parser.add_argument(
            option, metavar=metavar, type=kind, action="append", default=[], help=text
        )
    parser.epilog = (
        "Coordinates are in the frame that MAP has. T is seconds since the run's first scan, or a "
        "full stamp; in a map of several runs, T@2 is in the second. --erase, --join and --unjoin "
        "may be repeated."
    )


def run(arguments: argparse.Namespace) -> int:
    """Edit."""
    names = "level", "square", "origin", "paint", "erase", "join", "unjoin"
    if not any(getattr(arguments, name) for name in names):
        raise MbgaError(f"there is nothing to do. Give one or more of --{', --'.join(names)}")
    for name in ("origin", "paint"):
        if len(getattr(arguments, name)) > 1:
            raise MbgaError(f"--{name} is given twice. Give it once")
    with loading():
        from mbga_ros.cli.running.edit_run import edit_map

    return edit_map(arguments)


def _items(text: str) -> list[str]:
    """Of a list as people type one: with commas or spaces, in brackets or not."""
    text = text.replace("\N{MINUS SIGN}", "-").strip().strip("[]()").strip()
    return re.split(r"\s*[,;]\s*|\s+", text)


def _numbers(text: str, count: int, wanted: str) -> tuple[float, ...]:
    with suppress(ValueError):
        numbers = tuple(map(float, _items(text)))
        if len(numbers) == count and all(abs(each) < _FARTHEST for each in numbers):
            return numbers
    raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}, with decimal points and no units")


def _pose(text: str) -> tuple[float, ...]:
    pose = _numbers(text, 3, "three numbers such as 1.5,-2,3.14, in metres and radians")
    if abs(pose[2]) > 2 * math.tau:
        raise argparse.ArgumentTypeError(f"YAW is in radians; {pose[2]:g} looks like degrees")
    return pose


def _region(text: str) -> tuple[float, ...]:
    x0, y0, x1, y1 = _numbers(text, 4, "four numbers such as -1,2.5,3,4, in metres")
    if min(abs(x1 - x0), abs(y1 - y0)) < _NARROWEST:
        raise argparse.ArgumentTypeError(f"{text!r} has no area; give two opposite corners")
    return x0, y0, x1, y1


def _times(text: str) -> list[tuple[float, int | None]]:
    with suppress(ValueError):
        words = [each.partition("@") for each in _items(re.sub(r"(?<=\d) ?s\b", "", text))]
        times = [(float(seconds), int(run) if at else None) for seconds, at, run in words]
        if len(times) == 2 and all(math.isfinite(seconds) for seconds, _ in times):
            return times
    raise argparse.ArgumentTypeError(f"{text!r} is not two times; give seconds, such as 12.5,340")

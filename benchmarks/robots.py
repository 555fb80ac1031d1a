"""`mbga map` with its defaults on other people's planar robots, and on `alley` in four forms.

The planar bags have no reference, and are scored as simulation/sharpness.py describes, beside
Karto at the better of two spacings of its scans. On `alley`, each peer has the voxel size that is
most accurate forwards. Only KISS-SLAM closes loops, so our error without them is given too. The
exit status is 1 if a bar is missed.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import karto
import numpy as np
from peers import KISS_ICP, KISS_SLAM, SMALL_GICP
from printing import heading, length, machine, met, row
from recordings import Missing, Recording, data_folder, read_tum
from rosbags.rosbag2 import Reader, StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from mbga_ros.simulation import metrics, sharpness
from mbga_ros.simulation.relations import relation_errors

# A little above the fewest that any method is known to fill.
MOST_CELLS = {
    "kidnapped": 3400,
    "model_car_1": 2860,
    "model_car_2": 930,
    "mower": 1900,
    "neato_obstacles": 1040,
    "neato_square": 700,
    "pioneer_floor_1": 3100,
    "pioneer_floor_2": 1820,
    "pioneer_no_mount": 990,
    "rplidar_only": 4400,
    "turtlebot3_lifted": 3400,
    "turtlebot3_odom_topic": 5700,
    "turtlebot3_scans_only": 880,
    "turtlebot4_hall": 3500,
    "turtlebot4_parked": 170,
}
LONGEST_JUMP = 0.5  # metres
CARRIED = ("kidnapped", "turtlebot3_lifted")  # further than their wheels know
# The bar in metres, every how many scans are played, and the field that is left out.
ALLEYS = {
    "alley": (0.40, 1, ""),
    "alley_backwards": (0.55, -1, ""),
    "alley_half_rate": (0.55, 2, ""),
    "alley_no_intensity": (0.55, 1, "intensity"),
}
FREIBURG = "freiburg_079"
PEERS = KISS_SLAM, KISS_ICP, SMALL_GICP
MOST_SKIPPED = 0.005  # its keyframes pause, and the next may be taken for a bad stamp
TYPES = get_typestore(Stores.ROS2_HUMBLE)


def mbga_map(bag: Path, output: Path, *options: str) -> str:
    """Run the command, and return its verdict."""
    program = "import sys; from mbga_ros.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", program, "map", str(bag), "-o", str(output), *options]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"mbga map failed on {bag}:\n{done.stderr}")
    return str(json.loads((output / "report.json").read_text()).get("verdict", ""))


def planar_robots(names: list[str], scratch: Path, cache: Path | None) -> Iterator[bool]:
    """Print their table, and yield whether each meets its bars."""
    heading(
        "Robot", "Cells", "Karto", "Bar", "Largest step off the wheels'", "Bar", "Verdict", "Met"
    )
    for name in names:
        bag, output = data_folder(f"robots/{name}") / "bag", scratch / name
        verdict = mbga_map(bag, output)
        cells, jump = sharpness.score(bag, output)
        is_barred = jump is not None and name not in CARRIED
        is_met = cells <= MOST_CELLS[name] and not (is_barred and jump > LONGEST_JUMP)
        jumps = "" if jump is None else length(jump), length(LONGEST_JUMP) if is_barred else ""
        peer = f"{karto_cells(bag, output, cache / name):,}" if cache else ""
        row(name, f"{cells:,}", peer, f"{MOST_CELLS[name]:,}", *jumps, verdict, met(is_met))
        yield is_met


def karto_cells(bag: Path, output: Path, cache: Path) -> int:
    """Its fewest. Its poses take the place of ours in `output`."""
    scores = []
    for poses in karto.trajectories(bag, cache):
        np.savetxt(output / "trajectory.tum", poses)
        scores.append(sharpness.score(bag, output).cells)
    return min(scores)


def freiburg(scratch: Path, cache: Path | None) -> Iterator[bool]:
    """Print its table: the mean error over the relations. Its bar is in long_runs.py."""
    folder = data_folder(FREIBURG)
    relations = np.loadtxt(folder / "relations.txt")
    mbga_map(folder / "bag", scratch / FREIBURG)
    heading("Building", "Error", "Karto")

    def error(path: Path | np.ndarray) -> float:
        stamps, poses = read_tum(path)
        return float(relation_errors(SimpleNamespace(stamps=stamps, poses=poses), relations).mean())

    peers = (
        [error(each) for each in karto.trajectories(folder / "bag", cache / FREIBURG)]
        if cache
        else []
    )
    ours = error(scratch / FREIBURG / "trajectory.tum")
    row(FREIBURG, length(ours), length(min(peers)) if peers else "")
    yield from ()


def replayed(source: Path, folder: Path, step: int, left_out: str) -> Path:
    """Copy every `step`th cloud of a recording, with its reference. Backwards, time is mirrored."""
    with Reader(source / "bag") as reader:
        (topic,) = reader.connections
        sent = [data for _, _, data in reader.messages()][::step]
    reference = np.loadtxt(source / "reference.tum")[::step]
    reference[:, 0] = reference[:, 0].min() + np.abs(reference[:, 0] - reference[0, 0])
    with Writer(folder / "bag", version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        connection = writer.add_connection(topic.topic, topic.msgtype, typestore=TYPES)
        for data, stamp in zip(sent, reference[:, 0], strict=True):
            cloud: Any = TYPES.deserialize_cdr(data, topic.msgtype)
            cloud = replace(cloud, fields=[each for each in cloud.fields if each.name != left_out])
            nanoseconds = round(stamp * 1e9)
            cloud.header.stamp.sec, cloud.header.stamp.nanosec = divmod(nanoseconds, 10**9)
            writer.write(connection, nanoseconds, TYPES.serialize_cdr(cloud, topic.msgtype))
    np.savetxt(folder / "reference.tum", reference)
    return folder


def alleys(names: list[str], scratch: Path, cache: Path | None) -> Iterator[bool]:
    """Print their table, and yield whether each meets its bar."""
    source = data_folder("alley")
    settings = [Recording("alley").setting(peer) for peer in PEERS] if cache else []
    heading("Case", "ATE", "Without loops", *PEERS, "Bar", "Verdict", "Met")
    for name in names:
        bar, *form = ALLEYS[name]
        folder = source if name == "alley" else replayed(source, scratch / name, *form)
        recording, output, ours = Recording(name, folder=folder), scratch / f"{name} out", []
        for options in (("-p", "loop_closure:=false"), ()):
            verdict = mbga_map(folder / "bag", output, *options)
            stamps, poses = read_tum(output / "trajectory.tum")
            ours.insert(0, metrics.ate(poses, recording.truth(stamps)))
        dropped = len(recording.scans) - len(stamps)
        is_met = ours[0] <= bar and dropped <= MOST_SKIPPED * len(stamps)
        peers = [f"{length(recording.peer(each, cache).ate)} ({each})" for each in settings]
        case = f"{name}, {dropped} scans skipped" if dropped else name
        row(
            case,
            *map(length, ours),
            *(peers or [""] * len(PEERS)),
            length(bar),
            verdict,
            met(is_met),
        )
        yield is_met


def main() -> int:
    """Print three tables."""
    known = [*MOST_CELLS, FREIBURG, *ALLEYS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(known)}")
    parser.add_argument("--cache", type=Path, help="keeps the peers' poses for the next run")
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    if set(arguments.cases) - set(known):
        parser.error(f"the cases are {', '.join(known)}")
    planar, buildings, forms = (
        [name for name in arguments.cases or known if name in table]
        for table in (MOST_CELLS, [FREIBURG], ALLEYS)
    )
    machine(*(() if arguments.no_peers else (karto.PACKAGE, *PEERS)))
    results: list[bool] = []
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        cache = None if arguments.no_peers else arguments.cache or scratch
        tables = (
            (planar, planar_robots(planar, scratch, cache)),
            (buildings, freiburg(scratch, cache)),
            (forms, alleys(forms, scratch, cache)),
        )
        for names, table in tables:
            try:
                results.extend(table if names else ())
            except Missing as reason:
                print(f"\nSkipped: {reason}.")
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())

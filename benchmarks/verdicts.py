"""Scores the verdict on the real recordings' maps, and on copies that are spoilt in known ways.

    MBGA_DATA=path/to/data python benchmarks/verdicts.py [--maps DIR] [NAME...]

Only the walls get credit for finding a spoilt copy, though its pose would also jump.
"""

import argparse
import json
import tempfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from printing import heading, row
from real_data import RECORDED, mbga_map

from mbga_ros.core.poses import moved
from mbga_ros.io.maps.map_store import read_map
from mbga_ros.mapping.verdict import judged
from mbga_ros.mapping.wall_findings import EVIDENCE, Walls
from mbga_ros.maps.assembly import GlobalMapSnapshot
from mbga_ros.maps.keyframes import Keyframe
from mbga_ros.maps.lengths import SUBMAP
from mbga_ros.maps.saved import SavedMap
from mbga_ros.records import GOOD

# Model-labelled, from pictures of the maps. All others are sound.
FAULTY = {
    "turtlebot3_lifted": "the room is there twice",
    "turtlebot3_scans_only": "it slides along its one wall",
    "kidnapped": "it was carried during a gap, along alcoves that look alike",
}
SOUND = [name for name in RECORDED if name not in FAULTY]
HALVES = {"first": SOUND[::2], "second": SOUND[1::2]}
EVIDENCES = sorted({2.5, 3.0, 4.0, 4.5, 5.0, 6.0, EVIDENCE})
_MOMENTS = 0.3, 0.5, 0.7  # of the keyframes
_LEAST_LOOP = 30.0  # metres
_NEAR = 2  # keyframes by which a kink's time may be missed


class Spoilt(NamedTuple):
    """A copy, and the seconds that a finding must touch to name the right place."""

    fault: str
    keyframes: list[Keyframe]
    start: float
    end: float


def keyframes_of(saved: SavedMap) -> list[Keyframe]:
    """In order of time, counted from the first scan."""
    start = saved.graph.path["stamp"][0]
    keyframes = GlobalMapSnapshot.of_finished(saved.graph.submaps, saved.planar).keyframes
    return sorted((k._replace(stamp=k.stamp - start) for k in keyframes), key=lambda k: k.stamp)


def broken(keyframes: list[Keyframe], seed: int, moments=_MOMENTS) -> Iterator[Spoilt]:
    """Kinks and slips, in random directions, that carry all later keyframes with them."""
    random = np.random.default_rng(seed)
    for first in (int(each * len(keyframes)) for each in moments):
        angle, pivot = random.uniform(-np.pi, np.pi), keyframes[first].pose[:3, 3].copy()
        turn = np.radians([0, 0, np.sign(angle), 0, 0, 0])
        shift = np.array([0, 0, 0, np.cos(angle), np.sin(angle), 0])
        start, end = keyframes[max(first - _NEAR, 0)], keyframes[first : first + _NEAR][-1]
        for fault, twist in {
            "kink of 3 degrees": 3 * turn,
            "kink of 10 degrees": 10 * turn,
            "slip of 0.3 m": 0.3 * shift,
            "slip of 1 m": shift,
        }.items():
            later = [each.moved(moved(np.eye(4), twist, pivot)) for each in keyframes[first:]]
            yield Spoilt(fault, keyframes[:first] + later, start.stamp, end.stamp)


def opened(
    keyframes: list[Keyframe], loops: np.ndarray, seed: int, reach: float
) -> Iterator[Spoilt]:
    """The longest loop, left open by an even drift along it. `loops` has each one's two times."""
    stamps = np.array([each.stamp for each in keyframes])
    places = np.array([each.pose[:3, 3] for each in keyframes])
    travel = np.append(0, np.linalg.norm(np.diff(places, axis=0), axis=1).cumsum())
    ends = np.interp(loops, stamps, travel).reshape(-1, 2)
    start, end = max(ends, key=np.ptp, default=(0, 0))
    if end - start < _LEAST_LOOP:
        return
    angle, shares = (
        np.random.default_rng(seed).uniform(0, 7),
        np.interp(travel, (start, end), (0, 1)),
    )
    for metres in (1, 5):
        twists = np.outer(metres * shares, (0, 0, 0, np.cos(angle), np.sin(angle), 0))
        copy = [
            k.moved(moved(np.eye(4), t, np.zeros(3)))
            for k, t in zip(keyframes, twists, strict=True)
        ]
        yield Spoilt(
            f"loop open by {metres} m", copy, *np.interp((end - reach, end + reach), travel, stamps)
        )


def outcome(walls: Walls, spoilt: Spoilt) -> tuple[bool, bool]:
    """Whether a fault is found, and whether one is found at the right place."""
    faults = [each for each in walls.findings() if each.grade != GOOD and each.place is not None]
    return bool(faults), any(f.start <= spoilt.end and f.end >= spoilt.start for f in faults)


def _score(name: str, folder: Path, tally: dict[tuple, list]) -> None:
    if not (folder / "out/map.mbga").exists():
        folder.mkdir(parents=True, exist_ok=True)
        mbga_map(RECORDED[name].folder(folder) / "bag", folder / "out")
    saved = read_map(folder / "out/map.mbga")
    verdict, voxel = judged(saved.graph, saved.planar, saved.frame), saved.graph.submaps.voxel
    worst = max((each.error or 0 for each in verdict.stretches), default=0)
    half = next((half for half, names in HALVES.items() if name in names), "")
    keyframes, seed, missed = keyframes_of(saved), zlib.crc32(name.encode()), []
    loops = json.loads((folder / "out/report.json").read_text())["loops"]
    loops = np.array(loops) - saved.graph.path["stamp"][0]
    copies = [Spoilt("none", keyframes, 0, 0)] * bool(half)
    if half and verdict.grade == GOOD:  # otherwise any copy would count as found
        copies += [*broken(keyframes, seed), *opened(keyframes, loops, seed, SUBMAP * voxel)]
    for spoilt in copies:
        walls = Walls(spoilt.keyframes, voxel, saved.planar, {0: 0.0})
        for evidence in EVIDENCES:
            walls.weigh(evidence)
            tally[half, evidence, spoilt.fault].append(found := outcome(walls, spoilt))
            missed += [spoilt.fault] * (
                evidence == EVIDENCE and spoilt.fault != "none" and not found[1]
            )
    row(name, half, FAULTY.get(name, "sound"), verdict.grade, f"{worst:.2f} m", ", ".join(missed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", default=list(RECORDED))
    parser.add_argument("--maps", type=Path, help="keep the maps here, and use those it holds")
    arguments, tally = parser.parse_args(), defaultdict(list)
    heading("Recording", "Half", "Label", "Verdict", "Worst stretch", "Missed or misplaced")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.names:
            _score(name, (arguments.maps or Path(scratch)) / name, tally)
    faults = list(dict.fromkeys(fault for _, _, fault in tally))
    print("\nCopies with a finding / with one at the right place / in all:\n")
    heading("Half", "Evidence", *faults)
    for half in HALVES:
        for evidence in EVIDENCES:
            cells = (np.reshape(tally[half, evidence, fault], (-1, 2)) for fault in faults)
            row(half, evidence, *("{:.0f} / {:.0f} / {}".format(*c.sum(0), len(c)) for c in cells))


if __name__ == "__main__":
    main()

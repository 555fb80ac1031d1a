"""Errors on the earth, with nothing fitted, for each kind of receiver; and what fixes cost.

    python benchmarks/gnss.py [modes] [long] [real] [--seeds 3] [--kilometres 10]

The worst of the seeds stands in the table. "Walls" is their thickness, over that of the same run
with no receiver; in a real recording, the number of voxels that they fill. The exit status is 1 if
a bar is missed.
"""

import argparse
import json
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from own_process import afresh, peak_megabytes
from printing import heading, length, machine, met, row
from real_data import Missing, data_folder, mbga_map, read_tum, with_imu
from scipy.spatial import KDTree

from mbga_ros.errors import ScanError
from mbga_ros.io.bags.bag import Bag
from mbga_ros.io.maps.earth_tables import georeference_from
from mbga_ros.io.messages.fix_messages import fix_message
from mbga_ros.mapping.mapper import Mapper
from mbga_ros.mapping.result import MapResult
from mbga_ros.records import Scan
from mbga_ros.simulation import streets
from mbga_ros.simulation.run import Run

MODES = {
    "rtk": ("RTK, 2 cm", 0.04),
    "white": ("2 m of white noise", 0.8),
    "multipath": ("A tenth 15 m off, no covariance", 0.15),
    "outage": ("RTK, and 20 s with no fix", 0.1),
}
BRAKING = "RTK, and 10 s without scans while braking", 0.1
AS_SHARP = 1.1
# For each seed in turn: on a UTM zone's edge, in the south and west, and on the 180th meridian.
SITES = (48.14, 11.9999), (-34.6, -58.4), (-16.8, 179.9999)


def mapped(run: Run, scans: list[Scan] | None = None) -> MapResult:
    """With the defaults. `scans` spares simulating them again."""
    mapper, fixes = Mapper(), list(run.sent_fixes())[::-1]
    for scan in run.scans() if scans is None else scans:
        while fixes and fixes[-1][1].stamp < scan.stamp + 0.1:
            mapper.add_fix(*fixes.pop()[1])
        with suppress(ScanError):
            mapper.add(scan)
    return mapper.finish()


def moved(run: Run, latitude: float, longitude: float) -> Run:
    """To another place on the earth."""
    assert run.receiver
    site = replace(run.receiver.site, latitude=latitude, longitude=longitude)
    return replace(run, receiver=replace(run.receiver, site=site))


def rms(errors: np.ndarray) -> float:
    """Of the lengths of rows."""
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


def error_of(run: Run, result: MapResult) -> float:
    """In three axes."""
    if not (run.receiver and result.georeference):
        return np.inf
    path = result.trajectory
    return rms(run.receiver.errors_of(result.georeference, path.poses, run.truth(path.stamps)))


def thickness(run: Run, result: MapResult) -> float:
    """The cloud's mean distance from the world, each point by the truth of the nearest pose."""
    path, points = result.trajectory, result.cloud.points[:: len(result.cloud.points) // 5000]
    nearest = KDTree(path.poses[:, :3, 3]).query(points)[1]
    moves = (run.truth(path.stamps) @ np.linalg.inv(path.poses))[nearest]
    placed = np.einsum("nij,nj->ni", moves[:, :3, :3], points) + moves[:, :3, 3]
    return float(run.world.distance(placed).mean())


def modes(seeds: int) -> list[bool]:
    """400 m of street in each mode, and the gap."""
    figures: dict[tuple[str, float], list[tuple[float, float]]] = {}
    for seed in range(seeds):
        for runs in (
            {name: streets.street(400.0, mode, seed) for mode, name in MODES.items()},
            {BRAKING: streets.braking_unseen(seed)},
        ):
            first = next(iter(runs.values()))
            scans = list(first.scans())
            alone = thickness(first, mapped(replace(first, receiver=None), scans))
            for name, run in runs.items():
                run = moved(run, *SITES[seed % len(SITES)])
                result = mapped(run, scans)
                figures.setdefault(name, []).append(
                    (error_of(run, result), thickness(run, result) / alone)
                )
    heading("Receiver", "Error", "Bar", "Walls", "Met")
    results = []
    for (name, bar), values in figures.items():
        error, walls = np.max(values, axis=0)
        results.append(error <= bar and walls <= AS_SHARP)
        row(name, length(error), length(bar), f"{walls:.2f}", met(results[-1]))
    return results


def _long_drive(kilometres: float, has_receiver: bool) -> tuple[float, float, float, float]:
    run = streets.street(1000 * kilometres, "plain", speed=15.0)
    run = replace(run, sensors=(replace(run.sensors[0], rings=16, columns=400),))
    began = time.process_time()
    result = mapped(run if has_receiver else replace(run, receiver=None))
    seconds = time.process_time() - began
    return error_of(run, result), rms(run.fixes.errors), seconds, peak_megabytes()


def long(kilometres: float) -> list[bool]:
    """No loop, and slow errors. CPU time includes the simulator's."""
    heading("Drive", "Error", "The fixes' own", "CPU a kilometre", "Peak memory", "Met")
    results = []
    for size, has_receiver in ((kilometres / 5, False), (kilometres / 5, True), (kilometres, True)):
        error, own, seconds, peak = afresh(_long_drive, size, has_receiver)
        results += [error <= own] * has_receiver
        errors = (length(error), length(own)) if has_receiver else ("no receiver", "")
        costs = f"{seconds / size:.1f} s", f"{peak:.0f} MB"
        row(f"{size:g} km", *errors, *costs, met(error <= own) * has_receiver)
    return results


def real() -> list[bool]:
    """There is no truth, so the antenna's path is held against the fixes and what they claim."""
    heading("Recording", "From the fixes", "They claim", "Walls", "Met")
    results = []
    for name in ("kitti_01", "elte_parkolo"):
        with tempfile.TemporaryDirectory() as scratch:
            bag, out = data_folder(name) / "bag", Path(scratch, "out")
            bag = with_imu(bag.parent, Path(scratch, "in")) / "bag" if name == "kitti_01" else bag
            reports = (
                mbga_map(bag, Path(scratch, "alone"), ["gnss_topic:=none"]),
                mbga_map(bag, out),
            )
            alone, fused = (each["map_points"] for each in reports)
            miss, claim = from_fixes(bag, out)
        results.append(miss <= claim and fused <= AS_SHARP * alone)
        row(f"`{name}`", length(miss), length(claim), f"{fused / alone:.2f}", met(results[-1]))
    return results


def from_fixes(path: Path, out: Path) -> tuple[float, float]:
    """The RMS horizontal distance, and the one that the median covariance stands for."""
    report = json.loads((out / "report.json").read_text())
    place, gnss = georeference_from(report["georeference"]), report["gnss"]
    if place is None:
        return np.inf, 0.0
    stamps, poses = read_tum(out / "trajectory.tum")
    with Bag(path) as bag:
        fixes = [fix_message(bag.as_cdr(each), 0.0) for each in bag.messages([gnss["topic"]])]
    fixes = [each for each in fixes if stamps[0] <= each.stamp - gnss["clock_offset"] <= stamps[-1]]
    times = np.array([each.stamp for each in fixes]) - gnss["clock_offset"]
    antenna = poses[:, :3] @ [*gnss["xyz"], 1]
    misses = np.column_stack([np.interp(times, stamps, axis) for axis in antenna.T])
    misses -= place.to_map(np.array([each.place for each in fixes]))
    claim = np.sqrt(np.median([sum(each.variances[:2]) for each in fixes]))
    return rms(misses @ place.pose[:2, :3].T), float(claim)


def main() -> int:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="modes, long or real; default: all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--kilometres", type=float, default=10.0)
    arguments, results = parser.parse_args(), []
    parts = {
        "modes": lambda: modes(arguments.seeds),
        "long": lambda: long(arguments.kilometres),
        "real": real,
    }
    machine("pyproj")
    for name in arguments.parts or parts:
        try:
            results += parts[name]()
        except Missing as error:
            print(f"\nSkipped: {error}")
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())

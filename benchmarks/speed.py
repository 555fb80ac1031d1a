"""Time `mbga map`, KISS-ICP and small_gicp on the same scans, on two cores, interleaved.

Ours is the wall time of the whole command less start-up, with loop closure off: reading an
uncompressed bag, keeping the map and writing every file all count. A peer's is its registration
alone. KISS-ICP runs at its default voxel size and at its most accurate one, and the bar is held
against the faster. small_gicp is scan-to-map VGICP with 0.25 m downsampling and 1 m voxels.
Every figure is the median of the repeats. The exit status is 1 if a bar is missed.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from peers import KISS_ICP, SMALL_GICP, THREADS, Setting, peer_input
from printing import heading, length, machine, met, row
from recordings import Missing, PeerResult, Recording, named, read_tum

from mbga_ros.simulation import metrics

Figures = dict[str, float]

CASES = {
    "kitti_01": "kitti_01",
    "handheld": "handheld",
    "16_rings": "indoor",
    "128_rings": "dense_lidar",
}
SPEED_BARS = {"kitti_01": {KISS_ICP: 2.0, SMALL_GICP: 1.2}}  # 64 rings; elsewhere the bar is 1
MEMORY_BARS = {"kitti_01": 600.0}  # MB
TAIL_BAR = 3.0  # the 99th percentile over the median


def timed(recording: Recording, folder: Path, setting: Setting | None) -> Figures:
    """One run in a fresh process: a peer's, or ours if there is no setting."""
    script = Path(__file__).with_name("timed_run.py")
    command = [sys.executable, *map(str, (script, folder, *(setting or ["mbga"])))]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    figures = json.loads((folder / "figures.json").read_text())
    if setting:
        poses = np.load(folder / "poses.npy")
        return {**figures, "ate": PeerResult(setting, poses, recording.sensor_truth(setting)).ate}
    stamps, poses = read_tum(folder / "out/trajectory.tum")
    shutil.rmtree(folder / "out")
    if len(stamps) != len(recording.scans):
        sys.exit(
            f"{recording.name}: only {len(stamps)} of {len(recording.scans)} scans were mapped"
        )
    return {**figures, "ate": metrics.ate(poses, recording.truth(stamps))}


def race(recording: Recording, repeats: int) -> dict[Setting | None, Figures]:
    """Everyone in turn, again and again, so that a slow spell of the machine hits all alike."""
    tuned = recording.best_setting(KISS_ICP)
    runs: dict[Setting | None, list[Figures]] = {
        setting: [] for setting in (None, recording.default_setting(), tuned, Setting(SMALL_GICP))
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        recording.write_uncompressed(folder / "bag")
        (folder / "scans").mkdir()
        for index, scan in enumerate(recording.scans):
            points, times = peer_input(scan.points, scan.times)
            np.savez(folder / f"scans/{index:06}", points=points, times=times)
        os.sync()  # or the first run would wait for all that to reach the disk
        for _ in range(repeats):
            for setting, results in runs.items():
                results.append(timed(recording, folder, setting))
    return {
        setting: {key: float(np.median([run[key] for run in results])) for key in results[0]}
        for setting, results in runs.items()
    }


def print_figures(case: str, scans: int, results: dict[Setting | None, Figures]) -> None:
    """A row for each runner."""
    ours = results[None]
    for setting, figures in results.items():
        seconds = (
            figures["wall"] / scans,
            figures["median"],
            figures["p99"],
            figures["cpu"] / scans,
        )
        ratios = (f"{figures[key] / ours[key]:.2f}" for key in ("wall", "cpu", "memory"))
        row(
            case,
            f"{setting.peer}, {setting}" if setting else "**mbga map**",
            *(f"{1000 * value:.1f}" for value in seconds),
            f"{figures['memory']:.0f}",
            length(figures["ate"]),
            *ratios,
        )


def bars(case: str, results: dict[Setting | None, Figures]) -> list[tuple[str, str, str, bool]]:
    """What is measured, its figure, its bar, and whether that is met."""
    ours, checks = results[None], []
    for peer in (KISS_ICP, SMALL_GICP):
        fastest = min(each["wall"] for key, each in results.items() if key and key.peer == peer)
        ratio, bar = fastest / ours["wall"], SPEED_BARS.get(case, {}).get(peer, 1.0)
        checks.append((f"speed over {peer}'s", f"{ratio:.2f}", f"at least {bar:g}", ratio >= bar))
    tail = ours["p99"] / ours["median"]
    checks.append(
        ("99th percentile over median", f"{tail:.2f}", f"at most {TAIL_BAR:g}", tail <= TAIL_BAR)
    )
    if limit := MEMORY_BARS.get(case):
        memory = ours["memory"]
        checks.append(("peak memory", f"{memory:.0f} MB", f"under {limit:g} MB", memory < limit))
    return checks


def main() -> int:
    """Print the figures, where our time goes, and the bars."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if set(arguments.cases) - set(CASES) or arguments.repeats < 1:
        parser.error(f"the cases are {', '.join(CASES)}, and there is at least one repeat")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:THREADS])
    machine(KISS_ICP, SMALL_GICP)
    times = ("Wall, ms a scan", "Median, ms", "99th percentile, ms", "CPU, ms a scan")
    ratios = ("Wall over ours", "CPU over ours", "Memory over ours")
    heading("Case", "Method", *times, "Peak memory, MB", "ATE", *ratios)
    results = {}
    for case in arguments.cases or CASES:
        try:
            recording = named(CASES[case])
            results[case] = race(recording, arguments.repeats)
            print_figures(case, len(recording.scans), results[case])
        except Missing as reason:
            row(case, f"skipped: {reason}")
    stages = ("opening", "mapping", "finishing", "saving")
    heading("Case", *(f"{stage.capitalize()}, ms" for stage in stages))
    for case, figures in results.items():
        row(case, *(f"{1000 * figures[None][stage]:.0f}" for stage in stages))
    heading("Case", "Measure", "Ours", "Bar", "Met")
    checks = [(case, *check) for case, figures in results.items() for check in bars(case, figures)]
    for *cells, is_met in checks:
        row(*cells, met(is_met))
    return int(not all(check[-1] for check in checks))


if __name__ == "__main__":
    sys.exit(main())

"""`mbga merge` against its bars: see docs/benchmarks.md.

python benchmarks/merging.py [town] [real] [aisles] [growth]
"""

import io
import json
import os
import resource
import shutil
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from own_process import afresh, peak_megabytes
from printing import heading, length, met, row
from real_data import data_folder, read_tum
from recordings import Recording
from saved_maps import map_of, print_tables

from mbga_ros.cli.main import main
from mbga_ros.io.maps.map_store import read_map
from mbga_ros.records import OCCUPIED, Trajectory
from mbga_ros.simulation import metrics, revisits, scenarios
from mbga_ros.simulation.recording import write_bag
from mbga_ros.simulation.relations import relation_errors
from mbga_ros.simulation.sensors import PlanarScanner


def merged(inputs: Sequence[Path], out: Path) -> tuple[dict[str, Any], list[tuple]]:
    """The report, and the stamps and poses of each input that was merged."""
    with redirect_stdout(io.StringIO()), redirect_stderr(said := io.StringIO()):
        status = main(["merge", *map(str, inputs), "-o", str(out)])
    if status:
        raise RuntimeError(said.getvalue())
    report = json.loads((out / "report.json").read_text())
    return report, [read_tum(out / e["trajectory"]) for e in report["inputs"] if e["merged"]]


def together(paths: Sequence[tuple]) -> tuple[np.ndarray, np.ndarray]:
    """All stamps, and all poses."""
    stamps, poses = zip(*paths, strict=True)
    return np.concatenate(stamps), np.concatenate(poses)


def town(folder: Path) -> None:
    """Five runs of 150 m, by two kinds of LiDAR, that share 50 m with each neighbour."""
    heading("Town", "Merged", "Joint ATE", "Shuffled: worst change", "Verdict", "Met")
    for seed in range(2):
        runs = revisits.town(5, seed=seed)
        maps = [map_of(folder, f"town {seed} {k}", run.scans()) for k, run in enumerate(runs)]
        report, paths = merged(maps, folder / "town")
        if len(paths) < len(runs):
            row(seed, f"{len(paths)} of 5", "", "", report["verdict"], met(False))
            continue
        truth = np.concatenate([run.truth(path[0]) for run, path in zip(runs, paths, strict=True)])
        order = [3, 0, 4, 2, 1]
        shuffled = merged([maps[k] for k in order], folder / "shuffled")[1]
        poses, others = (together(each)[1] for each in ([paths[k] for k in order], shuffled))
        change = metrics.errors_from_start(others, poses)[0].max()
        ate = metrics.ate(together(paths)[1], truth)
        is_met = ate <= 0.03 and change < 0.005
        row(seed, "5 of 5", length(ate), length(change), report["verdict"], met(is_met))


def real(folder: Path) -> None:
    """Runs that were cut share no scan, unless it says so."""
    heading("Recordings", "Merged", "Result", "Bar", "Verdict")

    def show(name: str, report: dict[str, Any], outcome: str, bar: str) -> None:
        count = sum(each["merged"] for each in report["inputs"])
        row(name, f"{count} of {len(report['inputs'])}", outcome, bar, report["verdict"])

    bags = [data_folder(f"robots/pioneer_floor_{k}") / "bag" for k in (1, 2)]
    report, _ = merged(bags, folder / "pioneer")
    files = [folder / "pioneer" / "map.mbga", *sorted((folder / "pioneer").glob("runs/*/map.mbga"))]
    both, *each = (f"{(read_map(file).grid.cells == OCCUPIED).sum():,}" for file in files)
    show("pioneer_floor_1, _2", report, f"{both} occupied cells", f"{' and '.join(each)} apart")

    for first, second, start in (("wean_2", "wean_1", "-0.1, 0.05"), ("hku_1", "hku_2", "0, 0")):
        bags = [data_folder(each) / "bag" for each in (first, second)]
        report, paths = merged(bags, folder / first)
        x, y = paths[-1][1][0, :2, 3]
        show(f"{first}, {second}", report, f"the second starts at {x:.2f}, {y:.2f}", start)

    scans = Recording("freiburg_079").scans
    ends = np.linspace(0, len(scans), 5).astype(int)
    maps = [map_of(folder, f"freiburg {k}", scans[ends[k] : ends[k + 1]]) for k in range(4)]
    report, paths = merged(maps, folder / "freiburg")
    relations = np.loadtxt(data_folder("freiburg_079") / "relations.txt")
    errors = relation_errors(Trajectory(*together(paths), *[np.empty(0)] * 4), relations)
    show("freiburg_079 in four", report, f"relations {length(errors.mean())}", "70 mm")

    alley = Recording("alley")
    parts = (0, 650), (550, 1250), (1150, 1800)
    maps = [map_of(folder, f"alley {first}", alley.scans[first:last]) for first, last in parts]
    report, paths = merged(maps, folder / "alley")
    stamps, poses = together(paths)
    ate = metrics.ate(poses, alley.truth(stamps))
    show("alley in three, sharing 100 scans", report, f"ATE {length(ate)}", "0.45 m")


def aisles(folder: Path) -> None:
    """Buildings that differ only in the things at their aisles' ends; and one of them twice."""
    heading("Sensor", "Pairs of buildings joined", "Two runs in one building joined")
    for name, changes in (("3D", {}), ("planar", {"sensors": (PlanarScanner(),)})):
        runs = [replace(revisits.aisle_building(seed), **changes) for seed in range(4)]
        maps = [map_of(folder, f"aisles {name} {k}", run.scans()) for k, run in enumerate(runs)]
        pairs = [(first, second) for k, first in enumerate(maps) for second in maps[:k]]
        joined = sum(len(merged(pair, folder / "aisles")[1]) == 2 for pair in pairs)
        back = revisits.again(runs[0], 2 * runs[0].seconds, runs[0].seconds - 1)
        same = merged(
            [maps[0], map_of(folder, f"aisles {name} back", back.scans())], folder / "aisles"
        )
        row(name, f"{joined} of {len(pairs)}", met(len(same[1]) == 2))


def growth(folder: Path) -> None:
    """From bags, in a fresh process. The memory is that of the command, and of a worker."""
    heading("Runs", "Merged", "Processor time", "Ratio", "Elapsed", "Memory", "A worker's")
    hall = replace(
        scenarios.indoor(), sensors=(replace(scenarios.indoor().sensors[0], columns=600),)
    )
    streets = revisits.town(40, metres=70.0, shared=35.0)
    places = {
        "one hall": [revisits.again(hall, 7.0 * k, 12.0, k % 2 == 1) for k in range(40)],
        "along a street": [replace(r, sensors=(replace(r.sensors[0], rate=5.0),)) for r in streets],
    }
    for name, runs in places.items():
        bags = [folder / f"{name} {k}" for k in range(len(runs))]
        for run, bag in zip(runs, bags, strict=True):
            if not bag.exists():
                write_bag(run, bag)
        least = None
        for count in (4, 40):
            shutil.rmtree(folder / "growth", ignore_errors=True)
            report, seconds, *memory = afresh(_timed, bags[:count], folder / "growth")
            least = least or seconds
            row(
                f"{count}, {name}",
                sum(each["merged"] for each in report["inputs"]),
                f"{seconds:.0f} s",
                f"{seconds / least:.1f}",
                f"{sum(report['timings'].values()):.0f} s",
                *(f"{each:.0f} MB" for each in memory),
            )


def _timed(bags: list[Path], out: Path) -> tuple[dict[str, Any], float, float, float]:
    report, _ = merged(bags, out)
    workers = resource.getrusage(resource.RUSAGE_CHILDREN)
    return report, sum(os.times()[:4]), peak_megabytes(), workers.ru_maxrss * 1024 / 1e6


if __name__ == "__main__":
    print_tables(__doc__, town, real, aisles, growth)

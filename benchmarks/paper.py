"""Repeat the paper's experiments on the Sintel frame in MBGA_DATA, beside a pairwise ICP.

Each experiment prints a table and saves its figures in the output folder, where paper.png is then
drawn from all that are there. The exit status is 1 if a bar is missed.
"""

import argparse
import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterable
from functools import cache, partial
from itertools import combinations
from pathlib import Path

import numpy as np
import small_gicp
from matplotlib.figure import Figure
from own_process import afresh, peak_megabytes
from printing import heading, machine, met, row
from scipy.spatial.transform import Rotation

from mbga_ros import align
from mbga_ros.io.clouds.point_files import read_points
from mbga_ros.io.tables import read_poses
from mbga_ros.simulation import point_sets
from mbga_ros.simulation.point_sets import Copies, disturbed_copies, point_error

Method = Callable[[Copies], np.ndarray]
Curves = dict[str, dict[str, list[float]]]  # by title, then by line; the line "x" is the abscissa

DATA = Path(os.environ.get("MBGA_DATA", ""))
ICP_REACHES = (1 / 2, 1 / 8, 1 / 32, 1 / 128)  # of the frame's radius, one after the other
CASES = {"N": (1.0, 0.0), "R": (0.4, 0.5)}  # outliers, removed
BARS = {("N", "auto"): 1.5e-5, ("R", "auto"): 1.3e-4}
BARS |= {("N", "published"): 9.4e-2, ("R", "published"): 4e-2}
SIZE_REPEATS = 5  # a single run of under a second can be off by half
missed = []


@cache
def frame() -> np.ndarray:
    return np.load(DATA / "sintel/market_5.npy")


@cache
def bunny() -> tuple[list[np.ndarray], np.ndarray]:
    sets = [read_points(path).points for path in sorted(DATA.glob("bunny/*.ply"))]
    return sets, read_poses(DATA / "bunny/reference.txt")


def ours(copies: Copies, **options: object) -> np.ndarray:
    return align(copies.sets, **options).poses


def icp(copies: Copies, growing: bool) -> np.ndarray:
    """Point-to-point ICP of each set on the first, or on all that were aligned before it."""
    radius, reference, poses = np.linalg.norm(frame(), axis=1).max(), copies.sets[0], [np.eye(4)]
    for points in copies.sets[1:]:
        target, source = small_gicp.PointCloud(reference), small_gicp.PointCloud(points)
        tree, pose = small_gicp.KdTree(target), np.eye(4)
        for reach in ICP_REACHES:
            options = {"max_correspondence_distance": reach * radius, "max_iterations": 50}
            pose = small_gicp.align(target, source, tree, pose, "ICP", **options).T_target_source
        poses.append(pose)
        if growing:
            reference = np.vstack([reference, points @ pose[:3, :3].T + pose[:3, 3]])
    return np.array(poses)


METHODS: dict[str, Method] = {
    "auto": ours,
    "published": partial(ours, potential="published", theta=12),
    "ICP, one to many": partial(icp, growing=False),
    "ICP, growing": partial(icp, growing=True),
}


def measure(method: Method, seeds: int, *disturbance: float) -> tuple[float, float, float]:
    """The mean and the worst e3D, and the median seconds."""
    errors, seconds = [], []
    for seed in range(seeds):
        copies = disturbed_copies(frame(), seed, *disturbance)
        started = time.perf_counter()
        errors.append(copies.error(method(copies)))
        seconds.append(time.perf_counter() - started)
    return float(np.mean(errors)), max(errors), float(np.median(seconds))


def bar(value: float, most: float) -> str:
    missed.append(value > most)
    return f"{most:g}, {met(value <= most)}"


def cases(seeds: int) -> Curves:
    heading("Case", "Method", "Mean e3D", "Worst", "Seconds", "Bar")
    for case, disturbance in CASES.items():
        for name, method in METHODS.items():
            mean, worst, seconds = measure(method, seeds, *disturbance)
            verdict = bar(mean, BARS[case, name]) if (case, name) in BARS else ""
            row(case, name, f"{mean:.1e}", f"{worst:.1e}", f"{seconds:.2f}", verdict)
    return {}


def sweep(title: str, shares: Iterable[int], kind: int, seeds: int) -> Curves:
    disturbances = [np.eye(2)[kind] * share / 100 for share in shares]
    lines = {
        name: [measure(method, seeds, *each)[0] for each in disturbances]
        for name, method in METHODS.items()
    }
    return {title: {"x": list(shares), **lines}}


def theta(seeds: int) -> Curves:
    values = [1, 2, 3, 5, 8, 12]
    lines: Curves = {"e3D against theta": {"x": values}, "Seconds against theta": {"x": values}}
    for case, disturbance in (("clean", (0.0, 0.0)), ("R", CASES["R"])):
        methods = (partial(ours, potential="published", theta=value) for value in values)
        errors, _, seconds = zip(*(measure(m, seeds, *disturbance) for m in methods), strict=True)
        for curves, figures in zip(lines.values(), (errors, seconds), strict=True):
            curves[f"published, {case}"] = list(figures)
    return lines


def matches(seeds: int) -> Curves:
    def matched(copies: Copies, count: int, weight: float) -> np.ndarray:
        rows = copies.rows[(copies.rows >= 0).all(1)][:count]
        return ours(copies, potential="published", theta=12, matches=rows, match_weight=weight)

    counts, lines = [0, 4, 8, 12], {}
    for weight in (100, 1000):
        methods = (partial(matched, count=count, weight=weight) for count in counts)
        lines[f"published, weight {weight}"] = [measure(m, seeds, *CASES["R"])[0] for m in methods]
    return {"e3D against prior matches, case R": {"x": counts, **lines}}


def timed(potential: str, count: int) -> tuple[float, float, float]:
    """Seconds, the process's peak megabytes, and e3D, with the kernels loaded beforehand."""
    ours(disturbed_copies(frame(), 0, count=500), potential=potential)
    copies = disturbed_copies(frame(), 0, count=count)
    started = time.perf_counter()
    poses = ours(copies, potential=potential)
    return time.perf_counter() - started, peak_megabytes(), copies.error(poses)


def size(_: int) -> Curves:
    counts, lines = [4_000, 40_000, 400_000], {}
    heading("Potential", "Points a set", "Seconds", "Peak MB", "e3D")
    for potential in ("auto", "screened", "published"):
        runs = [[afresh(timed, potential, count) for count in counts] for _ in range(SIZE_REPEATS)]
        figures = np.median(runs, axis=0).tolist()
        for count, each in zip(counts, figures, strict=True):
            row(potential, count, *map(format, each, (".2f", ".0f", ".1e")))
        ratios = np.divide(figures[-1], figures[-2])[:2]
        row(potential, "last step", *(f"x{ratio:.1f} ({bar(ratio, 15)})" for ratio in ratios), "")
        lines[potential] = [seconds for seconds, *_ in figures]
    return {"Seconds against points a set": {"x": counts, **lines}}


def scans(seeds: int) -> Curves:
    """Not in the paper: scans that overlap in part."""
    heading("Scans", "Error", "Seconds", "Bar")

    def report(name: str, sets: list, start: np.ndarray, truth: np.ndarray, most: float) -> None:
        started = time.perf_counter()
        error = 1000 * point_error(sets, align(sets, start).poses, truth)
        row(name, f"{error:.3f} mm", f"{time.perf_counter() - started:.1f}", bar(error, most))

    sets, truth = bunny()
    for degrees in (10, 20):
        start = read_poses(DATA / f"bunny/start_{degrees}deg.txt")
        report(f"bunny, {degrees} degrees", sets, start, truth, 0.25)
    for seed in range(seeds):
        (sets, truth), random = point_sets.ring_of_views(seed), np.random.default_rng(seed)
        start = np.array([pose @ point_sets.random_pose(random, 20, 0.1, 3) for pose in truth])
        report(f"ring of 15 views, 1 mm noise, object {seed}", sets, start, truth, 1.0)
    folder, mounts = DATA / "three_lidars", []
    for snapshot in "123":
        sets = [
            read_points(folder / snapshot / f"{n}.pcd").points for n in ("top", "left", "right")
        ]
        mounts.append(align(sets, read_poses(folder / "start.txt")).poses)
    between = np.vstack([np.linalg.inv(a) @ b for a, b in combinations(mounts, 2)])
    degrees = np.degrees(Rotation.from_matrix(between[:, :3, :3]).magnitude()).max()
    metres = np.linalg.norm(between[:, :3, 3], axis=1).max()
    row("three_lidars, widest disagreement", f"{degrees:.2f} degrees", "", bar(degrees, 0.3))
    row("three_lidars, widest disagreement", f"{metres:.3f} m", "", bar(metres, 0.1))
    return {}


def starts(seeds: int) -> Curves:
    """Not in the paper: scans from so far off that they first fall into groups."""
    heading("Scans", "Start off by", "Found", "Worst error", "Median seconds", "Bar")
    serpent = partial(point_sets.ring_of_views, pixels=200, slender=True)
    for name, scans_of, degrees, shift, most in (
        ("bunny", lambda _: bunny(), 30, 0.03, 0.25),
        ("bunny", lambda _: bunny(), 45, 0.045, 0.25),
        ("slender ring", serpent, 20, 0.1, 1.0),
        ("slender ring", serpent, 45, 0.225, 1.0),
    ):
        errors, seconds = [], []
        for seed in range(seeds):
            sets, truth = scans_of(seed)
            start = point_sets.disturbed_poses(sets, truth, seed, degrees, shift)
            started = time.perf_counter()
            result = align(sets, start)
            seconds.append(time.perf_counter() - started)
            errors.append(1000 * point_error(sets, result.poses, truth))
        found = f"{sum(error <= most for error in errors)} of {seeds}"
        figures = f"{max(errors):.3f} mm", f"{np.median(seconds):.1f}", bar(max(errors), most)
        row(name, f"{degrees} degrees, {1000 * shift:g} mm", found, *figures)
    return {}


# Each with its default number of seeds.
EXPERIMENTS: dict[str, tuple[Callable[[int], Curves], int]] = {
    "cases": (cases, 10),
    "noise": (partial(sweep, "e3D against outliers, %", (5, 25, 50, 100), 0), 3),
    "removal": (partial(sweep, "e3D against points removed, %", (10, 30, 50), 1), 3),
    "theta": (theta, 3),
    "matches": (matches, 3),
    "size": (size, 1),
    "scans": (scans, 3),
    "starts": (starts, 10),
}


def draw(curves: Curves, path: Path) -> None:
    figure = Figure(figsize=(11, 3.2 * -(-len(curves) // 3)), layout="constrained")
    for place, (title, lines) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(-(-len(curves) // 3), 3, place, title=title, yscale="log")
        for name, values in list(lines.items())[1:]:
            axes.plot(lines["x"], values, "o-", label=name, markersize=4)
        axes.set_xscale("log" if max(lines["x"]) > 1000 else "linear")
        axes.legend(fontsize=8)
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=80)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", help=f"of {', '.join(EXPERIMENTS)}; all if none")
    parser.add_argument("-o", "--output", type=Path, default=Path("out/paper"))
    parser.add_argument("--seeds", type=int, help="instead of each experiment's own number")
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {unknown.pop()}")
    if not (DATA / "sintel/market_5.npy").exists():
        parser.error("set MBGA_DATA to the folder that holds sintel/market_5.npy")
    logging.disable(logging.WARNING)  # the published potential's loose fits are the point here
    arguments.output.mkdir(parents=True, exist_ok=True)
    machine("small_gicp")
    ours(disturbed_copies(frame(), 0, 1.0, count=500))  # loads the kernels
    for name in arguments.experiments or EXPERIMENTS:
        experiment, seeds = EXPERIMENTS[name]
        curves = experiment(arguments.seeds or seeds)
        (arguments.output / f"{name}.json").write_text(json.dumps(curves))
        for title, lines in curves.items():
            heading(title, *map(str, lines["x"]))
            for line, values in list(lines.items())[1:]:
                row(line, *(f"{value:.2g}" for value in values))
    saved = (arguments.output / f"{name}.json" for name in EXPERIMENTS)
    curves = {
        k: v for path in saved if path.exists() for k, v in json.loads(path.read_text()).items()
    }
    if curves:
        draw(curves, arguments.output / "paper.png")
    return int(any(missed))


if __name__ == "__main__":
    sys.exit(main())

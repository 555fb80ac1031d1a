"""Loop closure and long recordings against their bars: see docs/benchmarks.md.

python benchmarks/long_runs.py [accuracy] [buildings] [growth] [--length METRES]
"""

import argparse
import os
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from own_process import afresh, peak_megabytes
from printing import heading, length, machine, met, row
from real_data import Missing
from recordings import Recording

from mbga_ros.errors import ScanError
from mbga_ros.io.outputs.run_files import save_run
from mbga_ros.io.outputs.run_report import RunFacts
from mbga_ros.mapping.mapper import Mapper
from mbga_ros.mapping.result import MapResult
from mbga_ros.mapping.warm_up import warm_up
from mbga_ros.parameters import Parameters
from mbga_ros.records import Scan
from mbga_ros.simulation import metrics, scenarios
from mbga_ros.simulation.relations import relation_errors, with_bad_wheels, with_fewer_beams
from mbga_ros.simulation.routes import Wheels

BLIND_BAR, RELATIONS_BAR = 0.15, 0.07
WORSE_SHARE, WORSE_METRES = 0.1, 0.005
ADDED_TIME_BAR, TIME_BAR, MEMORY_BAR = 1.5, 12.0, 1.5
REPEATS = 3


class Timed(NamedTuple):
    """A run, and its processor time on all threads; making the scans does not count."""

    result: MapResult
    seconds: float
    refining: float  # of those, with the last loops


def mapped(scans: Iterable[Scan], loop_closure: bool) -> Timed:
    """Map with the defaults, skipping what `mbga map` skips."""
    mapper, began = Mapper(loop_closure=loop_closure), time.process_time()
    making, asked = 0.0, time.thread_time()
    for scan in scans:
        making += time.thread_time() - asked
        with suppress(ScanError):
            mapper.add(scan)
        asked = time.thread_time()
    moments = [time.process_time()]
    result = mapper.finish(progress=lambda share: moments.append(time.process_time()))
    return Timed(result, time.process_time() - began - making, moments[-1] - moments[0])


def without_and_with(scans: list[Scan]) -> list[Timed]:
    """The quickest of some interleaved runs each: a busy machine only ever adds time."""
    pairs = [[mapped(scans, closing) for closing in (False, True)] for _ in range(REPEATS)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*pairs, strict=True)]


def cases() -> Iterator[tuple[Recording, float | None]]:
    """Each recording, and the bar for its ATE if it has one beside "no worse"."""
    blind = scenarios.outdoor_loop(blind=True)
    yield Recording("450 m loop, blind for 72 m", blind), BLIND_BAR
    elsewhere = scenarios.outdoor_loop(blind=True, seed=1)
    yield Recording("the same, in another town", elsewhere), BLIND_BAR
    # The odometry learns steady wheel errors while it can see; these it cannot learn.
    slipping = replace(blind, wheels=Wheels(noise=0.015))
    yield Recording("the first, on slipping wheels", slipping), BLIND_BAR
    opposite = replace(scenarios.opposite_revisit(blind=True), wheels=slipping.wheels)
    yield Recording("a street from its other end, after the same", opposite), BLIND_BAR
    for name in ("identical_aisles", "indoor", "handheld", "corridor", "planar_building"):
        yield Recording(f"simulated {name.replace('_', ' ')}", scenarios.SCENARIOS[name]()), None
    for name in ("kitti_01", "nuscenes", "handheld", "kinect"):
        yield Recording(name), None


def accuracy() -> None:
    """ATE and time without and with loop closure."""
    heading("Recording", "ATE without", "ATE with", "Bar", "Loops", "Time ratio", "Met")
    for recording, bar in cases():
        try:
            runs = without_and_with(recording.scans)
        except Missing as missing:
            row(recording.name, f"skipped: {missing}", *[""] * 5)
            continue
        paths = [run.result.trajectory for run in runs]
        before, after = (metrics.ate(path.poses, recording.truth(path.stamps)) for path in paths)
        limit = min(before + max(WORSE_SHARE * before, WORSE_METRES), bar or np.inf)
        compare(recording.name, (before, after, limit), *runs)


def buildings() -> None:
    """The mean error over freiburg_079's relations, as recorded and degraded."""
    heading("freiburg_079", "Error without", "Error with", "Bar", "Loops", "Time ratio", "Met")
    recording = Recording("freiburg_079")
    try:
        scans, relations = (
            recording.scans,
            np.loadtxt(Path(os.environ["MBGA_DATA"], recording.name, "relations.txt")),
        )
    except Missing as missing:
        row(recording.name, f"skipped: {missing}", *[""] * 5)
        return
    variants = {"as recorded": scans}
    for seed in range(2):
        degraded = with_bad_wheels(map(with_fewer_beams, scans), seed)
        variants[f"180 beams, bad wheels, seed {seed}"] = list(degraded)
    for name, variant in variants.items():
        runs = without_and_with(variant)
        before, after = (relation_errors(run.result.trajectory, relations).mean() for run in runs)
        compare(name, (before, after, RELATIONS_BAR), *runs)


def compare(name: str, errors: tuple[float, float, float], without: Timed, closed: Timed) -> None:
    """A row; `errors` are without, with, and the bar."""
    ratio = closed.seconds / without.seconds
    is_met = errors[1] <= errors[2] and ratio <= ADDED_TIME_BAR
    row(name, *map(length, errors), len(closed.result.loops), f"{ratio:.2f}", met(is_met))


def drive(laps: int, metres: float) -> tuple[float, float, float, float]:
    """Seconds, those of refining, peak megabytes with saving, and ATE. For a fresh process."""
    warm_up(everything=True)
    run = scenarios.outdoor_loop(laps, metres)
    result, seconds, refining = mapped(run.scans(), loop_closure=True)
    with tempfile.TemporaryDirectory() as folder:
        save_run(Path(folder), result, Parameters(), RunFacts("a drive", "base_link"))
    path = result.trajectory
    return seconds, refining, peak_megabytes(), metrics.ate(path.poses, run.truth(path.stamps))


def growth(metres: float) -> None:
    """Ten laps, and a route ten times as long, beside one lap."""
    heading("Drive", "ATE", "Time", "Ratio", "Refining", "Ratio", "Peak memory", "Ratio", "Met")
    base = None
    for laps, lap, memory_bar in (
        (1, metres, 1),
        (10, metres, MEMORY_BAR),
        (1, 10 * metres, np.inf),
    ):
        seconds, refining, memory, error = afresh(drive, laps, lap)
        base = base or (seconds, refining, memory)
        slower, longer, larger = np.divide((seconds, refining, memory), base)
        row(
            f"{laps} x {lap:g} m",
            length(error),
            f"{seconds:.1f} s",
            f"{slower:.1f}",
            f"{refining:.1f} s",
            f"{longer:.1f}",
            f"{memory:.0f} MB",
            f"{larger:.2f}",
            met(max(slower, longer) <= TIME_BAR and larger <= memory_bar),
        )


def main() -> None:
    """Print the tables that were asked for, or all."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help="accuracy, buildings or growth; default: all")
    parser.add_argument("--length", type=float, default=450.0, help="of one lap, in metres")
    arguments = parser.parse_args()
    tables = {"accuracy": accuracy, "buildings": buildings}
    tables["growth"] = lambda: growth(arguments.length)
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"no table is called {min(unknown)}; choose from {', '.join(tables)}")
    machine()
    warm_up(everything=True)
    for name in arguments.tables or tables:
        tables[name]()


if __name__ == "__main__":
    main()

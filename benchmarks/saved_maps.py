"""Localizing in a saved map, and continuing it, against their bars: docs/benchmarks.md.

python benchmarks/saved_maps.py [hall] [starts] [changed] [real] [elsewhere]
    [continued] [cost] [hour] [streets]
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from own_process import afresh, peak_megabytes
from printing import heading, length, machine, met, row
from real_data import Missing, data_folder
from recordings import Recording, read_scans
from rosbags.highlevel import AnyReader
from scipy.spatial import KDTree

from mbga_ros import Mapper
from mbga_ros.core.poses import transformed
from mbga_ros.errors import ScanError
from mbga_ros.io.clouds.messages import header_stamp
from mbga_ros.io.clouds.point_files import write_points
from mbga_ros.io.maps.map_store import read_map
from mbga_ros.io.outputs.grid_files import write_grid
from mbga_ros.mapping.result import MapResult
from mbga_ros.mapping.warm_up import warm_up
from mbga_ros.records import LOCALIZED, OFF_MAP, Cloud, Estimate, Scan, Trajectory
from mbga_ros.simulation import metrics, revisits, scenarios, sites
from mbga_ros.simulation.relations import relation_errors
from mbga_ros.simulation.run import EPOCH, Run
from mbga_ros.simulation.sensors import Dome, PlanarScanner

WRONG = 0.5  # metres


class Timed(NamedTuple):
    """A run, and the processor time that its scans took on all threads."""

    result: MapResult
    estimates: list[Estimate]
    seconds: float


def run(scans: Iterable[Scan], **parameters: Any) -> Timed:
    """Skipping what the commands skip."""
    mapper, estimates, began = Mapper(**parameters), [], time.process_time()
    for scan in scans:
        with suppress(ScanError):
            estimates.append(mapper.add(scan))
    seconds = time.process_time() - began
    return Timed(mapper.finish(), estimates, seconds)


def localized(scans: Iterable[Scan], map_file: Path, **parameters: Any) -> Timed:
    """In that map."""
    return run(scans, map_file=map_file, mode="localization", **parameters)


def map_of(folder: Path, name: str, scans: Iterable[Scan]) -> Path:
    """Mapped, unless it is in the folder already."""
    if not (path := folder / f"{name}.mbga").exists():
        run(scans).result.save(path)
    return path


def errors(stamps: Any, poses: Any, later: Run, first: Run) -> np.ndarray:
    """In metres, in the frame of the first run's map. Nothing is fitted."""
    truth = np.linalg.inv(first.truth([EPOCH])[0]) @ later.truth(stamps)
    return np.linalg.norm((np.reshape(poses, (-1, 4, 4)) - truth)[:, :3, 3], axis=1)


def hall(folder: Path) -> None:
    """With a fifth of its furniture gone, and driven the other way."""
    heading("Hall", "Found after", "Worst error then", "Carried 20 m: back after", "Other halls")
    for seed in range(3):
        first = revisits.hall(seed)
        path = map_of(folder, f"hall {seed}", first.scans())
        later = revisits.cleared(revisits.again(first, 30.0, 20.0))
        sensors = {"its LiDAR": first.sensors[0], "a dome": Dome(), "planar": PlanarScanner()}
        for name, sensor in list(sensors.items())[: 1 if seed else None]:
            drive = replace(later, sensors=(sensor,))
            result, estimates, _ = localized(drive.scans(), path)
            live = [(each.stamp, each.pose) for each in estimates if each.localization == LOCALIZED]
            worst = errors(*zip(*live, strict=True), drive, first).max()
            drive = replace(revisits.carried(drive, 8.0, 26.0), seconds=14.0)
            estimates = localized(drive.scans(), path).estimates
            stamps = np.array([each.stamp for each in estimates])
            is_off = errors(stamps, [each.pose for each in estimates], drive, first) > 0.1
            other = replace(revisits.again(revisits.hall(seed + 10), 0.0, 10.0), sensors=(sensor,))
            row(
                f"{seed}, {name}",
                f"{result.localization.fixes[0]:.1f} s",
                length(worst),
                f"{stamps[is_off][-1] + 0.1 - EPOCH - 8:.1f} s",
                "**found**"
                if localized(other.scans(), path).result.localization.fixes
                else "no fix",
            )


def starts(folder: Path) -> None:
    """From random places along the route, either way, until the first fix."""
    heading("Place", "Starts", "Seconds allowed", "Found", "Wrong", "Median time to a fix")
    random = np.random.default_rng(0)
    aisles = scenarios.identical_aisles()
    for name, first, count, seconds in (
        ("hall 0", revisits.hall(0), 100, 3.0),
        ("offices, planar", scenarios.planar_building(), 100, 10.0),
        ("identical aisles", aisles, 20, 6.0),
        ("identical aisles, planar", replace(aisles, sensors=(PlanarScanner(),)), 30, 10.0),
        ("aisles with things at their ends", revisits.aisle_building(0), 15, 6.0),
    ):
        path, fixes = map_of(folder, name, first.scans()), []
        world = revisits.cleared(first) if "hall" in name else first
        way = seconds * first.route.speed
        for start in random.uniform(way, first.route.track.length - way - 2, count):
            drive = revisits.again(world, start, seconds, backwards=random.random() < 0.5)
            mapper = Mapper(map_file=path, mode="localization")
            for estimate in map(mapper.add, drive.scans()):
                if estimate.localization == LOCALIZED:
                    error = errors([estimate.stamp], estimate.pose, drive, first)[0]
                    fixes.append((estimate.stamp - EPOCH, error))
                    break
            mapper.close()
        times, misses = np.reshape(fixes, (-1, 2)).T
        median = f"{np.median(times):.1f} s" if len(times) else ""
        row(name, count, seconds, len(times), (misses > WRONG).sum(), median)


def changed(folder: Path) -> None:
    """Five seeds of each site that misleads. The worst error leaves out the ride in the lift."""
    heading("Site", "Fewest scans placed", "Worst error", "Losses", "Within 3 deviations")

    def mapped(site: Callable[[int], tuple[Run, Run]], seed: int) -> tuple[Path, np.ndarray, Run]:
        first, later = site(seed)
        path = map_of(folder, f"{site.__name__} {seed}", first.scans())
        return path, np.linalg.inv(first.truth([EPOCH])[0]), later

    def drawn(seed: int) -> tuple[Path, np.ndarray, Run]:
        grid, later = sites.drawn_offices(seed)
        write_grid(folder, grid)
        return folder / "map.yaml", np.diag([1.03, 1.03, 1, 1]), later

    def surveyed(seed: int) -> tuple[Path, np.ndarray, Run]:
        survey, ride = sites.like_storeys(seed)
        write_points(folder / "survey.pcd", Cloud(survey))
        return folder / "survey.pcd", np.eye(4), ride

    for name, site, mode, (start, end) in (
        ("racks restocked", partial(mapped, sites.restocked), "localization", (0, 0)),
        ("stock moved 0.4 m", partial(mapped, sites.stock_moved), "localization", (0, 0)),
        ("a bare plan, 3 % too large", drawn, "localization", (0, 0)),
        ("a lift between like storeys", surveyed, "localization", (7, 20)),
        ("continued from a twin room", partial(mapped, sites.hotel), "mapping", (0, 0)),
    ):
        shares, worst, losses, are_within = [], 0.0, 0, []
        for path, frame, later in map(site, range(5)):
            result, estimates, _ = run(later.scans(), map_file=path, mode=mode)
            stamps, poses = result.trajectory.stamps, result.trajectory.poses
            misses = np.linalg.norm((poses - frame @ later.truth(stamps))[:, :3, 3], axis=1)
            counts = (stamps < EPOCH + start) | (stamps >= EPOCH + end)
            worst = max(worst, misses[counts].max(initial=0))
            shares.append(len(stamps) / len(estimates))
            losses += len(result.localization.losses)
            for each in estimates:
                if each.localization in (LOCALIZED, OFF_MAP):
                    miss = (each.pose - frame @ later.truth([each.stamp])[0])[:3, 3]
                    are_within.append((miss**2 <= 9 * each.pose_covariance.diagonal()[:3]).all())
        row(name, f"{min(shares):.0%}", length(worst), losses, f"{np.mean(are_within):.0%}")


def elsewhere(folder: Path) -> None:
    """Each real planar run's first 400 scans, in the map of another building."""
    heading("Map", "Runs", "Found")
    names = (
        "wean_2",
        "mit_csail",
        "freiburg_079",
        "robots/pioneer_floor_1",
        "robots/turtlebot4_hall",
    )
    scans = {each: list(islice(read_scans(data_folder(each) / "bag"), 1500)) for each in names}
    for name in names:
        path = map_of(folder, f"start of {Path(name).name}", scans[name])
        runs = [localized(scans[each][:400], path).result for each in names if each != name]
        row(name, len(runs), sum(bool(each.localization.fixes) for each in runs))


def real(folder: Path) -> None:
    """With no hint, unless it is named."""
    heading("Recording", "Map", "Found after", "Scans placed", "Result", "Expected")

    def robot(name: str) -> list[Scan]:
        return list(read_scans(data_folder(f"robots/{name}") / "bag"))

    def show(name: str, map_name: str, done: Timed, outcome: str, expected: str) -> None:
        found, placed = done.result.localization.fixes[0], len(done.result.trajectory.stamps)
        row(
            name,
            map_name,
            f"{found:.1f} s",
            f"{placed} of {len(done.estimates)}",
            outcome,
            expected,
        )

    floor = map_of(folder, "pioneer_floor_1", robot("pioneer_floor_1"))
    for name, expected, hint in (
        ("pioneer_floor_2", "-0.4, -0.1, -3°", ()),
        ("pioneer_floor_2", "-0.4, -0.1, -3°", (-0.4, -0.1, np.radians(-3))),
        ("turtlebot4_hall", "6.4, -8.9, 96°", ()),
        ("turtlebot4_parked", "-1.0, -2.5, 130°", (0.4, -1.1, np.radians(100))),
    ):
        path = floor if "pioneer" in name else data_folder(f"robots/{name}") / "map.yaml"
        done = localized(robot(name), path, initial_pose=hint)
        show(name + ", with a hint" * bool(hint), path.name, done, _start(done), expected)

    for name, other, expected in (
        ("wean_1", "wean_2", "-0.1, 0.05, 1°"),
        ("hku_2", "hku_1", "0, 0"),
    ):
        path = map_of(folder, other, read_scans(data_folder(other) / "bag"))
        done = localized(read_scans(data_folder(name) / "bag"), path)
        show(name, other, done, _start(done), expected)

    scans = robot("model_car_2")
    done = localized(scans, map_of(folder, "model_car_1", robot("model_car_1")))
    ours, own = (length(_against_mocap(each.result.trajectory)) for each in (done, run(scans)))
    show("model_car_2", "model_car_1", done, f"ATE {ours}", f"{own} when it maps")

    scans = Recording("freiburg_079").scans
    done = localized(scans[-1000:], map_of(folder, "freiburg_079", scans[:-1000]))
    relations = np.loadtxt(data_folder("freiburg_079") / "relations.txt")
    before = read_map(folder / "freiburg_079.mbga").graph.path
    after = done.result.trajectory
    both = replace(
        after,
        stamps=np.r_[before["stamp"], after.stamps],
        poses=np.concatenate([before["pose"], after.poses]),
    )
    misses = relation_errors(both, relations[relations[:, :2].max(axis=1) >= after.stamps[0]])
    show("freiburg_079, last 1,000", "the rest", done, f"relations {length(misses.mean())}", "")

    alley = Recording("alley")
    first = run(alley.scans[:600]).result
    first.save(folder / "alley.mbga")
    frame = metrics.rigid_fit(first.trajectory.poses, alley.truth(first.trajectory.stamps))
    done = localized(alley.scans[1400:1500], folder / "alley.mbga")
    after = done.result.trajectory
    misses = np.linalg.norm((frame @ after.poses - alley.truth(after.stamps))[:, :3, 3], axis=1)
    ate = metrics.ate(after.poses, alley.truth(after.stamps))
    outcome = f"ATE {length(ate)}; worst {length(misses.max())} by the map's own fit"
    show("alley, 1,400 to 1,500", "first 600", done, outcome, "0.3 m")

    def placed(scans: list[Scan], poses: np.ndarray | None = None) -> np.ndarray:
        poses = alley.truth(np.array([each.stamp for each in scans])) if poses is None else poses
        return np.vstack([transformed(p, s.points) for p, s in zip(poses, scans, strict=True)])

    first_visit, again = KDTree(placed(alley.scans[100:300:3])), alley.scans[1400:1500:10]
    ours, theirs = (
        length(np.median(first_visit.query(placed(again, poses))[0]))
        for poses in (frame @ after.poses[::10], None)
    )
    print(f"\nThe alley's scans lie {ours} off its first visit at our poses, {theirs} at its own.")


def _start(done: Timed) -> str:
    (cosine, _, _, x), (sine, _, _, y) = done.result.trajectory.poses[0, :2]
    return f"starts at {x:.2f}, {y:.2f}, {np.degrees(np.arctan2(sine, cosine)):.0f}°"


def _against_mocap(trajectory: Trajectory) -> float:
    with AnyReader([data_folder("robots/model_car_2") / "bag"]) as bag:
        wanted = [each for each in bag.connections if each.topic == "/ego_pose"]
        messages = [bag.deserialize(data, c.msgtype) for c, _, data in bag.messages(wanted)]
    stamps, truth = list(map(header_stamp, messages)), np.zeros_like(trajectory.poses)
    for axis, name in enumerate("xy"):
        values = [getattr(each.pose.position, name) for each in messages]
        truth[:, axis, 3] = np.interp(trajectory.stamps, stamps, values)
    return metrics.ate(trajectory.poses, truth)


def continued(folder: Path) -> None:
    """Stopped half way. The new map holds the path of both halves, as its loops have bent them."""
    heading("Run", "ATE unbroken", "Continued", "Met", "The two trajectory.tum, end to end")
    for recording in (
        Recording("hall", revisits.hall()),
        Recording("offices, planar", scenarios.planar_building()),
        Recording("450 m loop", scenarios.outdoor_loop()),
        Recording("alley"),
    ):
        with suppress(Missing):
            scans = recording.scans
            whole, first = (run(part).result for part in (scans, scans[: len(scans) // 2]))
            first.save(folder / "half.mbga")
            second = run(scans[len(scans) // 2 :], map_file=folder / "half.mbga").result
            halves = first.trajectory, second.trajectory
            stamps = np.concatenate([each.stamps for each in halves])
            ate = metrics.ate(np.concatenate([e.poses for e in halves]), recording.truth(stamps))
            bar = metrics.ate(whole.trajectory.poses, recording.truth(whole.trajectory.stamps))
            path = second.saved_map.graph.path
            joint = metrics.ate(path["pose"], recording.truth(path["stamp"]))
            is_met = joint <= bar + max(0.2 * bar, 0.01)
            row(recording.name, length(bar), length(joint), met(is_met), length(ate))


def cost(folder: Path) -> None:
    """Processor time a scan, the search included: the least of three turns each."""
    heading("Run", "Mapping", "Localizing", "Ratio", "Met")
    for name, first in (
        ("hall 0", revisits.hall()),
        ("offices, planar", scenarios.planar_building()),
    ):
        path = map_of(folder, name, first.scans())
        scans = list(revisits.again(first, 30.0, 30.0).scans())
        turns = [(run(scans).seconds, localized(scans, path).seconds) for _ in range(3)]
        mapping, localizing = 1000 * np.min(turns, axis=0) / len(scans)
        ratio = localizing / mapping
        row(name, f"{mapping:.1f} ms", f"{localizing:.1f} ms", f"{ratio:.2f}", met(ratio <= 1))


def hour(folder: Path) -> None:
    """Laps of the offices at 10 Hz."""
    heading("Peak memory after 10 minutes", "After 60", "Scans localized")
    path = map_of(folder, "offices, planar", scenarios.planar_building().scans())
    early, late, share = afresh(_laps, path)
    row(f"{early:.0f} MB", f"{late:.0f} MB", f"{share:.2%}")


def _laps(path: Path) -> tuple[float, float, float]:
    lap = replace(scenarios.planar_building(laps=1.0), wheels=None)
    speed = lap.route.track.length / round(lap.seconds)  # so that the lap's scans can repeat
    lap = replace(lap, seconds=round(lap.seconds), route=replace(lap.route, speed=speed))
    mapper, peaks, found = Mapper(map_file=path, mode="localization"), [], 0
    for count, scan in enumerate(islice(cycle(lap.scans()), 36_000), 1):
        found += mapper.add(replace(scan, stamp=EPOCH + count / 10)).localization == LOCALIZED
        if count % 6000 == 0:
            peaks.append(peak_megabytes())
    return peaks[0], peaks[-1], found / count


def streets(folder: Path) -> None:
    """4.5 km, mapped at 5 Hz. Processor time; the search's includes making the map ready for it."""
    heading("File", "Points", "Load", "Load to continue", "Search", "Error")
    first = scenarios.outdoor_loop(length=4500.0)
    slow = replace(first, sensors=(replace(first.sensors[0], rate=5.0),))
    path = map_of(folder, "streets", slow.scans())
    began = time.process_time()
    poses = read_map(path).graph.path
    whole = time.process_time() - began
    for start in (700.0, 2500.0, 3900.0):
        drive = revisits.again(first, start, 2.0)
        scans, began = list(drive.scans()), time.process_time()
        mapper = Mapper(map_file=path, mode="localization")
        loaded = time.process_time()
        found = next(each for each in map(mapper.add, scans) if each.localization == LOCALIZED)
        searched = time.process_time()
        # Beside the nearest pose of the mapping run, since the map itself has drifted.
        truth, mapped = drive.truth([found.stamp])[0], first.truth(poses["stamp"])
        near = np.linalg.norm((mapped - truth)[:, :3, 3], axis=1).argmin()
        miss = poses["pose"][near] @ np.linalg.inv(mapped[near]) @ truth - found.pose
        row(
            f"{path.stat().st_size / 1e6:.0f} MB",
            f"{len(mapper.snapshot().cloud().points):,}",
            *(f"{each:.1f} s" for each in (loaded - began, whole, searched - loaded)),
            length(np.linalg.norm(miss[:3, 3])),
        )


def print_tables(about: str, *all_tables: Callable[[Path], None]) -> None:
    """Print the tables that were asked for, or all."""
    tables = {each.__name__: each for each in all_tables}
    parser = argparse.ArgumentParser(description=about.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"{', '.join(tables)}; default: all")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the maps for the next time")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"no table is called {min(unknown)}; choose from {', '.join(tables)}")
    logging.disable(logging.WARNING)
    machine()
    warm_up(with_map=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.tables or tables:
            try:
                tables[name](arguments.keep or Path(scratch))
            except Missing as reason:
                print(f"Skipped: {reason}")


if __name__ == "__main__":
    print_tables(__doc__, hall, starts, changed, real, elsewhere, continued, cost, hour, streets)

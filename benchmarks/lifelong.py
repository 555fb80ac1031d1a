"""A map that is kept current, against its bars: docs/benchmarks.md.

python benchmarks/lifelong.py [planar] [lidar] [cost] [real]
"""

import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from printing import heading, length, met, row
from real_data import data_folder
from recordings import read_scans
from saved_maps import map_of, print_tables

from mbga_ros import Mapper
from mbga_ros.core.poses import inverse, transformed
from mbga_ros.errors import ScanError
from mbga_ros.io.maps.map_store import read_map
from mbga_ros.mapping.result import MapResult
from mbga_ros.records import OCCUPIED, Scan
from mbga_ros.simulation import days
from mbga_ros.simulation.run import EPOCH
from mbga_ros.simulation.sensors import PlanarScanner, Sensor

DAYS, SHOWN = 50, (2, 10, 25, 50)


def run(scans: Iterable[Scan], **parameters: Any) -> tuple[MapResult, float]:
    """And the processor time of all threads, the end included."""
    mapper, began = Mapper(**parameters), time.process_time()
    for scan in scans:
        with suppress(ScanError):
            mapper.add(scan)
    return mapper.finish(), time.process_time() - began


def planar(folder: Path) -> None:
    """Fifty days of restocking, with a planar scanner."""
    _days(folder, "planar", PlanarScanner(rate=5.0))


def lidar(folder: Path) -> None:
    """The same in 3D."""
    _days(folder, "lidar", Sensor(columns=400, rate=5.0))


def _days(folder: Path, name: str, sensor: Sensor) -> None:
    first, file = days.day(0, sensor), folder / f"{name}_kept.mbga"
    file.write_bytes(map_of(folder, name, first.scans()).read_bytes())
    T_world_map, sizes = first.truth([EPOCH])[0], {}
    heading("Day", "File", "Worst error", "Stale points", "Stale cells", "Load", "Save")
    for number in range(2, DAYS + 1):
        today = days.day(number - 1, sensor)
        result, _ = run(today.scans(), map_file=file, mode="lifelong")
        began = time.process_time()
        result.save(file)
        saved_at, saved = time.process_time(), read_map(file)
        loading, sizes[number] = time.process_time() - saved_at, file.stat().st_size
        truth = inverse(T_world_map) @ today.truth(result.trajectory.stamps)
        error = np.linalg.norm((result.trajectory.poses - truth)[:, :3, 3], axis=1).max()
        points = transformed(T_world_map, np.add(saved.cloud.points, (0, 0, 0.5 * saved.planar)))
        xy = (np.argwhere(saved.grid.cells == OCCUPIED)[:, ::-1] + 0.5) * saved.grid.resolution
        cells = transformed(T_world_map, np.c_[xy + saved.grid.origin, np.full(len(xy), 0.4)])
        gaps = today.world.distance(points), today.world.clearance(cells)
        stale = (f"{np.mean(each > 0.2):.1%}" for each in gaps)
        if number in SHOWN:
            times = (f"{1000 * each:.0f} ms" for each in (loading, saved_at - began))
            row(number, f"{sizes[number] / 1e3:,.0f} kB", length(error), *stale, *times)
    growth = max(abs(each / sizes[2] - 1) for each in sizes.values())
    print(f"\nEvery day's file is within {growth:.0%} of the second's: {met(growth <= 0.2)}")


def cost(folder: Path) -> None:
    """One day's scans, mapped and in the first day's map."""
    heading("Sensor", "Lifelong, beside mapping", "Localization", "No dearer")
    for name, sensor in (("planar", PlanarScanner()), ("3D", Sensor())):
        file = map_of(folder, f"cost_{name}", days.day(0, sensor).scans())
        scans = list(days.day(1, sensor).scans())
        modes = {}, *({"map_file": file, "mode": mode} for mode in ("lifelong", "localization"))
        mapping, *others = (min(run(scans, **each)[1] for _ in range(2)) for each in modes)
        row(name, *(f"{each / mapping:.2f}" for each in others), met(others[0] <= mapping))


def real(folder: Path) -> None:
    """A second recording of one place, again and again: only the first time may change much."""
    heading("Recording", "Time", "Points added", "Removed", "Appeared", "Went", "File")
    for first, second in (("robots/pioneer_floor_1", "robots/pioneer_floor_2"), ("hku_1", "hku_2")):
        file, scans = folder / "real_kept.mbga", _scans(second)
        file.write_bytes(map_of(folder, Path(first).name, _scans(first)).read_bytes())
        size = file.stat().st_size
        for time_ in range(1, 4):
            result, _ = run(scans, map_file=file, mode="lifelong")
            result.save(file)
            changes = result.changes
            assert changes
            things = (len(changes.summary()[kind]) for kind in ("appeared", "went"))
            counts = changes.points_added, changes.points_removed, *things
            row(second, time_, *counts, f"{file.stat().st_size / size:.2f}")


def _scans(name: str) -> list[Scan]:
    return list(read_scans(data_folder(name) / "bag"))


if __name__ == "__main__":
    print_tables(__doc__, planar, lidar, cost, real)

"""`mbga export`: check what is asked, run its steps here or on a cluster, and show progress."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import numpy as np

from mbga_ros.cli.running.map_run import polling, progress_bar
from mbga_ros.core.kernels import set_threads
from mbga_ros.errors import MbgaError
from mbga_ros.export import jobs
from mbga_ros.export.batches import Attributes, Evidence
from mbga_ros.export.finished_run import FinishedRun, read_run
from mbga_ros.export.placement import Replay
from mbga_ros.export.tiles import by_tile, gathered, size_of
from mbga_ros.io.atomic import scratch_beside, writing
from mbga_ros.io.clouds.point_streams import SUFFIXES

_POINTS_A_VOXEL = 5  # along its side, by default

_log = logging.getLogger(__name__)


def export_cloud(
    recording: Path,
    folder: Path,
    file: Path,
    *,
    spacing: float | None,
    crs: str | None,
    keep_moving: bool,
    scheduler: str | None,
) -> None:
    """Write one cloud, or its tiles."""
    if file.suffix.lower() not in SUFFIXES or file.is_dir():
        raise MbgaError(f"cannot write {file}: name a {', '.join(SUFFIXES)} file, or add --scans")
    if spacing and not jobs.STEP <= spacing < math.inf:
        raise MbgaError(f"--spacing is in metres, from {jobs.STEP} up, or 0 for every point")
    run = _read(folder)
    if crs is None and run.georeference and file.suffix.lower() in (".las", ".laz"):
        crs = run.georeference.utm_zone
    spacing = max(run.voxel / _POINTS_A_VOXEL, jobs.STEP) if spacing is None else spacing
    is_cleaned = not keep_moving and Evidence.exists_for(run)
    export = jobs.Export(recording, run, spacing, crs, is_cleaned)
    if projection := export.projection():
        projection(run.poses[:, :3, 3])
        projection.warn_if_out_of_area()
    with (
        closing(Replay(recording, run)) as replay,
        scratch_beside(file) as scratch,
    ):
        if scheduler is None:
            count, written = _on_this_machine(export, replay, scratch, file), str(file)
        else:
            count, written = _on_a_cluster(export, replay.count, scratch, file, scheduler)
    thinning = f", one in each cube of {spacing:g} m," if spacing else ""
    frame = projection.name if projection else "the map frame"
    print(f"Wrote {count:,} points{thinning} in {frame} to {written}")


def export_scans(recording: Path, folder: Path, output: Path) -> None:
    """Write a folder of deskewed scans."""
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise MbgaError(f"{output} is in the way. Give --scans a new or empty folder")
    run, output = _read(folder), output.resolve()
    with (
        closing(Replay(recording, run)) as replay,
        scratch_beside(output) as scratch,
        progress_bar("Placing", replay.count) as bar,
        writing(output),
    ):
        count = jobs.write_scans(replay.scans(bar.update), scratch, len(run.sensors) > 1)
        scratch.replace(output)
    print(f"Wrote {count:,} scans and their poses.txt to {output}")


def _read(folder: Path) -> FinishedRun:
    run = read_run(folder.absolute())
    set_threads(run.parameters.threads)
    return run


def _on_this_machine(export: jobs.Export, replay: Replay, scratch: Path, file: Path) -> int:
    with progress_bar("Placing", replay.count) as bar:
        scans = replay.scans(bar.update)
        if not export.spacing:
            return jobs.stream_all(export, scans, file)
        spilled = jobs.put_aside(export, scans, scratch)
    tiles = by_tile(pieces for _, pieces in spilled).values()

    def parts() -> Iterator[np.ndarray]:
        for pieces in tiles:
            for points, read in gathered(pieces, export.spacing):
                yield points
                bar.update(read)

    with progress_bar("Writing", sum(map(size_of, tiles)), unit="points") as bar:
        return jobs.write(export, Attributes.of_all(each for each, _ in spilled), parts(), file)


def _on_a_cluster(
    export: jobs.Export, scans: int, scratch: Path, file: Path, address: str
) -> tuple[int, str]:
    """The tiles take the place of an earlier export's, once all are whole."""
    from mbga_ros.cli.merging.workers import cluster_at

    scratch, run = scratch.absolute(), export.run
    export = export._replace(recording=export.recording.absolute())
    with cluster_at(address) as cluster:
        cluster.check_paths([export.recording, scratch, *[run.map_file] * export.is_cleaned])
        count = cluster.size()
        shares = [(export, scratch, jobs.EVERY_BATCH[first::count]) for first in range(count)]
        with _progress_in(scratch, ".batch", "Placing", scans, "scans"):
            results = cluster.each(jobs.share_task, shares)
        for text in results[0][1]:
            _log.warning("%s", text)
        spilled = [batch for batches, _ in results for batch in batches]
        attributes = Attributes.of_all(each for each, _ in spilled)
        tiles = by_tile(pieces for _, pieces in spilled)
        names = {tile: f"{file.stem}_x{tile[0]}_y{tile[1]}{file.suffix}" for tile in tiles}
        calls = [(export, attributes, tiles[tile], scratch / names[tile]) for tile in tiles]
        with _progress_in(scratch, file.suffix, "Writing", len(tiles), "tiles"):
            total = sum(cluster.each(jobs.tile_task, calls))
    is_tile = re.compile(rf"{re.escape(file.stem)}_x-?\d+_y-?\d+{re.escape(file.suffix)}").fullmatch
    with writing(file):
        for name in names.values():
            (scratch / name).replace(file.with_name(name))
        for each in file.parent.iterdir():
            if is_tile(each.name) and each.name not in names.values():
                each.unlink()
    return total, f"{len(tiles)} tiles, {file.with_name(f'{file.stem}_x*_y*{file.suffix}')}"


@contextmanager
def _progress_in(scratch: Path, suffix: str, name: str, total: int, unit: str) -> Iterator[None]:
    """A bar for work on other machines, by the files that they write."""

    def look() -> None:
        with suppress(OSError):
            files = list(scratch.glob(f"*{suffix}"))
            bar.update((jobs.scans_behind(files) if unit == "scans" else len(files)) - bar.n)

    with progress_bar(name, total, unit=unit) as bar, polling(look):
        yield

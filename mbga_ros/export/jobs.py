"""The steps of an export. They take paths, so that only small things cross a network."""

import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mbga_ros.core.kernels import Backlog, set_threads
from mbga_ros.core.poses import inverse
from mbga_ros.errors import MbgaError
from mbga_ros.export.batches import Attributes, Evidence, batches, in_chunks
from mbga_ros.export.finished_run import FinishedRun
from mbga_ros.export.placement import DenseScan, Replay
from mbga_ros.export.tiles import Piece, Tile, Tiling, gathered
from mbga_ros.io.atomic import writing
from mbga_ros.io.clouds.las import intensity_gain
from mbga_ros.io.clouds.pcd import write_pcd
from mbga_ros.io.clouds.point_streams import Layout, point_stream
from mbga_ros.io.read_ahead import read_ahead
from mbga_ros.maps.georeference import Projection
from mbga_ros.records import Cloud

Spilled = tuple[Attributes, dict[Tile, Piece]]  # a batch on disk

EVERY_BATCH = range(sys.maxsize)
STEP = 0.001  # metres, to which LAS rounds
_ROUND_OFFSET = 1_000_000  # steps
_FAR = 1e4  # metres from the origin, at which float32 steps by a millimetre

_log = logging.getLogger(__name__)


class Export(NamedTuple):
    """What is asked for."""

    recording: Path
    run: FinishedRun
    spacing: float  # metres; 0 keeps every return
    crs: str | None  # None for the map frame
    is_cleaned: bool  # what moved is left out

    def evidence(self) -> Evidence | None:
        return Evidence(self.run) if self.is_cleaned else None

    def projection(self) -> Projection | None:
        """Raises MbgaError."""
        if self.crs is None:
            return None
        if self.run.georeference is None:
            raise MbgaError(
                f"the run in {self.run.folder} has no georeference, so its place on the earth is "
                "unknown. Drop --crs, for a cloud in the map frame"
            )
        return Projection(self.run.georeference, self.crs)


def stream_all(export: Export, scans: Iterable[DenseScan], file: Path) -> int:
    """Write every return in the order of the recording, and count them."""
    with closing(batches(scans, export.evidence(), 0.0, EVERY_BATCH)) as stream:
        first = list(islice(stream, 1))
        attributes = Attributes.of_all(each.attributes for each in first)

        def parts() -> Iterator[np.ndarray]:
            seen = attributes
            for batch in chain(first, stream):
                seen = Attributes.of_all([seen, batch.attributes])
                yield from in_chunks(batch.points, batch.rows)
            if _layout(export, seen)[:2] != _layout(export, attributes)[:2]:
                _log.warning(
                    "Later scans have colour or intensities that the first did not, and the file "
                    "may lack them. With a --spacing, all scans are seen before it is begun."
                )

        return write(export, attributes, parts(), file)


def put_aside(
    export: Export, scans: Iterable[DenseScan], scratch: Path, share: range = EVERY_BATCH
) -> list[Spilled]:
    """Place the batches whose numbers are in `share`, and write each to a file in `scratch`."""
    tiling, spilled = Tiling.of(export.run.voxel, export.spacing), []
    with closing(batches(scans, export.evidence(), export.spacing, share)) as stream:
        for number, read, attributes, points, rows in stream:
            with writing(scratch.parent):
                file = scratch / f"{number:09}.{read}.batch"
                spilled.append((attributes, tiling.put_aside(points, rows, file)))
    return spilled


def share_task(export: Export, scratch: Path, share: range) -> tuple[list[Spilled], list[str]]:
    """`put_aside` on a worker, and the warnings. It reads all scans: each depends on the last."""
    set_threads(export.run.parameters.threads)
    with closing(Replay(export.recording, export.run)) as replay:
        return put_aside(export, replay.scans(), scratch, share), replay.warnings()


def scans_behind(batches: Iterable[Path]) -> int:
    """How many scans had been read when the newest of these files was put aside."""
    return max((int(file.name.split(".")[1]) for file in batches), default=0)


def tile_task(export: Export, attributes: Attributes, pieces: list[Piece], file: Path) -> int:
    """Write one tile, and count its points."""
    return write(export, attributes, (each for each, _ in gathered(pieces, export.spacing)), file)


def write(export: Export, attributes: Attributes, parts: Iterable[np.ndarray], file: Path) -> int:
    """Write arrays of POINT to one file, whole or not at all, and count them."""
    projection, total = export.projection(), 0
    backlog: Backlog[None] = Backlog()
    with point_stream(file, _layout(export, attributes)) as append, closing(backlog):
        for points in parts:
            xyz = projection(points["xyz"]) if projection else points["xyz"]
            backlog.take(leaving=0)
            backlog.add(append, Cloud(xyz, points["intensity"], points["colour"]), points["time"])
            total += len(points)
        backlog.take(leaving=0)
    return total


def write_scans(scans: Iterable[DenseScan], folder: Path, names_sensors: bool) -> int:
    """Each scan in its sensor's frame at its stamp, and the lists that go with them."""
    lists: dict[str, list[str]] = {"poses": [], "times": [], "sensors": []}
    with closing(read_ahead(scans)) as ahead:
        for number, each in enumerate(ahead):
            scan, points = each.scan, each.placed(inverse(each.pose)).astype(np.float32)
            with (folder / f"{number:06}.pcd").open("wb") as file:
                write_pcd(file, Cloud(points, scan.intensity, scan.colour))
            lists["poses"].append(" ".join(f"{value:.9f}" for value in each.pose[:3].flat))
            lists["times"].append(f"{scan.given_stamp:.6f}")
            lists["sensors"].append(scan.sensor)
    for name in ("poses", "times", *["sensors"] * names_sensors):
        (folder / f"{name}.txt").write_text("".join(f"{line}\n" for line in lists[name]), "utf-8")
    return len(lists["poses"])


def _layout(export: Export, attributes: Attributes) -> Layout:
    positions, projection = export.run.poses[:, :3, 3], export.projection()
    middle, steps = (positions.min(axis=0) + positions.max(axis=0)) / 2, np.full(3, STEP)
    if projection:
        middle = projection(middle[None])[0]
        steps = 10 ** np.floor(np.log10(STEP / projection.units) + 1e-9)
    brightest = attributes.brightest
    return Layout(
        gain=None if brightest is None else intensity_gain(brightest),
        has_colour=attributes.has_colour,
        is_far=bool(projection or np.abs(positions).max() > _FAR),
        steps=steps,
        offsets=np.round(middle / (_ROUND_OFFSET * steps)) * (_ROUND_OFFSET * steps),
        wkt=projection.wkt if projection else "",
    )

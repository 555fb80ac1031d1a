"""map.mbga: saving a map, and loading it with every value checked.

Every later release must open what this writes. Add arrays freely; `VERSION` goes up only when an
older release would misread the file.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zstandard

from mbga_ros import __version__
from mbga_ros.errors import MbgaError
from mbga_ros.io.maps.archive import Archive, Damaged, Pieces, write_archive
from mbga_ros.io.maps.earth_tables import (
    fix_arrays,
    georeference_entry,
    georeference_from,
    with_fixes,
)
from mbga_ros.io.maps.edit_tables import edit_arrays, read_edits
from mbga_ros.io.maps.map_graph import (
    FARTHEST,
    are_poses,
    checked_length,
    read_graph,
    require,
    typed,
)
from mbga_ros.io.maps.map_layers import (
    grid_arrays,
    grid_facts,
    layer_arrays,
    read_grid,
    with_layers,
)
from mbga_ros.io.maps.map_tables import (
    POSE,
    STEPS_A_VOXEL,
    TABLES,
    tables_of,
)
from mbga_ros.io.maps.range_entries import correction_entry, correction_from
from mbga_ros.io.text import naming
from mbga_ros.maps.assembly import GlobalMapSnapshot
from mbga_ros.maps.occupancy.storeys import STOREY
from mbga_ros.maps.saved import MapGraph, SavedMap
from mbga_ros.records import Cloud

NAME, SUFFIX = "map.mbga", ".mbga"
FORMAT, VERSION = "mbga map", 1

_RAW = {
    "cloud/points",
    "cloud/intensity",
    "points/xyz",
    "points/attributes",
    "counts/zstd",
    "returns/values",
    "surfels/values",
}


_log = logging.getLogger(__name__)


def map_path(path: str | os.PathLike[str]) -> Path:
    """The file that a path to a map stands for: a folder's is its map.mbga."""
    path = Path(path).expanduser()
    return path / NAME if os.path.isdir(path) else path


def write_map(path: Path, saved: SavedMap) -> None:
    """Whole or not at all, and unchecked. The same map gives the same bytes."""
    cloud, grid = saved.cloud, saved.grid
    extras = [name for name in ("intensity", "colour") if getattr(cloud, name) is not None]
    arrays = {f"cloud/{name}": Pieces.of(getattr(cloud, name)) for name in ("points", *extras)}
    if grid is not None:
        arrays |= grid_arrays("grid", grid)
    facts: dict[str, Any] = {"frame": saved.frame.tolist()}
    if saved.graph:
        graph = saved.graph.renumbered(-int(saved.graph.path["run"].min()))
        keyframes = [k for each in graph.submaps.contents.values() for k in each.keyframes]
        sensors, voxel = sorted({each.sensor for each in keyframes}), float(graph.submaps.voxel)
        facts |= {"voxel": voxel, "step": voxel / STEPS_A_VOXEL}
        facts |= {"cell": graph.cell, "sensors": sensors}
        for table, columns in tables_of(graph, sensors).items():
            for column, (dtype, shape) in TABLES[table].items():
                if not isinstance(rows := columns[column], Pieces):
                    rows = Pieces.of(np.asarray(rows, dtype).reshape(-1, *shape))
                arrays[f"{table}/{column}"] = rows
        arrays |= edit_arrays(graph.submaps.edits)
        arrays |= fix_arrays(graph)
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"mbga {__version__}",
        "planar": bool(saved.planar),
        "cloud": {"voxel": float(saved.voxel), "attributes": extras},
        "grid": grid and grid_facts(grid),
        "storeys": [grid_facts(each.grid) for each in saved.storeys],
        "graph": facts,
        "georeference": georeference_entry(saved.georeference),
        "range_corrections": {k: correction_entry(c) for k, c in saved.range_corrections.items()},
    }
    write_archive(path, manifest, arrays | layer_arrays(saved), _RAW)


def read_map(path: Path, with_graph: bool = True) -> SavedMap:
    """Every checksum is tested, whether the graph is wanted or not. Raises MbgaError."""
    with naming(path), _enough_memory(), _opened(path) as (archive, manifest):
        saved, facts = _finished_map(archive, manifest), manifest["graph"]
        if with_graph and "voxel" not in facts:
            raise MbgaError(
                "it was saved without its submaps, so it can be localized in, but not continued, "
                "edited or merged. Use mode localization, or map again"
            )
        is_coarse = "voxel" in facts and checked_length(facts["voxel"]) < saved.voxel
        lacks_storeys = "storeys" not in manifest and saved.grid and _may_have_storeys(path)
        is_needed = with_graph or is_coarse or lacks_storeys
        graph = read_graph(archive, facts, saved.planar) if is_needed else None
        graph = graph and _with_edits(archive, graph)
        graph = graph and with_fixes(archive, graph, saved)
        archive.check_the_rest()
    if graph and lacks_storeys:
        run = GlobalMapSnapshot.of_finished(graph.submaps, saved.planar)
        saved = replace(saved, storeys=run.storeys(saved.frame))
    return replace(saved, graph=graph if with_graph else None, finer=graph if is_coarse else None)


def has_graph(path: Path) -> bool:
    """Whether it was saved with its submaps. Raises MbgaError."""
    with naming(path), _opened(path) as (_, manifest):
        return "voxel" in manifest["graph"]


def _may_have_storeys(path: Path) -> bool:
    """For a file of a release that saved one grid only: whether its path climbs far enough."""
    with _opened(path) as (archive, _):
        if "path/pose" not in archive:
            return False
        return bool(np.ptp(archive.array("path/pose", "f", (None, *POSE))[:, 2, 3]) > STOREY)


def refusal_of(path: Path, saved: SavedMap) -> str:
    """Why `read_map` would refuse the file that `saved` has just been written to; or "".

    What is large is checked where it is, since a second copy would double the memory.
    """
    try:
        with _opened(path) as (archive, manifest):
            loaded = _finished_map(archive, manifest, saved)
            if saved.graph and "voxel" in manifest["graph"]:
                held = saved.graph.submaps.contents
                graph = read_graph(archive, manifest["graph"], saved.planar, held)
                with_fixes(archive, _with_edits(archive, graph), loaded)
    except Damaged as error:
        return error.why
    except MemoryError:  # that is no fault of the file's, and no reason to lose it
        _log.warning("There is not enough memory to check the map that is being saved.")
    return ""


@contextmanager
def _enough_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise MbgaError("there is not enough memory to load it. Free some") from None


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Archive, dict[str, Any]]]:
    with path.open("rb") as file:
        archive = Archive(file)
        manifest = archive.manifest()
        if manifest.get("format") != FORMAT:
            raise MbgaError(f"it is not a map of ours, or is damaged. Name a {NAME}")
        if (version := manifest.get("version")) != VERSION:
            if not isinstance(version, int) or version < VERSION:
                raise Damaged("it has no valid version")
            raise MbgaError(
                f"its format is version {version}, and mbga {__version__} reads up to {VERSION}. "
                "Upgrade mbga_ros"
            )
        try:
            with np.errstate(all="ignore"):
                yield archive, manifest
        except MbgaError:
            raise
        except (LookupError, TypeError, ValueError, OverflowError, zstandard.ZstdError):
            raise Damaged("its manifest and its tables do not fit together") from None


def _with_edits(archive: Archive, graph: MapGraph) -> MapGraph:
    edits = read_edits(archive, len(graph.submaps.poses))
    return replace(graph, submaps=replace(graph.submaps, edits=edits))


def _cloud(archive: Archive, attributes: list[str]) -> Cloud:
    points = typed(archive.array("cloud/points", "f", (None, 3)), "f4")
    extras = {
        name: typed(archive.array(f"cloud/{name}", dtype[0], (len(points), *shape)), dtype)
        for name, dtype, shape in (("intensity", "f4", ()), ("colour", "u1", (3,)))
        if name in attributes
    }
    return Cloud(points, **extras)


def _finished_map(
    archive: Archive, manifest: dict[str, Any], written: SavedMap | None = None
) -> SavedMap:
    cloud = written.cloud if written else _cloud(archive, manifest["cloud"]["attributes"])
    points = cloud.points
    require(len(points) and max(-points.min(), points.max()) < FARTHEST, "its cloud")
    grid, planar = None, manifest["planar"]
    require(isinstance(planar, bool), "its manifest")
    if manifest["grid"] is not None:
        grid = read_grid(archive, "grid", manifest["grid"], written.grid if written else None)
    frame = np.array(manifest["graph"]["frame"], float).reshape(POSE)
    require(are_poses(frame[None]), "its frame")
    voxel = checked_length(manifest["cloud"]["voxel"])
    place = georeference_from(manifest.get("georeference"))
    saved = SavedMap(cloud, grid, voxel, planar, frame, on_earth=place and place.of(frame))
    entries = dict(manifest.get("range_corrections", {}))
    saved = replace(saved, range_corrections={k: correction_from(e) for k, e in entries.items()})
    return with_layers(saved, archive, manifest)

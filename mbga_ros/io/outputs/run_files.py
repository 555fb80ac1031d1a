"""The files of a run: which they are, where they go, and which earlier ones they replace."""

import json
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from mbga_ros.core.kernels import side_by_side
from mbga_ros.errors import MbgaError, RefusedMap
from mbga_ros.io.atomic import write_atomically
from mbga_ros.io.bags.bag_files import visible_files
from mbga_ros.io.clouds.point_files import write_points
from mbga_ros.io.config.extrinsics import extrinsics_text
from mbga_ros.io.config.parameter_files import parameter_file_text
from mbga_ros.io.maps.earth_tables import georeference_from
from mbga_ros.io.maps.map_store import NAME, map_path
from mbga_ros.io.maps.save_map import refused_path, write_checked_map
from mbga_ros.io.output_folder import Written, claimed, saving
from mbga_ros.io.outputs.earlier_maps import thin_earlier_maps
from mbga_ros.io.outputs.earth_files import PATH, RASTER, geojson_text, write_raster
from mbga_ros.io.outputs.grid_files import DESCRIPTION, IMAGE, STOREY_FILE, write_grid
from mbga_ros.io.outputs.run_report import RunFacts, run_report
from mbga_ros.io.tables import parse_table
from mbga_ros.io.text import decode_text, naming, read_bytes
from mbga_ros.mapping.result import MapResult
from mbga_ros.maps.saved import SavedMap
from mbga_ros.parameters import DEFINITIONS, LIFELONG, LOCALIZATION, Parameters
from mbga_ros.records import Cloud, Grid
from mbga_ros.report.map_page import map_page

MOUNTS, _REFUSED = "extrinsics.yaml", refused_path(Path(NAME)).name
_MAPS = (NAME, _REFUSED, "map.pcd", IMAGE, DESCRIPTION)
_CLOUDS = (f"map.{suffix}" for suffix in DEFINITIONS["map_format"].choices)
_OPTIONAL = (*(name for name in _CLOUDS if name not in _MAPS), MOUNTS, RASTER, PATH)
_RECORDS = ("trajectory.tum", "params.yaml", "report.html", "report.json")
_FILES = (*_MAPS, *_OPTIONAL, *_RECORDS)
_LONGEST_LINE = 1000
_NUMBERED = re.compile(r"trajectory_\d+\.tum")  # of a merge

Maps = tuple[SavedMap | None, Cloud, Grid | None]


@contextmanager
def run_folder(folder: str | Path) -> Iterator[Path]:
    """Claim an output folder for as long as a run may save there. Raises MbgaError."""
    with claimed(folder) as path:
        for name in (name for name in _FILES if (path / name).is_dir()):
            raise MbgaError(f"cannot write {path / name}, which is a folder; choose another place")
        yield path


def destination(folder: Path, result: MapResult, parameters: Parameters, is_final: bool) -> Path:
    """Where a run is saved: aside, if it would wrongly take the place of the map it continues."""
    if not (result.localization and result.localization.is_continued):
        return folder
    if parameters.mode == LIFELONG:  # each of its saves is a whole map
        return folder
    if not result.localization.fixes:
        return folder / "unplaced"
    is_early = is_same_map(folder / NAME, parameters.map_file) and not is_final
    return folder / "unfinished" if is_early else folder


def save_run(
    folder: Path,
    result: MapResult,
    parameters: Parameters,
    facts: RunFacts,
    written: Written | None = None,
) -> dict[str, Any]:
    """Write every file of a run, and return the content of report.json. Raises MbgaError."""
    parameters = _in_effect(parameters, result)
    report = run_report(result, parameters, facts)
    is_localizing = parameters.mode == LOCALIZATION
    texts = {"trajectory.tum": partial(tum_text, result.trajectory.stamps, result.trajectory.poses)}
    if result.georeference:
        paths = [(result.trajectory.stamps, result.trajectory.poses)]
        texts[PATH] = partial(geojson_text, paths, result.georeference)
    # The mounts beside a map belong to it, and only newly calibrated ones are better.
    are_the_maps = is_localizing and all((folder / name).exists() for name in (NAME, MOUNTS))
    has_mounts = result.sensors and max(len(result.sensors), len(parameters.topics)) > 1
    if has_mounts and (parameters.calibrate_extrinsics or not are_the_maps):
        base_frame = facts.base_frame or result.sensors[0].frame
        texts[MOUNTS] = partial(extrinsics_text, result.sensors, base_frame)
    texts["report.html"] = partial(map_page, result, report, folder)
    maps = None if is_localizing else (result.saved_map, result.cloud, result.grid)
    save_files(folder, maps, texts, report, parameters, written)
    if parameters.mode == LIFELONG:
        thin_earlier_maps(folder)
    return report


def save_files(
    folder: Path,
    maps: Maps | None,
    texts: Mapping[str, Callable[[], str]],
    report: dict[str, Any],
    parameters: Parameters,
    written: Written | None = None,
) -> None:
    """Save the map in each of its forms, `texts`, params.yaml and report.json, as one.

    Without `maps`, the folder's map is left alone. RefusedMap comes after all is saved.
    """
    started, refusal = time.perf_counter(), None

    def write_texts() -> None:
        write_atomically(stage / "params.yaml", parameter_file_text(parameters))
        for name, text in texts.items():
            write_atomically(stage / name, text())

    def write_the_map(saved: SavedMap | None) -> None:
        nonlocal refusal
        try:
            if saved is not None:
                write_checked_map(stage / NAME, saved)
        except RefusedMap as error:
            refusal = error

    with saving(folder, _stale(folder, parameters) if maps else (), written) as stage:
        if maps:
            saved, cloud, grid = maps
            clouds = (stage / f"map.{suffix}" for suffix in {"pcd", parameters.map_format})
            place = georeference_from(report.get("georeference"))
            side_by_side(
                partial(write_the_map, saved),
                write_texts,
                *(partial(write_points, file, cloud) for file in clouds),
                *([partial(write_grid, stage, grid)] if grid else []),
                *(
                    partial(write_grid, stage, each.grid, f"storey_{number}")
                    for number, each in enumerate(saved.storeys if saved else ())
                ),
                *([partial(write_raster, stage, grid, place)] if grid and place else []),
            )
        else:
            write_texts()
        if refusal:
            report["warnings"].append(f"In this save, {refusal}.")
            write_texts()
            if written and not (folder / _REFUSED).exists():
                written.clear()  # so that the last save, whose map opens, is kept
        names = [each.name for each in visible_files(stage) if each.name not in _FILES]
        report["files"] = names + [n for n in _FILES if n == "report.json" or (stage / n).exists()]
        report["timings"]["saving"] = time.perf_counter() - started
        write_atomically(stage / "report.json", json.dumps(report, indent=2) + "\n")
    if refusal:
        raise RefusedMap(f"the run's files are in {folder}, but {refusal}")


def last_pose(folder: str) -> tuple[float, float, float] | None:
    """x, y and yaw at the end of the trajectory that was saved there, if there is one."""
    try:
        with (Path(folder).expanduser() / "trajectory.tum").open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _LONGEST_LINE, 0))
            _, x, y, _, *quaternion = map(float, file.read().strip().splitlines()[-1].split())
        turn = Rotation.from_quat(quaternion).as_matrix()
        pose = DEFINITIONS["initial_pose"].parse((x, y, np.arctan2(turn[1, 0], turn[0, 0])))
    except (OSError, ValueError, IndexError):
        return None
    return pose if folder else None


def is_same_map(one: str | Path, other: str | Path) -> bool:
    """Whether two names, of files or their folders, stand for one map. It need not exist yet."""
    if not (one and other):
        return False
    try:
        return map_path(one).samefile(map_path(other))
    except OSError:
        return os.path.realpath(map_path(one)) == os.path.realpath(map_path(other))


def _in_effect(parameters: Parameters, result: MapResult) -> Parameters:
    """With the derived values filled in, and paths that work from any folder."""
    for name in ("extrinsics_file", "map_file"):
        if path := getattr(parameters, name):
            absolute: dict[str, Any] = {name: str(Path(path).expanduser().absolute())}
            parameters = replace(parameters, **absolute)
    try:
        return replace(parameters, voxel_size=result.voxel_size, max_range=result.max_range)
    except MbgaError:  # derived from data in a strange unit; they will be derived alike again
        return parameters


def _stale(folder: Path, parameters: Parameters) -> set[str]:
    """The files that would pass for this run's if they stayed.

    A user may have made the optional ones, so they go only if the last report lists them, or is a
    localization's, which has taken the place of the report that did.
    """
    names = {*_MAPS, *_RECORDS}
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        report = json.loads((folder / "report.json").read_bytes())
        has_localized = report["parameters"].get("mode") == LOCALIZATION
        listed = os.listdir(folder) if has_localized else report["files"]
        names |= {name for name in listed if name in _OPTIONAL or _NUMBERED.fullmatch(name)}
        names |= set(filter(STOREY_FILE.fullmatch, listed))
    return names - {MOUNTS} if parameters.extrinsics_file else names


def tum_text(stamps: np.ndarray, poses: np.ndarray) -> str:
    """A line `t x y z qx qy qz qw` for each pose."""
    if len(stamps) == 0:
        return ""
    quaternions = Rotation.from_matrix(np.array(poses[:, :3, :3])).as_quat()
    rows = np.column_stack([stamps, poses[:, :3, 3], quaternions])
    line = "%.6f %.6f %.6f %.6f %.9f %.9f %.9f %.9f\n"
    return "".join(line % tuple(row) for row in rows.tolist())


def read_tum(file: Path) -> tuple[np.ndarray, np.ndarray]:
    """The stamps and the poses that `tum_text` wrote. Raises MbgaError."""
    with naming(file):
        rows = parse_table(decode_text(read_bytes(file))).values
        is_whole = rows.shape[1] == 8 and np.isfinite(rows).all()
        if not (is_whole and rows[:, 4:].any(axis=1).all() and (np.diff(rows[:, 0]) >= 0).all()):
            raise MbgaError("its lines are not `t x y z qx qy qz qw`, by rising t. Map again")
    rows = rows[np.diff(rows[:, 0], prepend=-np.inf) > 0]  # stamps are rounded to a microsecond
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.from_quat(rows[:, 4:]).as_matrix(), rows[:, 1:4]
    return rows[:, 0].copy(), poses

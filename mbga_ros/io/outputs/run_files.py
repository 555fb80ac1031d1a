"""The files of a run. Each is whole or absent, and a failed save leaves the last one as it was."""

import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from mbga_ros.errors import MbgaError
from mbga_ros.io.atomic import write_atomically
from mbga_ros.io.clouds.point_files import write_points
from mbga_ros.io.config.extrinsics import extrinsics_text
from mbga_ros.io.config.parameter_files import parameter_file_text
from mbga_ros.io.outputs.grid_files import DESCRIPTION, IMAGE, write_grid
from mbga_ros.io.outputs.run_report import RunFacts, run_report
from mbga_ros.mapping.parameters import DEFINITIONS, Parameters
from mbga_ros.mapping.records import MapResult, Trajectory
from mbga_ros.report.map_page import map_page

__all__ = ["RunFacts", "archive_earlier_run", "prepare_folder", "save_run"]

_MAPS = tuple(f"map.{suffix}" for suffix in DEFINITIONS["map_format"].choices)
_FILES = (
    *_MAPS,
    IMAGE,
    DESCRIPTION,
    "trajectory.tum",
    "extrinsics.yaml",
    "params.yaml",
    "report.html",
    "report.json",
)
_STAGING = ".mbga-saving-"


def prepare_folder(folder: str | Path) -> Path:
    """Make the output folder and prove that it can be written. Raises MbgaError."""
    with _writing(folder):
        path = Path(folder).expanduser()
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path, buffering=0) as probe:
            probe.write(b"\0")
    for name in (name for name in _FILES if (path / name).is_dir()):
        raise MbgaError(f"cannot write {path / name}, which is a folder; choose another place")
    return path


def archive_earlier_run(folder: str | Path) -> Path | None:
    """Move the files of an earlier run to the next numbered subfolder, and return that."""
    path = prepare_folder(folder)
    earlier = [name for name in _FILES if (path / name).exists()]
    if not earlier:
        return None
    with _writing(folder):
        archive = next(p for n in count(1) if not (p := path / f"run_{n:03}").exists())
        archive.mkdir()
        for name in earlier:
            (path / name).rename(archive / name)
    return archive


def save_run(
    folder: str | Path, result: MapResult, parameters: Parameters, facts: RunFacts
) -> dict[str, Any]:
    """Write every file of a run, and return the content of report.json. Raises MbgaError."""
    started = time.perf_counter()
    path = prepare_folder(folder)
    stale = _written_before(path, parameters)
    parameters = _in_effect(parameters, result)
    report = run_report(result, parameters, facts)
    with _writing(folder), _staging(path) as stage:
        for suffix in {"pcd", parameters.map_format}:
            write_points(stage / f"map.{suffix}", result.cloud)
        if result.grid is not None:
            write_grid(stage, result.grid)
        write_atomically(stage / "trajectory.tum", _tum_text(result.trajectory))
        write_atomically(stage / "params.yaml", parameter_file_text(parameters))
        if result.sensors and max(len(result.sensors), len(parameters.topics)) > 1:
            base_frame = facts.base_frame or result.sensors[0].frame
            write_atomically(stage / "extrinsics.yaml", extrinsics_text(result.sensors, base_frame))
        write_atomically(stage / "report.html", map_page(result, report))
        report["files"] = [n for n in _FILES if n == "report.json" or (stage / n).exists()]
        report["timings"]["saving"] = time.perf_counter() - started
        write_atomically(stage / "report.json", json.dumps(report, indent=2) + "\n")

        # Nothing is replaced until everything is on the disk.
        for name in report["files"]:
            os.replace(stage / name, path / name)
        for name in stale.difference(report["files"]):
            (path / name).unlink(missing_ok=True)
    return report


def _in_effect(parameters: Parameters, result: MapResult) -> Parameters:
    """With the derived values filled in, and a path that works from any folder."""
    if parameters.extrinsics_file:
        path = Path(parameters.extrinsics_file).expanduser().absolute()
        parameters = replace(parameters, extrinsics_file=str(path))
    try:
        return replace(parameters, voxel_size=result.voxel_size, max_range=result.max_range)
    except MbgaError:  # derived from data in a strange unit; they will be derived alike again
        return parameters


def _written_before(folder: Path, parameters: Parameters) -> set[str]:
    """The last save's files, which would pass for this run's if they stayed; less our input."""
    try:
        names = set(_FILES).intersection(json.loads((folder / "report.json").read_bytes())["files"])
    except (OSError, ValueError, LookupError, TypeError):
        return set()
    return names - {"extrinsics.yaml"} if parameters.extrinsics_file else names


def _tum_text(trajectory: Trajectory) -> str:
    if len(trajectory.stamps) == 0:
        return ""
    quaternions = Rotation.from_matrix(np.array(trajectory.poses[:, :3, :3])).as_quat()
    rows = np.column_stack([trajectory.stamps, trajectory.poses[:, :3, 3], quaternions])
    line = "%.6f %.6f %.6f %.6f %.9f %.9f %.9f %.9f\n"
    return "".join(line % tuple(row) for row in rows.tolist())


@contextmanager
def _staging(folder: Path) -> Iterator[Path]:
    for leftover in folder.glob(f"{_STAGING}*"):  # of a save that was killed
        shutil.rmtree(leftover, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=_STAGING, dir=folder) as stage:
        yield Path(stage)


@contextmanager
def _writing(folder: str | Path) -> Iterator[None]:
    try:
        yield
    except (OSError, MbgaError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError):
            raise
        reason = "it is a file" if isinstance(cause, FileExistsError) else cause.strerror or cause
        raise MbgaError(
            f"cannot write to {folder}: {reason}. Choose a folder that is writable and has room"
        ) from None

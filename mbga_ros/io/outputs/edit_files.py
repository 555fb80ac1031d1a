"""The files of an edit: those of a run, with what only the map's earlier files knew."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mbga_ros.core.poses import inverse
from mbga_ros.errors import MbgaError
from mbga_ros.io.config.extrinsics import position_and_quaternion
from mbga_ros.io.maps.earth_tables import georeference_from
from mbga_ros.io.outputs.earth_files import PATH, geojson_text
from mbga_ros.io.outputs.run_files import MOUNTS, read_tum, tum_text
from mbga_ros.io.outputs.run_report import RunFacts, run_report
from mbga_ros.io.outputs.saved_report import damaged, saved_report
from mbga_ros.io.text import decode_text, naming, read_bytes
from mbga_ros.mapping.editing.editor import Edited
from mbga_ros.mapping.result import MapResult
from mbga_ros.mapping.verdict import with_doubts, with_gaps
from mbga_ros.maps.georeference import Georeference
from mbga_ros.maps.saved import DEGENERATE, LOST, SavedMap
from mbga_ros.parameters import LOCALIZATION, Parameters
from mbga_ros.preprocess.tf.transforms import pose_matrix
from mbga_ros.records import SensorSummary, Trajectory
from mbga_ros.report.map_page import map_page

# What report.json says of the recording and of how it was mapped, which no edit changes.
_CARRIED = (
    *("input", "inputs", "base_frame", "interrupted", "part", "scans", "skipped", "lost_spans"),
    *("sensors", "imu", "gnss", "localization", "max_range", "duration", "fit", "refined"),
)
_CURE = "move it away to edit the map alone"
_SAME = 1e-3  # metres and seconds: a line of a trajectory file is a row of the map's path

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Records:
    """The files that were saved with a map. All is empty if they are gone."""

    report: dict[str, Any] = field(default_factory=dict)
    parameters: Parameters = field(default_factory=Parameters)
    sensors: list[SensorSummary] = field(default_factory=list)
    trajectories: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    mounts: str = ""  # the text of extrinsics.yaml
    typed: Georeference | None = None  # what a user has put in the report, which the map lacks


def read_records(map_file: Path, saved: SavedMap) -> Records:
    """Those beside a map, unless they are another run's. Raises MbgaError."""
    file, mounts = map_file.with_name("report.json"), map_file.with_name(MOUNTS)
    with naming(mounts):
        bare = Records(mounts=decode_text(read_bytes(mounts)) if mounts.is_file() else "")
    if not file.is_file():
        return bare
    with saved_report(file, _CURE) as report:
        parameters = Parameters.from_mapping(report["parameters"])
        is_own = map_file.name in report["files"] and parameters.mode != LOCALIZATION
        if not (is_own and report["map_points"] == len(saved.cloud.points)):
            _log.warning("%s is of another run than the map, and is not carried over.", file)
            return bare
        sensors = list(map(_sensor, report.get("sensors", ())))
        names = [n for n in report["files"] if n.endswith(".tum") and Path(n).name == n]
        typed = _typed(georeference_from(report.get("georeference")), saved.georeference)
    files = (file.with_name(name) for name in names)
    trajectories = {
        each.name: read_tum(each) for each in files if each.is_file() and each.stat().st_size
    }
    return Records(report, parameters, sensors, trajectories, bare.mounts, typed)


def edit_texts(
    source: Path, folder: Path, old: SavedMap, edit: Edited, records: Records
) -> tuple[dict[str, Callable[[], str]], dict[str, Any]]:
    """The texts by their files' names, and the content of report.json."""
    before, after, earlier = _path_of(old), _path_of(edit.saved), records.report
    newest = after[after["run"] == after["run"].max()]
    trajectories = {"trajectory.tum": (newest["stamp"], newest["pose"])} | {
        name: (stamps, _carried_along(stamps, poses, before, after))
        for name, (stamps, poses) in records.trajectories.items()
    }
    texts: dict[str, Callable[[], str]] = {
        name: partial(tum_text, *each) for name, each in trajectories.items()
    }
    place = records.typed.of(inverse(edit.transform)) if records.typed else edit.saved.georeference
    if place:
        paths = [each for name, each in trajectories.items() if name in records.trajectories]
        texts[PATH] = partial(geojson_text, paths or list(trajectories.values()), place)
    if records.mounts:
        texts[MOUNTS] = lambda: records.mounts
    try:
        result = replace(_result(edit, newest, records), georeference=place)
        report = run_report(result, records.parameters, RunFacts(source=str(source)))
        report["scans"] |= {"read": len(newest), "used": len(newest)}
        report |= {key: earlier[key] for key in _CARRIED if key in earlier}
        report["timings"] |= earlier.get("timings", {})
        xyz, quaternion = position_and_quaternion(edit.transform)
        report["edit"] = {
            "map": str(source),
            "done": edit.done,
            "transform": edit.transform.tolist(),
            "xyz": xyz,
            "quat_xyzw": quaternion,
        }
        page = map_page(result, report, folder)
    except (LookupError, TypeError, AttributeError) as error:
        if not earlier:
            raise
        raise MbgaError(f"{source.with_name('report.json')}: {damaged(error, _CURE)}") from error
    return texts | {"report.html": lambda: page}, report


def _typed(stated: Georeference | None, own: Georeference | None) -> Georeference | None:
    is_own = stated and own and np.allclose(stated.T_earth_map, own.T_earth_map, 0, 1e-6)
    return None if is_own else stated


def _sensor(entry: dict[str, Any]) -> SensorSummary:
    name, frame, scans, points = (entry[key] for key in ("name", "frame", "scans", "points"))
    mount = pose_matrix([*entry["xyz"], *entry["quat_xyzw"]])
    return SensorSummary(
        name, frame, scans, points, entry["rate"] or 0.0, True, entry["planar"], mount
    )


def _path_of(saved: SavedMap) -> np.ndarray:
    """In the map frame."""
    assert saved.graph
    path = saved.graph.path.copy()
    path["pose"] = saved.frame @ path["pose"]
    return path


def _carried_along(
    stamps: np.ndarray, poses: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """Each pose moves as the nearest row of its run's path did, or of any if the map lacks that.

    The map's path cannot stand in for them: it has no rows for the time that the robot was parked.
    """
    own = np.column_stack([poses[:, :3, 3], stamps])
    known = np.column_stack([before["pose"][:, :3, 3], before["stamp"]])
    gaps, nearest = KDTree(known).query(own)
    rows = np.flatnonzero(np.isin(before["run"], before["run"][nearest[gaps < _SAME]]))
    if len(rows):
        nearest = rows[KDTree(known[rows]).query(own)[1]]
    else:
        nearest = KDTree(known[:, :3]).query(own[:, :3])[1]
    return np.asarray(after["pose"][nearest] @ np.linalg.inv(before["pose"][nearest]) @ poses)


def _result(edit: Edited, path: np.ndarray, records: Records) -> MapResult:
    earlier, verdict, unknown = records.report, edit.verdict, np.full(len(path), np.nan)
    if "findings" in earlier:
        doubts = [each["text"] for each in earlier["findings"] if each["kind"] == "input"]
        verdict = with_doubts(verdict, doubts)
    elif scans := earlier.get("scans"):
        verdict = with_gaps(verdict, scans["skipped"], scans["read"], earlier["interrupted"])
    degenerate, lost = (path["flags"] & bit > 0 for bit in (DEGENERATE, LOST))
    saved = edit.saved
    result = MapResult(
        Trajectory(path["stamp"], path["pose"], unknown, degenerate, lost, unknown),
        saved.cloud,
        records.sensors,
        saved.voxel,
        records.parameters.max_range,
        loops=list(map(tuple, earlier.get("loops", ()))) if edit.loops is None else edit.loops,
        grid=saved.grid,
        verdict=verdict,
        saved_map=saved,
    )
    return replace(result, warnings=[*earlier.get("warnings", ()), *edit.warnings])

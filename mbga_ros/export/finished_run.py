"""What an export needs of the folder that a run has written."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mbga_ros.errors import MbgaError
from mbga_ros.io.maps.earth_tables import georeference_from
from mbga_ros.io.maps.map_store import NAME, map_path
from mbga_ros.io.maps.range_entries import correction_from
from mbga_ros.io.outputs.run_files import read_tum
from mbga_ros.io.outputs.saved_report import saved_report
from mbga_ros.maps.georeference import Georeference
from mbga_ros.parameters import LOCALIZATION, Parameters
from mbga_ros.preprocess.imu_setup import Setup
from mbga_ros.preprocess.tf.transforms import pose_matrix
from mbga_ros.records import RangeCorrection

_log = logging.getLogger(__name__)


class FoundSensor(NamedTuple):
    """What the run found out about a sensor."""

    frame: str
    mount: np.ndarray  # T_base_sensor
    is_calibrated: bool
    timing: str  # as the parameter `point_times` has it
    is_clockwise: bool | None  # if its times follow from the bearings; None if that is not known
    first_scan: tuple[float, float] | None  # its stamp and mean range
    range_correction: RangeCorrection | None = None


@dataclass(frozen=True, eq=False)
class FinishedRun:
    """Its report.json and trajectory.tum."""

    folder: Path
    source: str
    parameters: Parameters  # with the base frame and the voxel that were in effect
    sensors: dict[str, FoundSensor]  # the reference first
    stamps: np.ndarray
    poses: np.ndarray  # (N, 4, 4) T_map_base
    is_lost: np.ndarray
    georeference: Georeference | None
    imu: Setup | None  # with T_base_imu, if the scans bore it out
    part: tuple[float, float] | None  # seconds into the recording, if it was cut

    @property
    def voxel(self) -> float:
        return self.parameters.voxel_size

    @property
    def map_file(self) -> Path:
        """The map that the poses are in. It may have gone."""
        is_elsewhere = self.parameters.mode == LOCALIZATION
        return map_path(self.parameters.map_file) if is_elsewhere else self.folder / NAME

    def refusal(self, recording: Path, why: str) -> MbgaError:
        """The error for a recording that this run was not made from."""
        return MbgaError(
            f"{recording} does not belong to the run in {self.folder}: {why}. Give the recording "
            f"that it was made from ({self.source}), or map this one first"
        )


def read_run(folder: Path) -> FinishedRun:
    """Raises MbgaError."""
    file = folder / "report.json"
    if not file.is_file():
        raise MbgaError(
            f"{folder} holds no report.json. Give --run the folder that `mbga map` or "
            "`mbga localize` wrote for this recording"
        )
    with saved_report(file, "map the recording again") as report:
        if not report.get("sensors"):
            raise MbgaError(
                "it is not of one recording's run. For a merged map, or one edited without "
                "its report, run `mbga localize` on each recording, and export with that"
            )
        in_effect = {name: report[name] for name in ("base_frame", "voxel_size")}
        parameters = replace(Parameters.from_mapping(report["parameters"]), **in_effect)
        sensors = {each["name"]: _sensor(each) for each in report["sensors"]}
        spans = np.array(report.get("lost_spans", []), float).reshape(-1, 2)
        is_unmarked = report["scans"]["lost"] and not len(spans)
        source, georeference = report["input"], georeference_from(report.get("georeference"))
        imu, part = _imu(report.get("imu")), report.get("part")
        part = part and (float(part[0]), float(part[1]))
    stamps, poses = read_tum(folder / "trajectory.tum")
    if is_unmarked:
        _log.warning(
            "This run is of an older release, which did not say which scans it lost, so they are "
            "exported at their predicted poses. Map the recording again to leave them out."
        )
    is_lost = np.searchsorted(np.sort(np.add(spans, [-1e-5, 1e-5]), axis=None), stamps) % 2 == 1
    return FinishedRun(
        folder, str(source), parameters, sensors, stamps, poses, is_lost, georeference, imu, part
    )


def _sensor(entry: dict[str, Any]) -> FoundSensor:
    first = entry.get("first_scan")
    return FoundSensor(
        frame=entry["frame"],
        mount=pose_matrix([*entry["xyz"], *entry["quat_xyzw"]]),
        is_calibrated=entry["sigma"] is not None,
        timing=entry.get("timing", "given"),
        is_clockwise=entry.get("clockwise"),
        first_scan=first and (float(first["stamp"]), float(first["mean_range"])),
        range_correction=correction_from(bent) if (bent := entry.get("range_correction")) else None,
    )


def _imu(entry: dict[str, Any] | None) -> Setup | None:
    if not (entry and entry["state"] in ("agrees", "silent") and entry.get("rate_unit")):
        return None
    mount = pose_matrix([*entry["xyz"], *entry["quat_xyzw"]])
    return Setup(mount, float(entry["clock_offset"]), float(entry["rate_unit"]))

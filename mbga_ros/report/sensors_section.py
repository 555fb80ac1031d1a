"""The tables of a run's sensors and its IMU, with their mounts."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from mbga_ros.report.markup import Html, join, section, table, tag


def sensors_section(report: dict[str, Any]) -> Html:
    """A row for each source of scans."""
    rows = [
        (
            tag("code", sensor["name"]),
            tag("code", sensor["frame"]),
            "planar" if sensor["planar"] else "3D",
            f"{sensor['scans']:,}",
            f"{sensor['rate'] or 0:.1f} Hz",
            f"{sensor['points']:,}",
            f"{sensor['point_times']}; taken as: {sensor['timing']}",
            _mount(sensor),
        )
        for sensor in report["sensors"]
    ]
    mount = f"Mount in {report['base_frame'] or 'the base frame'}"
    headings = ("Sensor", "Frame", "Kind", "Scans", "Rate", "Points", "Per-point time", mount)
    return section("Sensors", table(headings, rows)) if rows else Html()


def imu_section(report: dict[str, Any]) -> Html:
    """Nothing, if the run had none."""
    if not (imu := report.get("imu")):
        return Html()
    row = (
        tag("code", imu["topic"]),
        imu["state"],
        f"{imu['samples']:,}",
        f"{imu['rate'] or 0:.0f} Hz",
        _mount(imu | {"sigma": None}) if imu["xyz"] else "",
        join(tag("div", finding) for finding in imu["findings"]),
    )
    return section("IMU", table(("Topic", "State", "Samples", "Rate", "Mount", "Found"), [row]))


def pose_lines(pose: dict[str, Any]) -> list[str]:
    """`xyz` and `quat_xyzw` as people read them."""
    matrix = Rotation.from_quat(pose["quat_xyzw"]).as_matrix()
    # Not as_euler, which warns when a sensor looks straight up or down.
    sines, cosines = (matrix[2, 1], -matrix[2, 0], matrix[1, 0]), matrix[[2, 0, 0], [2, 0, 0]]
    cosines[1] = np.hypot(matrix[0, 0], matrix[1, 0])
    angles = np.degrees(np.arctan2(sines, cosines))
    return [f"xyz {_triple(pose['xyz'], 3)} m", f"rpy {_triple(angles, 2)}°"]


def _mount(sensor: dict[str, Any]) -> Html:
    lines = pose_lines(sensor)
    if sensor["sigma"]:
        sigma = np.array(sensor["sigma"], dtype=float)
        lines.append(f"calibrated to ± {_triple(sigma[:3], 3)} m")
        lines.append(f"and ± {_triple(np.degrees(sigma[3:]), 2)}°")
    if sensor.get("on_wheels"):  # an IMU has no such key
        lines += ["found in the wheels' frame:", *pose_lines(sensor["on_wheels"])]
    return join(tag("div", line, class_="unbroken") for line in lines)


def _triple(values: np.ndarray, digits: int) -> str:
    return " ".join(f"{value:.{digits}f}" for value in np.round(values, digits) + 0.0)

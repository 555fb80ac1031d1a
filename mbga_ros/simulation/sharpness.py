"""Scoring what `mbga map` made of a real planar bag that has no reference.

The bag is read with rosbags alone, so that a fault of our own reader cannot flatter the score.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

_CELL, _NEAREST, _FARTHEST = 0.05, 0.05, 6.0  # metres
_GRID_YAW = 0.4  # radians; along a wall, the count would hang on where the wall falls in its cells
_DELAYS = (-0.1, -0.05, 0.0, 0.05, 0.1)  # seconds; a stamp may name either end of its sweep
_PROFILE = 180  # beams on which a scan is compared with the one before
_MOST_CHANGE, _UNKNOWN_CHANGE = 0.3, 0.1  # metres, for one beam and for one with no return


class Score(NamedTuple):
    """Less is better."""

    cells: int  # of 5 cm, filled by the calmer half of the raw scans
    jump: float | None  # metres; the most that a step's length differs from the wheels'


class _Beams(NamedTuple):
    stamp: float
    ranges: np.ndarray  # NaN for no return
    bearings: np.ndarray


def score(bag: Path, output: Path) -> Score:
    """Score the trajectory in the folder `output`, by its first sensor's scans."""
    sensor = json.loads((output / "report.json").read_text())["sensors"][0]
    scans, wheels = _read(bag, sensor["name"])
    track = _planar(np.loadtxt(output / "trajectory.tum", ndmin=2))
    mount = Rotation.from_quat(sensor["quat_xyzw"]).as_matrix()[:2, :2]
    calm = _calmer_half(scans)
    ranges = np.concatenate([scan.ranges for scan in calm])
    bearings = np.concatenate([scan.bearings for scan in calm])
    stamps = np.concatenate([np.full(len(scan.ranges), scan.stamp) for scan in calm])
    x, y = mount @ (ranges * [np.cos(bearings), np.sin(bearings)])
    points, seen = x + 1j * y + complex(*sensor["xyz"][:2]), np.isfinite(ranges)
    cells = min(_cells(points[seen], *_at(track, stamps[seen] + delay)) for delay in _DELAYS)
    if not wheels:
        return Score(cells, None)
    sources = track, _planar(np.array(sorted(wheels)))
    ours, theirs = (np.abs(np.diff(_at(each, track[:, 0])[0])) for each in sources)
    return Score(cells, float(np.abs(ours - theirs).max()))


def _cells(points: np.ndarray, positions: np.ndarray, yaws: np.ndarray) -> int:
    placed = (positions + points * np.exp(1j * yaws)) * np.exp(1j * _GRID_YAW) / _CELL
    return len(np.unique(np.floor(placed.real) + 1j * np.floor(placed.imag)))


def _calmer_half(scans: list[_Beams]) -> list[_Beams]:
    """Those that changed least, in which the motion during a sweep matters little."""
    shares = np.linspace(0.0, 1.0, _PROFILE)
    profiles = [s.ranges[np.rint(shares * (len(s.ranges) - 1)).astype(int)] for s in scans]
    changes = np.abs(np.diff(profiles, axis=0)).clip(max=_MOST_CHANGE)
    change = np.append(0.0, np.where(np.isnan(changes), _UNKNOWN_CHANGE, changes).mean(axis=1))
    return [scans[index] for index in np.flatnonzero(change <= np.median(change))]


def _planar(tum: np.ndarray) -> np.ndarray:
    """Rows of stamp, x, y and unwrapped yaw, from rows as in a TUM file."""
    yaws = Rotation.from_quat(tum[:, 4:]).as_euler("zyx")[:, 0]
    return np.column_stack([tum[:, :3], np.unwrap(yaws)])


def _at(track: np.ndarray, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, yaw = (np.interp(stamps, track[:, 0], column) for column in track.T[1:])
    return x + 1j * y, yaw


def _read(bag: Path, topic: str) -> tuple[list[_Beams], list[tuple[float, ...]]]:
    """The scans, and the wheels' poses from TF or else from /odom."""
    scans, on_tf, on_topic = [], [], []
    with AnyReader([bag], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as reader:
        wanted = [each for each in reader.connections if each.topic in (topic, "/tf", "/odom")]
        for connection, _, data in reader.messages(wanted):
            message: Any = reader.deserialize(data, connection.msgtype)
            if connection.topic == topic:
                scans.append(_beams(message))
            elif connection.topic == "/odom":
                pose = message.pose.pose
                on_topic.append(_tum_row(message, pose.position, pose.orientation))
            else:
                for link in message.transforms:
                    if link.header.frame_id.strip("/") == "odom":
                        pose = link.transform
                        on_tf.append(_tum_row(link, pose.translation, pose.rotation))
    return scans, on_tf or on_topic


def _beams(scan: Any) -> _Beams:
    ranges = scan.ranges.astype(float)
    valid = (ranges > max(scan.range_min, _NEAREST)) & (ranges < min(scan.range_max, _FARTHEST))
    bearings = scan.angle_min + scan.angle_increment * np.arange(len(ranges))
    return _Beams(_stamp(scan), np.where(valid, ranges, np.nan), bearings)


def _tum_row(message: Any, p: Any, q: Any) -> tuple[float, ...]:
    return _stamp(message), p.x, p.y, p.z, q.x, q.y, q.z, q.w


def _stamp(message: Any) -> float:
    return float(message.header.stamp.sec + 1e-9 * message.header.stamp.nanosec)

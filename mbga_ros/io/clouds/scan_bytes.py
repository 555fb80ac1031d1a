"""PointCloud2 and LaserScan messages from their CDR bytes, with the fields that ROS gives them."""

from typing import NamedTuple

import numpy as np

from mbga_ros.io.messages import cdr

_SIZES, _FIELD, _BEAMS = cdr.layouts("3I"), cdr.layouts("IB3xI"), cdr.layouts("7fI")
_FLOATS = np.dtype(">f4"), np.dtype("<f4")


class Time(NamedTuple):
    sec: int
    nanosec: int


class Header(NamedTuple):
    stamp: Time
    frame_id: str


class PointField(NamedTuple):
    name: str
    offset: int
    datatype: int
    count: int  # type: ignore[assignment]


class PointCloud2(NamedTuple):
    header: Header
    height: int
    width: int
    fields: list[PointField]
    is_bigendian: bool
    point_step: int
    row_step: int
    data: np.ndarray
    is_dense: bool


class LaserScan(NamedTuple):
    header: Header
    angle_min: float
    angle_max: float
    angle_increment: float
    time_increment: float
    scan_time: float
    range_min: float
    range_max: float
    ranges: np.ndarray
    intensities: np.ndarray


def scan_message(data: cdr.Bytes, kind: str) -> PointCloud2 | LaserScan:
    """One of the type that `kind` names, whose arrays are views of `data`. Raises ScanError."""
    try:
        return _laser_scan(data) if kind.endswith("LaserScan") else _point_cloud(data)
    except cdr.MALFORMED:
        raise cdr.unreadable(kind) from None


def _point_cloud(data: cdr.Bytes) -> PointCloud2:
    header, at = _header(data)
    (height, width, count), at = cdr.words(data, at, _SIZES)
    fields = []
    for _ in range(count):
        name, at = cdr.frame(data, at)
        layout, at = cdr.words(data, at, _FIELD)
        fields.append(PointField(name, *layout))
    is_bigendian = bool(data[at])
    (step, row_step, size), at = cdr.words(data, at + 1, _SIZES)
    is_dense = bool(data[at + size])
    cdr.check_end(data, at + size + 1)
    points = np.frombuffer(data, np.uint8, size, at)
    return PointCloud2(
        header, height, width, fields, is_bigendian, step, row_step, points, is_dense
    )


def _laser_scan(data: cdr.Bytes) -> LaserScan:
    header, at = _header(data)
    (*numbers, beams), at = cdr.words(data, at, _BEAMS)
    floats, lit = _FLOATS[data[1] & 1], cdr.count(data, at + 4 * beams)
    ranges = np.frombuffer(data, floats, beams, at)
    intensities = np.frombuffer(data, floats, lit, at + 4 * beams + 4)
    cdr.check_end(data, at + 4 * (beams + 1 + lit))
    return LaserScan._make((header, *numbers, ranges, intensities))


def _header(data: cdr.Bytes) -> tuple[Header, int]:
    frame, at = cdr.frame(data, cdr.START + 8)
    return Header(Time(*cdr.stamp(data)), frame), at

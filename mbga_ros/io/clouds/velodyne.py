"""Velodyne's raw packets as a cloud, through velodyne-decoder.

Its own reader of messages needs ROS 1, so the packets are taken from the message's bytes here.
"""

import struct
from typing import Any

import numpy as np

from mbga_ros.errors import ScanError
from mbga_ros.io.clouds.vendor_messages import SAME_CLOCK, Header, read_header, timed_cloud
from mbga_ros.io.messages import cdr

VELODYNE_TYPE = "velodyne_msgs/msg/VelodyneScan"

_PACKET_BYTES, _BLOCK_BYTES = 1206, 100
_RETURN_MODE_AT, _DUAL = 1204, 0x39
_BANKS_OF_HDL_64E = {0xEE, 0xDD}  # the second byte of a block says which lasers it is of
_TIME, _RETURN_TYPE, _LAST_ONLY = 4, 7, 2  # the decoder's columns; and an echo behind the strongest
_HOUR = 3600.0  # seconds, after which the sensor's counter starts again
_FARTHEST = 1000.0  # metres; the decoder's default would cut a VLS-128 short

_CURE = (
    "Play the bag through velodyne_pointcloud's transform node, with the sensor's model and "
    "calibration file, and record its PointCloud2 topic"
)


def velodyne_cloud(data: cdr.Bytes, encoding: str) -> Any:
    """A VelodyneScan in "cdr" or "ros1" as a PointCloud2 of one echo a beam. Raises ScanError."""
    import velodyne_decoder as velodyne

    try:
        header, packets = _parsed(data, is_cdr=encoding == "cdr")
    except cdr.MALFORMED:
        raise cdr.unreadable("velodyne_msgs/VelodyneScan") from None
    if not len(packets):  # the decoder would crash
        raise ScanError("empty cloud", "the message holds no packets")
    first = packets["data"][0]
    # It has no model byte, and what stands there may pass for another model's.
    if set(first[1 : 12 * _BLOCK_BYTES : _BLOCK_BYTES].tolist()) == _BANKS_OF_HDL_64E:
        raise ScanError("undecodable packets", f"an HDL-64E needs its own calibration. {_CURE}")
    stamps = packets["sec"] + 1e-9 * packets["nanosec"]
    listed = map(velodyne.VelodynePacket, stamps.tolist(), map(bytes, packets["data"]))
    decoder = velodyne.ScanDecoder(velodyne.Config(max_range=_FARTHEST))
    try:
        last, points = decoder.decode(velodyne.PacketVector(list(listed)))
    except (RuntimeError, ValueError) as error:
        raise ScanError("undecodable packets", f"{str(error).rstrip('.')}. {_CURE}") from None
    if first[_RETURN_MODE_AT] == _DUAL:
        points = points.compress(points[:, _RETURN_TYPE] != _LAST_ONLY, axis=0)
    rows = np.ascontiguousarray(points[:, : _TIME + 1])
    rows[:, _TIME] -= _HOUR * np.round(rows[:, _TIME] / _HOUR)
    # The times count from the last packet, and the header is stamped at that or at the first.
    lead = last.host - header.sec - 1e-9 * header.nanosec
    rows[:, _TIME] += lead if abs(lead) < SAME_CLOCK else 0.0
    return timed_cloud(header, rows, "time")


def _parsed(data: cdr.Bytes, is_cdr: bool) -> tuple[Header, np.ndarray]:
    """The header and the packets."""
    header = read_header(data, is_cdr)
    order, at = header.order, header.end
    at += -at % 4 * is_cdr
    (count,) = struct.unpack_from(order + "I", data, at)
    layout = np.dtype(
        [("sec", order + "i4"), ("nanosec", order + "u4"), ("data", "u1", _PACKET_BYTES)]
    )
    padding = -layout.itemsize % 4 * is_cdr  # of all but the last
    step = layout.itemsize + padding
    if not -padding <= len(data) - at - 4 - count * step < 4:
        raise ValueError
    return header, np.ndarray(count, layout, data, at + 4, (step,))

"""sensor_msgs/Imu, from its CDR bytes, as plain records."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mbga_ros.errors import ScanError
from mbga_ros.io.messages import cdr
from mbga_ros.preprocess.tf.frames import FrameResolver
from mbga_ros.records import ImuSample

# Past the orientation, each vector and the first element of its covariance.
_VECTORS = cdr.layouts("104x4d64x4d64x")
_ABSENT = -1.0  # REP 145


class ImuMessage(NamedTuple):
    """What the mapper needs of a message."""

    stamp: float
    frame: str
    rate: tuple[float, ...]
    acceleration: tuple[float, ...]  # zeros if it is absent


class ImuDecoder:
    """Reads one topic. Some drivers mark real data as absent, so the values decide."""

    def __init__(self) -> None:
        self._has_rates = False

    def decode(self, data: cdr.Bytes, received: float) -> ImuMessage:
        """`received`, its time of arrival, stands in for a stamp of 0. Raises ScanError."""
        try:
            seconds, nanoseconds = cdr.stamp(data)
            frame, at = cdr.frame(data, cdr.START + 8)
            values, _ = cdr.doubles(data, at, _VECTORS)
        except cdr.MALFORMED:
            raise cdr.unreadable("sensor_msgs/Imu") from None
        rate, acceleration = values[:3], values[4:7]
        self._has_rates = self._has_rates or values[3] != _ABSENT or _is_measured(rate)
        if not self._has_rates:
            raise ScanError(
                "Imu without angular velocity", "name a topic that has it in imu_topic, or none"
            )
        if values[7] == _ABSENT and not _is_measured(acceleration):
            acceleration = (0.0, 0.0, 0.0)
        return ImuMessage(seconds + nanoseconds * 1e-9 or received, frame, rate, acceleration)


def _is_measured(vector: tuple[float, ...]) -> bool:
    return any(vector) and math.isfinite(sum(vector))


def imu_samples(messages: Sequence[ImuMessage], frames: FrameResolver) -> list[ImuSample]:
    """The messages, with the mount that the newest has now."""
    mount = frames.imu_mount(messages[-1].frame) if messages else None
    return [ImuSample(each.stamp, each.rate, each.acceleration, mount) for each in messages]

"""sensor_msgs/NavSatFix, from its CDR bytes, as plain records."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from mbga_ros.io.messages import cdr
from mbga_ros.mapping.on_earth import GnssFix
from mbga_ros.preprocess.tf.frames import FrameResolver

NO_FIX = -1  # the status. From Jazzy on, -2 is the default, and may come with a sound position
_NUMBERS = cdr.layouts("12d")
_OTHER_CLOCK = 5.0  # seconds; no driver's delay is as long, and the motion shows what is shorter
_RESTAMPED = (
    "The fixes are stamped {:,.1f} s {} than the scans that arrive with them, which is allowed "
    "for.{} Put both drivers on one clock."
)


class FixMessage(NamedTuple):
    """What the mapper needs of a message."""

    stamp: float
    received: float
    frame: str
    status: int
    place: tuple[float, ...]  # latitude, longitude and altitude; NaN with no fix
    variances: tuple[float, ...]  # east, north and up, as the driver has them


def fix_message(data: cdr.Bytes, received: float) -> FixMessage:
    """`received`, its time of arrival, stands in for a stamp of 0. Raises ScanError."""
    try:
        seconds, nanoseconds = cdr.stamp(data)
        frame, at = cdr.frame(data, cdr.START + 8)
        status = int.from_bytes(data[at : at + 1], "little", signed=True)
        values, end = cdr.doubles(data, at + 3 + (at + 1) % 2, _NUMBERS)  # past status and service
        cdr.check_end(data, end + 1)
    except cdr.MALFORMED:
        raise cdr.unreadable("sensor_msgs/NavSatFix") from None
    place = (math.nan,) * 3 if status == NO_FIX else values[:3]
    stamp = seconds + nanoseconds * 1e-9 or received
    return FixMessage(stamp, received, frame, status, place, values[3::4])


class FixClock:
    """Puts fixes on the scans' clock, if theirs is plainly another. It may change in mid-run."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._offset = 0.0

    def fixes(
        self, messages: Sequence[FixMessage], lead: float, frames: FrameResolver
    ) -> list[GnssFix]:
        """`lead` is a recent scan's stamp less its time of arrival."""
        mount = frames.imu_mount(messages[-1].frame) if messages else None
        return [
            GnssFix._make((self._stamp(m, lead), *m.place, m.variances, mount)) for m in messages
        ]

    def _stamp(self, message: FixMessage, lead: float) -> float:
        offset = message.stamp - message.received - lead
        if abs(offset - self._offset) > _OTHER_CLOCK:
            self._offset = offset if abs(offset) > _OTHER_CLOCK else 0.0
            if self._offset and not self.warnings:
                cause = " That is GPS time's lead on UTC." * (round(offset) == 18)
                way = "later" if offset > 0 else "earlier"
                self.warnings.append(_RESTAMPED.format(abs(offset), way, cause))
        return message.stamp - self._offset

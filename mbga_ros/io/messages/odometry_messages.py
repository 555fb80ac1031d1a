"""nav_msgs/Odometry and tf2_msgs/TFMessage, from their CDR bytes, as plain records."""

from typing import NamedTuple

from mbga_ros.io.messages import cdr
from mbga_ros.preprocess.tf.odometry_topic import OdometrySample

_POSE = cdr.layouts("7d")
_POSE_AND_TWIST = cdr.layouts("7d288x6d288x")  # each is followed by its covariance


class Link(NamedTuple):
    """What a TransformStamped says."""

    parent: str
    child: str
    stamp: float
    pose: tuple[float, ...]  # T_parent_child as x y z qx qy qz qw


def odometry_sample(data: cdr.Bytes, received: float) -> OdometrySample:
    """`received`, its time of arrival, stands in for a stamp of 0. Raises ScanError."""
    try:
        parent, child, stamp, at = _heading(data, cdr.START)
        values, at = cdr.doubles(data, at, _POSE_AND_TWIST)
        cdr.check_end(data, at)
    except cdr.MALFORMED:
        raise cdr.unreadable("nav_msgs/Odometry") from None
    return OdometrySample(stamp or received, parent, child, values[:7], values[7:])


def tf_links(data: cdr.Bytes) -> list[Link]:
    """The transforms of a TFMessage. Raises ScanError."""
    links, at = [], cdr.START + 4
    try:
        for _ in range(cdr.count(data, cdr.START)):
            parent, child, stamp, at = _heading(data, at)
            pose, at = cdr.doubles(data, at, _POSE)
            links.append(Link(parent, child, stamp, pose))
        cdr.check_end(data, at)
    except cdr.MALFORMED:
        raise cdr.unreadable("tf2_msgs/TFMessage") from None
    return links


def _heading(data: cdr.Bytes, at: int) -> tuple[str, str, float, int]:
    """A header and a child_frame_id, and where they end."""
    seconds, nanoseconds = cdr.stamp(data, at)
    parent, at = cdr.frame(data, at + 8)
    child, at = cdr.frame(data, at)
    return parent, child, seconds + nanoseconds * 1e-9, at

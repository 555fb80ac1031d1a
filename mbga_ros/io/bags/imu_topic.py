"""Which of a bag's Imu topics goes with the LiDAR."""

import logging
import math
from contextlib import suppress
from itertools import islice

from mbga_ros.errors import MbgaError, ScanError
from mbga_ros.io.bags.bag import IMU_TYPE, Bag
from mbga_ros.io.bags.topics import readable_topics, tf_topics
from mbga_ros.io.bags.wheel_topic import Choice, named_topic
from mbga_ros.io.messages.imu_messages import ImuDecoder
from mbga_ros.io.messages.odometry_messages import tf_links
from mbga_ros.parameters import NO_TOPIC, Parameters
from mbga_ros.preprocess.tf.transforms import TransformBuffer

_TRIED = 10  # messages, for one that can be read
_TF_MESSAGES = 200
_BESIDE = 0.15  # metres: in the LiDAR's housing, or on its bracket

_log = logging.getLogger(__name__)


def imu_topic(bag: Bag, scan_topic: str, parameters: Parameters) -> Choice:
    """`imu_topic`, or if that is empty the only one, or the one in or beside the LiDAR's frame."""
    if parameters.imu_topic == NO_TOPIC:
        return Choice("")
    names = [topic.name for topic in readable_topics(bag, IMU_TYPE)]
    if parameters.imu_topic:
        return named_topic(parameters.imu_topic, names, "Imu", "imu_topic")
    if len(names) < 2:
        return Choice("".join(names))
    if chosen := _nearest(bag, names, scan_topic):
        _log.info("Of the Imu topics %s, %s is the LiDAR's, and is used.", ", ".join(names), chosen)
        return Choice(chosen)
    return Choice(
        "",
        [
            f"No IMU is used: the bag has {', '.join(names)}, and none is in or beside the LiDAR's "
            f"frame. Name one in imu_topic, or set that to {NO_TOPIC}."
        ],
    )


def _nearest(bag: Bag, names: list[str], scan_topic: str) -> str:
    """By TF, or else by sharing a namespace. Of one IMU's topics, the one with most messages."""
    lidar, transforms = _scan_frame(bag, scan_topic), _mounts(bag, scan_topic)
    namespace, distances = scan_topic.rpartition("/")[0], {}
    for name in names:
        if (frame := _imu_frame(bag, name)) is None:
            continue
        if frame == lidar:
            distances[name] = 0.0
        elif mount := transforms.lookup(lidar, frame, None):
            distances[name] = math.hypot(*mount.matrix[:3, 3])
        elif namespace and name.startswith(f"{namespace}/"):
            distances[name] = _BESIDE
    beside = [name for name, distance in distances.items() if distance <= _BESIDE]
    return min(beside, key=lambda name: (distances[name], -bag.topics[name].count), default="")


def _imu_frame(bag: Bag, topic: str) -> str | None:
    for message in islice(bag.messages([topic]), _TRIED):
        with suppress(ScanError):
            return ImuDecoder().decode(bag.as_cdr(message), 0.0).frame
    return None


def _scan_frame(bag: Bag, topic: str) -> str:
    for message in islice(bag.messages([topic]), _TRIED):
        with suppress(ScanError):
            return str(bag.deserialize(message).header.frame_id).strip().lstrip("/")
    return ""


def _mounts(bag: Bag, scan_topic: str) -> TransformBuffer:
    """TF as it is at the start."""
    transforms = TransformBuffer()
    for topics in tf_topics(bag, scan_topic):
        for message in islice(bag.messages(topics), _TF_MESSAGES):
            with suppress(MbgaError):
                for link in tf_links(bag.as_cdr(message)):
                    transforms.add(link.parent, link.child, 0.0, link.pose, True)
    return transforms

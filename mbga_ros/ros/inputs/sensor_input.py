"""One sensor's subscription: it hands on the scans, and explains a silence."""

import time
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module

from builtin_interfaces.msg import Time
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from mbga_ros.io.clouds.livox import LIVOX_TYPES, livox_cloud
from mbga_ros.io.clouds.messages import ScanDecoder
from mbga_ros.io.clouds.scan_bytes import scan_message
from mbga_ros.io.messages import cdr
from mbga_ros.records import Scan
from mbga_ros.ros.inputs.health import SensorHealth
from mbga_ros.ros.inputs.inbox import Arrival
from mbga_ros.ros.inputs.matching import MatchedSubscription, resolved
from mbga_ros.ros.outputs.convert import to_stamp

TRANSPORT_CURE = (
    "Large best-effort messages get lost in Fast DDS: give the publisher the profile "
    "config/fastdds.xml, or make it reliable"
)
_DEPTH = 20  # the executor takes each scan at once, so this covers only its own hiccups
_PARAMETER_OF = {
    "sensor_msgs/msg/PointCloud2": "cloud_topics",
    "sensor_msgs/msg/LaserScan": "scan_topics",
    **dict.fromkeys(LIVOX_TYPES, "cloud_topics"),
}


@cache
def _installed(type_name: str) -> type | None:
    """A message's class, if its package is here."""
    package, _, name = type_name.split("/")
    try:
        return getattr(import_module(f"{package}.msg"), name, None)
    except ImportError:
        return None


class SensorInput:
    """Subscribes to one topic, and hands on its scans, still as bytes. Raises MbgaError."""

    def __init__(self, node: Node, name: str, kind: type) -> None:
        self.topic = resolved(node, name)
        self.health = SensorHealth(self.topic)
        self.decoder = ScanDecoder(self.topic)
        self.is_paused = False
        self._node, self._kind = node, kind
        self._subscription = MatchedSubscription(
            node, name, _DEPTH, self._receive, self.health.report_lost
        )
        self._undated: tuple[bytes, float] | None = None

    def start(self, deliver: Callable[[Arrival], None]) -> None:
        """Subscribe."""
        self._deliver = deliver
        self.health.expect()
        self.match()

    def stop(self) -> None:
        """Unsubscribe, until the next `start`."""
        self._subscription.close()

    @property
    def is_reliable(self) -> bool:
        """Whether the subscription is, just now."""
        return self._subscription.is_reliable

    def match(self) -> None:
        """Subscribe as the publisher needs."""
        offered = self._offered() if self._kind is PointCloud2 else []
        livox = _installed(offered[0]) if len(offered) == 1 and offered[0] in LIVOX_TYPES else None
        # With no publisher, stay as before: the driver may only be restarting.
        kind = livox or (self._kind if offered else self._subscription.kind or self._kind)
        self._subscription.match(kind)

    def explain_silence(self) -> str:
        """Why nothing arrives, as far as the graph shows, and the cure."""
        wanted = f"sensor_msgs/msg/{self._kind.__name__}"
        offered = self._offered()
        waited = f"No scan on {self.topic} for {time.monotonic() - self.health.heard_at:.0f} s"
        livox = [kind for kind in offered if kind in LIVOX_TYPES and self._kind is PointCloud2]
        if livox and not _installed(livox[0]):
            return (
                f"{waited}: it carries {livox[0]}, which is not installed here. Source the "
                "driver's workspace before starting the node, or set the driver's xfer_format to 0"
            )
        if wanted in offered or livox:
            cure = "Check the driver and the network" if self.is_reliable else TRANSPORT_CURE
            return f"{waited}, though it has a publisher. {cure}"
        if offered:
            home = _PARAMETER_OF.get(offered[0])
            cure = f"Name it in {home}" if home else "Have the driver publish PointCloud2"
            return f"{waited}: it carries {offered[0]}, not {wanted}. {cure}"
        if others := self._other_scan_topics():
            return f"{waited}: nobody publishes it. There is {', '.join(others)}"
        return (
            f"{waited}: nobody publishes it, or any other scans. Start the driver, and check "
            "that it has this ROS_DOMAIN_ID"
        )

    def _offered(self) -> list[str]:
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        return sorted({publisher.topic_type for publisher in publishers})

    def _other_scan_topics(self) -> list[str]:
        own = f"{self._node.get_fully_qualified_name()}/"
        return [
            f"{topic} (for {_PARAMETER_OF[kind]})"
            for topic, kinds in self._node.get_topic_names_and_types()
            for kind in kinds
            if kind in _PARAMETER_OF
            and not topic.startswith(own)
            and self._node.count_publishers(topic)
        ]

    def _receive(self, data: bytes) -> None:
        try:
            seconds, nanoseconds = cdr.stamp(data)
        except cdr.MALFORMED:
            self.health.drop(cdr.unreadable("scan"))
            return
        stamp, received = (
            seconds + nanoseconds * 1e-9,
            self._node.get_clock().now().nanoseconds * 1e-9,
        )
        self.health.receive(stamp)
        if self.is_paused:
            self.health.ignored += 1
            return
        # Only the second stamp shows whether a first one of 0 is a time, or the lack of one.
        if self.decoder.is_unstamped is None:
            if stamp == 0 and self._undated is None:
                self._undated = data, received
                return
            self.decoder.preview([stamp])
        if self._undated:
            self._hand_on(*self._undated, Time())
            self._undated = None
        self._hand_on(data, received, Time(sec=seconds, nanosec=nanoseconds))

    def _hand_on(self, data: bytes, received: float, stamp: Time) -> None:
        seconds = stamp.sec + stamp.nanosec * 1e-9
        if self.decoder.is_unstamped:
            seconds, stamp = received, to_stamp(received)
        decode = partial(self._decode, data, received, self._subscription.kind is not self._kind)
        self._deliver(Arrival(self.topic, seconds, stamp, self.health.heard_at, decode))

    def _decode(self, data: bytes, received: float, is_livox: bool) -> Scan:
        kind = f"sensor_msgs/msg/{self._kind.__name__}"
        message = livox_cloud(data, "cdr") if is_livox else scan_message(data, kind)
        return self.decoder.decode(message, received)

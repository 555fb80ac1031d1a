"""The subscription to `odom_topic`, or a word on which topics it could name."""

import logging

from nav_msgs.msg import Odometry
from rclpy.node import Node

from mbga_ros.errors import MbgaError
from mbga_ros.io.messages.odometry_messages import odometry_sample
from mbga_ros.parameters import NO_TOPIC
from mbga_ros.preprocess.tf.odometry_topic import OdometryTopic
from mbga_ros.ros.inputs.matching import MatchedSubscription
from mbga_ros.ros.rosout import Throttle

_DEPTH = 200  # two seconds of the usual rate
_OWN = ("~/odometry", "~/predicted_odometry")
_TYPE = "nav_msgs/msg/Odometry"

_log = logging.getLogger(__name__)


class OdometryInput:
    """Feeds `topic`, which is None unless the parameter names one. Raises MbgaError."""

    def __init__(self, node: Node, name: str) -> None:
        self.topic: OdometryTopic | None = None
        self.warnings: list[str] = []
        self._node, self._own = node, set(map(node.resolve_topic_name, _OWN))
        self._throttle = Throttle(_log)
        self._may_advise = not name
        self._subscription: MatchedSubscription | None = None
        if name not in ("", NO_TOPIC):
            self._subscription = MatchedSubscription(node, name, _DEPTH, self._receive)
            self.topic = OdometryTopic(self._subscription.topic)
            if self.topic.name in self._own:
                raise MbgaError(
                    f"odom_topic is this node's own {self.topic.name}; name the wheels' topic"
                )

    def match(self) -> None:
        """Subscribe as the publisher needs."""
        if self._subscription:
            self._subscription.match(Odometry)

    def advise(self, has_wheels: bool) -> None:
        """Say once which topics `odom_topic` could name."""
        if not self._may_advise:
            return
        topics = [
            topic
            for topic, kinds in self._node.get_topic_names_and_types()
            if _TYPE in kinds and topic not in self._own and self._node.count_publishers(topic)
        ]
        if not topics:
            return
        self._may_advise = False
        unused = f"The odometry on {', '.join(topics)} is not used"
        if has_wheels:
            _log.info("%s: the wheels are taken from TF, unless odom_topic names a topic.", unused)
            return
        self.warnings.append(
            f"{unused}, since odom_topic is empty. Name the wheels' topic there, or set it to "
            f"{NO_TOPIC}."
        )
        _log.warning("%s", self.warnings[-1])

    def _receive(self, data: bytes) -> None:
        assert self.topic
        received = self._node.get_clock().now().nanoseconds * 1e-9
        try:
            self.topic.add(odometry_sample(data, received))
        except MbgaError as error:
            self._throttle.warn("odometry", f"{self.topic.name}: {error}.")

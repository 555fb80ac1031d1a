"""The subscription to `gnss_topic`."""

from rclpy.node import Node
from sensor_msgs.msg import NavSatFix

from mbga_ros.io.messages.fix_messages import FixMessage, fix_message
from mbga_ros.ros.inputs.polled_input import PolledInput, Source

_RECEIVER = Source(NavSatFix, "receiver", "gnss_topic", 200, 200)  # ten seconds at 20 Hz


class GnssInput(PolledInput[FixMessage]):
    """The fixes' times of arrival are on `time.monotonic`."""

    def __init__(self, node: Node, name: str) -> None:
        super().__init__(node, name, _RECEIVER)

    def _decoded(self, data: bytes) -> FixMessage:
        message = fix_message(data, 0.0)
        return message._replace(stamp=message.stamp or self._now(), received=self.heard_at)

"""The node's end of the bond by which Nav2's lifecycle manager watches it.

It needs only the messages that bondpy and Nav2 bring along. bondpy's own class is not used: with
its queue of 1 it misses the manager among other nodes' heartbeats and breaks the bond, which takes
them all down, and it does not survive a second activation.
"""

import logging
import uuid

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from mbga_ros.ros.outputs.sending import send

try:
    from bond.msg import Status
except ImportError:
    Status = None

_PERIOD, _TIMEOUT = 0.1, 4.0  # seconds, as Nav2's own nodes have them
_DEPTH = 5

_log = logging.getLogger(__name__)


class Heartbeat:
    """Beats from `start` to `stop`, if it is wanted and its message is installed."""

    def __init__(self, node: Node, is_wanted: bool) -> None:
        self._node = node
        self._instance = ""  # of the present bond
        self._publisher = None
        if is_wanted and Status:
            # Made now, since a manager waits only 2 s for the bond, discovery included.
            self._publisher = node.create_publisher(Status, "bond", _DEPTH)
            steady = Clock(clock_type=ClockType.STEADY_TIME)
            node.create_timer(_PERIOD, lambda: self._beat(is_alive=True), clock=steady)
        elif is_wanted:
            _log.warning(
                "The package bond is not installed, so the node forms no bond. Install bondpy "
                "from ROS (not from PyPI), or give Nav2's manager bond_timeout: 0.0."
            )

    def start(self) -> None:
        """Begin a new bond."""
        self._instance = str(uuid.uuid4())

    def stop(self) -> None:
        """Break it."""
        self._beat(is_alive=False)
        self._instance = ""

    def _beat(self, is_alive: bool) -> None:
        if self._publisher and self._instance:
            status = Status(id=self._node.get_name(), instance_id=self._instance, active=is_alive)
            status.header.stamp = self._node.get_clock().now().to_msg()
            status.heartbeat_period, status.heartbeat_timeout = _PERIOD, _TIMEOUT
            send(self._publisher, status)

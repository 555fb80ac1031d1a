"""What users say of the robot's place in a saved map: `initialpose`, and `~/relocalize`."""

import logging
import math
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from std_srvs.srv import Trigger

from mbga_ros.errors import MbgaError
from mbga_ros.parameters import Parameters
from mbga_ros.ros.worker import Worker

_DEPTH = 10
_PLANAR = np.ix_(*2 * [np.array([0, 1, 5])])  # x, y and yaw in a covariance
_UNIT = 0.1  # by which a quaternion's norm may be off: people type 0.7

_log = logging.getLogger(__name__)


class Hints:
    """With no `map_file` there is no subscription, and the service refuses."""

    def __init__(self, node: Node, worker: Worker, parameters: Parameters) -> None:
        self._node, self._worker, self._frame = node, worker, parameters.map_frame
        self._is_listening = False
        self._last: tuple[float, float, float] | None = None
        node.create_service(Trigger, "~/relocalize", self._relocalize)
        if parameters.map_file:
            self.listen()

    def listen(self) -> None:
        """From now on there is a map to be in."""
        if not self._is_listening:
            self._is_listening, kind = True, PoseWithCovarianceStamped
            self._node.create_subscription(kind, "initialpose", self._hear, _DEPTH)

    def _hear(self, message: PoseWithCovarianceStamped) -> None:
        try:
            pose = self._pose_of(message)
            self._worker.session.mapper.hint(
                *pose, np.reshape(message.pose.covariance, (6, 6))[_PLANAR]
            )
        except MbgaError as error:
            _log.warning("An initialpose is ignored: %s.", error)
        else:
            if pose != self._last:  # Nav2 repeats one until it gets an answer
                _log.info("Looking for the robot near x %.2f, y %.2f, yaw %.2f.", *pose)
            self._last = pose

    def _pose_of(self, message: PoseWithCovarianceStamped) -> tuple[float, float, float]:
        if (frame := message.header.frame_id.lstrip("/")) != self._frame:
            raise MbgaError(
                f"it is in the frame {frame[:80]!r}. Send it in {self._frame}; in RViz, make that "
                "the fixed frame"
            )
        at, q = message.pose.pose.position, message.pose.pose.orientation
        if (
            not math.isfinite(at.x + at.y + at.z)
            or not abs(math.hypot(q.x, q.y, q.z, q.w) - 1) < _UNIT
        ):
            raise MbgaError("it needs a finite position and a unit quaternion")
        yaw = math.atan2(2 * (q.w * q.z + q.x * q.y), q.w**2 + q.x**2 - q.y**2 - q.z**2)
        return at.x, at.y, yaw

    def _relocalize(self, request: Any, response: Any) -> Any:
        try:
            self._worker.session.mapper.relocalize()
        except MbgaError as error:
            response.message = str(error)
        else:
            response.success = True
            response.message = "searching the whole map; /diagnostics says when the robot is found"
        return response

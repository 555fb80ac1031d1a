"""`~/map` and `~/path`: built on a thread of their own, and only while somebody listens."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from mbga_ros.ros.compat import to_cloud
from mbga_ros.ros.outputs.convert import to_path, to_stamp
from mbga_ros.ros.outputs.sending import send
from mbga_ros.ros.session import Session
from mbga_ros.ros.worker import Worker

MOST_MAP_POINTS = 500_000  # 8 MB
MOST_PATH_POSES = 2_000
_LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_SHORTEST_REST = 1.0  # seconds between two messages
_REST_FACTOR = 10.0  # times as long as the last one took, so that odometry keeps its core


def _map(header: Header, snapshot: Any) -> PointCloud2:
    return to_cloud(header, snapshot.cloud(max_points=MOST_MAP_POINTS))


def _path(header: Header, snapshot: Any) -> Path:
    trajectory = snapshot.trajectory()
    count = len(trajectory.stamps)
    rows = np.linspace(0, count - 1, min(count, MOST_PATH_POSES)).round().astype(int)
    return to_path(header, trajectory.stamps[rows], trajectory.poses[rows])


class _LatchedTopic:
    """A topic that shows the whole run, and the state of the run that it last showed."""

    def __init__(
        self, node: Node, name: str, kind: type, build: Callable[[Header, Any], Any]
    ) -> None:
        self.built = 0
        self._node, self._build = node, build
        self._advertise = lambda: node.create_publisher(kind, name, _LATCHED)
        self._publisher = self._advertise()
        self._shown: tuple[int, int] | None = None
        self._listeners = 0
        self._rest_until = -math.inf

    def is_due(self, session: Session, is_active: bool) -> bool:
        """Whether to build it now. Call it on the executor, while no build is under way."""
        before = self._listeners
        self._listeners = self._publisher.get_subscription_count() if is_active else 0
        is_stale = self._shown != session.state
        if not self._listeners and self._shown and is_stale:
            # Only a new publisher drops the latched message, which the next listener would get.
            self._node.destroy_publisher(self._publisher)
            self._publisher, self._shown = self._advertise(), None
        if not self._listeners or not (session.poses or self._shown):
            return False
        # A newcomer may be volatile, and so miss the latched message.
        return self._listeners > before or (is_stale and time.monotonic() >= self._rest_until)

    def publish(self, header: Header, snapshot: Any, state: tuple[int, int]) -> None:
        """Build and publish."""
        started = time.monotonic()
        if send(self._publisher, self._build(header, snapshot)):
            self._shown = state
            self.built += 1
        ended = time.monotonic()
        self._rest_until = ended + max(_SHORTEST_REST, _REST_FACTOR * (ended - started))


class MapOutput:
    """Keeps both topics current."""

    def __init__(self, node: Node, worker: Worker, map_frame: str) -> None:
        self.map = _LatchedTopic(node, "~/map", PointCloud2, _map)
        self.path = _LatchedTopic(node, "~/path", Path, _path)
        self._worker, self._frame = worker, map_frame
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="mbga-map")
        self._is_building = False

    def refresh(self, is_active: bool) -> None:
        """Start on whichever topic is due."""
        if self._is_building:
            return
        session = self._worker.session
        if due := [topic for topic in (self.path, self.map) if topic.is_due(session, is_active)]:
            self._is_building = True
            self._worker.order(lambda: self._start(due))

    def close(self) -> None:
        """Wait for the message under way."""
        self._thread.shutdown()

    def _start(self, topics: list[_LatchedTopic]) -> None:
        session = self._worker.session
        snapshot, state = session.mapper.snapshot(), session.state
        stamp = to_stamp(session.newest.stamp if session.newest else 0.0)

        def publish() -> None:
            for topic in topics:
                topic.publish(Header(stamp=stamp, frame_id=self._frame), snapshot, state)

        self._thread.submit(publish).add_done_callback(self._end)

    def _end(self, building: "Future[None]") -> None:
        if error := building.exception():
            self._worker.fail(error)
        self._is_building = False

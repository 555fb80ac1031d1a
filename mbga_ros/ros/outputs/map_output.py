"""`~/map` and `~/path`: built on a thread of their own, and only while somebody listens."""

import math
import time
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from mbga_ros.ros.compat import to_cloud
from mbga_ros.ros.outputs.background import Background, Moment
from mbga_ros.ros.outputs.convert import to_path, to_stamp
from mbga_ros.ros.outputs.sending import LatchedPublisher
from mbga_ros.ros.session import Session
from mbga_ros.ros.worker import Worker

MOST_MAP_POINTS = 500_000  # 8 MB
MOST_PATH_POSES = 2_000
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
        self, node: Node, name: str, kind: type, build: Callable[[Header, Any], Any], state: str
    ) -> None:
        """`state` names the attribute of a session, and of a moment, that changes with it."""
        self._state_of = attrgetter(state)
        self.built = 0
        self._publisher, self._build = LatchedPublisher(node, name, kind), build
        self._shown: tuple[int, int] | None = None
        self._rest_until = -math.inf

    def is_due(self, session: Session, is_active: bool) -> bool:
        """Whether to build it now. Call it on the executor, while no build is under way."""
        has_newcomer = is_active and self._publisher.count_listeners()
        is_heard = is_active and self._publisher.listeners > 0
        is_stale = self._shown != self._state_of(session)
        if is_stale and not is_heard:
            self._publisher.unlatch()
            self._shown = None
        if not is_heard or not (session.poses or session.shows_saved_map or self._shown):
            return False
        return has_newcomer or (is_stale and time.monotonic() >= self._rest_until)

    def publish(self, header: Header, moment: Moment) -> None:
        """Build and publish."""
        started = time.monotonic()
        if self._publisher.send(self._build(header, moment.snapshot)):
            self._shown = self._state_of(moment)
            self.built += 1
        ended = time.monotonic()
        self._rest_until = ended + max(_SHORTEST_REST, _REST_FACTOR * (ended - started))


class MapOutput:
    """Keeps both topics current."""

    def __init__(self, node: Node, worker: Worker, map_frame: str) -> None:
        self.map = _LatchedTopic(node, "~/map", PointCloud2, _map, "map_state")
        self.path = _LatchedTopic(node, "~/path", Path, _path, "state")
        self._worker, self._frame = worker, map_frame
        self._background = Background(worker, "map")

    def refresh(self, is_active: bool) -> None:
        """Start on whichever topic is due."""
        if self._background.is_busy:
            return
        session = self._worker.session
        if due := [topic for topic in (self.path, self.map) if topic.is_due(session, is_active)]:
            self._background.start(lambda moment: self._publish(due, moment))

    def close(self) -> None:
        """Wait for the message under way."""
        self._background.close()

    def _publish(self, topics: list[_LatchedTopic], moment: Moment) -> None:
        for topic in topics:
            topic.publish(Header(stamp=to_stamp(moment.stamp), frame_id=self._frame), moment)

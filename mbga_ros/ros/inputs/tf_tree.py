"""The transforms of every other node, without the bad ones and without our own echo."""

import logging
import threading
from collections import deque

from geometry_msgs.msg import TransformStamped
from rclpy.node import Node

from mbga_ros.errors import ScanError
from mbga_ros.io.clouds.messages import header_stamp
from mbga_ros.io.messages.odometry_messages import Link, tf_links
from mbga_ros.preprocess.tf.frame_names import lineage
from mbga_ros.preprocess.tf.transforms import is_rigid
from mbga_ros.ros import compat
from mbga_ros.ros.inputs.matching import waiting_in
from mbga_ros.ros.outputs.convert import to_row
from mbga_ros.ros.outputs.sending import sending_on
from mbga_ros.ros.rosout import Throttle

# A stamp that leaves its link's last one by more than this waits for the next to bear it out:
# tf2 would throw its history away for a wild one, and then refuse all the good ones as old.
_STEP_BACK, _STEP_AHEAD = 0.5, 3.0  # seconds
_ECHOES = 400  # more than can be on their way back through the queues of /tf

_log = logging.getLogger(__name__)


class TfTree:
    """Listens to TF, and sends on it. `source` answers lookups, as of the last `catch_up`."""

    def __init__(self, node: Node, will_send: bool) -> None:
        self.source = compat.Store()
        self._node = node
        self._parents: dict[str, str] = {}
        self._newest: dict[str, float] = {}  # of each moving link, by its child
        self._suspect: dict[str, Link] = {}
        self._sent: deque[tuple[object, ...]] = deque(maxlen=_ECHOES)
        self._throttle = Throttle(_log)
        self._lock = threading.RLock()
        self._subscriptions = compat.listen(node)
        self._broadcast = compat.broadcaster(node) if will_send else None

    def catch_up(self) -> None:
        """Take in all that has arrived. Any thread may, so no scan waits for the executor."""
        with self._lock:
            for subscription, static in self._subscriptions:
                for data in waiting_in(subscription):
                    try:
                        for link in tf_links(data):
                            self._hear(link, static)
                    except ScanError as error:
                        self._throttle.warn("bytes", f"TF: skipped an {error}.")

    def send(self, transforms: list[TransformStamped]) -> None:
        """Publish, and remember what, since a message does not say who sent it."""
        self._broadcast = self._broadcast or compat.broadcaster(self._node)
        with self._lock:
            for each in transforms:
                self._sent.append(
                    (header_stamp(each), each.child_frame_id.lstrip("/"), to_row(each))
                )
        with sending_on("/tf"):
            self._broadcast(transforms)

    def ancestors(self, frame: str) -> list[str]:
        """`frame`, the parent that another node has given it, and so on up to the root."""
        return lineage(self._parents, frame)

    def has_other_publishers(self) -> bool:
        """Whether anybody else has advertised /tf."""
        publishers = self._node.count_publishers(self._node.resolve_topic_name("/tf"))
        return bool(publishers > (self._broadcast is not None))

    def forget_motion(self) -> None:
        """Forget the moving links and that they existed. Those still published soon come back."""
        with self._lock:
            self.catch_up()
            self.source.clear()
            self._parents = {c: p for c, p in self._parents.items() if c not in self._newest}
            self._newest.clear()
            self._suspect.clear()

    def _hear(self, link: Link, static: bool) -> None:
        parent, child, stamp, pose = link
        if not static and (stamp, child, pose) in self._sent:
            return
        if not (is_rigid(pose) and parent and child and parent != child):
            self._throttle.warn(
                ("invalid", child),
                f"Ignored a transform {parent} -> {child} that holds a NaN, is not a rotation or "
                "does not join two frames. Check its publisher.",
            )
            return
        self._parents[child] = parent
        for each in [link] if static else self._in_time(link):
            self.source.insert(each, static)

    def _in_time(self, link: Link) -> list[Link]:
        """Which transforms of a moving link can be trusted now that this one has come."""
        child, stamp = link.child, link.stamp
        step = stamp - self._newest.get(child, stamp)
        suspect = self._suspect.pop(child, None)
        if -_STEP_BACK <= step <= _STEP_AHEAD:
            if suspect:
                self._throttle.warn(
                    ("stamp", child),
                    f"Ignored a transform of {child} stamped {suspect.stamp:.3f}, among "
                    f"others of about {stamp:.3f}. Check its publisher's clock.",
                )
            self._newest[child] = stamp
            return [link]
        if suspect is None or suspect.stamp >= stamp:
            self._suspect[child] = link
            return []
        if step < 0:
            self.source.clear()
            self._newest = dict.fromkeys(self._newest, stamp)
        self._newest[child] = stamp
        return [suspect, link]

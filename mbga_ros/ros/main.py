"""The `mbga_node` command: start, spin, and stop without losing anything."""

import os
import signal
import sys
from types import FrameType

from mbga_ros.core.loading import loading
from mbga_ros.errors import MbgaError
from mbga_ros.ros.transport import make_room_for_clouds

_FAILED, _BAD_INPUT = 1, 2
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# The worker takes the GIL back after every kernel. Python's own 5 ms would let a thread that
# builds a message hold up each of those returns.
_SWITCH_INTERVAL = 0.0005
NO_ROS = "Source a ROS 2 installation, or run `make install` in a checkout of mbga_ros"


def _leave(number: int, frame: FrameType | None) -> None:
    # Nothing is mapped yet, and the compiler's callbacks would swallow an exception.
    os._exit(0)


def main() -> int:
    """Run the node until SIGINT or SIGTERM, and return the exit status."""
    for number in _STOP_SIGNALS:
        signal.signal(number, _leave)
    try:
        import rclpy
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.signals import SignalHandlerOptions

        with loading():
            from mbga_ros.ros.node import MbgaNode
    except ImportError as error:
        print(f"mbga_node: error: {error}. {NO_ROS}.", file=sys.stderr)
        return _BAD_INPUT

    make_room_for_clouds()
    try:
        # rclpy's handlers would end the context at once, and with it the last words of the log.
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        print(f"mbga_node: error: {error}", file=sys.stderr)
        return _BAD_INPUT
    try:
        node = MbgaNode()
    except MbgaError as error:
        print(f"mbga_node: error: {error}", file=sys.stderr)
        rclpy.try_shutdown()
        return _BAD_INPUT

    signals: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda received, _: signals.append(received))
    sys.setswitchinterval(_SWITCH_INTERVAL)
    executor = SingleThreadedExecutor()
    executor.add_node(node)
    try:
        while not signals and not node.has_failed:
            executor.spin_once()  # the node's timers bring it back here
    finally:
        is_clean = node.finish()
        # Python restores the default handlers as it exits, and `ros2 launch` signals twice.
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        node.destroy_node()
        rclpy.try_shutdown()
    return 0 if is_clean else _FAILED


if __name__ == "__main__":
    sys.exit(main())

"""Publishing that outlives a refusal: Fast DDS raises when a congested writer times out."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mbga_ros.ros.rosout import Throttle

_throttle = Throttle(logging.getLogger(__name__))


@contextmanager
def sending_on(topic: str) -> Iterator[None]:
    """Turn a refusal within the block into a warning."""
    try:
        yield
    except RuntimeError as error:  # rclpy's own class for it is private
        _throttle.warn(
            topic,
            f"DDS refused a message on {topic}, so it is left out ({error}). If that goes on, look "
            "for a slow subscriber or link, or a limit in your DDS profile.",
        )


def send(publisher: Any, message: Any) -> bool:
    """Publish, and return whether DDS took the message."""
    with sending_on(publisher.topic_name):
        publisher.publish(message)
        return True
    return False

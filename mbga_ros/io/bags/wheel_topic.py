"""Which of a bag's Odometry topics holds the wheels."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from mbga_ros.errors import ScanError
from mbga_ros.io.bags.bag import ODOMETRY_TYPE, Bag
from mbga_ros.io.bags.topics import absolute, readable_topics, tf_topics
from mbga_ros.io.messages.odometry_messages import odometry_sample, tf_links
from mbga_ros.parameters import NO_TOPIC, Parameters
from mbga_ros.preprocess.tf.frame_names import is_odom, own_among

_TRIED = 10  # messages, for one that can be read
_TF_SEARCH = 5_000_000_000  # nanoseconds past a topic's start, by which the wheels would be on TF


class Choice(NamedTuple):
    """A topic, or "" for none, and what the user should know of the rest."""

    topic: str
    warnings: Sequence[str] = ()


def named_topic(asked: str, names: Sequence[str], kind: str, parameter: str) -> Choice:
    """The topic that a parameter names, if it is among those with messages of that kind."""
    if (topic := absolute(asked)) in names:
        return Choice(topic)
    others = f"It has them on {', '.join(names)}." if names else "It has none on any topic."
    text = f"The bag has no {kind} messages on {topic}, so {parameter} is not used. {others}"
    return Choice("", [text])


class _Start(NamedTuple):
    frame: str
    received: int


def wheel_topic(bag: Bag, scan_topic: str, parameters: Parameters) -> Choice:
    """`odom_topic`, or if that is empty the only one in the odom frame when TF has no wheels."""
    if parameters.odom_topic == NO_TOPIC:
        return Choice("")
    names = [topic.name for topic in readable_topics(bag, ODOMETRY_TYPE)]
    if not parameters.odom_topic:
        return _unasked(bag, names, scan_topic, parameters)
    if (asked := absolute(parameters.odom_topic)) in names:
        return Choice(asked)
    return Choice(
        "",
        [
            f"The bag has no Odometry messages on {asked}, so odom_topic is not used. "
            + (f"It has them on {', '.join(names)}." if names else "It has none on any topic.")
        ],
    )


def _unasked(bag: Bag, names: list[str], scan_topic: str, parameters: Parameters) -> Choice:
    odom = parameters.odom_frame
    starts = {name: start for name in names if (start := _start(bag, name))}
    if not starts:
        return Choice("")
    fitting = [name for name, start in starts.items() if is_odom(start.frame, odom)]
    # Of a fleet's topics, the one in the scan topic's namespace.
    is_fleet = len({name.rpartition("/")[2] for name in fitting}) == 1
    chosen = own_among(fitting, scan_topic) if is_fleet else None
    chosen = chosen or (fitting[0] if len(fitting) == 1 else None)
    until = min(start.received for start in starts.values()) + _TF_SEARCH
    frames = {odom, *(starts[name].frame for name in ([chosen] if chosen else fitting))}
    if _is_on_tf(bag, scan_topic, frames, until):
        return Choice("")
    if not parameters.publish_tf:
        why = "with publish_tf false it may come from a filter that these poses feed"
    elif chosen:
        return Choice(chosen)
    elif fitting:
        why = f"several topics are in the frame {odom}"
    else:
        found = ", ".join(sorted({repr(start.frame) for start in starts.values()}))
        why = f"it is in the frame {found} and not in {odom}, so it may not be the wheels'"
    return Choice(
        "",
        [
            f"The odometry on {', '.join(fitting or starts)} is not used: {why}. Name the wheels' "
            f"topic in odom_topic, or set that to {NO_TOPIC}."
        ],
    )


def _start(bag: Bag, topic: str) -> _Start | None:
    for message in islice(bag.messages([topic]), _TRIED):
        try:
            return _Start(odometry_sample(bag.as_cdr(message), 0.0).parent, message.received)
        except ScanError:
            continue
    return None


def _is_on_tf(bag: Bag, scan_topic: str, frames: set[str], until: int) -> bool:
    """Whether a moving transform hangs from one of these frames."""
    for message in bag.messages(tf_topics(bag, scan_topic)[0]):
        if message.received > until:
            break
        try:
            links = tf_links(bag.as_cdr(message))
        except ScanError:
            continue
        if any(link.parent in frames for link in links):
            return True
    return False

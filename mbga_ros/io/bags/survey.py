"""Each topic's rate, gaps and clock, from a bag's index and a few of its messages."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from mbga_ros.errors import ScanError
from mbga_ros.io.bags.bag import TF_TYPE, Bag
from mbga_ros.io.bags.seeking import SECOND
from mbga_ros.io.bags.storage.blocks import DAMAGE, Block, Receipts
from mbga_ros.io.messages import cdr
from mbga_ros.io.messages.odometry_messages import tf_links
from mbga_ros.maps.gaps import longest_step
from mbga_ros.preprocess.tf.frame_names import is_odom

_BRIEF = SECOND // 4  # a block as short as this hides no gap, so its index is not read
_PLACES, _AT_A_PLACE = 6, 3  # the messages whose headers are read


class TopicSurvey(NamedTuple):
    """Times are seconds on the recorder's clock."""

    rate: float  # Hz, outside its gaps
    times: tuple[float, float]  # of its first and last message
    gaps: list[tuple[float, float]]  # the start and length of each
    frame: str
    leads: list[float]  # stamp less time of receipt, at places along the bag; none if unstamped


def surveyed(bag: Bag, topics: Sequence[str], odom_frame: str) -> dict[str, TopicSurvey]:
    """Those of `topics` that can be read. Of a TF topic, the stamps are the wheels'."""
    received: dict[str, list[int]] = {name: [] for name in topics}
    for block in bag.blocks:
        for name, times in _receipts(block, topics).items():
            if name in received:
                received[name] += times
    return {
        name: _survey(bag, name, np.sort(times), odom_frame)
        for name, times in received.items()
        if times
    }


def _receipts(block: Block, topics: Sequence[str]) -> Receipts:
    if block.end - block.start <= _BRIEF and block.topics is not None:
        return dict.fromkeys(block.topics, (block.start, block.end))
    if block.receipts:
        with suppress(*DAMAGE):
            return block.receipts()
    found: dict[str, list[int]] = {}
    for message in block.read(topics, block.start):
        found.setdefault(message.topic, []).append(message.received)
    return found


def _survey(bag: Bag, name: str, received: np.ndarray, odom_frame: str) -> TopicSurvey:
    count, times = bag.topics[name].count, received / SECOND
    steps = np.diff(times)
    is_gap: np.ndarray = np.zeros(len(steps), bool)
    for _ in range(2):  # a long gap inflates the first estimate of the period
        period = steps[~is_gap].sum() / max(count - 1 - is_gap.sum(), 1)
        is_gap = steps > longest_step(period)
    frame, leads = "", []
    # Not at the start, where a recorder receives the messages that had been queued.
    for since in np.unique(received[(2 * np.arange(_PLACES) + 1) * len(times) // (2 * _PLACES)]):
        headers = list(_headers(bag, name, int(since) - _BRIEF, odom_frame))
        frame = frame or next((frame for frame, _, _ in headers), "")
        if here := [stamp - at for _, stamp, at in headers if stamp]:
            leads.append(float(np.median(here)))
    gaps = list(zip(times[:-1][is_gap].tolist(), steps[is_gap].tolist(), strict=True))
    ends = float(times[0]), float(times[-1])
    return TopicSurvey(float(1 / period) if period and count > 1 else 0.0, ends, gaps, frame, leads)


def _headers(
    bag: Bag, name: str, since: int, odom_frame: str
) -> Iterator[tuple[str, float, float]]:
    """The frame, stamp and time of receipt of a few messages."""
    for message in islice(bag.messages([name], since=since), _AT_A_PLACE):
        with suppress(ScanError, *cdr.MALFORMED):
            data, at = bag.as_cdr(message), message.received / SECOND
            if bag.topics[name].type == TF_TYPE:
                links = (link for link in tf_links(data) if is_odom(link.parent, odom_frame))
                yield from (("", link.stamp, at) for link in links)
            else:
                seconds, nanoseconds = cdr.stamp(data)
                yield cdr.frame(data, cdr.START + 8)[0], seconds + nanoseconds / SECOND, at

"""What became of each sensor's scans, and how fast they come."""

import logging
import math
import statistics
import threading
import time
from collections import Counter, deque
from itertools import pairwise

from mbga_ros.errors import ScanError
from mbga_ros.ros.rosout import Throttle

SHED = "shed under overload"
_REMEMBERED = 100  # scans behind each rate and latency
_GAP = 1.8  # periods between two stamps, above which a scan is missing rather than late
_OUTAGE = 2.0  # seconds; a longer gap is the sensor's silence, not the transport's loss
_ODD_LOSS = 0.03  # the share that uneven stamps and the odd lost scan account for
_SILENT_PERIODS = 3.0
_STEADY = 5  # intervals needed to know a period

_log = logging.getLogger(__name__)


class SensorHealth:
    """The counts of one topic since the node started. Shared between threads."""

    def __init__(self, topic: str) -> None:
        self.topic = topic
        self.received = 0
        self.used = 0
        self.ignored = 0  # while paused
        self.heard_at = time.monotonic()  # the newest arrival, or the start of the wait for one
        self.used_at = self.dropped_at = -math.inf
        self.last_drop = ""
        self._dropped: Counter[str] = Counter()
        self._missing_stamps = self._reported_lost = 0
        self._lost_so_far: deque[int] = deque([0], maxlen=_REMEMBERED)  # at each arrival
        self._last_stamp = math.nan
        self._steps: deque[float] = deque(maxlen=_REMEMBERED)
        self._arrivals: deque[float] = deque(maxlen=_REMEMBERED)
        self._latencies: deque[float] = deque(maxlen=_REMEMBERED)
        self._lock = threading.Lock()
        self._throttle = Throttle(_log)

    def expect(self) -> None:
        """Begin to wait for scans. Those that were sent before are not missed."""
        self.heard_at, self._last_stamp = time.monotonic(), math.nan

    def receive(self, stamp: float) -> None:
        """Count an arrival, and the scans that its stamp shows to be missing before it."""
        self.received += 1
        self.heard_at = time.monotonic()
        self._arrivals.append(self.heard_at)
        self._lost_so_far.append(self.lost)
        step, self._last_stamp = stamp - self._last_stamp, stamp
        if step < 0:  # one of the two stamps is wrong, so the next step means nothing either
            self._last_stamp = math.nan
        if not 0 < step < _OUTAGE:
            return
        if len(self._steps) >= _STEADY and step > _GAP * (period := statistics.median(self._steps)):
            self._missing_stamps += round(step / period) - 1
        self._steps.append(step)

    def report_lost(self, count: int) -> None:
        """Count messages that the middleware knows it has lost."""
        self._reported_lost += count

    def use(self, arrived_at: float) -> None:
        """Count a scan that has just been given its pose."""
        self.used += 1
        self.used_at = time.monotonic()
        with self._lock:
            self._latencies.append(self.used_at - arrived_at)

    def drop(self, error: ScanError) -> None:
        """Count a scan that gets no pose, and say why."""
        with self._lock:
            self._dropped[error.reason] += 1
            count = self._dropped[error.reason]
        self.dropped_at, self.last_drop = time.monotonic(), str(error)
        self._throttle.warn(
            error.reason, f"{self.topic}: skipped a scan ({count} so far): {error}."
        )

    def take_back(self, reason: str) -> None:
        """Undo a `drop`, for a scan that is tried again."""
        with self._lock:
            self._dropped[reason] -= 1

    def dropped(self) -> Counter[str]:
        """The scans that got no pose, by reason."""
        with self._lock:
            return +self._dropped

    @property
    def lost(self) -> int:
        """Scans that never arrived. Not every middleware tells, and stamps miss a steady loss."""
        return max(self._missing_stamps, self._reported_lost)

    @property
    def is_losing(self) -> bool:
        """Whether more than the odd scan has been lost of late."""
        return self.lost - self._lost_so_far[0] > _ODD_LOSS * len(self._lost_so_far)

    @property
    def is_silent(self) -> bool:
        """Whether the next scan is long overdue, by arrival times alone."""
        intervals = [after - before for before, after in pairwise(self._arrivals)]
        period = statistics.median(intervals) if len(intervals) >= _STEADY else 0.0
        return time.monotonic() - self.heard_at > max(_OUTAGE, _SILENT_PERIODS * period)

    @property
    def rate(self) -> float:
        """Arrivals a second, of late."""
        if len(self._arrivals) < 2 or self.is_silent:
            return 0.0
        return (len(self._arrivals) - 1) / (self._arrivals[-1] - self._arrivals[0])

    def latencies(self) -> list[float]:
        """Seconds from arrival to pose, for the newest scans."""
        with self._lock:
            return list(self._latencies)

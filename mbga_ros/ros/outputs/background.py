"""Work on a snapshot of the run, on a thread of its own, so that odometry goes on."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from mbga_ros.mapping.modes.localized_snapshot import LocalizedSnapshot
from mbga_ros.mapping.snapshot import Snapshot
from mbga_ros.ros.worker import Worker


class Moment(NamedTuple):
    """The run at one time."""

    snapshot: Snapshot | LocalizedSnapshot
    state: tuple[int, int]  # the session's
    map_state: tuple[int, int]
    stamp: float  # of the newest scan


class Background:
    """Does one piece of work at a time. An error that the work lets out ends the node."""

    def __init__(self, worker: Worker, name: str) -> None:
        self.is_busy = False
        self._worker = worker
        self._thread = ThreadPoolExecutor(1, thread_name_prefix=f"mbga-{name}")

    def start(self, work: Callable[[Moment], None]) -> None:
        """Give `work` the run as it is after the scans that have arrived so far."""
        self.is_busy = True
        self._worker.order(lambda: self._hand_over(work))

    def close(self) -> None:
        """Wait for the work under way."""
        self._thread.shutdown()

    def _hand_over(self, work: Callable[[Moment], None]) -> None:
        session = self._worker.session
        stamp = session.newest.stamp if session.newest else 0.0
        moment = Moment(session.mapper.snapshot(), session.state, session.map_state, stamp)
        self._thread.submit(work, moment).add_done_callback(self._end)

    def _end(self, working: "Future[None]") -> None:
        if error := working.exception():
            self._worker.fail(error)
        self.is_busy = False

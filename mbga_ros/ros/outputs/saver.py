"""Writes a run to `output_dir` on a thread of its own, so that odometry goes on."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from mbga_ros.errors import MbgaError
from mbga_ros.io.outputs.run_files import archive_earlier_run, destination, prepare_folder, save_run
from mbga_ros.ros.session import Session
from mbga_ros.ros.settings import Settings

_log = logging.getLogger(__name__)


class Saver:
    """Saves one after another, so that an ended run is on disk before the next moves it aside."""

    def __init__(self, settings: Settings) -> None:
        self.saves = 0
        self.problem = ""  # of the newest save
        self._settings = settings
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="mbga-saver")
        self._newest: Future[str] | None = None
        self._started_at = time.monotonic()
        self._saved: tuple[int, int] | None = None

    def is_worth_saving(self, session: Session) -> bool:
        """Whether there is a folder, and something that it lacks."""
        is_new = self._saved != session.state
        has_poses = session.has_fix if session.is_localizing else session.poses > 0
        return bool(self._settings.current.output_dir) and has_poses and is_new

    def claim_interval(self, session: Session) -> bool:
        """True once each `save_interval`, if a save is worth it and none is under way."""
        now, interval = time.monotonic(), self._settings.current.save_interval
        is_free = self._newest is None or self._newest.done()
        if is_free and 0 < interval <= now - self._started_at and self.is_worth_saving(session):
            self._started_at = now
            return True
        return False

    def save(self, session: Session, is_final: bool = False) -> "Future[str]":
        """Start saving; call it on the mapper's thread. Gives a summary, or raises MbgaError."""
        parameters, state = self._settings.current, session.state
        if not parameters.output_dir:
            return _refusal("output_dir is not set; set it, and call again")
        if not session.poses:
            return _refusal("no scan has been mapped yet, so there is nothing to save")
        if session.is_localizing and not session.has_fix:
            return _refusal("the robot has not been found in the map, so there is no pose to save")
        snapshot, facts = session.mapper.snapshot(), session.facts()

        def write() -> str:
            result = snapshot.result()
            folder = prepare_folder(parameters.output_dir).resolve()
            folder = destination(folder, result, parameters, is_final)
            if folder not in session.folders:
                if earlier := archive_earlier_run(folder, parameters):
                    _log.info("An earlier run's files have moved to %s.", earlier)
                session.folders.add(folder)
            save_run(folder, result, parameters, facts)
            self._saved = state
            rows, points = len(result.trajectory.stamps), len(result.cloud.points)
            if session.is_localizing:
                return f"saved {rows} poses to {folder}; the map is left as it is"
            return f"saved {rows} poses and {points} points to {folder}"

        self._newest = self._thread.submit(self._attempt, write)
        return self._newest

    def close(self) -> None:
        """Wait for the saves under way."""
        self._thread.shutdown()

    def _attempt(self, write: Callable[[], str]) -> str:
        try:
            summary = write()
        except Exception as error:  # whatever went wrong, the map in memory is still good
            self.problem = str(error) if isinstance(error, MbgaError | OSError) else repr(error)
            _log.error("The map was not saved: %s.", self.problem)
            raise MbgaError(self.problem) from error
        self.saves += 1
        self.problem = ""
        _log.info("%s%s.", summary[0].upper(), summary[1:])
        return summary


def _refusal(reason: str) -> "Future[str]":
    future: Future[str] = Future()
    future.set_exception(MbgaError(reason))
    return future

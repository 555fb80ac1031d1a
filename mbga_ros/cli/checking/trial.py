"""Maps a short stretch of a recording, where it moves most, exactly as `mbga map` would."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from mbga_ros.cli.running.map_run import Tally, feed
from mbga_ros.cli.signals import StopRequests
from mbga_ros.errors import MbgaError
from mbga_ros.io.file_mapper import Mapper
from mbga_ros.io.outputs.run_report import RunFacts, run_report
from mbga_ros.io.scan_source import Recording
from mbga_ros.mapping.warm_up import warm_up
from mbga_ros.parameters import NO_TOPIC
from mbga_ros.records import Scan, Trajectory

_POINTS, _SCANS = 3e6, (80, 300)  # a stretch holds about so many, which take a second or two
_PLACES, _APART = 24, 1.0  # pairs of scans that are compared, and the seconds between the two
_SECTORS = 72
_MOVED = 0.3  # metres or radians from the first pose, which no noise explains
_SPEAKERS = ("cli", "io", "preprocess", "odometry", "mapping", "maps")


class Trial(NamedTuple):
    """What a stretch has shown."""

    recording: Recording  # closed
    report: dict[str, Any]  # as report.json has it
    has_moved: bool
    remarks: list[str]  # what the mapper has logged, less its warnings


def tried(opened: Callable[[], Recording], name: str) -> Trial:
    """Raises MbgaError as `mbga map` does. Where no scan is usable, the two ends are tried."""
    with _remarks(), closing(opened()) as recording:
        stretches = _stretches(recording)
    warm_up()
    for stretch in stretches:
        with _remarks() as remarks, closing(opened()) as recording:
            if stretch:
                recording.cut(*stretch)
            tally = Tally(lambda _: SimpleNamespace(update=lambda: None, close=lambda: None))
            # A stretch is too short for loops, and to judge a receiver.
            brief: dict[str, Any] = {"loop_closure": False, "gnss_topic": NO_TOPIC, "datum": ""}
            mapper = Mapper(replace(recording.parameters, **brief), sensors=recording.sensors)
            with closing(mapper):
                feed(mapper, recording, tally, StopRequests())
                if not tally.used:
                    continue
                result = mapper.finish(refine=False)
            stamps = result.trajectory.stamps - recording.extent()[0]
            facts = RunFacts(
                base_frame=recording.frames.base,
                skipped=tally.skipped,
                point_times=recording.point_times(),
                warnings=recording.warnings() + tally.warnings(),
                part=(float(stamps[0]), float(stamps[-1])) if len(stamps) else None,
            )
            report = run_report(result, recording.parameters, facts)
            return Trial(recording, report, _has_moved(result.trajectory), remarks)
    raise tally.nothing_usable(name)


def _stretches(recording: Recording) -> list[tuple[float | None, float | None] | None]:
    """The arguments of `cut`, the most telling first; None for a recording that is short enough."""
    if recording.count <= _SCANS[0]:
        return [None]
    first, length = recording.extent()
    best, most, points = None, -1.0, 1
    for at in np.linspace(0, max(length - 2 * _APART, 0), _PLACES).tolist():
        before, after = recording.peek(at), recording.peek(at + _APART)
        if before and after and (change := _change(before, after)) > most:
            best, most, points = before.stamp, change, max(len(before.points), 1)
    share = float(np.clip(_POINTS / points, *_SCANS)) / recording.count
    if share >= 1:
        return [None]
    seconds = max(share * length, _APART)
    start = 0.0 if best is None else max(min(best - first - seconds / 2, length - seconds), 0)
    stretches = [(start, start + seconds), (None, seconds), (length - seconds, None)]
    return [each for each in stretches if _holds_scans(recording, *each)] or [None]


def _holds_scans(recording: Recording, start: float | None, end: float | None) -> bool:
    try:
        recording.cut(start, end)
    except MbgaError:
        return False
    return True


def _change(before: Scan, after: Scan) -> float:
    """The median relative change of the range over the bearings. A passer-by does not move it."""
    changes = np.abs(np.log(_ranges(before) / _ranges(after)))
    changes = changes[np.isfinite(changes)]
    return float(np.median(changes)) if len(changes) else 0.0


def _ranges(scan: Scan) -> np.ndarray:
    """The mean range in each sector of bearing, or NaN."""
    points = scan.points[np.isfinite(scan.points).all(axis=1) & scan.points.any(axis=1)]
    sectors = (np.arctan2(points[:, 1], points[:, 0]) * (_SECTORS / math.tau) // 1).astype(int)
    sectors %= _SECTORS
    with np.errstate(all="ignore"):
        sums = np.bincount(sectors, np.linalg.norm(points, axis=1), _SECTORS)
        return np.asarray(sums / np.bincount(sectors, minlength=_SECTORS))


def _has_moved(trajectory: Trajectory) -> bool:
    return bool(np.abs(trajectory.poses - trajectory.poses[:1]).max(initial=0) > _MOVED)


@contextmanager
def _remarks() -> Iterator[list[str]]:
    """Collects what would be logged. Warnings are dropped, since the report has them."""
    remarks: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            remarks.append(record.getMessage())
        return False

    handler = logging.Handler()
    handler.addFilter(keep)
    logs = [logging.getLogger(f"mbga_ros.{name}") for name in _SPEAKERS]
    for log in logs:
        log.addHandler(handler)
        log.propagate = False
    try:
        yield remarks
    finally:
        for log in logs:
            log.removeHandler(handler)
            log.propagate = True

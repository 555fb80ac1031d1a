"""`mbga map` and `localize`: feed a recording to the mapper, show progress, save, and sum up."""

import logging
import math
import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from tqdm import tqdm

from mbga_ros.cli.signals import StopRequests
from mbga_ros.errors import MbgaError, NeverFound, ScanError
from mbga_ros.io.outputs.run_files import destination, save_run
from mbga_ros.io.outputs.run_report import RunFacts
from mbga_ros.io.read_ahead import read_ahead
from mbga_ros.io.scan_source import Recording, Skipped
from mbga_ros.mapping.mapper import Mapper
from mbga_ros.mapping.modes.localized_snapshot import NEVER_FOUND
from mbga_ros.mapping.on_earth import GnssFix
from mbga_ros.mapping.result import MapResult
from mbga_ros.mapping.verdict import error_estimate
from mbga_ros.mapping.warm_up import warm_up
from mbga_ros.parameters import LOCALIZATION, MAPPING, NO_TOPIC
from mbga_ros.records import ImuSample
from mbga_ros.report.changes_section import changes_note
from mbga_ros.report.earth_section import earth_lines
from mbga_ros.report.map_page import headline, is_mapping, part_note

_LOG_REFRESH = 5.0  # seconds between redraws of the bar when stderr is a file
_POLL = 0.5  # seconds
_PATIENCE = 1.0  # seconds; a shorter refinement shows no bar
_BAR = "Refining: {percentage:3.0f}%|{bar}| [{elapsed}]"

_log = logging.getLogger(__name__)


class Tally:
    """Counts the scans, and shows progress from the first usable one on."""

    def __init__(self, new_bar: Callable[[int], Any]) -> None:
        """`new_bar` takes the count so far, and gives something with `update` and `close`."""
        self.used, self._new_bar = 0, new_bar
        self.skipped: dict[str, Counter[str]] = defaultdict(Counter)
        self._examples: dict[tuple[str, str], ScanError] = {}
        self._bar: Any = None

    def use(self) -> None:
        self.used += 1
        if self._bar is None:
            for (sensor, _), error in self._examples.items():
                _log.warning("%s: skipped a scan: %s", sensor, error)
            self._bar = self._new_bar(sum(reasons.total() for reasons in self.skipped.values()))
        self._bar.update()

    def skip(self, sensor: str, error: ScanError) -> None:
        self.skipped[sensor][error.reason] += 1
        is_new = self._examples.setdefault((sensor, error.reason), error) is error
        if self._bar is not None:
            self._bar.update()
            if is_new:
                _log.warning("%s: skipped a scan: %s", sensor, error)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def warnings(self) -> list[str]:
        return [
            f"{sensor}: {self.skipped[sensor][reason]} skipped: {error}."
            for (sensor, reason), error in self._examples.items()
        ]

    def nothing_usable(self, name: str) -> MbgaError:
        return MbgaError(f"no usable scan in {name}. {' '.join(self.warnings())}".strip())


def progress_bar(name: str, total: int, initial: int = 0, unit: str = "scans") -> "tqdm[Any]":
    """One on stderr."""
    return tqdm(total=total, initial=initial, desc=name, unit=f" {unit}", mininterval=_refresh())


def _refresh() -> float:
    return 0.1 if sys.stderr.isatty() else _LOG_REFRESH


@contextmanager
def polling(look: Callable[[], None]) -> Iterator[None]:
    """Call `look` now and then on a thread, and once at the end, to follow work done elsewhere."""
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(_POLL):
            look()
        look()

    watcher = threading.Thread(target=watch, name="mbga-progress")
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


def map_recording(
    recording: Recording, mapper: Mapper, name: str, folder: Path, timings: dict[str, float]
) -> int:
    """Run the mapper, save into `folder`, and return the exit status."""
    parameters = recording.parameters
    with _timed(timings, "warm_up"):
        warm_up(parameters.imu_topic not in ("", NO_TOPIC), with_map=bool(parameters.map_file))
    timings["startup"] = timings["imports"] + timings["warm_up"]
    doing = "Localizing" if parameters.mode == LOCALIZATION else "Mapping"
    tally = Tally(lambda initial: progress_bar(doing, recording.count, initial))
    with StopRequests() as stop:
        with _timed(timings, "mapping"), closing(tally):
            try:
                feed(mapper, recording, tally, stop)
            except Exception:
                if tally.used:
                    _rescue(mapper, recording, name, folder)
                raise
        if not tally.used:
            if stop.exit_status:
                raise KeyboardInterrupt
            raise tally.nothing_usable(name)
        warnings = recording.warnings() + tally.warnings()
        if stop.exit_status:
            warnings.append("The run was interrupted, so this is the map so far. Run it again.")
            _log.warning("%s", warnings[-1])
        with _timed(timings, "finishing"):
            result = _finish(mapper, stop)
        facts = RunFacts(
            source=name,
            base_frame=recording.frames.base,
            skipped=tally.skipped,
            point_times=recording.point_times(),
            warnings=warnings,
            timings=timings,
            interrupted=bool(stop.exit_status),
            part=_part(recording, result),
            first_scans=recording.first_scans,
        )
        folder = destination(folder, result, parameters, is_final=not stop.exit_status)
        if (run := result.localization) and not run.fixes and not stop.exit_status:
            text = f"{name} was never found in {parameters.map_file}. {NEVER_FOUND}"
            if parameters.mode == MAPPING:
                save_run(folder, result, parameters, facts)
                text += f". Its own map is in {folder}"
            raise NeverFound(text)
        report = save_run(folder, result, parameters, facts)
        print(_summary(report, recording.count, folder))
        return stop.exit_status


def feed(mapper: Mapper, recording: Recording, tally: Tally, stop: StopRequests) -> None:
    """Give the mapper every scan, unless a stop is asked for."""

    def prepared_scans() -> Iterator[tuple[str, Any, list[ImuSample], list[GnssFix]]]:
        for scan in recording.scans():
            try:
                prepared = scan.error if isinstance(scan, Skipped) else mapper.prepare(scan)
            except ScanError as error:
                prepared = error
            yield scan.sensor, prepared, recording.take_imu(), recording.take_fixes()

    with closing(read_ahead(prepared_scans())) as scans:
        for sensor, prepared, samples, fixes in scans:
            for sample in samples:
                mapper.add_imu(*sample)
            for fix in fixes:
                mapper.add_fix(*fix)
            if isinstance(prepared, ScanError):
                tally.skip(sensor, prepared)
            else:
                try:
                    mapper.add(prepared)
                    tally.use()
                except ScanError as error:
                    tally.skip(sensor, error)
            if stop.exit_status:
                return
    for fix in recording.take_fixes():
        mapper.add_fix(*fix)


def _part(recording: Recording, result: MapResult) -> tuple[float, float] | None:
    stamps = result.trajectory.stamps
    if not len(stamps) or not any(map(math.isfinite, recording.span)):
        return None
    first, _ = recording.extent()
    return float(stamps[0] - first), float(stamps[-1] - first)


def _rescue(mapper: Mapper, recording: Recording, name: str, folder: Path) -> None:
    """Keep what was mapped before a failure."""
    warning = "The run failed part way, so this is the map so far."
    facts = RunFacts(name, recording.frames.base, warnings=[warning], interrupted=True)
    result = mapper.snapshot().result()
    folder = destination(folder, result, recording.parameters, is_final=False)
    save_run(folder, result, recording.parameters, facts)
    _log.warning("%s It is in %s.", warning, folder)


def _finish(mapper: Mapper, stop: StopRequests) -> MapResult:
    """The refinement may take minutes, so a signal ends it at once."""
    with suppress(KeyboardInterrupt), stop.interruptible():
        if not stop.exit_status:
            with _refinement_bar() as show:
                return mapper.finish(progress=show)
    return mapper.finish(refine=False)


@contextmanager
def _refinement_bar() -> Iterator[Callable[[float], None]]:
    """Appears once the work has lasted a while. Ubuntu 22.04's tqdm has no `delay` for that."""
    due = time.monotonic() + _PATIENCE
    with ExitStack() as stack:

        @cache
        def bar() -> "tqdm[Any]":
            return stack.enter_context(tqdm(total=100, mininterval=_refresh(), bar_format=_BAR))

        def show(share: float) -> None:
            if time.monotonic() >= due:
                bar().update(round(100 * share) - bar().n)

        yield show


@contextmanager
def _timed(timings: dict[str, float], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[name] = time.perf_counter() - started


def _summary(report: dict[str, Any], total: int, folder: Path) -> str:
    scans, timings = report["scans"], report["timings"]
    seconds = sum(timings[stage] for stage in ("opening", "mapping", "finishing", "saving"))
    done = "Mapped" if is_mapping(report) else "Followed"
    lines = [
        f"{done} {scans['used']} of {total} scans in {seconds:.1f} s "
        f"({1000 * seconds / scans['used']:.1f} ms a scan).",
        f"Path {report['path_length']:.1f} m, loops closed {len(report['loops'])}, "
        f"scans lost {scans['lost']}, degenerate {scans['degenerate']}; "
        f"{report['map_points']:,} map points.",
        *part_note(report),
        *_found(report),
        *changes_note(report),
        *earth_lines(report),
        *(f"Skipped {count}: {reason}." for reason, count in report["skipped"].items()),
        *closing_lines(report, folder),
    ]
    return "\n".join(lines)


def closing_lines(report: dict[str, Any], folder: Path) -> list[str]:
    """The verdict and the files, for the end of a summary."""
    return [
        f"Verdict: {report['verdict']}. {headline(report)}",
        *(f"  {reason}" for reason in report["reasons"]),
        *(f"  {each}" for each in error_estimate(report)),
        *(f"  Note: {note}" for note in report["notes"]),
        f"Wrote {', '.join(report['files'])} to {folder}",
    ]


def _found(report: dict[str, Any]) -> list[str]:
    if not (run := report["localization"]) or not run["fixes"]:
        return []
    return [
        f"Found in the map after {run['fixes'][0]:.1f} s; {report['scans']['poses']} poses, "
        f"times lost {len(run['losses'])}."
    ]

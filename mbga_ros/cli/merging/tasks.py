"""The independent tasks of a merge. They take paths, so that only small things cross a network."""

import json
import time
from contextlib import closing, suppress
from pathlib import Path

from mbga_ros.cli.merging.inputs import Facts, Job
from mbga_ros.cli.running.map_run import Tally, feed
from mbga_ros.cli.signals import StopRequests
from mbga_ros.core.kernels import set_threads
from mbga_ros.errors import MbgaError
from mbga_ros.io.atomic import write_atomically
from mbga_ros.io.maps.map_store import NAME, read_map
from mbga_ros.io.maps.save_map import write_checked_map
from mbga_ros.io.open_recording import open_recording
from mbga_ros.io.outputs.run_report import RunFacts, run_report
from mbga_ros.mapping.mapper import Mapper
from mbga_ros.mapping.merging import overlaps

_PROGRESS_PERIOD = 0.5  # seconds


class _ProgressFile:
    """A progress bar that another machine can read."""

    def __init__(self, path: Path, count: int) -> None:
        self._path, self._count, self._written_at = path, count, 0.0

    def update(self) -> None:
        self._count += 1
        if time.monotonic() - self._written_at > _PROGRESS_PERIOD:
            self._written_at = time.monotonic()
            with suppress(OSError):
                self._path.write_text(str(self._count))

    def close(self) -> None:
        self._path.unlink(missing_ok=True)


def map_recording(job: Job) -> Facts | str:
    """Map a recording and keep its map; or say why that failed, which must not stop the others."""
    try:
        return _mapped(job)
    except Exception as error:
        return str(error) if isinstance(error, MbgaError | OSError) else repr(error)


def summary_of(file: Path, voxel: float, threads: int) -> overlaps.Summary:
    """See `overlaps.summary_of`."""
    set_threads(threads)
    return overlaps.summary_of(read_map(file), voxel)


def answer(question: overlaps.Question, old: Path, new: Path) -> overlaps.Answer:
    """See `overlaps.answer`."""
    return overlaps.answer(question, read_map(old), read_map(new))


def _mapped(job: Job) -> Facts:
    job.folder.mkdir(parents=True, exist_ok=True)
    (job.folder / "report.json").unlink(missing_ok=True)  # it vouches for the map, so it comes last
    tally = Tally(lambda initial: _ProgressFile(job.progress, initial))
    with (
        closing(open_recording(job.path, job.topics, job.parameters)) as recording,
        closing(Mapper(recording.parameters, sensors=recording.sensors)) as mapper,
        closing(tally),
    ):
        feed(mapper, recording, tally, StopRequests())
        result = mapper.finish()
        warnings = recording.warnings() + tally.warnings()
    if result.saved_map is None:
        raise MbgaError(f"it has no usable scan. {' '.join(warnings)}".strip(" ."))
    facts = RunFacts(str(job.path), recording.frames.base, tally.skipped, warnings=warnings)
    report = run_report(result, recording.parameters, facts) | {"fingerprint": job.fingerprint}
    write_checked_map(job.folder / NAME, result.saved_map)
    write_atomically(job.folder / "report.json", json.dumps(report, indent=2) + "\n")
    return Facts.of(result.saved_map)

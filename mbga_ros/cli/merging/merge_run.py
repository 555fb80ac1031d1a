"""`mbga merge`: map what is not mapped yet, find the overlaps, join, save, and sum up."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mbga_ros.cli.merging import tasks
from mbga_ros.cli.merging.inputs import Facts, Input, checked_inputs
from mbga_ros.cli.merging.workers import Cluster, ThisMachine, workers_at
from mbga_ros.cli.running.map_run import closing_lines, polling, progress_bar
from mbga_ros.cli.signals import StopRequests
from mbga_ros.core.kernels import set_threads
from mbga_ros.errors import MbgaError
from mbga_ros.io.maps.map_store import read_map
from mbga_ros.io.outputs.merge_files import Outcome, save_merge
from mbga_ros.io.outputs.run_files import run_folder
from mbga_ros.mapping.merging.joining import Merged, merge
from mbga_ros.mapping.merging.overlaps import Answer, Question, find_matches
from mbga_ros.parameters import Parameters

_log = logging.getLogger(__name__)


def merge_inputs(
    paths: Sequence[Path],
    topics: Sequence[str],
    parameters: Parameters,
    output: str,
    scheduler: str | None,
) -> int:
    """Merge, save into the folder `output`, and return the exit status."""
    started = time.perf_counter()
    inputs = checked_inputs(paths, topics, parameters, Path(output).expanduser())
    set_threads(parameters.threads)
    stop = StopRequests()
    with suppress(KeyboardInterrupt), stop, stop.interruptible(), ExitStack() as claims:
        with workers_at(scheduler, parameters.threads) as workers:
            folder = claims.enter_context(run_folder(output))
            needed = [each.job.path if each.job else each.file for each in inputs]
            workers.check_paths([folder.absolute(), *needed])
            _map_recordings(inputs, workers)
            timings = {"mapping": time.perf_counter() - started}
            merged, files = _merged(inputs, workers, parameters.threads)
        timings["merging"] = time.perf_counter() - started - timings["mapping"]
        outcomes = [_outcome(each, merged, files) for each in inputs]
        for outcome in outcomes:
            if outcome.left_out:
                _log.warning("%s", outcome.warning)
        print(_summary(save_merge(folder, merged, outcomes, parameters, timings), folder))
        return 0
    _log.warning("Interrupted. Run it again: the recordings that have been mapped are kept.")
    return stop.exit_status


def _map_recordings(inputs: Sequence[Input], workers: ThisMachine | Cluster) -> None:
    due = {each.file: each for each in inputs if each.facts is None}
    for each in inputs:
        if each.job and each.facts:
            _log.info("%s: its map is kept from an earlier merge.", each.name)
    if not due:
        return
    with _progress_of(list(due.values())):
        results = workers.each_apart(tasks.map_recording, [(each.job,) for each in due.values()])
    by_file = dict(zip(due, results, strict=True))
    for each in inputs:
        if isinstance(result := by_file.get(each.file), Facts):
            each.facts = result
        elif result:
            each.failure = f"it could not be mapped: {result}"


@contextmanager
def _progress_of(inputs: Sequence[Input]) -> Iterator[None]:
    """A bar for each, from when a worker begins on it."""
    waiting = {each.job: each.name for each in inputs if each.job}
    bars: dict[Any, Any] = {}

    def look() -> None:
        for job, name in list(waiting.items()):
            count = job.scans if job.kept_report() else 0
            with suppress(OSError, ValueError):
                count = count or int(job.progress.read_text())
            if count:
                bar = bars[job] = bars[job] if job in bars else progress_bar(name, job.scans)
                bar.update(count - bar.n)
            if job in bars and job.kept_report():
                bar.update(job.scans - bar.n)
                bars.pop(job).close()
                del waiting[job]

    for job in waiting:  # what an earlier merge has left
        job.progress.unlink(missing_ok=True)
        (job.folder / "report.json").unlink(missing_ok=True)
    try:
        with polling(look):
            yield
    finally:
        for bar in bars.values():
            bar.close()


def _merged(
    inputs: Sequence[Input], workers: ThisMachine | Cluster, threads: int
) -> tuple[Merged, list[Path]]:
    """Also returns the file of each map that it numbers."""
    facts = {each.file: each.facts for each in inputs if each.facts}
    if not facts:
        raise MbgaError("; ".join(f"{each.name}: {each.failure}" for each in inputs))
    planar = next(iter(facts.values())).planar
    for each in inputs:  # only a recording whose first scans were all unusable gets so far
        if each.facts and each.facts.planar != planar:
            each.failure = "planar and 3D runs cannot be in one map"
            facts.pop(each.file, None)
    voxel = max(each.voxel for each in facts.values())
    summaries = workers.each(tasks.summary_of, [(file, voxel, threads) for file in facts])
    by_age = sorted(zip(summaries, facts, strict=True), key=lambda pair: pair[0].rank)
    files = [file for _, file in by_age]

    def ask(questions: list[Question]) -> list[Answer]:
        _log.info("Searching for %d submaps in other runs.", sum(len(q.submaps) for q in questions))
        calls = [(each, files[each.old], files[each.new]) for each in questions]
        return workers.each(tasks.answer, calls)

    matches, ambiguous = find_matches([summary for summary, _ in by_age], ask)
    _log.info("Joining the runs, and refining them together.")
    sizes, named = [facts[file].size for file in files], list(map(files.index, facts))
    return merge(lambda index: read_map(files[index]), sizes, matches, ambiguous, named), files


def _outcome(given: Input, merged: Merged, files: list[Path]) -> Outcome:
    if given.failure:
        return Outcome(given.name, None, given.failure, None)
    index, report = files.index(given.file), given.job.kept_report() if given.job else None
    return Outcome(given.name, index, merged.left_out.get(index, ""), report)


def _summary(report: dict[str, Any], folder: Path) -> str:
    inputs, seconds = report["inputs"], sum(report["timings"].values())
    lines = [
        f"Merged {sum(each['merged'] for each in inputs)} of {len(inputs)} inputs in {seconds:.1f} "
        f"s; {report['map_points']:,} map points.",
        *closing_lines(report, folder),
    ]
    return "\n".join(lines)

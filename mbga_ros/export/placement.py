"""A recording's scans again, with every return, and the point times and mounts that a run found."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from mbga_ros.core.kernels import kernel
from mbga_ros.errors import MbgaError, ScanError
from mbga_ros.export.finished_run import FinishedRun, FoundSensor
from mbga_ros.export.gyro import Rates
from mbga_ros.export.motion import Motion
from mbga_ros.io.bags.topics import SeveralTopics
from mbga_ros.io.config.extrinsics import read_extrinsics
from mbga_ros.io.open_recording import open_recording
from mbga_ros.io.scan_source import Skipped, mean_range
from mbga_ros.odometry.filter.sweeps import Sweep, carried
from mbga_ros.odometry.sensors import Sensor
from mbga_ros.parameters import NO_TOPIC
from mbga_ros.preprocess.downsampling import DownsampledScan, downsample
from mbga_ros.preprocess.imu_samples import ImuSamples
from mbga_ros.preprocess.part_sweeps import SweepJoiner
from mbga_ros.preprocess.point_times import Timing, candidates, retimed
from mbga_ros.preprocess.preprocessor import whole_sweep
from mbga_ros.preprocess.range_terms import corrected
from mbga_ros.preprocess.resolution import ResolutionChoice
from mbga_ros.preprocess.tf.frames import Mount
from mbga_ros.records import Scan, changed

_SAME_RANGE = 1e-5  # of a scan's mean range: what another machine's rounding may change
_GYRO_REACH = 2.5  # scan periods about a stamp: its sweep, and the poses on either side
_MARGIN = 1.0  # seconds that are read before and after the part that a run took
_PAST_THE_END = 50  # scans in a row after the last pose; fewer may have wild stamps


@dataclass(frozen=True, eq=False)
class DenseScan:
    """All returns of a scan, but for those from the robot itself."""

    scan: DownsampledScan  # with those returns in place of the voxels' means
    mount: np.ndarray  # T_base_sensor
    motion: Motion
    rates: Rates | None
    read: int  # scans of the recording up to this one

    @cached_property
    def pose(self) -> np.ndarray:
        """T_map_sensor at its stamp."""
        return self._sweep(0.0, 0.0).poses[0]

    def placed(self, T_frame_map: np.ndarray | None = None) -> np.ndarray:
        """(N, 3) each return by the pose at its own time, in the map frame or another."""
        times = self.scan.times
        sweep = self._sweep(float(times.min()), float(times.max()))
        sweep = sweep if T_frame_map is None else sweep.under(T_frame_map)
        return carried(sweep, self.scan.points, times, 0.0)

    def _sweep(self, first: float, last: float) -> Sweep:
        of_base = self.motion.sweep(self.scan.given_stamp, first, last, self.rates)
        return of_base._replace(poses=of_base.poses @ self.mount)


class Replay:
    """The recording of a run. Raises MbgaError, at the latest when it ends, if it is another."""

    def __init__(self, path: Path, run: FinishedRun) -> None:
        self._path, self._run, names = path, run, tuple(run.sensors)
        imu = run.parameters.imu_topic if run.imu else NO_TOPIC
        parameters = replace(run.parameters, cloud_topics=names, scan_topics=())
        parameters = replace(parameters, imu_topic=imu, gnss_topic=NO_TOPIC)
        try:
            self._recording = open_recording(path, (), parameters, _mounts(run))
        except SeveralTopics:
            raise run.refusal(path, f"it has no scans on {', '.join(names)}") from None
        if why := self._lacks():
            self.close()
            raise run.refusal(path, why)
        self.count, self._samples = self._recording.count, ImuSamples()  # scans, usable or not
        self._motion = Motion(run.stamps, run.poses, run.is_lost, alone=len(names) == 1)
        self._choice = ResolutionChoice(run.parameters)
        self._joiners: dict[str, SweepJoiner] = defaultdict(SweepJoiner)
        self._sensors = {name: Sensor(name) for name in names}
        self._unchecked = {name: each.first_scan for name, each in run.sensors.items()}
        self._is_met = np.zeros(len(run.stamps), bool)  # the rows whose scans have come
        self._read = 0  # scans so far

    def close(self) -> None:
        self._recording.close()

    def warnings(self) -> list[str]:
        """What was amiss so far. It has been logged."""
        return self._recording.warnings()

    def scans(self, on_each: Callable[[], object] = lambda: None) -> Iterator[DenseScan]:
        """Those that the run could place, in order. `on_each` is called for each that is read."""
        late = 0
        for scan in self._recording.scans():
            self._read += 1
            on_each()
            for sample in self._recording.take_imu():
                self._samples.add(*sample)
            if isinstance(scan, Skipped):
                continue
            self._check_content(scan)
            is_late = scan.stamp > self._run.stamps[-1] and not self._motion.covers(scan.stamp)
            late = late + 1 if is_late else 0
            if late > _PAST_THE_END and (self._is_met[-1] or not self._is_met.any()):
                break
            with suppress(ScanError):  # as the run did, which has counted it in its report
                if dense := self._dense(scan):
                    yield dense
        self._check_stamps()

    def _lacks(self) -> str:
        """Go to the part that the run took, or say what is missing."""
        if absent := [name for name in self._run.sensors if name not in self._recording.sensors]:
            return f"it has no scans on {', '.join(absent)}"
        if part := self._run.part:
            try:
                self._recording.cut(part[0] - _MARGIN, part[1] + _MARGIN)
            except MbgaError:
                return f"it has no scans from {part[0]:.1f} to {part[1]:.1f} s"
        return ""

    def _dense(self, part: Scan) -> DenseScan | None:
        run, sensor = self._run, self._sensors[part.sensor]
        scan = whole_sweep(part, self._joiners[part.sensor])
        if (row := self._motion.row_at(part.stamp)) is not None:
            self._is_met[row] = True
        # The first sensor's scans have a row each, unless the run skipped them.
        is_skipped = row is None and part.sensor == next(iter(run.sensors))
        is_stale = bool(sensor.clock.given) and part.stamp <= sensor.clock.given[-1]
        if scan is None or is_skipped or is_stale or not self._motion.covers(scan.stamp):
            return None
        found = run.sensors[scan.sensor]
        scan = corrected(scan, found.range_correction) if found.range_correction else scan
        mount = found.mount if found.is_calibrated or scan.mount is None else scan.mount
        resolution, wanted = self._choice.propose(scan, scan.points)
        coarse = downsample(scan, scan.points, resolution, "density")
        self._choice.adopt(scan.sensor, resolution, wanted)
        admitted = sensor.admitted(coarse, len(self._sensors) == 1)
        dense = _with_every_return(admitted, scan)
        if len(admitted.points) < len(coarse.points):
            dense = _taken(dense, sensor.self_filter.rows_of_others(dense.points))
        reach = _GYRO_REACH * max(self._motion.step, admitted.period)
        rates = Rates.about(scan.stamp, reach, self._samples, run.imu) if run.imu else None
        dense = retimed(dense, _timing(admitted, found))
        result = DenseScan(dense, mount, self._motion, rates, self._read)
        sensor.self_filter.look(result.pose)
        return result

    def _check_content(self, scan: Scan) -> None:
        """Stamps alone do not tell recordings apart, if they are made up or simulated."""
        first = self._unchecked[scan.sensor]
        if first and first[0] == scan.stamp:
            self._unchecked[scan.sensor] = None
            if not math.isclose(mean_range(scan), first[1], rel_tol=_SAME_RANGE):
                raise self._run.refusal(self._path, f"its scan at {scan.stamp:.3f} is another")

    def _check_stamps(self) -> None:
        met, poses = int(self._is_met.sum()), len(self._is_met)
        if not met:
            raise self._run.refusal(self._path, "none of its scans has a stamp of the trajectory")
        if met < poses:
            self._recording.warn(
                f"{self._path} lacks {poses - met} of the run's {poses} scans. For all of the map, "
                "give the whole recording."
            )


def _mounts(run: FinishedRun) -> dict[str, Mount]:
    """Those of the run's extrinsics_file, which may have changed or gone since, as they were."""
    file, base = run.parameters.extrinsics_file, run.parameters.base_frame
    is_gone = bool(file) and not Path(file).expanduser().is_file()
    saved = {} if is_gone else read_extrinsics(file)
    return saved | {
        each.frame: Mount(base, each.mount)
        for each in run.sensors.values()
        if is_gone or (each.frame in saved and saved[each.frame].parent == base)
    }


def _timing(scan: DownsampledScan, found: FoundSensor) -> Timing:
    if found.is_clockwise is not None:
        return Timing.CLOCKWISE if found.is_clockwise else Timing.ANTICLOCKWISE
    return candidates(scan, found.timing)[0]


def _with_every_return(coarse: DownsampledScan, scan: Scan) -> DownsampledScan:
    limits = coarse.resolution
    times = np.zeros(len(scan.points)) if scan.times is None else np.array(scan.times, float)
    rows, points, times = returns_of(scan.points, times, limits.min_range, limits.max_range)
    intensity, colour = (x if x is None else x[rows] for x in (scan.intensity, scan.colour))
    return changed(coarse, points=points, times=times, intensity=intensity, colour=colour)


@kernel
def returns_of(
    points: np.ndarray, times: np.ndarray, nearest: float, farthest: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows within range that have a time; and their points and times, in float64."""
    rows, count = np.empty(len(points), np.int64), 0
    kept, kept_times = np.empty((len(points), 3)), np.empty(len(points))
    for row in range(len(points)):
        x, y, z = points[row, 0], points[row, 1], points[row, 2]
        kept[count, 0], kept[count, 1], kept[count, 2] = x, y, z
        rows[count], kept_times[count] = row, times[row]
        count += nearest**2 < x * x + y * y + z * z < farthest**2 and math.isfinite(times[row])
    return rows[:count], kept[:count], kept_times[:count]


def _taken(scan: DownsampledScan, rows: np.ndarray) -> DownsampledScan:
    columns = {name: getattr(scan, name) for name in ("points", "times", "intensity", "colour")}
    return changed(scan, **{k: v.take(rows, 0) for k, v in columns.items() if v is not None})

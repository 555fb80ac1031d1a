"""The global map: the trajectory and the fused map, in submaps that move when a loop closes.

`add` logs every scan, and fuses some into the open submap. Finished ones go to one worker
thread, which returns a new collection. Offline, that is taken over at a fixed scan, so that a run
repeats exactly.
"""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mbga_ros.backend.closer import LoopCloser
from mbga_ros.backend.gnss.receiver import Receiver
from mbga_ros.backend.refinement import WORSE, Progress, refined, share_of, unwatched
from mbga_ros.backend.scan_refinement import with_scans_aligned
from mbga_ros.backend.upright import mean_vertical, upright
from mbga_ros.core.memory import give_back
from mbga_ros.maps.assembly import GlobalMapSnapshot
from mbga_ros.maps.consistency import compared
from mbga_ros.maps.gaps import Gaps
from mbga_ros.maps.georeference import Georeference
from mbga_ros.maps.kept_scans import KeptScans
from mbga_ros.maps.keyframes import Standstill
from mbga_ros.maps.occupancy.grid import GridPainter, pooled
from mbga_ros.maps.occupancy.tracing import NO_GRID, GridSettings, Tracer
from mbga_ros.maps.saved import MapGraph
from mbga_ros.maps.submap_collection import Collector, SubmapCollection, unplaced
from mbga_ros.maps.submaps import OpenSubmap, Submap, translation
from mbga_ros.maps.trajectory import TrajectoryLog
from mbga_ros.maps.voxels import point_columns
from mbga_ros.records import PlacedScan, RangeCorrection, Vertical
from mbga_ros.registration.terms import energy_change

_LAG = 15  # scans that the worker has for a submap before an offline run waits for it
_SUBMAPS = 0.2  # of the refinement's time, when they have been aligned
_NO_ROOM = (
    "The temporary folder had no room for the scans, so the refinement moved only whole submaps. "
    "Set TMPDIR to a folder on a larger disk."
)
_CORRECTED = (
    "{} bends straight walls, so in this map its ranges are corrected, by about {:.2f} m. Scans "
    "that were left out of that fit then fill {:.0%} fewer cells. The map's scale is no surer than "
    "the scanner's: check it against a known length."
)
_UNMATCHED = (
    "Loop closure failed on a part of the run ({}), which stays where the odometry put it. Check "
    "the map for doubled walls, and report this with the log."
)

_Step = Callable[..., SubmapCollection]

_log = logging.getLogger(__name__)


class _Job(NamedTuple):
    submap: Submap | None  # None joins an earlier map
    due: int  # the number of scans at which an offline run takes the result
    submaps: Future[SubmapCollection]


class _Unjoined(NamedTuple):
    back_end: Future[LoopCloser | Collector]  # as it was before the join
    later: list[tuple[Submap, np.ndarray]]  # the submaps since, each with the steps up to its end


class GlobalMap:
    """Takes the scans that leave the window, in the odometry frame, from one thread at a time.

    The voxels begin at `voxel_size`, and grow with the scans'. `output_voxel` only fuses the cloud
    that is handed out, and only if it is coarser.
    """

    def __init__(
        self,
        voxel_size: float,
        planar: bool,
        loop_closure: bool,
        background: bool,
        output_voxel: float = 0.0,
        grid: GridSettings = NO_GRID,
    ) -> None:
        self._planar, self._background = planar, background
        self._output_voxel = output_voxel
        self._log, self._standstill = TrajectoryLog(), Standstill()
        self._open = OpenSubmap(voxel_size, planar, Tracer(grid, planar))
        is_refined = loop_closure and not background  # a run in the background may never end
        self._kept = KeptScans(self._open.tracer, planar) if is_refined else None
        self._open.keep = self._kept.append if self._kept else None
        self._adjustments = np.empty((0, 4, 4))
        self.range_corrections: dict[str, RangeCorrection] = {}  # by sensor; given, or learnt
        self._painter = GridPainter()
        self._submaps = SubmapCollection(voxel_size)
        self._back_end = (LoopCloser if loop_closure else Collector)(voxel_size, planar)
        self._worker = ThreadPoolExecutor(1, thread_name_prefix="mbga-global-map")
        self._jobs: deque[_Job] = deque()
        self._earlier: MapGraph | None = None
        self._unjoined: _Unjoined | None = None
        self._refined = False
        self._warnings: list[str] = []
        self.correction = np.eye(4)  # T_map_odom
        self.vertical: Vertical | None = None  # an IMU's newest, for the caller to keep up
        self._mean_vertical: Vertical | None = None
        self.receiver: Receiver | None = None
        self._gaps = Gaps()
        self._fixes: list[tuple] = []  # that the receiver has yet to get
        self.georeference: Georeference | None = None  # of the frame that `correction` leads to

    def wants(self, sensor: str, stamp: float, pose: np.ndarray) -> bool:
        """Whether it would use the next scan's points. If not, that scan may come without any."""
        return self._open.wants(sensor, (stamp, pose))

    def add(self, scan: PlacedScan) -> None:
        """Record a scan. If the worker cannot even store a submap, this raises what it raised."""
        scan = self._gaps.doubted(scan)
        if scan.voxel > self._open.voxel:
            self._open.coarsen(scan.voxel)
        is_parked = self._standstill.holds_at(scan, self._open.voxel)
        if self._open.ends_before(scan, is_parked):
            self._finish_submap()
        is_fused = self._open.add(scan, len(self._log.steps), is_parked)
        self._log.append(scan, is_parked and not is_fused)
        self._refined = False
        while self._jobs and self._is_due(self._jobs[0]):
            self._take_result()

    def add_fixes(
        self, rows: list[tuple], level: np.ndarray, datum: tuple[float, ...] = ()
    ) -> None:
        """Rows of FIX, which count once the open submap ends. See `Receiver` for the rest."""
        self.receiver = self.receiver or Receiver(self._planar, level, datum)
        self._fixes += rows

    def join(self, earlier: MapGraph, T_earlier_odom: np.ndarray, since: float) -> None:
        """Carry on an earlier map. That pose holds from `since` on, so it waits for such a scan."""
        has_any = self._open or self._jobs or self._submaps.anchors
        if self._earlier or not has_any or self._log.stamp < since:
            return
        self._earlier = earlier
        if self._open:
            self._finish_submap()
        self._unjoined = _Unjoined(self._worker.submit(lambda: self._back_end.copy()), [])
        submaps = self._worker.submit(self._join, earlier.submaps, T_earlier_odom)
        self._jobs.append(_Job(None, self._log.scans, submaps))

    def unjoin(self) -> None:
        """Go on as if the run had never been joined."""
        if (unjoined := self._unjoined) is None:
            return
        self.settle()
        self._back_end, self._painter = unjoined.back_end.result(), GridPainter()
        self._earlier = self._unjoined = None
        self._adopt(self._back_end.submaps)
        for submap, steps in unjoined.later:
            self._queue(submap, steps)

    def keep_join(self) -> None:
        """Give up what `unjoin` needs."""
        self._unjoined = None

    @property
    def has_joined(self) -> bool:
        """Whether it now lies in an earlier map's frame."""
        return self._submaps.inherited > 0

    def settle(self) -> None:
        """Wait for the worker."""
        while self._jobs:
            self._take_result()

    def upright(self) -> np.ndarray:
        """Takes the map frame to the one that is handed out, whose z is up if an IMU says so."""
        return upright(self._mean_vertical, self.vertical, self.correction)

    def snapshot(self, pending: Sequence[PlacedScan] = ()) -> GlobalMapSnapshot:
        """The present state, followed by scans that have not been added yet."""
        while self._background and self._jobs and _has_succeeded(self._jobs[0]):
            self._take_result()
        loose = [job.submap for job in self._jobs if job.submap]
        return GlobalMapSnapshot(
            self._submaps,
            max([self._open.voxel, *(scan.voxel for scan in pending)]),
            self._output_voxel,
            self._planar,
            self._log.steps,
            [*loose, self._open.finished(self._log.steps["pose"])] if self._open else loose,
            list(pending),
            self._refined,
            self._warnings + self._open.tracer.warnings,
            self._open.tracer.successor(),
            self._painter,
            self._earlier if self.has_joined else None,
            self._log.parked,
            self._adjustments,
        )

    def place(self) -> None:
        """End the run, and fit all of its fixes, if it has a receiver."""
        if self.receiver is None or self._refined:
            return
        if self._open:
            self._finish_submap()
        self.settle()
        self.receiver.take(self._fixes)
        self._fixes = []
        if len(self._submaps.poses) > self._submaps.inherited:
            self._back_end.submaps = self.receiver.placed(self._submaps, self._log.steps, True)
            self._adopt(self._back_end.submaps)

    def bridge(self) -> None:
        """Last of all, shift the poses that the scans did not hold towards their fixes."""
        submaps, steps = self._submaps, self._log.steps
        if self.receiver and submaps.earth:
            bent = submaps.bent(steps, self._planar)
            poses = bent @ self._adjustments if len(self._adjustments) else bent
            poses = self.receiver.bridged(submaps, steps, poses)
            self._adjustments = np.linalg.solve(bent, poses)

    def refine(self, progress: Progress = unwatched) -> None:
        """Close the last loops, align all submaps together, and then all scans if they were kept.

        If it raises, nothing is lost.
        """
        if self._refined or not isinstance(self._back_end, LoopCloser):
            return
        if self._open:
            self._finish_submap()
        self._open.rest()
        self.settle()
        give_back()
        self._back_end.make_missing_shapes()
        if self._kept and not self._kept.is_whole:
            self._warn(_NO_ROOM)
            self._kept = self._open.keep = None
        refinement = refined(self._back_end, share_of(progress, 0, _SUBMAPS if self._kept else 1))
        self._back_end.rest()
        give_back()
        submaps = self._submaps if refinement.is_worse else refinement.submaps
        if self._kept:
            submaps = self._with_scans_aligned(self._kept, submaps, share_of(progress, _SUBMAPS, 1))
            self._back_end.shapes = {}
        elif refinement.is_worse:
            self._warn(WORSE)
            return
        self._back_end.submaps = submaps
        self._adopt(submaps)
        self._refined = True
        progress(1.0)

    def close(self) -> None:
        """Stop the worker. Snapshots still hold every scan."""
        self._worker.shutdown(cancel_futures=True)
        if self._refined and isinstance(self._back_end, LoopCloser):
            self._back_end.shapes, self._kept, self._open.keep = {}, None, None  # for the result

    def _with_scans_aligned(
        self, kept: KeptScans, submaps: SubmapCollection, progress: Progress
    ) -> SubmapCollection:
        inherited = self._earlier.submaps.contents_at(submaps.voxel) if self._earlier else {}
        learns = not (inherited or self.range_corrections)  # an earlier map's ranges must be met
        submaps, self._adjustments, learnt, warnings = with_scans_aligned(
            kept, submaps, inherited, self._log.steps, self._planar, learns, progress
        )
        self.range_corrections = self.range_corrections | learnt
        self._open.tracer.warnings = self._open.tracer.warnings or warnings
        for sensor, found in learnt.items():
            self._warn(_CORRECTED.format(sensor, found.size, found.saving))
        return submaps

    def _warn(self, text: str) -> None:
        _log.warning("%s", text)
        self._warnings.append(text)

    def _finish_submap(self) -> None:
        steps = self._log.steps
        submap = self._open.finished(steps["pose"])
        if self.vertical and self.vertical.is_checked:
            submap = replace(submap, vertical=self.vertical)
        self._queue(submap, steps)
        if self._kept:
            self._kept.end_submap(len(steps), self._open.tracer)
        self._open.clear()

    def _queue(self, submap: Submap, steps: np.ndarray) -> None:
        submaps = self._worker.submit(self._add, submap, steps, self.receiver, self._fixes)
        self._fixes = []
        self._jobs.append(_Job(submap, self._log.scans + _LAG, submaps))
        if self._unjoined:
            self._unjoined.later.append((submap, steps))

    def _add(
        self, submap: Submap, steps: np.ndarray, receiver: Receiver | None, fixes: list[tuple]
    ) -> SubmapCollection:
        if receiver:
            receiver.take(fixes)
        place = receiver.placed if receiver else unplaced
        return self._step(self._back_end.add, LoopCloser.add_unmatched, submap, steps, place)

    def _join(self, earlier: SubmapCollection, T_earlier_odom: np.ndarray) -> SubmapCollection:
        return self._step(self._back_end.join, LoopCloser.join_unmatched, earlier, T_earlier_odom)

    def _step(self, step: _Step, fallback: _Step, *arguments: Any) -> SubmapCollection:
        """On the worker. A step of the loop closer that fails is undone, and costs only loops."""
        if not isinstance(self._back_end, LoopCloser):
            return step(*arguments)
        before = self._back_end.copy()
        try:
            return step(*arguments)
        except Exception as error:  # whatever it is, the odometry does not depend on it
            if (warning := _UNMATCHED.format(type(error).__name__)) not in self._warnings:
                _log.warning("%s", warning, exc_info=error)
                self._warnings.append(warning)
            self._back_end = before
            return fallback(before, *arguments)

    def _is_due(self, job: _Job) -> bool:
        return job.submaps.done() if self._background else self._log.scans >= job.due

    def _take_result(self) -> None:
        self._adopt(self._jobs[0].submaps.result())
        self._jobs.popleft()

    def _adopt(self, submaps: SubmapCollection) -> None:
        self._submaps, self.correction = submaps, submaps.correction()
        self.georeference = submaps.georeference
        self._mean_vertical = mean_vertical(submaps.poses, submaps.verticals)


def _has_succeeded(job: _Job) -> bool:
    return job.submaps.done() and not job.submaps.cancelled() and job.submaps.exception() is None


def warm_up() -> None:
    """Compile or load every kernel that a global map uses, on two scans of the corner of a room."""
    wall = np.mgrid[:24, :24, :1].reshape(3, -1).T + 0.5
    corner = np.vstack([np.roll(wall, axis, axis=1) for axis in range(3)]).astype("f4", "C")
    global_map = GlobalMap(
        1.0, planar=False, loop_closure=True, background=False, grid=GridSettings(0.5, 2.0)
    )
    # The second scan outgrows the first one's room, and the blind third ends a submap.
    for count, points in enumerate([corner[:1], corner, corner]):
        pose, origins = translation(np.full(3, count / 4)), np.full_like(points, 4)
        scan = PlacedScan(float(count), pose, np.eye(6), points, lost=count == 2, origins=origins)
        global_map.add(scan)
    global_map.add(replace(scan, stamp=3.0, lost=False, flat=True))
    energy_change(np.empty((0, 8), np.float32), np.zeros(6), False)  # no step here is tested
    global_map.refine()
    snapshot = global_map.snapshot()
    snapshot.trajectory()
    snapshot.cloud()
    compared(2 * snapshot.keyframes, 1.0, planar=False)
    snapshot.grid(np.eye(4), GridPainter())
    point_columns(np.ones((1, 4), np.float32), 1.0, 4)
    pooled(np.zeros((3, 2, 2), np.uint8), 2, 1)
    global_map.close()

"""Mode lifelong: gathers the scans whose pose is sure into visits, and keeps the site current."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from mbga_ros.core.poses import inverse, twist_scale
from mbga_ros.errors import MbgaError
from mbga_ros.localization.localizer import Localizer
from mbga_ros.localization.path import ROW, placed
from mbga_ros.mapping.output import placed_scan
from mbga_ros.maps.keyframes import Selection
from mbga_ros.maps.lengths import ARM
from mbga_ros.maps.lifelong.cells import cells_at, cut
from mbga_ros.maps.lifelong.site import Site
from mbga_ros.maps.lifelong.visit import Chosen
from mbga_ros.maps.occupancy.grid import MOST_CELLS
from mbga_ros.maps.occupancy.storeys import storey_at
from mbga_ros.maps.saved import SavedMap
from mbga_ros.odometry.tracked_scans import TrackedScan
from mbga_ros.records import FREE, LOCALIZED, changed

_VISIT, _PROBATION = 10, 20  # keyframes: of a visit; and for which a loss undoes it, at least
_SURE = 1.5  # voxels by which the pose may move a typical return, as a deviation
_NOVEL = 0.02  # of a visit's returns must have changed, before the localizer's map is made anew
_WALL = 0.5  # metres: no wall is so thick that it could draw the pose farther off
_MUCH_UNUSED = 0.2  # of the keyframes
_UNUSED = (
    "The pose was not sure for about {:.0%} of the run, which has therefore changed nothing. To "
    "add a large new area, continue the map in mode mapping."
)
_FAILED = (
    "A visit could not be added to the map ({!r}), which stays as it was. Report this with the log."
)

_log = logging.getLogger(__name__)


def check_keepable(saved: SavedMap) -> None:
    """Raises MbgaError for another program's map that map.mbga could not hold."""
    if saved.grid and saved.grid.cells.size > MOST_CELLS:
        raise MbgaError(
            f"a map with over {MOST_CELLS:,} cells cannot be kept current. Crop it, or use mode "
            "localization"
        )
    if np.spacing(np.float32(np.abs(saved.cloud.points).max())) > saved.voxel / 2:
        raise MbgaError(
            "this map lies too far from its origin to be saved again without loss. Move it there, "
            "or use mode localization"
        )


class Keeper:
    """The mapper's thread feeds it. With `background`, no scan waits for a visit to be added."""

    def __init__(self, localizer: Localizer, robot_height: float, background: bool) -> None:
        check_keepable(localizer.saved)
        self._failures: list[str] = []
        self.edition = 0  # counts the changes of `site`
        self._localizer, self._background = localizer, background
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="mbga-lifelong")
        self._job: Future[Site] | None = self._thread.submit(Site.of, localizer.saved, robot_height)
        self._sites: list[Site] = []  # the settled one, the next to be so, and the newest
        self._scans: list[Chosen] = []  # of the last keyframes, in the odometry's continuous frame
        self._selections: dict[str, Selection] = defaultdict(Selection)
        self._keyframes: Counter[str] = Counter()  # of each sensor
        self._visited_at = self._settled_at = self._doubts = self._used = 0
        self._unsure: set[float] = set()  # stamps
        self._anchor: np.ndarray | None = None  # T_map_odom when the robot was last within the map
        self._by_odometry: dict[float, np.ndarray] = {}  # that, for the stamps beyond it
        self._void_until = self._visited_until = -math.inf
        self._adopted = 0.0  # the novelty of the site that the localizer has

    @property
    def warnings(self) -> list[str]:
        """Each with its cure."""
        missed = self._count - self._used - _VISIT * self._is_sure
        is_much = bool(missed > _MUCH_UNUSED * self._count)
        return self._failures + [_UNUSED.format(missed / max(self._count, 1))] * is_much

    def site(self) -> Site:
        """With the visits that have been added so far."""
        self._take_result(wait=not (self._background and self._sites))
        return self._sites[-1]

    def last_visit(self) -> list[Chosen]:
        """The scans that `site` lacks, if their poses are sure."""
        is_new = self._count > self._visited_at or self._job is not None
        return self._placed() if is_new and self._is_sure else []

    def watch(self, active: TrackedScan, pose: np.ndarray) -> None:
        """Take the scan that the localizer has just had, and its T_map_base."""
        localizer, scan = self._localizer, active.scan
        if (doubts := len(localizer.losses) + len(localizer.fixes[1:])) != self._doubts:
            self._doubts = doubts
            self._undo(scan.given_stamp)
        voxel = max(scan.resolution.map_voxel, localizer.saved.voxel)
        variances = localizer.covariance.diagonal() * twist_scale(ARM * voxel) ** 2
        if localizer.is_tracking and (correction := localizer.correction) is not None:
            if self._anchor is None or not self._is_beyond_the_map(pose[:3, 3]):
                self._anchor = correction
            else:
                self._by_odometry[scan.given_stamp] = self._anchor
            shift = (self._anchor @ inverse(correction) @ pose - pose)[:3, 3]
            if variances.max() > (_SURE * voxel) ** 2 or math.hypot(*shift) > _WALL:
                self._unsure.add(scan.given_stamp)
        if self._background:
            self._take_result(wait=False)

    def add(self, scans: Sequence[TrackedScan], continuation: np.ndarray) -> None:
        """Take scans that have left the window."""
        for each in scans:
            self._choose(each, continuation)
            if self._count >= self._visited_at + _VISIT and self._is_sure:
                self._add_visit()

    def close(self) -> None:
        """Let the visit under way be added."""
        self._thread.shutdown(wait=False)

    @property
    def _count(self) -> int:
        return max(self._keyframes.values(), default=0)

    @property
    def _is_sure(self) -> bool:
        return self._localizer.is_sure

    def _is_beyond_the_map(self, position: np.ndarray) -> bool:
        """There the scans meet the far side of its walls, so the odometry places them better."""
        saved = self._localizer.saved
        if self._localizer.state == LOCALIZED or not (grid := saved.grid):
            return False
        if saved.storeys:
            grid = saved.storeys[storey_at(saved.storeys, position)].grid
        cell = cells_at(grid, position[:2])
        return bool(cut(grid, np.array([cell, cell + 1])) != FREE)

    def _choose(self, finished: TrackedScan, continuation: np.ndarray) -> None:
        """As a submap would. Scans from before a fix are kept, since it may yet place them."""
        scan, selection = finished.scan, self._selections[finished.scan.sensor]
        is_unsure = scan.given_stamp in self._unsure
        self._unsure.discard(scan.given_stamp)
        if finished.lost or scan.given_stamp <= self._void_until:
            return
        moment, voxel = (scan.given_stamp, finished.pose), scan.resolution.map_voxel
        is_wanted = selection.wants(moment, voxel)
        is_keyframe = is_wanted and selection.take(moment, voxel, len(scan.points))
        self._keyframes[scan.sensor] += is_keyframe
        if is_unsure:
            self._by_odometry.pop(scan.given_stamp, None)
            return
        chosen = placed_scan(finished, False, is_wanted)
        if is_keyframe:
            own = [
                k for k, (s, is_key) in enumerate(self._scans) if is_key and s.sensor == scan.sensor
            ]
            first = own[-_VISIT] + 1 if len(own) >= _VISIT else 0
            del self._scans[:first]
            oldest = self._scans[0][0].stamp if self._scans else -math.inf
            self._by_odometry = {at: each for at, each in self._by_odometry.items() if at >= oldest}
        chosen = changed(chosen, pose=continuation @ chosen.pose)
        self._scans.append((chosen, is_keyframe and len(chosen.points) > 0))

    def _placed(self) -> list[Chosen]:
        """Those that the trajectory has, corrected as it is."""
        rows = np.zeros(len(self._scans), ROW)
        rows["stamp"] = [scan.stamp for scan, _ in self._scans]
        rows["pose"] = np.eye(4)[:3]
        path = placed(rows, np.concatenate(self._localizer.path.corrections.parts()[-2:]), True)
        corrections = dict(zip(path.stamps.tolist(), path.poses, strict=True))
        corrections |= {
            stamp: self._by_odometry[stamp] for stamp in self._by_odometry.keys() & corrections
        }
        return [
            (changed(scan, pose=corrections[scan.stamp] @ scan.pose), is_keyframe)
            for scan, is_keyframe in self._scans
            if scan.stamp in corrections
        ]

    def _add_visit(self) -> None:
        site = self.site()
        if self._job:  # the last is still being added, and the oldest scans are passed over
            return
        if self._count >= self._settled_at + _PROBATION:
            self._sites, self._settled_at = [self._sites[1], site, site], self._count
            if (settled := self._sites[0]).novelty > self._adopted + _NOVEL:
                self._adopted = settled.novelty
                self._localizer.adopt(settled.to_localize_in)
        scans, self._visited_at = self._placed(), self._count
        if new := sum(is_key and scan.stamp > self._visited_until for scan, is_key in scans):
            self._job = self._thread.submit(self._visited, site, scans)
            self._visited_until = scans[-1][0].stamp
            self._used += -(-new // len(self._keyframes))

    def _visited(self, site: Site, scans: list[Chosen]) -> Site:
        try:
            return site.visited(scans)
        except Exception as error:  # whatever it is, the robot must stay localized
            if (warning := _FAILED.format(error)) not in self._failures:
                _log.warning("%s", warning, exc_info=error)
                self._failures.append(warning)
            return site

    def _take_result(self, wait: bool) -> None:
        if self._job and (wait or self._job.done()):
            site, self._job = self._job.result(), None
            self.edition += bool(self._sites) and not site.looks_like(self._sites[-1])
            self._sites = [*(self._sites[:2] or [site, site]), site]

    def _undo(self, stamp: float) -> None:
        """A wrong pose is noticed only after a while, and so the last visits may be wrong too."""
        self._take_result(wait=not self._sites)
        self._sites, self._job, self.edition = self._sites[:1] * 3, None, self.edition + 1
        self._scans, self._void_until = [], stamp
        self._visited_at = self._settled_at = self._count
        self._anchor = None

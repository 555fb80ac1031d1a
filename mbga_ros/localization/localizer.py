"""Finds the robot in a saved map and follows it there, by keeping a `Belief` up to date.

Each look at something new is evidence for every hypothesis. A search adds hypotheses, and a hint
favours some. One pose is *held*, from when it clearly leads until another answer is likelier.
"""

import logging
import math
import threading
from collections.abc import Callable, Sequence

import numpy as np

from mbga_ros.localization.belief import CERTAIN, CLEAR, Belief, Hypothesis
from mbga_ros.localization.evidence import PERFECT
from mbga_ros.localization.fixed_map import FixedMap, Z
from mbga_ros.localization.hints import Hint, Hints
from mbga_ros.localization.lifts import Lift
from mbga_ros.localization.path import PathLog
from mbga_ros.localization.search import planar_poses
from mbga_ros.localization.searches import Searches
from mbga_ros.localization.tracking import GOOD_FIT, MapTracker
from mbga_ros.localization.views import Look, Looks, body_up
from mbga_ros.maps.lengths import SUBMAP
from mbga_ros.maps.saved import SavedMap
from mbga_ros.odometry.front_end import Odometry
from mbga_ros.odometry.scan_tree import sensor_sweep
from mbga_ros.odometry.tracked_scans import TrackedScan
from mbga_ros.records import HINTED, LOCALIZED, LOST, OFF_MAP, SEARCHING, Localization

# In seconds:
_MATCH_EVERY, _MATCH_IF_HELD = 0.25, 0.45  # the odometry drifts by next to nothing in between
_SETTLING = 0.15  # the first scans are not deskewed yet
_PATIENCE = 1.0  # for which the odometry may be lost, and stumbles afterwards
_MEMORY, _DIP = 0.98, 0.04  # of the usual fit, and by how much a scan may fall short of that
_LOST_SIGMA = np.array([0.3, 0.3, math.pi, 100.0, 100.0, 10.0])
_HINT_SIGMA = np.array([0.1, 0.1, math.radians(30), 2.0, 2.0, 2.0])
_HINT_AXES = np.ix_(*2 * [np.array([3, 4, 2])])  # x, y and yaw in a twist
_PROOF = 3 * SUBMAP  # voxels of travel
_LIVE_POSES = 200_000  # a robot may run for months, and its memory must not grow

_log = logging.getLogger(__name__)


class Localizer:
    """Poses are in the odometry's continuous frame. With `background`, no search holds it up."""

    def __init__(self, saved: SavedMap, background: bool) -> None:
        self.saved, self.belief = saved, Belief()
        self.held: Hypothesis | None = None
        self.correction: np.ndarray | None = None  # T_map_odom, once there has been a fix or a hint
        self.since = -math.inf  # from this stamp on, the held pose holds
        self.path = PathLog(_LIVE_POSES if background else math.inf)
        self.fixes: list[float] = []  # the stamps at which it was found
        self.losses: list[float] = []
        self._looks, self._searches = Looks(), Searches(background)
        self._lift: Lift | None = Lift()
        self._stops: list[MapTracker] = []  # of the last ride, until one of them is sure
        self._hints, self._is_to_forget = Hints(), threading.Event()
        self._hint: Hint | None = None  # in the map frame, and the odometry's
        self._body, self._continuation = np.eye(4), np.eye(4)
        self._usual_fit = 0.0
        self._began = self._stamp = math.nan
        # When a scan was last placed by the odometry, matched, fitted, and left the pose sure.
        self._placed_at = self._matched_at = self._fitted_at = self._sure_at = -math.inf

    def hint(self, pose: Sequence[float], covariance: np.ndarray | None = None) -> None:
        """The base is near x, y and yaw in the map, at the next scan. Any thread may call it.

        In their (3, 3) `covariance`, the yaw's variance may be infinite.
        """
        self._hints.put(planar_poses(np.array([pose], float))[0], covariance)

    def adopt(self, make: Callable[[], SavedMap]) -> None:
        """Go on in a newer state of the map, which another thread will `make`. It is tracking."""
        self._searches.reopen(make, self.saved.planar)

    def search_anew(self) -> None:
        """Drop all belief, and search the whole map. Any thread may call it."""
        self._hints = Hints()
        self._is_to_forget.set()

    @property
    def state(self) -> str:
        if self.held:
            return LOCALIZED if self.held.tracker.fit >= GOOD_FIT else OFF_MAP
        return HINTED if self._hint else SEARCHING if self.correction is None else LOST

    @property
    def is_tracking(self) -> bool:
        return self.held is not None

    @property
    def is_sure(self) -> bool:
        """Whether the scans alone have left no other place."""
        return self.held is not None and self.held.unaided_lead >= CLEAR

    @property
    def rests_on_hint(self) -> bool:
        return self.held is not None and self.held.favour > 0 and not self.is_sure

    @property
    def broke_at(self) -> float:
        """The stamp at which the odometry last lost its way."""
        return self._looks.since

    @property
    def covariance(self) -> np.ndarray:
        """Of a twist about the body, in the map's axes."""
        held = self.held
        if held and self._placed_at == self._stamp and held.log_odds + held.favour >= CLEAR:
            axes = np.zeros((6, 6))
            axes[:3, :3] = axes[3:, 3:] = held.tracker.fixed.frame[:3, :3]
            return axes @ (held.tracker.covariance + self.belief.spread_about(held)) @ axes.T
        if held or not self._hint:
            return np.diag(_LOST_SIGMA**2)
        covariance = np.diag(_HINT_SIGMA**2)
        if (self._hint.covariance.diagonal() > covariance[_HINT_AXES].diagonal()).any():
            covariance[_HINT_AXES] += self._hint.covariance
        return covariance

    def add(self, active: TrackedScan, odometry: Odometry, up: np.ndarray | None) -> None:
        """Take the scan that the odometry has just placed. `up` is an IMU's, if there is one."""
        scan, stamp = active.scan, active.scan.given_stamp
        if math.isnan(self._began):
            self._began, resolution = stamp, scan.resolution
            guess = Z if self.saved.grid else body_up(scan)
            self._searches.open(self.saved, resolution.planar, resolution.map_voxel, guess)
        if stamp <= self._stamp:  # another sensor's, and late
            return
        self._stamp, self._body = stamp, odometry.continuation @ odometry.tracker.pose(scan.stamp)
        if odometry.continuation is not self._continuation:
            self._after_replay(odometry)
        self._follow(active)
        self._obey(scan.resolution.level)
        self._take_result()
        pause = _MATCH_IF_HELD if self.held else _MATCH_EVERY
        is_due = stamp - self._began >= _SETTLING and stamp - self._matched_at >= pause
        if is_due and not active.lost and (fixed := self._searches.fixed()):
            self._matched_at = stamp
            self._lift = self._lift if up is None else None  # the odometry will feel the ride
            for each in self.belief.hypotheses:
                each.tracker.fixed = fixed
            sweep = sensor_sweep(odometry.tracker.state, active.points).under(self._continuation)
            turn = (self._body if up is None else self._continuation)[:3, :3]
            up = turn @ (body_up(scan) if up is None else up)
            self._look(Look(active.points, sweep, self._body, up, fixed), scan.sensor, fixed)

    def summary(self, is_continued: bool) -> Localization:
        """How it has gone so far."""
        fixes, losses = ([s - self._began for s in each] for each in (self.fixes, self.losses))
        return Localization(self.state, is_continued, fixes, losses, self.rests_on_hint)

    def finish(self) -> None:
        """Search a last time, if the pose is in any doubt."""
        self._take_result(wait=True)
        if self._looks.kept and not self.is_sure and self._searches.unexplained:
            self._search()
            self._take_result(wait=True)

    def close(self) -> None:
        self._searches.close()

    @property
    def _is_certain(self) -> bool:
        return self.held is not None and self.held.unaided_lead >= CERTAIN and self._hint is None

    def _after_replay(self, odometry: Odometry) -> None:
        """The scans that were held back have been tracked again, and lie a little differently."""
        self._continuation = odometry.continuation
        if self.held and self.correction is not None:
            since = max(self.since, odometry.pending()[0].scan.given_stamp)
            self.path.revise(since, self.correction)

    def _follow(self, active: TrackedScan) -> None:
        """Move every hypothesis by the odometry's step."""
        for each in self.belief.hypotheses:
            each.tracker.follow(self._body, active.covariance)
        is_adrift = active.lost and self._stamp - self._placed_at > _PATIENCE
        if active.begins_anew or (is_adrift and self.held):
            self._forget_looks(self._stamp)
            self._note_break()
        if is_adrift and self.held:
            self._lose(self.held)
        self._placed_at = self._placed_at if active.lost else self._stamp

    def _note_break(self) -> None:
        self._searches.restart()
        if self.held:
            self.held.tracker.unbroken_after = self.held.tracker.travel

    def _obey(self, level: np.ndarray) -> None:
        """Take the orders that have come since the last scan."""
        if self._is_to_forget.is_set():
            self._is_to_forget.clear()
            self.belief, self.held, self._hint = Belief(), None, None
            self._matched_at = -math.inf
            self._forget_looks()
            self._searches.restart()
        if (hint := self._hints.take(self._stamp, self._body @ level)) is None:
            return
        if self.held and self.correction is not None and hint.agrees_with(self.correction):
            return
        # A stream of hints must not start the search over and over.
        if not (self._hint and hint.agrees_with(self._hint.correction)):
            self._searches.ask()
            self._matched_at = -math.inf
        self._hint = hint
        if not self.held:  # a pose that fits is kept until the search has a better one
            self.correction = hint.correction

    def _look(self, look: Look, sensor: str, fixed: FixedMap) -> None:
        """Correct the held pose. Unless all is as usual, weigh every hypothesis, and search."""
        is_usual, usual = False, max(GOOD_FIT, self._usual_fit - _DIP)
        if held := self.held:
            # A first pose that is loose along a corridor gives way to each better one.
            since = math.nan if held.tracker.is_pinned else self.since
            held.tracker.match(look, usual)
            self._publish(held, since)
            if self._lift and self._rides(self._lift, held, look):
                return
            is_usual = held.tracker.fit >= usual
            if is_usual and self._is_certain and not self._looks.kept:
                self._note_fit(held)
                return
        since, pause = self._looks.since, _PATIENCE * self.is_tracking
        if (key := self._looks.add(look, sensor, self._stamp, fixed.voxel, pause)) is not None:
            if self._looks.since != since:
                self._note_break()
            self._weigh(key)
        if self._searches.is_due(self._is_certain):
            self._search()
            self._take_result()
        if is_usual and self._searches.is_idle and self.belief.is_settled_on(self.held):
            self._forget_looks()

    def _rides(self, lift: Lift, held: Hypothesis, look: Look) -> bool:
        """A cabin goes with the robot, so a look at it is no evidence."""
        if stops := lift.other_stops(held.tracker, look):
            self._looks.forget()
            self._stops = [held.tracker, *stops]
            self.belief.branch(held, stops)
        return lift.is_ridden

    def _weigh(self, key: float) -> None:
        """Update the belief by a look that has just been kept."""
        look, _, _, amount = self._looks.kept[key]
        for each in self.belief.hypotheses:
            if each is not self.held:
                each.tracker.match(look)
            each.evidence[key] = each.tracker.weighed(look)
        self.belief.weigh({key: each.amount for key, each in self._looks.kept.items()})
        evidence = self.held.evidence[key] if self.held else 0.0
        self._searches.unexplained += amount * (PERFECT - evidence)
        if self.held and evidence >= 0:
            self._note_fit(self.held)
        self._decide(is_searched=False)

    def _note_fit(self, held: Hypothesis) -> None:
        if held.tracker.fit >= GOOD_FIT:
            self._usual_fit += (1 - _MEMORY) * (held.tracker.fit - self._usual_fit)
        self._fitted_at = self._stamp

    def _search(self) -> None:
        held, looks = self.held, [each.look for each in self._looks.kept.values()]
        if held is None or not (self._is_certain or self._is_proven(held)):
            self._searches.start(looks, self._hint, None)
        else:
            self._searches.start(looks, None, held.tracker.correction, self._is_proven(held))

    def _is_proven(self, held: Hypothesis) -> bool:
        """It has lasted a long way with no break, so only a contradiction could unseat it.

        A room that is poorly mapped is none, however well a look-alike elsewhere fits.
        """
        way = (held.tracker.travel - held.tracker.unbroken_after) / held.tracker.fixed.voxel
        return way > _PROOF and self.is_sure and self._hint is None

    def _take_result(self, wait: bool = False) -> None:
        """Admit what a search has found, with the evidence of the looks that have come since."""
        if (found := self._searches.result(wait)) is None or not (fixed := self._searches.fixed()):
            return
        newcomers = []
        for tracker, known in found:
            evidence = {
                key: known[look] if look in known else tracker.weighed(look)
                for key, (look, *_) in self._looks.kept.items()
            }
            tracker.follow(self._body, np.zeros((6, 6)))
            newcomers.append(Hypothesis(tracker, evidence))
        if hint := self._hint:
            everyone = self.belief.hypotheses + newcomers
            poses = np.reshape([e.tracker.correction for e in everyone], (-1, 4, 4))
            for each, favour in zip(everyone, hint.favours(poses, fixed), strict=True):
                each.favour = float(favour)
        self.belief.admit(newcomers)
        self._decide(is_searched=True)

    def _decide(self, is_searched: bool) -> None:
        """Let go of the held pose, or take hold of one. Only a search can show that one leads."""
        belief, held = self.belief, self.held
        belief.trim(held)
        best = belief.hypotheses[0] if belief.hypotheses else None
        if held and best and held.lead < 0 <= best.lead and self._was_allowed_for(held, best):
            self._hold(best)
        elif held and held.lead < 0:
            self._lose(held)
        if best and best.lead >= CLEAR and not self.held:
            if is_searched:
                self._note_fix(self._hold(best))
            else:
                self._searches.ask()
        if self.is_sure:
            self._sure_at, self._stops = self._stamp, []
            if self._searches.is_idle:  # a hint has been looked into, and is not needed
                self._hint = None
                belief.drop_favours()

    def _was_allowed_for(self, held: Hypothesis, best: Hypothesis) -> bool:
        """Along a corridor or after a ride, the pose was never said to be better: it is no loss."""
        return best.tracker in self._stops or held.tracker.allows(best.tracker)

    def _hold(self, best: Hypothesis) -> np.ndarray:
        """Publish its pose from now on, and return T_map_body."""
        # Unless a sure pose came before it, the odometry carries it back to the last break.
        since = best.since if self._sure_at > self._looks.since else self._looks.since
        self.path.corrections.drop_from(since)
        # Odometry stumbles after a break, but a look that fits vouches for its own time.
        fitting = (stamp for stamp, each in best.evidence.items() if stamp >= since and each > 0)
        self.held, self.since = best, min(since + _PATIENCE, next(fitting, self._stamp))
        self._matched_at = -math.inf
        self._usual_fit, self._fitted_at = best.tracker.fit, self._stamp
        return self._publish(best, self.since) @ self._body

    def _note_fix(self, pose: np.ndarray) -> None:
        self.fixes.append(self._stamp)
        _log.info(
            "Found in the map at x %.2f, y %.2f, yaw %.2f%s.",
            *(pose[0, 3], pose[1, 3], math.atan2(pose[1, 0], pose[0, 0])),
            ", by the hint: other places look alike" * (not self.is_sure),
        )

    def _lose(self, held: Hypothesis) -> None:
        """It took a moment to notice, and the poses since a scan last fitted are void."""
        self.held = self._hint = None
        self.losses.append(self._stamp)
        self.path.corrections.drop_from(math.nextafter(self._fitted_at, math.inf))
        if self.belief.hypotheses[0] is held or self.belief.hypotheses[0].lead < 0:
            self.belief.start_over(held)
            self._searches.ask()
        _log.warning("The scans no longer fit the map, so the robot is lost. Searching for it.")

    def _publish(self, held: Hypothesis, since: float) -> np.ndarray:
        self.correction = correction = held.tracker.fixed.frame @ held.tracker.correction
        self.path.correct(self._stamp, correction, held.tracker.fit, since)
        return correction

    def _forget_looks(self, since: float | None = None) -> None:
        self._looks.forget(since)
        self.belief.weigh({})

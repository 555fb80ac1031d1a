"""The screened and the automatic alignment: try starts until the sets fit, then finish."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mbga_ros.core.descent import Descent, Path
from mbga_ros.core.ensemble import Pair, groups_of
from mbga_ros.core.fit import Contact, Judge
from mbga_ros.core.restarts import refit
from mbga_ros.core.springs import join_twins

_BETTER = 1.05  # a later start wins only by this much, so that a good given start is kept
_MOST_FAILED_REFITS = 6  # each takes seconds, and sets that share nothing would try every pair
_TWIN_LOSS = 0.99  # of the sheets in contact; lattices that lock onto each other lose more


class Trial(NamedTuple):
    """Where one start led."""

    path: Path
    contacts: dict[Pair, Contact]
    twins: list[Pair]  # these share samples, which now coincide

    def links(self, grade: str) -> list[Pair]:
        """The pairs that share samples, or whose `Contact` has this grade."""
        graded = (pair for pair, contact in self.contacts.items() if getattr(contact, grade))
        return sorted({*graded, *self.twins})

    def groups(self, grade: str) -> list[list[int]]:
        return groups_of(len(self.path.poses), self.links(grade))

    def beats(self, other: "Trial") -> bool:
        """It joins more sets or, failing that, more sheets, and not by sliding along them."""
        mine, theirs = ([len(t.groups(g)) for g in ("clear", "sound")] for t in (self, other))
        if mine != theirs:
            return mine < theirs
        new, old = (
            np.sum([(0, 0), *((max(c.score, 0), c.grip) for c in t.contacts.values())], axis=0)
            for t in (self, other)
        )
        return bool(new[0] > _BETTER * old[0] and new[1] > old[1])


class Search:
    """One alignment of an ensemble from `start`."""

    def __init__(self, descent: Descent, judge: Judge, start: np.ndarray, published: bool) -> None:
        self.descent, self.judge, self.start, self.may_use_published = (
            descent,
            judge,
            start,
            published,
        )

    def run(self) -> Trial:
        """Search until all sets fit clearly or the starts run out, and finish the best."""
        given = Path(self.start)
        best = self._scouted(given, 0.0)
        for trial in self._joint_trials(given):
            best = trial if trial.beats(best) else best
            if len(best.groups("clear")) == 1:
                return self._finished(best)
        if self.may_use_published:
            rough = self.descent.published(given)
            trial = self._scouted(rough, 0.25)
            best = trial if trial.beats(best) else best
            if not self.judge.has_sheets:
                return self._without_sheets(best, rough)
        if len(best.groups("clear")) > 1 and len((done := self._finished(best)).twins):
            best = done
            if len(best.groups("clear")) == 1:
                return best
        return self._finished(self._repaired(best))

    def _joint_trials(self, given: Path) -> Iterator[Trial]:
        if matches := self.descent.matches:
            together = self.descent.matched(given, matches)
            yield self._scouted(together, 0.25)
        for widest in (0.5, 1.0):
            yield self._scouted(given, widest)

    def _scouted(self, path: Path, widest: float) -> Trial:
        path = self.descent.scout(path, max(widest, 0.125), self.judge.level)
        return Trial(path, self.judge.contacts(path.poses), [])

    def _without_sheets(self, best: Trial, rough: Path) -> Trial:
        """Only shared samples can improve on the published potential."""
        plain = Trial(rough, {}, [])
        twinned = [self._twinned(trial._replace(contacts={})) for trial in (plain, best)]
        return min([plain, *twinned], key=lambda trial: len(trial.groups("clear")))

    def _repaired(self, best: Trial) -> Trial:
        """Join the groups that fit clearly two at a time, the nearest first."""
        failed: list[list[list[int]]] = []
        while len(failed) < _MOST_FAILED_REFITS:
            untried = [
                list(two)
                for two in combinations(best.groups("clear"), 2)
                if list(two) not in failed
            ]
            if not untried:
                break
            fixed, loose = min(untried, key=lambda two: self._distance(*two))
            failed.append([fixed, loose])
            poses = best.path.poses.copy()
            motion = refit(self.descent, self.start, poses, fixed, loose, self.may_use_published)
            if motion is None:
                continue
            poses[loose] = motion @ poses[loose]
            path = Path(poses, best.path.stages)
            trial = Trial(path, self.judge.contacts(poses), best.twins)
            if len(trial.groups("clear")) < len(best.groups("clear")):
                failed.pop()
            best = trial if trial.beats(best) else best
        return best

    def _distance(self, some: list[int], others: list[int]) -> float:
        places = self.start[:, :3, 3]
        return float(np.linalg.norm(places[some, None] - places[others], axis=2).min())

    def _finished(self, trial: Trial) -> Trial:
        """Go down the finer levels with all cells, but no pair that would only mislead."""
        group_of = {body: i for i, group in enumerate(trial.groups("sound")) for body in group}
        inside = (pair for pair in trial.contacts if group_of[pair[0]] == group_of[pair[1]])
        pairs = sorted({*inside, *trial.links("plausible")})
        path = self.descent.finish(trial.path, self.judge.level, self.judge.finest, pairs)
        return self._twinned(Trial(path, self.judge.contacts(path.poses), []))

    def _twinned(self, trial: Trial) -> Trial:
        """The last level, point to point, if the sets share samples."""
        self.descent.tick("shared samples")
        ensemble, poses = self.descent.ensemble, trial.path.poses
        pairs = ensemble.neighbours(poses, self.judge.level)
        poses, twins, outcome = join_twins(ensemble, poses, pairs)
        if outcome is None:
            return trial
        contacts = self.judge.contacts(poses)
        before, after = (sum(c.on for c in each.values()) for each in (trial.contacts, contacts))
        if after < _TWIN_LOSS * before:
            return trial
        return Trial(trial.path.then("shared samples", poses, outcome), contacts, twins)

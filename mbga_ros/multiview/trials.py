"""The screened and the automatic alignment: try starts until the sets fit, then finish."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mbga_ros.multiview.descent import Descent, Path
from mbga_ros.multiview.ensemble import groups_of
from mbga_ros.multiview.pair_fits import Judge, PairFit
from mbga_ros.multiview.point_pairs import draw_together, join_twins
from mbga_ros.multiview.restarts import refit
from mbga_ros.registration.terms import Pair

# The side of the first cells, in radii.
_NARROW, _AFTER_ROUGH, _WIDE = 0.125, 0.25, (0.5, 1.0)
_BETTER = 1.05  # a later start wins only by this much, so that a good given start is kept
_MOST_FAILED_REFITS = 6  # in a row; sets that share nothing would try every pair
_TWIN_LOSS = 0.99  # of the planes that coincide; lattices that lock onto each other lose more


class Trial(NamedTuple):
    """Where one start led."""

    path: Path
    fits: dict[Pair, PairFit]
    twins: list[Pair]  # these share samples, which now coincide

    def links(self, grade: str) -> list[Pair]:
        """The pairs that share samples, or whose `PairFit` has this grade."""
        graded = (pair for pair, fit in self.fits.items() if getattr(fit, grade))
        return sorted({*graded, *self.twins})

    def groups(self, grade: str) -> list[list[int]]:
        return groups_of(len(self.path.poses), self.links(grade))

    @property
    def is_whole(self) -> bool:
        return len(self.groups("clear")) == 1

    def or_better(self, other: "Trial") -> "Trial":
        """`other`, if it joins more sets, or else more planes and not by sliding along them."""
        mine, theirs = ([len(t.groups(g)) for g in ("clear", "sound")] for t in (self, other))
        if mine != theirs:
            return self if mine < theirs else other
        old, new = (trial._totals() for trial in (self, other))
        return other if new[0] > _BETTER * old[0] and new[1] > old[1] else self

    def _totals(self) -> tuple[float, float]:
        fits = self.fits.values()
        return sum(max(fit.score, 0) for fit in fits), sum(fit.strength for fit in fits)


@dataclass(frozen=True, eq=False)
class MultiStart:
    """One alignment of an ensemble from `start`."""

    descent: Descent
    judge: Judge
    start: np.ndarray
    may_use_published: bool

    def run(self) -> Trial:
        """Search until all sets fit clearly or the starts run out, and finish the best."""
        given = Path(self.start)
        # A start that is already close must not be lost on coarse cells, so try it as it is too.
        best = self._explored(given, _NARROW)
        if matches := self.descent.matches:
            trial = self._explored(self.descent.matched(given, matches), _AFTER_ROUGH)
            if trial.is_whole:
                return self._finished(trial)
            best = best.or_better(trial)
        for widest in _WIDE:
            best = best.or_better(self._explored(given, widest))
            if best.is_whole:
                return self._finished(best)
        if self.may_use_published:
            rough = self.descent.published(given)
            if not self.judge.has_planes:
                return self._without_planes(rough, given, best.path)
            best = best.or_better(self._explored(rough, _AFTER_ROUGH))
        # Shared samples prove a fit that noise leaves uncertain.
        if (finished := self._finished(best)).is_whole:
            return finished
        repaired = self._repaired(best._replace(twins=finished.twins))
        return finished if repaired.path is best.path else self._finished(repaired)

    def _explored(self, path: Path, widest: float) -> Trial:
        path = self.descent.explore(path, widest, self.judge.level)
        return Trial(path, self.judge.fits(path.poses), [])

    def _without_planes(self, rough: Path, *others: Path) -> Trial:
        """Only shared samples can improve on the published potential."""
        ensemble, best = self.descent.ensemble, Trial(rough, {}, [])
        for path in (rough, *others):
            pairs = ensemble.neighbours(path.poses, self.judge.level)
            path = path.then("nearest points", *draw_together(ensemble, path.poses, pairs))
            trial = self._twinned(Trial(path, {}, []))
            if trial.twins and len(trial.groups("clear")) < len(best.groups("clear")):
                best = trial
            if best.is_whole:
                break
        return best

    def _repaired(self, best: Trial) -> Trial:
        """Join the groups that fit clearly two at a time, the nearest first."""
        failed: list[list[list[int]]] = []
        patience = _MOST_FAILED_REFITS
        while patience:
            untried = [
                list(two)
                for two in combinations(best.groups("clear"), 2)
                if list(two) not in failed
            ]
            if not untried:
                break
            fixed, loose = min(untried, key=lambda two: self._distance(*two))
            failed.append([fixed, loose])
            patience -= 1
            poses = best.path.poses.copy()
            motion = refit(
                self.descent, self.judge, self.start, poses, fixed, loose, self.may_use_published
            )
            if motion is None:
                continue
            poses[loose] = motion @ poses[loose]
            path = Path(poses, best.path.stages)
            trial = Trial(path, self.judge.fits(poses), best.twins)
            if len(trial.groups("clear")) < len(best.groups("clear")):
                patience = _MOST_FAILED_REFITS
            best = best.or_better(trial)
        return best

    def _distance(self, some: list[int], others: list[int]) -> float:
        places = self.start[:, :3, 3]
        return float(np.linalg.norm(places[some, None] - places[others], axis=2).min())

    def _finished(self, trial: Trial) -> Trial:
        """Go down the finer levels with all cells, but no pair that would only mislead."""
        group_of = {body: i for i, group in enumerate(trial.groups("sound")) for body in group}
        inside = (pair for pair in trial.fits if group_of[pair[0]] == group_of[pair[1]])
        pairs = sorted({*inside, *trial.links("plausible")})
        path = self.descent.finish(trial.path, self.judge.level, self.judge.finest, pairs)
        return self._twinned(Trial(path, self.judge.fits(path.poses), []))

    def _twinned(self, trial: Trial) -> Trial:
        """The last level, point to point, if the sets share samples."""
        self.descent.tick("shared samples")
        ensemble, poses = self.descent.ensemble, trial.path.poses
        pairs = ensemble.neighbours(poses, self.judge.level)
        poses, twins, outcome = join_twins(ensemble, poses, pairs)
        if outcome is None:
            return trial
        fits = self.judge.fits(poses)
        before, after = (sum(fit.on for fit in each.values()) for each in (trial.fits, fits))
        if after < _TWIN_LOSS * before:
            return trial
        return Trial(trial.path.then("shared samples", poses, outcome), fits, twins)

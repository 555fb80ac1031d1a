"""Lets the scans decide how their points were timed. Wrong times are worse than none.

A steady motion skews all scans alike, so no timing fits better than another. A trial takes two
scans of one place that were taken in different motions, deskews both under each timing, and
registers them. The motion comes from the poses of whole scans, which hardly depend on the timing.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mbga_ros.core.cells import spread_rows
from mbga_ros.core.poses import moved, twist_between, twist_scale
from mbga_ros.core.tree import Tree
from mbga_ros.odometry.calibration.history import History
from mbga_ros.odometry.filter.state import sweep_of
from mbga_ros.odometry.filter.sweeps import Sweep
from mbga_ros.odometry.scan_tree import ScanPoints, deskewed, points_of, source_of
from mbga_ros.preprocess.downsampling import subset
from mbga_ros.preprocess.point_times import Timing, retimed
from mbga_ros.registration.coarse_to_fine import coarse_to_fine
from mbga_ros.registration.fitness import fitness_at

_MOST_POINTS = 4000  # of a scan: more make no verdict surer
_BASELINE = 0.3  # of the radius: scans that are farther apart share too little
_TELLING = 0.4  # voxels by which the skews of two scans must differ
_MORE_TELLING = 1.1  # with each trial: more of the same would not settle it either
_LONGEST_STEP = 2.5  # periods: across more, the motion within a sweep is unknown
_NOISE = 1.2  # of one cell's fit, so that a trial's log fit is good to this over the root of cells
_FEW_FIT = 0.25  # of the cells: if fewer fit under any timing, the trial counts as so much smaller
_BETTER, _SETTLED = 2.0, 3.0  # deviations
_AT_A_TIME, _MOST_TRIALS = 3, 16


class TimingBelief(NamedTuple):
    """What is believed of one sensor's point times."""

    timing: Timing
    stated: Timing  # the likeliest beforehand
    evidence: dict[Timing, float]  # the summed log fit of each that is not ruled out
    variance: float = 0.0  # of that
    trials: int = 0

    @property
    def is_open(self) -> bool:
        return len(self.evidence) > 1 and self.trials < _MOST_TRIALS


def telling_pairs(history: History, belief: TimingBelief, fresh: int) -> list[tuple[int, int]]:
    """Pairs of the history's scans, one among the `fresh` newest, that are skewed differently.

    Where the seam has moved by a share f of a turn, even equal skews differ by sqrt(f (1 - f)).
    """
    entries, scan = history.entries[-len(history.scans) :], history.scans[-1]
    seconds = np.diff([each.middle for each in entries])
    steps = np.array([twist_between(a.pose, b.pose) for a, b in pairwise(entries)])
    is_lost = np.array([each.lost for each in entries])
    is_known = (seconds < _LONGEST_STEP * scan.period) & ~(is_lost[1:] | is_lost[:-1])
    is_known &= [not each.jitter for each in history.scans[1:]]
    skews = steps / seconds[:, None] * (scan.period * twist_scale(scan.radius))
    skews, places = (skews[:-1] + skews[1:]) / 2, np.cumsum(steps, axis=0)[:-1]
    apart = places[:, None] - places
    baseline = np.linalg.norm(apart[..., 3:], axis=2) / scan.radius
    share = np.minimum((np.linalg.norm(apart[..., :3], axis=2) + baseline / 2) / math.tau, 0.5)
    sizes = np.linalg.norm(skews, axis=1)
    change = np.linalg.norm(skews[:, None] - skews, axis=2) / math.sqrt(12)  # a sawtooth's RMS
    change += np.minimum(sizes[:, None], sizes) * np.sqrt(share * (1 - share))
    is_known = is_known[:-1] & is_known[1:]
    change *= (baseline < _BASELINE) & is_known & is_known[:, None]
    change[: max(len(change) - fresh, 0)] = 0
    pairs: list[tuple[int, int]] = []
    while len(pairs) < _AT_A_TIME:
        new, old = divmod(int(change.argmax()), len(change))
        if change[new, old] < _TELLING * scan.resolution.voxel * _MORE_TELLING ** (
            belief.trials + len(pairs)
        ):
            break
        pairs.append((old + 1, new + 1))
        change[max(new - 1, 0) : new + 2] = change[old] = change[:, [old, new]] = 0
    return pairs


def reviewed_timing(
    belief: TimingBelief, history: History, pairs: list[tuple[int, int]]
) -> TimingBelief:
    """The belief after a trial of each pair."""
    before = belief.timing
    for pair in pairs:
        if not belief.is_open or belief.timing is not before:
            break
        fits = {timing: _fit(history, pair, timing) for timing in belief.evidence}
        cells = max(min(count for _, count in fits.values()), 1)
        shares = {each: share + _FEW_FIT / cells for each, (share, _) in fits.items()}
        evidence = {each: belief.evidence[each] + math.log(shares[each]) for each in fits}
        variance = belief.variance + _NOISE**2 / cells * max(_FEW_FIT / max(shares.values()), 1)
        is_second = belief.variance > 0  # one trial alone decides nothing
        belief = belief._replace(evidence=evidence, variance=variance, trials=belief.trials + 1)
        if is_second:
            belief = _judged(belief)
    return belief


def _judged(belief: TimingBelief) -> TimingBelief:
    evidence, sigma = belief.evidence, math.sqrt(belief.variance)
    best = max(evidence, key=lambda timing: evidence[timing])
    # What was stated needs no lead to be taken back, nor do no times if the trials run out.
    is_safe = best is belief.stated or (best is Timing.NONE and not belief.is_open)
    wins = is_safe or evidence[best] - evidence[belief.timing] > _BETTER * sigma
    kept = {each: own for each, own in evidence.items() if evidence[best] - own <= _SETTLED * sigma}
    if wins and best is not belief.timing:  # the poses were poor, so the others get a new trial
        others = [each for each in evidence if each is not belief.timing or each in kept]
        return belief._replace(timing=best, evidence=dict.fromkeys(others, 0.0), variance=0.0)
    return belief._replace(evidence=kept)


def _fit(history: History, pair: tuple[int, int], timing: Timing) -> tuple[float, int]:
    """How well two scans fit each other under a timing, and by how many cells."""
    octave = max(history.scans[index].resolution.octave for index in pair)
    (_, target), (points, tree) = (_deskewed(history, index, timing, octave) for index in pair)
    rest, level = history.entries[pair[1] - len(history.scans)].pose, points.level
    source = source_of(points, tree, rest)
    prior = source.prior(rest, points.side)
    pose = coarse_to_fine(target, source, rest, level + 1, level, prior, iterations=3)
    return fitness_at(target, source.cells(level), pose, level).overlap, len(
        source.cells(level).mass
    )


def _deskewed(history: History, index: int, timing: Timing, octave: int) -> tuple[ScanPoints, Tree]:
    """By an IMU's path if there is one, or else on the parabola through three poses."""
    scan, at = history.scans[index], index - len(history.scans)
    before, own, after = (history.entries[at + k] for k in (-1, 0, 1))
    if len(scan.points) > _MOST_POINTS:
        scan = subset(scan, spread_rows(len(scan.points), _MOST_POINTS))
    scan = retimed(scan, timing)
    centre = own.middle + scan.stamp - scan.given_stamp
    resolution = replace(scan.resolution, shared_octave=octave)
    scan = replace(scan, stamp=centre - sum(scan.span) / 2, resolution=resolution)
    if state := history.measured[index + 1]:
        sweep = sweep_of(state, scan.first, scan.last, scan.mount)
    else:
        back, ahead = own.middle - before.middle, after.middle - own.middle
        arriving = twist_between(before.pose, own.pose) / back
        leaving = twist_between(own.pose, after.pose) / ahead
        rates, bend = (arriving * ahead + leaving * back), (leaving - arriving)
        times = np.linspace(scan.first, scan.last, 9)[:, None] - centre
        twists = (rates + bend * times) * times / (back + ahead)
        poses = [moved(own.pose, twist, own.pose[:3, 3].copy()) for twist in twists]
        sweep = Sweep(scan.first, scan.last, poses @ scan.mount)
    return (points := points_of(scan)), deskewed(points, sweep)

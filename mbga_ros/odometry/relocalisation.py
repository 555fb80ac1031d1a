"""Decides where a scan is, among hypotheses such as "the wheels are right" and "it stood still".

The likeliest is tracked first, and nearly always stands. If the result is in doubt, the others are
tracked too, and then the surroundings are searched. One posterior picks, or says that none won.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mbga_ros.core.cells import Cells, posed
from mbga_ros.core.kernels import brief, kernel
from mbga_ros.core.poses import distance_between, moved, twist_between, twist_scale
from mbga_ros.core.screened import associate, no_shadow
from mbga_ros.core.tree import Tree, cell_key, floored, hash_table, numbered
from mbga_ros.odometry.filter.state import State, covariance_of, pose_at, pose_rows, put_at
from mbga_ros.odometry.filter.sweeps import Sweep, carried, change_between
from mbga_ros.odometry.residuals import planes_for
from mbga_ros.odometry.scan_tree import ScanPoints, cells_of, deskewed, sensor_sweep, source_of
from mbga_ros.odometry.tracking import FIRM_PLANES, Match, error_of, track
from mbga_ros.registration.fitness import Fitness, fitness_of
from mbga_ros.registration.global_search import FAR, NEAR, Reach, search

MATCH_ERROR = 0.1  # of a cell's side
_PLACE = 0.5  # of the scan's radius
_FACING = 3.0  # deviations of its normal, by which a plane clearly faces a shift
_LEAP = 2.5  # deviations of a prediction
_TAIL = 4.0  # degrees of freedom of a prediction's error
_BY_SEARCH = {2: 0.0, 3: 3.0}  # planes that the best of many starts meets by chance, in many cells
_AROUND = Reach(NEAR.strides, FAR.shifts, 2, False)
# Logarithms of odds:
_EVIDENCE = 20.0  # for each factor of e in a fit's strength
_VOTE, _ALL_VOTES = 1.5, 10.0  # that one place is right, and all together: places err alike
_CHANCE = 0.02  # a strength that any pose may have
_EXPECTED = 10.0  # against a pose that one of the hypotheses still covers
_CLEARLY = 1.0  # that a later candidate needs
# Each is a share of the sensor's usual figure, since that differs from a forest to an office.
_POOR = 0.8
_LOST_STRENGTH, _LOST_AGREEMENT = 0.5, 0.7  # both: a view through a new door is weak, too
_FIRM = 0.85  # of the agreement, if many planes face every direction: the rest is dust or new
_USUAL = 0.95  # of the agreement
_UNMAPPED = 0.6
_SHAPELESS = 0.3
_ON_ANOTHER = 0.6  # how well a scan lies on its neighbour, as a share of how well on itself


class Hypothesis(NamedTuple):
    """A prediction, and minus the log of its chance."""

    state: State
    cost: float


class Expectation(NamedTuple):
    """What a sensor's scan is held against."""

    fit: Fitness  # its usual one
    is_guess: bool  # too few of its scans have been matched yet
    is_adrift: bool  # the last scan tells little of where this one is
    searches: bool  # beyond the hypotheses, if none of them fits
    coasts: bool = False  # from a tracked scan, with nothing to tell of a sudden turn
    rolls: bool = False  # wheels have carried the pose on, if the last scans were lost


# The tree to match against under a state, and its epoch: see `track`.
Target = Callable[[State], tuple[Tree, float]]


def surprise(squared: float) -> float:
    """Minus the log density at a squared Mahalanobis distance, with Student's heavy tails."""
    return (_TAIL + 6) / 2 * math.log1p(max(squared, 0.0) / _TAIL)


def tracked(state: State, scan: ScanPoints, target: Target, error: float = math.nan) -> Match:
    """The scan, matched from a prediction."""
    tree, epoch = target(state)
    return track(state, scan, tree, error, epoch)


def relocalise(
    scan: ScanPoints,
    first: Hypothesis,
    others: Iterator[Hypothesis],
    rest: Callable[[Match], Hypothesis | None],
    target: Target,
    expected: Expectation,
) -> Match | None:
    """The likeliest match, or None if the scan is lost.

    `rest` may offer that the body still stands where it stood, however well a match fits: what
    fills the view may have begun to move.
    """
    best, usual = tracked(first.state, scan, target), expected.fit
    is_doubted = expected.is_adrift or _is_poor(best, usual)
    resting, is_leap = rest(best), _is_leap(best, first.state, scan)
    if not (is_doubted or resting or is_leap):
        return best
    hypotheses = [first, *(others if is_doubted else ()), *([resting] if resting else ())]

    def likelier(one: Match, other: Match) -> Match:
        is_same = distance_between(one.pose, other.pose, scan.radius) < MATCH_ERROR * scan.side
        if is_same and not _is_poor(one, usual):
            return one
        if other.fit.strength < _CHANCE:
            return one
        costs = [_cost(each, scan, hypotheses, expected) for each in (one, other)]
        trees = target(one.state)[0], target(other.state)[0]
        votes = _votes(scan, *trees, sensor_sweep(one.state, scan), sensor_sweep(other.state, scan))
        odds = costs[0] - costs[1] + _ALL_VOTES * math.tanh(_VOTE * votes / _ALL_VOTES)
        return other if odds > _CLEARLY else one

    if is_leap:  # large cells may have caught on something that moves along
        best = likelier(best, tracked(first.state, scan, target, 0.0))
    for each in hypotheses[1:]:
        best = likelier(best, tracked(each.state, scan, target))
    for reach in (_AROUND if expected.is_adrift else NEAR, FAR):
        if expected.searches and is_doubted and (reach is _AROUND or _is_poor(best, usual)):
            found = _searched(scan, best, hypotheses, target, reach)
            best = best if found is None else likelier(best, found)
    prior = _prior_cost(best, scan, hypotheses, False)
    return None if _is_lost(best, prior, first.state, scan, expected) else best


def expected_fit(state: State, scan: ScanPoints) -> Fitness:
    """What to expect of a sensor's next scan, when this is its first."""
    tree = deskewed(scan, sensor_sweep(state, scan))
    cells = cells_of(scan, tree, scan.level + 1, False)
    return Fitness(*(_ON_ANOTHER * part for part in fitness_of(cells, associate(tree, cells, 0.0))))


def is_shapeless(state: State, scan: ScanPoints, usual: Fitness) -> bool:
    """Whether a scan shows too few planes to track against, as in dust or heavy rain."""
    return expected_fit(state, scan).strength < _SHAPELESS * usual.strength


def _is_leap(match: Match, state: State, scan: ScanPoints) -> bool:
    """Whether a match lies beyond the finest cells' reach, and beyond its prediction's error."""
    predicted = pose_at(state, (scan.first + scan.last) / 2)
    is_far = distance_between(predicted, match.pose, scan.radius) > scan.side / 2
    return is_far and _distance(state, scan, match.pose)[0] > _LEAP**2


def _is_poor(match: Match, usual: Fitness) -> bool:
    fit = match.fit
    is_firm = match.planes >= FIRM_PLANES and fit.agreement > _FIRM * usual.agreement
    return fit.strength < (_SHAPELESS if is_firm else _POOR) * usual.strength


def _is_usual(fit: Fitness, usual: Fitness) -> bool:
    return fit.strength >= _POOR * usual.strength and fit.agreement >= _USUAL * usual.agreement


def _is_lost(
    match: Match, prior: float, state: State, scan: ScanPoints, expected: Expectation
) -> bool:
    """Whether the scan contradicts the map, or shows nothing. An unmapped view does neither; but
    when adrift, a weak fit proves nothing, since a wide search finds one anywhere. The higher the
    pose's `prior` cost, the better it must then fit."""
    fit, usual, doubt = match.fit, expected.fit, max(prior - _EXPECTED, 0.0) * expected.is_adrift
    enough = min(_LOST_STRENGTH * math.exp(doubt / _EVIDENCE), _POOR)
    is_weak = fit.strength < enough * usual.strength and (doubt > 0 or _is_poor(match, usual))
    if expected.is_guess or not is_weak:
        return False
    contradicts = 0 < fit.agreement < _LOST_AGREEMENT * usual.agreement
    if expected.is_adrift or contradicts:
        return True
    return match.planes < FIRM_PLANES and is_shapeless(state, scan, usual)


def _cost(
    match: Match, scan: ScanPoints, hypotheses: list[Hypothesis], expected: Expectation
) -> float:
    """Minus the log posterior, but for the votes. What has no plane in range is neither for a pose
    nor against it, but if the body coasts, a view that is mostly new is likelier a missed turn. A
    fit as good as usual is good enough: scans from one place fit best."""
    fit, usual, strength = match.fit, expected.fit, match.fit.strength
    if not expected.is_guess:
        in_range = fit.strength / fit.agreement if fit.agreement else 0.0
        unmapped = max(usual.strength - in_range * usual.agreement, 0.0)
        most = strength if expected.coasts else math.inf
        strength = min(strength + min(_UNMAPPED * unmapped, most), _POOR * usual.strength)
    is_held = (expected.rolls or not expected.is_adrift) and not _is_usual(fit, usual)
    prior = _prior_cost(match, scan, hypotheses, is_held)
    return prior - _EVIDENCE * math.log(strength + _CHANCE)


def _prior_cost(
    match: Match, scan: ScanPoints, hypotheses: list[Hypothesis], is_held: bool
) -> float:
    """A vague hypothesis spreads its chance thinly, so it pays for being broader than the first,
    if the pose `is_held`: the last scan was tracked or wheels carried it on, and this one fits
    worse than usual."""
    found = [_distance(each.state, scan, match.pose) for each in hypotheses]
    return min(
        each.cost + surprise(squared) + max(breadth - found[0][1], 0.0) * is_held
        for each, (squared, breadth) in zip(hypotheses, found, strict=True)
    )


def _searched(
    scan: ScanPoints, best: Match, hypotheses: list[Hypothesis], target: Target, reach: Reach
) -> Match | None:
    """From a pose that fits clearly better, with the scan as one rigid body."""
    state, middle = hypotheses[0].state, (scan.first + scan.last) / 2
    guesses = [pose_at(each.state, middle) for each in (hypotheses[0], hypotheses[-1])]
    source = source_of(scan, deskewed(scan, sensor_sweep(state, scan)), guesses[0])
    pose = search(target(state)[0], source, best.pose, guesses, reach, scan.level + 1)
    if pose is None:
        return None
    loosest = max(hypotheses, key=lambda each: error_of(each.state, scan)).state
    match = tracked(put_at(loosest, middle, pose), scan, target, 2 * scan.side)
    if not match.degenerate and match.planes >= _BY_SEARCH[scan.dims]:
        return match
    # The search has put it anywhere along a free direction, so there the prediction stands.
    stiffness = np.linalg.solve(miss_covariance(loosest, scan), match.weakest)
    slid = twist_between(guesses[0], match.pose) @ stiffness / (match.weakest @ stiffness)
    pose = moved(match.pose, -slid * match.weakest, match.pose[:3, 3].copy())
    return tracked(put_at(loosest, middle, pose), scan, target, 2 * scan.side)


@kernel
def _votes(scan: ScanPoints, target: Tree, others: Tree, one: Sweep, other: Sweep) -> float:
    """By how much more of the surroundings speaks for the other sweep than for the one.

    A cell speaks if it has a plane in range under both, lies on it under one alone, and clearly
    faces the shift between them. All cells in a place have one vote together, since they may be
    one thing that has moved. A far place counts for more: it is larger, and likelier to stand.
    """
    cells = cells_of(scan, deskewed(scan, one), scan.level, True)
    scale, middle = MATCH_ERROR * scan.side / 4, len(one.poses) // 2
    first = planes_for(target, no_shadow(), cells, one.poses[middle], scale, True)[0]
    change = change_between(one, other, scan.radius)[0]
    centres = carried(change, cells.centre, cells.tag, scan.stamp)
    there = Cells(
        centres, posed(cells, change.poses[middle]).spread, cells.mass, cells.level, cells.tag
    )
    second = planes_for(others, no_shadow(), there, other.poses[middle], scale, False)[0]
    count, places, per_place = len(centres), 0, 1 / (_PLACE * scan.radius)
    slots, keys = hash_table(count + 1), np.empty(count + 1, np.int64)
    sums, worth = np.zeros(count + 1), np.zeros(count + 1)
    for row in range(count):
        gain = second.robust_weight[row] - first.robust_weight[row]
        speaker, along, shift, ray = second if gain > 0 else first, 0.0, 1e-12, 0.0
        for k in range(3):
            along += speaker.normal[row, k] * (centres[row, k] - cells.centre[row, k])
            shift += (centres[row, k] - cells.centre[row, k]) ** 2
            ray += (centres[row, k] - one.poses[middle, k, 3]) ** 2
        facing = along**2 / shift * (first.planarity[row] * second.planarity[row] > 0)
        if facing > _FACING**2 * speaker.normal_variance[row]:
            x, y, z = centres[row, 0], centres[row, 1], centres[row, 2]
            key = cell_key(
                0, floored(x * per_place), floored(y * per_place), floored(z * per_place)
            )
            number, places = numbered(slots, keys, places, key)
            sums[number] += speaker.planarity[row] * facing * gain * abs(gain)
            worth[number] = max(math.sqrt(ray) / scan.radius, 1.0)
    return (np.tanh(2 * sums) * worth).sum()


@brief
def miss_covariance(state: State, scan: ScanPoints) -> np.ndarray:
    """Of the twist from a prediction to its scan's match."""
    own = covariance_of(state, pose_rows(state, (scan.first + scan.last) / 2))
    return own + np.diag((MATCH_ERROR * scan.side / twist_scale(scan.radius)) ** 2)


@brief
def _distance(state: State, scan: ScanPoints, pose: np.ndarray) -> tuple[float, float]:
    """The squared Mahalanobis distance of a match from a prediction, and the log of that
    prediction's volume."""
    covariance = miss_covariance(state, scan)
    miss = twist_between(pose_at(state, (scan.first + scan.last) / 2), pose)
    return miss @ np.linalg.solve(covariance, miss), np.linalg.slogdet(covariance)[1] / 2

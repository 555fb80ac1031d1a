"""Where in a map the robot may be: a few hypotheses, with log-odds against "none of these".

It is a hidden Markov model. The robot may be carried off at any moment, so no place's log-odds
exceed CERTAIN, and none fall below UNLIKELY. The evidence of the recent looks is kept, so that a
place which a search finds late is judged as if it had been a hypothesis all along.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mbga_ros.localization.evidence import PERFECT
from mbga_ros.localization.tracking import MapTracker

# Log-odds:
UNLIKELY = -7.0  # of any one place, before anything has been seen: a map has a thousand
CERTAIN = 15.0
CLEAR = 5.0  # the lead over every other answer that makes a fix
HINTED = -UNLIKELY  # what a hint adds: it makes a place as likely as not
RIDDEN = 1.0  # by which each other storey trails, once the robot is shut in a lift
MOST_HYPOTHESES = 5
# By which the evidence for two places that are just alike may differ: so much, and this share.
_NOISE, _NOISE_SHARE = 0.1, 0.15


def updated(log_odds: np.ndarray, evidence: np.ndarray, amount: float) -> np.ndarray:
    """After a look, given the log-likelihood ratio of each place for each unit of its `amount`.

    A map is a little better in some places than in others, so a small lead in it counts as none.
    """
    best = evidence.max()
    behind, noise = best - evidence, _NOISE + _NOISE_SHARE * abs(best)
    log_odds = log_odds + amount * (best - np.clip(2 * (behind - noise), 0, behind))
    return np.maximum(log_odds - max(log_odds.max() - CERTAIN, 0.0), UNLIKELY)


def leads(log_odds: np.ndarray) -> np.ndarray:
    """Of each place, over the best of the others and "none of these"."""
    second, first = np.sort(np.append(log_odds, [0.0, -math.inf]))[-2:]
    return log_odds - np.where(log_odds == first, second, first)


@dataclass(eq=False)
class Hypothesis:
    """A pose with its covariance, and what speaks for it."""

    tracker: MapTracker
    evidence: dict[float, float] = field(default_factory=dict)  # by look, as `Belief.amounts`
    prior: float = UNLIKELY  # the log-odds before those looks
    log_odds: float = UNLIKELY  # and after them
    favour: float = 0.0  # what a hint adds to that
    lead: float = UNLIKELY  # over the likeliest other answer
    unaided_lead: float = UNLIKELY  # if there were no hint
    trail: float = 0.0  # the most by which it has trailed, since it last led
    since: float = math.inf  # the stamp of the look with which it began to gain from there


class Belief:
    """The hypotheses are in order, the likeliest first."""

    def __init__(self) -> None:
        self.hypotheses: list[Hypothesis] = []
        self.amounts: dict[float, float] = {}  # of the recent looks, by their stamps
        self._unlisted = math.inf  # by how much the best place that found no room trails the best

    def is_settled_on(self, hypothesis: Hypothesis | None) -> bool:
        """Whether no other is left, and more evidence could add nothing."""
        return self.hypotheses == [hypothesis] and self.hypotheses[0].unaided_lead >= CERTAIN

    def spread_about(self, held: Hypothesis) -> np.ndarray:
        """The covariance that other places add to one's. It ignores hints, which may be wrong."""
        if not (others := [each for each in self.hypotheses if each is not held]):
            return np.zeros((6, 6))
        misses = np.array([held.tracker.twist_to(each.tracker) for each in others])
        odds = np.exp([each.log_odds - held.log_odds for each in others])
        return misses.T * odds @ misses / (1 + odds.sum())

    def weigh(self, amounts: dict[float, float]) -> None:
        """Go on to these looks. Each hypothesis has its `evidence` for them."""
        past = [stamp for stamp in self.amounts if stamp not in amounts]
        for each, prior in zip(self.hypotheses, self._after(past), strict=True):
            each.prior, each.evidence = prior, {stamp: each.evidence[stamp] for stamp in amounts}
        self.amounts = amounts
        for each, log_odds in zip(self.hypotheses, self._after(list(amounts)), strict=True):
            each.log_odds = log_odds
        self._rank()

    def admit(self, newcomers: Sequence[Hypothesis]) -> None:
        """Take in the places of a search, and `trim` afterwards.

        They may have been as likely as the best all along, if there was no room for them or a hint
        points at them. Otherwise the robot must have been carried there.
        """
        best = max((each.prior for each in self.hypotheses), default=UNLIKELY)
        for each in newcomers:
            each.prior = best if each.favour else max(best - self._unlisted, UNLIKELY)
        self.hypotheses += newcomers
        self._unlisted = math.inf
        self.weigh(self.amounts)

    def branch(self, held: Hypothesis, stops: Sequence[MapTracker]) -> None:
        """A lift may take the robot to these places, whatever was seen before."""
        self.weigh({})
        self.hypotheses += [Hypothesis(each, prior=held.log_odds - RIDDEN) for each in stops]
        self.weigh({})
        self.trim(held)

    def trim(self, kept: Hypothesis | None) -> None:
        """Drop repeats, what is as unlikely as any place, and what there is no room for."""
        distinct: list[Hypothesis] = []
        for each in sorted(self.hypotheses, key=lambda each: each is not kept):
            if twin := next((e for e in distinct if e.tracker.is_at(each.tracker)), None):
                twin.favour = max(twin.favour, each.favour * (twin is kept))
            else:
                distinct.append(each)
        if len(distinct) < len(self.hypotheses):
            self.hypotheses = distinct
            self.weigh(self.amounts)
        alive = [e for e in self.hypotheses if e.log_odds + e.favour > UNLIKELY or e is kept]
        alive.sort(key=lambda each: each is not kept)
        self.hypotheses, crowded = alive[:MOST_HYPOTHESES], alive[MOST_HYPOTHESES:]
        for each in crowded:
            behind = max(e.log_odds for e in self.hypotheses) - each.log_odds
            self._unlisted = min(self._unlisted, behind)
        self._rank()

    def drop_favours(self) -> None:
        """Go on without a hint."""
        for each in self.hypotheses:
            each.favour = 0.0
        self._rank()

    def start_over(self, last: Hypothesis) -> None:
        """The robot is lost. Where it was `last` believed to be is now no more than a hint."""
        last.prior, last.favour = UNLIKELY, HINTED
        last.evidence = dict.fromkeys(last.evidence, -PERFECT)
        self.hypotheses, self._unlisted = [last], math.inf
        self.weigh(self.amounts)

    def _rank(self) -> None:
        self.hypotheses.sort(key=lambda each: -each.log_odds - each.favour)
        log_odds = np.array([each.log_odds for each in self.hypotheses])
        unlisted = log_odds.max(initial=UNLIKELY) - self._unlisted
        favours = [each.favour for each in self.hypotheses]
        aided, unaided = (
            leads(np.append(each, unlisted)) for each in (log_odds + favours, log_odds)
        )
        for rank, each in enumerate(self.hypotheses):
            each.lead, each.unaided_lead = float(aided[rank]), float(unaided[rank])

    def _after(self, stamps: list[float]) -> list[float]:
        """The priors, updated by some of the looks."""
        log_odds = np.array([each.prior for each in self.hypotheses])
        for stamp in stamps if self.hypotheses else ():
            evidence = np.array([each.evidence[stamp] for each in self.hypotheses])
            for each, trail in zip(
                self.hypotheses, log_odds.max(initial=0) - log_odds, strict=True
            ):
                if trail > 0 and trail >= each.trail:
                    each.since = stamp
                each.trail = max(each.trail, trail) if trail else 0.0
            log_odds = updated(log_odds, evidence, self.amounts[stamp])
        return log_odds.tolist()

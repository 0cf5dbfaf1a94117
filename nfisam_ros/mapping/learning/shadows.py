"""Finding the stretches of floor from which a beacon reads long.

A wrong estimate can explain a shadow away, but its errors change slowly. A shadow's begin and end at once. So the steps
in a beacon's residuals show its shadows whatever the estimate is.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from nfisam_ros.frontend.backlog import PlacedRange
from nfisam_ros.frontend.chain import RangeTerms
from nfisam_ros.graph.variables import Array, Samples

_STEP_SIGMAS = 5.0
_LEAST_STEP = 0.35
"""Metres. Multipath in plain sight jumps by less, and to either side."""
_SIGMAS_A_MEDIAN = 1.48
"""A normal variable's standard deviation over its median size."""
_LEAST_STEPS, _LEAST_OWN_STEPS = 20, 8
"""Fewer do not show how large a usual step is, of all beacons and of one."""
_LONGEST_GAP = 3.0
"""In usual distances between a beacon's ranges. Across a longer one, the estimate's own error may have changed."""
_STAYING = 0.7
"""The correlation of being blocked from one range to the next, as for shadows some four ranges long."""
_LONGEST_SHADOW = 10
"""Ranges. A step speaks for no more than these, since the step back may have been too small to see."""
_LONGEST_DIP = 4
"""Ranges. So few that read far too short are a fault or a lost robot, and no gap between two shadows."""


def find_shadows(terms: Sequence[RangeTerms], point: Samples) -> dict[PlacedRange, float]:
    """The ranges that follow a step up or precede a step down, each with its residual in its factor's sigmas."""
    by_beacon: dict[str, list[RangeTerms]] = defaultdict(list)
    for each in terms:
        if len(each.factor.targets) == 1 and each.factor.outliers and all(v in point for v in each.factor.variables):
            by_beacon[each.factor.targets[0]].append(each)
    by_beacon = {beacon: list(_without_dips(own, point)) for beacon, own in by_beacon.items()}
    ordered = [each for own in by_beacon.values() for each in own]
    residuals = np.array([each.factor.excess(point)[0, 0] for each in ordered])
    steps, gaps = np.diff(residuals), np.diff([each.placed.at.metres for each in ordered])
    beacons = np.array([index for index, own in enumerate(by_beacon.values()) for _ in own])
    follows = np.diff(beacons) == 0
    if follows.sum() < _LEAST_STEPS:
        return {}
    follows &= gaps <= _LONGEST_GAP * np.median(gaps[follows])
    # A noisy beacon's steps are all large, so each is measured by its own too.
    usual = np.full(len(steps), np.median(np.abs(steps[follows])))
    for own in (follows & (beacons[1:] == beacon) for beacon in range(len(by_beacon))):
        if own.sum() >= _LEAST_OWN_STEPS:
            usual[own] = np.maximum(usual[own], np.median(np.abs(steps[own])))
    least = np.maximum(_STEP_SIGMAS * _SIGMAS_A_MEDIAN * usual, _LEAST_STEP)
    is_up, is_down = (_are_rises(np.where(follows, sign * steps, 0.0), least) for sign in (1, -1))
    is_smooth = follows & ~is_up & ~is_down
    is_shadowed = _after(is_up, is_smooth) | _after(is_down[::-1], is_smooth[::-1])[::-1]
    return {ordered[at].placed: residuals[at] / ordered[at].factor.sigma for at in np.flatnonzero(is_shadowed)}


def _without_dips(terms: Sequence[RangeTerms], point: Samples) -> Iterator[RangeTerms]:
    """The steps into and out of a dip would put the good ranges on both sides of it in a shadow."""

    def reads_short(each: RangeTerms) -> bool:
        return bool(each.factor.excess(point)[0, 0] < -max(_STEP_SIGMAS * each.factor.sigma, _LEAST_STEP))

    for is_short, group in groupby(terms, reads_short):
        run = list(group)
        if not is_short or len(run) > _LONGEST_DIP:
            yield from run


def _are_rises(steps: Array, least: Array) -> Array:
    """An average that straddles an edge splits its step in two."""
    is_rise, pairs = steps > least, steps[:-1] + steps[1:]
    is_split = (pairs > least[1:]) & ~is_rise[:-1] & ~is_rise[1:]
    return np.asarray(is_rise | np.append(is_split, False) | np.append(False, is_split))


def odds_from_neighbours(log_ratios: Array, follows: Array, share: float) -> Array:
    """The log-odds that each range is blocked, given only the others, as a Markov chain along each beacon's ranges.

    `log_ratios` is how much better each fits as blocked than not, `follows` whether each but the first continues the
    one before, and `share` is that of blocked ranges in all.
    """
    prior = math.log(share / (1 - share))

    def carried(ratios: list[float], links: list[bool]) -> Array:
        odds = [prior]
        for ratio, is_linked in zip(ratios, links, strict=False):
            belief = share + is_linked * _STAYING * (0.5 + 0.5 * math.tanh((odds[-1] + ratio) / 2) - share)
            odds.append(math.log(belief / (1 - belief)))
        return np.array(odds)

    ratios, links = log_ratios.tolist(), follows.tolist()
    return np.asarray(carried(ratios, links) + carried(ratios[::-1], links[::-1])[::-1] - prior)


def _after(is_start: Array, is_smooth: Array) -> Array:
    """Mark what follows each starting step while the steps are smooth. There is one step less than there are marks."""
    marks, left = np.zeros(len(is_start) + 1, bool), 0
    for index, (starts, goes_on) in enumerate(zip(is_start, is_smooth, strict=True), 1):
        left = _LONGEST_SHADOW if starts else left - 1 if goes_on else 0
        marks[index] = left > 0
    return marks

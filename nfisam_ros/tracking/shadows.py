"""Finding the ranges that lie in a shadow, from the readings alone.

A path with no odometry can bend to explain a shadow away. But a shadow begins and ends at once, and no tag moves so.
"""

import numpy as np
from scipy.ndimage import median_filter

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.readings import links_of

_STEP_SIGMAS, _LEAST_STEP = 4.0, 0.35
"""A step is so many times the usual change, and at least so many metres."""
_NEIGHBOURS = 7
"""So many changes give the speed at which a range changes."""
_MOST_STEPS = 3
"""Levels that are more steps apart cannot be compared, as the errors of the steps add up."""
_LONGEST_GAP, _LONGEST_SHADOW = 5.0, 100
"""In rows. A step speaks for no more than these, since the step back may have been too small to see."""


def shadowed(rows: Array) -> Array:
    """Of ranges that come link by link, each in the order of its stamps."""
    flags = np.zeros(len(rows), bool)
    if len(rows) <= _NEIGHBOURS:
        return flags
    seconds, is_same = np.diff(rows["stamp"]).clip(1e-3), np.diff(links_of(rows)) == 0
    changes = np.diff(rows["value"])
    steps = changes - median_filter(changes / seconds, _NEIGHBOURS) * seconds
    is_joined = is_same & (seconds < _LONGEST_GAP * np.median(seconds))
    # A normal variable's median size is 0.675 sigma.
    least = max(_STEP_SIGMAS * np.median(np.abs(steps)) / 0.675, _LEAST_STEP)
    for run in np.split(np.arange(len(rows)), np.flatnonzero(~is_joined) + 1):
        own = run[:-1][np.abs(steps[run[:-1]]) > least]
        for first, end in _long_stretches([run[0], *(own + 1), run[-1] + 1], steps[own].tolist(), least):
            flags[first:end] = True
    return flags


def _long_stretches(edges: list[int], steps: list[float], least: float) -> list[tuple[int, int]]:
    """Between the edges the level is constant. One is long if a level near it is clearly lower."""
    levels, lengths, found = np.cumsum([0.0, *steps]), np.diff(edges), []
    is_lasting = lengths >= _NEIGHBOURS // 2  # A few short readings are wild, and show nothing of the others.
    for index, level in enumerate(levels):
        near = np.arange(max(index - _MOST_STEPS, 0), min(index + _MOST_STEPS + 1, len(levels)))
        lower = near[(levels[near] < level - least) & is_lasting[near]]
        before, after = lower[lower < index], lower[lower > index]
        first, end = edges[index], edges[index + 1]
        if len(before):
            found.append((first, min(end, edges[before[-1] + 1] + _LONGEST_SHADOW)))
        if len(after):
            found.append((max(first, edges[after[0]] - _LONGEST_SHADOW), end))
    return found

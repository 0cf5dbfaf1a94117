"""What a long run lets go of: the stretches of its walk that another one repeats.

Errors come back at the same place, so a further lap adds little, and keeping one of each bounds the work.
"""

from dataclasses import replace

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.holdings import Holdings, Scope
from nfisam_ros.tracking.kinds import FIX_X
from nfisam_ros.tracking.readings import Stream, links_of
from nfisam_ros.tracking.spline import LONGEST_GAP
from nfisam_ros.tracking.state import State

_STRETCH_KNOTS = 2 * LONGEST_GAP
_LEAST_STRETCHES, _STRETCHES_A_BEACON = 20, 2
_NEWEST_STRETCHES = 2
"""Of each robot. These always stay, for the live track and the checks."""
_RANGES_A_PAIR = 20


def thinned(held: Holdings, scope: Scope, state: State) -> Holdings:
    knots, streams = state.knots, dict(held.streams)
    seconds = _STRETCH_KNOTS * knots.spacings
    keys = np.column_stack([knots.robots, knots.centres // seconds[knots.robots]]).astype(int)
    stretches, owner = np.unique(keys, axis=0, return_inverse=True)
    robots, numbers = stretches.T
    later = np.cumsum(np.bincount(robots))[robots] - np.arange(len(robots))
    if len(state.beacons):
        places = [state.path[owner.ravel() == each, :3] for each in range(len(stretches))]
        shapes = np.array([np.append(own.mean(0), own.std(0)) for own in places])
        fixed = [rows["stamp"][rows["kind"] == FIX_X] for rows in (streams[each].rows for each in scope.robots)]
        has_fixes = np.array([number in fixed[robot] // seconds[robot] for robot, number in stretches])
        # The first stretch of all holds the frame.
        must_stay = (later <= _NEWEST_STRETCHES) | (np.arange(len(robots)) == 0)
        most = max(_LEAST_STRETCHES, _STRETCHES_A_BEACON * len(state.beacons)) + must_stay[robots > 0].sum()
        dropped = np.array(_most_repeated(shapes, has_fixes, must_stay, len(stretches) - most), int)
    else:  # Without beacons there is no map for an old stretch to add to.
        dropped = np.flatnonzero(later > _LEAST_STRETCHES)
    for robot in np.unique(robots[dropped]):
        own, gone = streams[scope.robots[robot]], numbers[dropped[robots[dropped] == robot]]
        rows, odometry = (~np.isin(at // seconds[robot], gone) for at in (own.rows["stamp"], own.odometry[:, 0]))
        streams[scope.robots[robot]] = Stream(own.rows[rows], own.odometry[odometry])
    return replace(held, streams=streams, between_beacons=_latest_of_each_pair(held.between_beacons))


def _latest_of_each_pair(between: Stream) -> Stream:
    order = np.argsort(links := links_of(between.rows), kind="stable")
    is_old = links[order][:-_RANGES_A_PAIR] == links[order][_RANGES_A_PAIR:]
    return Stream(np.delete(between.rows, order[:-_RANGES_A_PAIR][is_old]))


def _most_repeated(shapes: Array, has_fixes: Array, must_stay: Array, count: int) -> list[int]:
    """Of the two most alike, the earlier goes. Only one with fixes can stand in for one with fixes."""
    apart = np.linalg.norm(shapes - shapes[:, None], axis=-1)
    apart[has_fixes[:, None] > has_fixes] = np.inf
    apart[np.tri(len(shapes), dtype=bool) & (has_fixes[:, None] == has_fixes) & ~must_stay] = np.inf
    apart[must_stay], dropped = np.inf, list[int]()
    while len(dropped) < count and np.isfinite(apart).any():
        dropped.append(index := int(apart.min(1).argmin()))
        apart[index] = apart[:, index] = np.inf
    return dropped

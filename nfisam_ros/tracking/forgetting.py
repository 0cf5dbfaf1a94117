"""What a long run lets go of: the stretches of its walk that another one repeats.

Errors come back at the same place, so a further lap adds little, and keeping one of each bounds the work.
"""

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.kinds import BEACON_RANGE, FIX_X
from nfisam_ros.tracking.readings import Readings, links_of
from nfisam_ros.tracking.spline import LONGEST_GAP
from nfisam_ros.tracking.state import State

_STRETCH_KNOTS = 2 * LONGEST_GAP
_LEAST_STRETCHES, _STRETCHES_A_BEACON = 20, 2
_NEWEST_STRETCHES = 3
"""These always stay, for the live track and the checks."""
_RANGES_A_PAIR = 20


def thinned(held: Readings, state: State) -> Readings:
    rows, seconds = held.rows, _STRETCH_KNOTS * state.knots.spacing
    stretches, owner = np.unique(state.knots.centres // seconds, return_inverse=True)
    most = max(_LEAST_STRETCHES, _STRETCHES_A_BEACON * len(state.beacons))
    dropped = []
    if len(stretches) > most:
        places = [state.path[owner == each, :3] for each in range(len(stretches))]
        shapes = np.array([np.append(own.mean(0), own.std(0)) for own in places])
        has_fixes = np.isin(stretches, rows["stamp"][rows["kind"] == FIX_X] // seconds)
        dropped = stretches[_most_repeated(shapes, has_fixes, len(stretches) - most)].tolist()
    is_kept = ~np.isin(rows["stamp"] // seconds, dropped)
    between = np.flatnonzero(rows["kind"] == BEACON_RANGE)
    between = between[np.argsort(links := links_of(rows[between]), kind="stable")]
    links.sort()
    is_kept[between[:-_RANGES_A_PAIR][links[:-_RANGES_A_PAIR] == links[_RANGES_A_PAIR:]]] = False
    return Readings(rows[is_kept], held.odometry[~np.isin(held.odometry[:, 0] // seconds, dropped)])


def _most_repeated(shapes: Array, has_fixes: Array, count: int) -> list[int]:
    """Of the two most alike, the older goes. Only one with fixes can stand in for one with fixes."""
    apart = np.linalg.norm(shapes - shapes[:, None], axis=-1)
    apart[has_fixes[:, None] > has_fixes] = np.inf
    apart[np.tri(len(shapes), dtype=bool) & (has_fixes[:, None] == has_fixes)] = np.inf
    apart[-_NEWEST_STRETCHES:], dropped = np.inf, list[int]()
    while len(dropped) < count and np.isfinite(apart).any():
        dropped.append(index := int(apart.min(1).argmin()))
        apart[index] = apart[:, index] = np.inf
    return dropped

"""Undoing the repairs that later ranges show to have been needless.

A repair sets something free: a beacon's place, or the robot's way across a gap. If the ranges then put that where it
was, nothing had happened, and what the repair set aside is used again.
"""

import math
from collections.abc import Iterator

import numpy as np

from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import beacon_variable
from nfisam_ros.graph import se2
from nfisam_ros.inference.state.beacons import BeaconState
from nfisam_ros.mapping.integrity.suspects import BeaconMonitor
from nfisam_ros.mapping.integrity.view import View, tolerance
from nfisam_ros.mapping.journal import Journal, Repair

_SETTLING_POSES = 10
"""After a gap. So many tell the heading."""
_SAME_TURN = 0.2
"""Radians."""
_SAME_SHARE = 0.3
"""Of the miss that the repair was made for."""


def needless_repairs(view: View, journal: Journal, beacons: BeaconMonitor, report: Report) -> Iterator[Repair]:
    for repair in journal.repairs if view.posterior.root.is_gaussian else ():
        if repair.remedy == "relocalise" and _kept_its_way(view, journal, repair):
            report.warn(
                "The robot had not moved without its odometry after all. The readings from then are used again."
            )
            yield repair
        elif repair.remedy == "remap" and _is_where_it_was(view, repair):
            report.warn(f"Beacon {repair.beacon_id!r} is where it was after all, and no longer a suspect.")
            beacons.suspects.pop(repair.beacon_id, None)
            beacons.cleared.add(repair.beacon_id)
            yield repair


def _kept_its_way(view: View, journal: Journal, repair: Repair) -> bool:
    if not (ends := journal.ends_of(repair)):
        return False
    pose_at = {stamp: pose for pose, stamp in view.path.stamps.items()}
    before, after = (pose_at.get(at.stamp) for at in ends)
    if not before or not after or after.number + _SETTLING_POSES > view.sensors.chain.length:
        return False
    read, solved = se2.between(ends[0].pose, ends[1].pose), se2.between(view.path.poses[before], view.path.poses[after])
    position, yaw = view.sensors.noise.drift_between(view.sensors.settings, *ends)
    *shift, turn = se2.between(read, solved)
    is_near = math.hypot(*shift) < _SAME_SHARE * repair.metres + 2 * math.sqrt(position)
    return bool(is_near and abs(turn) < _SAME_TURN + 2 * math.sqrt(yaw))


def _is_where_it_was(view: View, repair: Repair) -> bool:
    is_settled = view.posterior.beacon_states.get(beacon_variable(repair.beacon_id)) is BeaconState.SETTLED
    if repair.place is None or not is_settled:
        return False
    return bool(
        np.abs(view.samples[beacon_variable(repair.beacon_id)] @ [1, 1j] - repair.place).mean() < tolerance(0.0)
    )

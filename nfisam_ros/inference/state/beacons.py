"""The states of a beacon, as the root's particles show them."""

from collections.abc import Sequence
from enum import Enum

import numpy as np

from nfisam_ros.flows.normality import NORMAL_ENOUGH, negentropy, whiten
from nfisam_ros.graph.factors import RelativePosition
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Scalar, Variable
from nfisam_ros.inference.state.messages import FlowMessage, GaussianMessage
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root, ranges_by_beacon

_FARTHEST_SIGMAS = 5.5
"""One of a thousand normal particles lies this far out once in 4,000 clouds, so it stands for another mode."""
_WIDEST_ARC = 0.15
"""A resolved beacon spans at most this many radians as its observers see it. A wider cloud is an arc."""
_FLAT_ARC = 0.05
"""A cloud's arc may bend by this many range sigmas before a range to it is no longer linear."""
_PLENTY_OF_RANGES = 30
"""A resolved beacon with this many ranges counts as settled, since waiting would narrow it little more."""
_LEAST_RESULTANT = 0.99
"""The mean of exp(i yaw) is this long when the yaw is uncertain by 0.14 rad, beyond which a path swings in arcs."""
_WORLD_VARIANCE_MARGIN = 1.5
"""While the robot is sure of its pose, a variance is the same in its frame as in the world's. The world then wins."""
_LEAST_DISTANCE = 1e-9
"""This keeps a range of zero from being divided by."""


class BeaconState(Enum):
    OPEN = "open"
    """It is a ring, an arc or several modes, or its ranges cannot tell which side of the path it is on."""
    RESOLVED = "resolved"
    """It is one compact cloud."""
    SETTLED = "settled"
    """It is resolved, and so narrow that its ranges are linear."""


def beacon_states(root: Root) -> dict[Beacon, BeaconState]:
    """Return the state of each beacon of an unweighted root."""
    known = settled_in_messages(root) | with_measured_position(root)
    held = held_by_prior(root) if not known.issuperset(root.beacons) else set()
    heard = ranges_by_beacon(root.factors)
    return {
        beacon: BeaconState.SETTLED if beacon in known else _state_of(root, beacon, heard[beacon], beacon in held)
        for beacon in root.beacons
    }


def settled_beacons(root: Root) -> set[Beacon]:
    return {beacon for beacon, state in beacon_states(root).items() if state is BeaconState.SETTLED}


def settled_in_messages(root: Root) -> set[Beacon]:
    """Return the beacons that had settled when a message took them in."""
    messages = (factor for factor in root.factors if isinstance(factor, GaussianMessage | FlowMessage))
    return {beacon for message in messages for beacon in message.settled}


def with_measured_position(root: Root) -> set[Beacon]:
    """Return the beacons whose position was measured from a pose. They have no ring or mirror image."""
    return {f.second for f in root.factors if isinstance(f, RelativePosition) and isinstance(f.first, Pose)}


def held_by_prior(root: Root) -> set[Variable]:
    """Return the variables whose prior holds them tighter to the world than anything holds them to the robot."""
    with_prior = [v for v in root.with_prior if v in root.particles and not isinstance(v, Scalar)]
    poses = root.poses if with_prior else []
    return {
        variable
        for variable in with_prior
        if not poses
        or variable == poses[-1]
        or root.particles.position(variable).var()
        <= _WORLD_VARIANCE_MARGIN * seen_from(root.particles, poses[-1], variable).var()
    }


def seen_from(particles: Particles, pose: Pose, variable: Variable) -> Array:
    """Return a variable's position in the frame of a pose, as (count,) complex numbers."""
    return np.asarray((particles.position(variable) - particles.position(pose)) * np.exp(-1j * particles[pose][:, 2]))


def heading_is_open(poses: Array) -> bool:
    """Tell whether the yaw of (count, 3) poses is too uncertain to be linearised."""
    return bool(np.abs(np.exp(1j * poses[:, 2]).mean()) < _LEAST_RESULTANT)


def _state_of(root: Root, beacon: Beacon, ranges: Sequence[Range], is_held: bool) -> BeaconState:
    observer = ranges[len(ranges) // 2].observer if ranges else next(reversed(root.poses), None)
    if is_held or not isinstance(observer, Pose):
        cloud = root.particles.position(beacon)
    else:
        cloud = seen_from(root.particles, observer, beacon)
    distance = float(np.median([abs(factor.distance) for factor in ranges] or np.abs(cloud))) + _LEAST_DISTANCE
    widest = max([_WIDEST_ARC * distance, *(factor.sigma for factor in ranges[:1])])
    is_compact = cloud.std() < widest or (is_held and not ranges)
    if not is_compact or not _is_blob(cloud):
        return BeaconState.OPEN
    return BeaconState.SETTLED if _is_linear(ranges, cloud.var() / (2 * distance)) else BeaconState.RESOLVED


def _is_linear(ranges: Sequence[Range], bend: float) -> bool:
    return not ranges or len(ranges) >= _PLENTY_OF_RANGES or bend < _FLAT_ARC * min(f.sigma for f in ranges)


def _is_blob(cloud: Array) -> bool:
    """Tell whether a cloud is normal in Cartesian or polar coordinates, with no stray particle in another mode."""
    for coordinates in ([cloud.real, cloud.imag], [np.angle(cloud * cloud.mean().conjugate()), np.abs(cloud)]):
        white = whiten(np.array(coordinates))[2]
        diagonals = np.array([[1, 1], [1, -1]]) @ white / np.sqrt(2)
        if (
            np.hypot(*white).max() < _FARTHEST_SIGMAS
            and negentropy(np.vstack([white, diagonals])).max() < NORMAL_ENOUGH
        ):
            return True
    return False

"""The states of a beacon, as the root's particles show them."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum

import numpy as np

from nfisam_ros.flows.normality import NORMAL_ENOUGH, negentropy, whiten
from nfisam_ros.graph.measurement import Measurement
from nfisam_ros.graph.roles import Anchor, Ranging
from nfisam_ros.graph.tree import walk
from nfisam_ros.graph.variables import Array, Beacon, Pose, Scalar, Variable
from nfisam_ros.inference.state.messages import FlowMessage, GaussianMessage
from nfisam_ros.inference.state.particles import Particles, mirrored
from nfisam_ros.inference.state.root import Root, ranges_by_beacon

_FARTHEST_SIGMAS = 5.5
"""One of a thousand normal particles lies this far out once in 4,000 clouds, so it stands for another mode."""
_WIDEST_ARC = 0.15
"""A resolved beacon spans at most this many radians as its observers see it. A wider cloud is an arc."""
_FLAT_ARC = 0.05
"""A cloud's arc may bend by this many range sigmas before a range to it is no longer linear."""
_PLENTY_OF_RANGES = 30
"""A resolved beacon with this many ranges counts as settled, since waiting would narrow it little more."""
_PLENTY_WITH_HEIGHT = 100
"""Particles can lose a side of a beacon whose height is open too. Until so many ranges, only a leaf may settle it."""
_LEAST_RESULTANT = 0.99
"""The mean of exp(i yaw) is this long when the yaw is uncertain by 0.14 rad, beyond which a path swings in arcs."""
_WORLD_VARIANCE_MARGIN = 1.5
"""While the robot is sure of its pose, a variance is the same in its frame as in the world's. The world then wins."""
_MIRROR_PROBES = 32
"""This many particles try their mirror image, which is enough for a median."""
_MIRROR_NATS = 5.0
"""A mirror image that fits worse by this much has under 1 % of the weight."""
_TELLING_RANGES = 8
"""So many of a beacon's latest ranges come from enough places to show a line that it could be mirrored in."""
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


def with_latest_ranges(root: Root, rng: np.random.Generator) -> Root:
    """Reopen a copy of the root as far as its beacons were last heard. The published root holds just one pose."""
    wanted, cliques = Counter[Variable](dict.fromkeys(root.beacons, _TELLING_RANGES)), []
    for clique in walk(root.children):
        if not wanted:
            break
        cliques.append(clique)
        wanted -= Counter({beacon: len(ranges) for beacon, ranges in ranges_by_beacon(clique.factors).items()})
    reopened = root.copy()
    reopened.reopen(cliques, rng)
    return reopened


def settled_beacons(root: Root) -> set[Beacon]:
    return {beacon for beacon, state in beacon_states(root).items() if state is BeaconState.SETTLED}


def settled_in_messages(root: Root) -> set[Beacon]:
    """Return the beacons that had settled when a message took them in."""
    messages = (factor for factor in root.factors if isinstance(factor, GaussianMessage | FlowMessage))
    return {beacon for message in messages for beacon in message.settled}


def with_measured_position(root: Root) -> set[Beacon]:
    """Return the beacons whose position was measured from a pose. They have no ring or mirror image."""
    return {beacon for f in root.factors if isinstance(f, Measurement) and (beacon := f.located)}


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


def _state_of(root: Root, beacon: Beacon, ranges: Sequence[Ranging], is_held: bool) -> BeaconState:
    if not ranges and not is_held and any(isinstance(factor, FlowMessage) for factor in root.touching([beacon])):
        # The poses that heard it have left, and from a distant one its two sides blur into one cloud.
        return BeaconState.OPEN
    observer = ranges[len(ranges) // 2].observer if ranges else next(reversed(root.poses), None)
    if is_held or not isinstance(observer, Pose):
        cloud = root.particles.position(beacon)
    else:
        cloud = seen_from(root.particles, observer, beacon)
    distance = float(np.median([abs(factor.distance) for factor in ranges] or np.abs(cloud))) + _LEAST_DISTANCE
    widest = max([_WIDEST_ARC * distance, *(factor.sigma for factor in ranges[:1])])
    is_compact = cloud.std() < widest or (is_held and not ranges)
    if not is_compact or not _is_blob(cloud) or _has_two_sides(root, beacon, ranges, widest):
        return BeaconState.OPEN
    return BeaconState.SETTLED if _is_linear(ranges, cloud.var() / (2 * distance)) else BeaconState.RESOLVED


def _has_two_sides(root: Root, beacon: Beacon, ranges: Sequence[Ranging], widest: float) -> bool:
    """Tell whether the beacon fits about as well at another place, across the line of the poses that heard it.

    The cloud's shape does not show this while the two sides overlap, or when no particle is left on one of them.
    """
    factors = root.touching([beacon])
    if not ranges or any(isinstance(f, Anchor) and np.trace(f.covariance) < widest**2 for f in factors):
        return False
    probes = np.linspace(0, root.particles.count - 1, _MIRROR_PROBES, dtype=int)
    # The first half stays, and the second half is mirrored, so that each factor is evaluated once.
    pairs = root.particles.pick(np.tile(probes, 2))
    places = pairs.position(beacon)
    images = mirrored(places, pairs.positions(factor.observer for factor in ranges))
    if np.abs(images - places).mean() < 2 * min(factor.sigma for factor in ranges):
        return False  # Both sides are within a range's noise of the line, so they are one place.
    pairs[beacon][_MIRROR_PROBES:] = np.column_stack([images.real, images.imag])[_MIRROR_PROBES:]
    here, across = np.sum([factor.log_density(pairs) for factor in factors], axis=0).reshape(2, -1)
    return bool(np.median(here - across) < _MIRROR_NATS)


def _is_linear(ranges: Sequence[Ranging], bend: float) -> bool:
    if any(factor.mounting().height for factor in ranges):
        return len(ranges) >= _PLENTY_WITH_HEIGHT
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

"""What the root's clouds look like: which variables the world holds, and which beacons are one compact blob."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.flows.normality import NORMAL_ENOUGH, negentropy, whiten
from nfisam_ros.graph.factors import RelativePosition
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Scalar, Variable
from nfisam_ros.inference.state.messages import FlowMessage, GaussianMessage
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root, ranges_by_beacon

_FARTHEST_SIGMAS = 5.5
_WIDEST_ARC = 0.15
"""Of a resolved beacon, in radians as its observers see it."""
_FLAT_ARC = 0.05
"""How far, in range sigmas, a cloud's arc may bend before a range to it is no longer linear."""
_PLENTY_OF_RANGES = 30


def seen_from(particles: Particles, pose: Pose, variable: Variable) -> Array:
    return np.asarray((particles.position(variable) - particles.position(pose)) * np.exp(-1j * particles[pose][:, 2]))


def heading_is_open(poses: Array) -> bool:
    """Whether the yaw is uncertain by more than 0.14 rad."""
    return bool(np.abs(np.exp(1j * poses[:, 2]).mean()) < 0.99)


def sighted_beacons(root: Root) -> set[Beacon]:
    """Those whose position was measured from a pose. They have no ring or mirror image."""
    return {f.second for f in root.factors if isinstance(f, RelativePosition) and isinstance(f.first, Pose)}


def pinned_variables(root: Root) -> set[Variable]:
    """Those whose prior holds them tighter to the world than anything holds them to the robot."""
    with_prior = [v for v in root.with_prior if v in root.particles and not isinstance(v, Scalar)]
    poses = root.poses if with_prior else []
    return {
        variable
        for variable in with_prior
        if not poses
        or variable == poses[-1]
        or root.particles.position(variable).var() <= 1.5 * seen_from(root.particles, poses[-1], variable).var()
    }


def committed_beacons(root: Root) -> set[Beacon]:
    """Those that had settled when a message took them in."""
    messages = (factor for factor in root.factors if isinstance(factor, GaussianMessage | FlowMessage))
    return {beacon for message in messages for beacon in message.settled}


def classify_beacons(root: Root) -> tuple[set[Beacon], set[Beacon]]:
    """The resolved beacons, and those among them so settled that their ranges may be linearised."""
    resolved = committed_beacons(root) | sighted_beacons(root)
    settled, heard, poses = set(resolved), ranges_by_beacon(root.factors), root.poses
    open_beacons = [beacon for beacon in root.beacons if beacon not in resolved]
    pinned = pinned_variables(root) if open_beacons else set()
    for beacon in open_beacons:
        ranges = heard[beacon]
        observer = ranges[len(ranges) // 2].observer if ranges else poses[-1] if poses else None
        if beacon in pinned or not isinstance(observer, Pose):
            cloud = root.particles.position(beacon)
        else:
            cloud = seen_from(root.particles, observer, beacon)
        distance = float(np.median([abs(factor.distance) for factor in ranges] or np.abs(cloud))) + 1e-9
        compact = cloud.std() < max([_WIDEST_ARC * distance, *(factor.sigma for factor in ranges[:1])])
        if (compact or (beacon in pinned and not ranges)) and _is_blob(cloud):
            resolved.add(beacon)
            if _is_linear(ranges, cloud.var() / (2 * distance)):
                settled.add(beacon)
    return resolved, settled


def _is_linear(ranges: Sequence[Range], bend: float) -> bool:
    return not ranges or len(ranges) >= _PLENTY_OF_RANGES or bend < _FLAT_ARC * min(f.sigma for f in ranges)


def _is_blob(cloud: Array) -> bool:
    """Normal in Cartesian or in polar coordinates, with no stray particle to stand for another mode."""
    for coordinates in ([cloud.real, cloud.imag], [np.angle(cloud * cloud.mean().conjugate()), np.abs(cloud)]):
        white = whiten(np.array(coordinates))[2]
        diagonals = np.array([[1, 1], [1, -1]]) @ white / np.sqrt(2)
        if (
            np.hypot(*white).max() < _FARTHEST_SIGMAS
            and negentropy(np.vstack([white, diagonals])).max() < NORMAL_ENOUGH
        ):
            return True
    return False

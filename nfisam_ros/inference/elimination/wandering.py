"""Finding the stretches of path that wander: they are not Gaussian, though what they measure may be well placed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from nfisam_ros.flows.normality import NORMAL_ENOUGH, negentropy, whiten
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import GaussianFactor, Motion, Ranging
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.inference.elimination.frames import Base
from nfisam_ros.inference.state.beacons import settled_in_messages, with_measured_position
from nfisam_ros.inference.state.messages import Message
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.pose_mixture import PoseMixture, mixtures_in
from nfisam_ros.inference.state.root import Root

_LOOSE_TURN = 0.15
"""Radians in one step of odometry. A dozen such steps bend a path too far for a Gaussian."""
_LEAST_RESULTANT = 0.88
"""The mean of exp(i yaw) is this long when the yaw is uncertain by half a radian."""
_POSE_ANCHOR_SIGMAS = 2.0
"""Another robot's pose may be uncertain by this many sigmas of the measurement. Its error soon passes."""
_BEACON_ANCHOR_SIGMAS = 0.3
"""A beacon must be far better known, since every stretch takes its error for a new one."""


@dataclass(frozen=True, eq=False)
class Wanderer:
    """The newest poses of one robot."""

    links: list[Motion]
    poses: list[Pose]
    """Oldest first. There is one more than there are links."""
    others: list[Factor]
    base: Base
    """These two beacons span the frame of its message. With none, that is the world."""

    @property
    def variables(self) -> set[Variable]:
        return {*self.poses, *(variable for factor in self.others for variable in factor.variables)}

    @property
    def partners(self) -> set[Pose]:
        """The poses outside it that it is tied to."""
        return {variable for variable in self.variables if isinstance(variable, Pose)}.difference(self.poses)

    @property
    def meets_others(self) -> bool:
        """Whether it has a range to or from another robot."""
        partners = self.partners
        return any(isinstance(factor, Ranging) and not partners.isdisjoint(factor.variables) for factor in self.others)


def wanderers(root: Root) -> Iterator[Wanderer]:
    """The root must be unweighted."""
    mixtures = {mixture.pose for mixture in mixtures_in(root.factors)}
    links = {
        f.second: f for f in reversed(root.factors) if isinstance(f, Motion) and f.is_rigid and _is_forward(root, f)
    }
    loose = {pose for pose, link in links.items() if is_loose(link)}
    if not (doubtful := {*mixtures, *loose, *root.adrift}):
        return
    messages = (f for f in root.factors if isinstance(f, Message) and not isinstance(f, PoseMixture))
    shared = {variable for message in messages if len(message.variables) > 1 for variable in message.variables}
    continued, map_base = {link.first for link in links.values()}, _map_base(root)
    for newest in [pose for pose in root.poses if pose not in continued and pose not in shared]:
        poses = [newest]
        while poses[0] in links and links[poses[0]].first not in shared:
            poses.insert(0, links[poses[0]].first)
        suspects = (pose for pose in poses if pose in doubtful)
        first = next((p for p in suspects if p in mixtures or not _is_normal(root.particles, p, map_base)), None)
        if first is None:
            continue
        # The poses before it stay for a Gaussian clique, unless the path has a density of its own to begin with.
        if poses[0] in links:
            poses = poses[poses.index(first) :]
        own = [links[pose] for pose in poses[1:]]
        others = [factor for factor in root.touching(poses) if factor not in own]
        is_relative = all(len(factor.variables) > 1 for factor in others)
        # A child is drawn given its own frame's beacons, so they must stay in the separator.
        inherited = next((mixture.chart.base for mixture in mixtures_in(others)), ())
        wanderer = Wanderer(own, poses, others, inherited or (map_base if is_relative else ()))
        # A lone robot with good odometry is best left to the particles until it has found itself.
        winds = not loose.isdisjoint(poses) and anchors_are_placed(root, wanderer)
        if winds or wanderer.meets_others or poses[0] in mixtures:
            yield wanderer


def held_by_wanderers(root: Root) -> set[Variable]:
    """A Gaussian message on any of these would keep a stretch from leaving."""
    return {variable for wanderer in wanderers(root) for variable in wanderer.variables}


def anchors_are_placed(root: Root, wanderer: Wanderer) -> bool:
    """Tell whether the stretch says so little about its anchors, the other variables of its factors, that its
    message may leave them out.
    """
    in_messages = settled_in_messages(root)
    for factor in wanderer.others:
        if len(factor.variables) == 1 and wanderer.base:
            return False  # It holds the stretch to the world, and so says something about the frame.
        for anchor in set() if isinstance(factor, PoseMixture) else set(factor.variables).difference(wanderer.poses):
            if isinstance(factor, Ranging):
                sigma = factor.sigma
            elif isinstance(factor, GaussianFactor) and (factor.located or anchor == factor.variables[0]):
                sigma = np.sqrt(factor.covariance[:2, :2].trace() / 2)
            else:
                return False
            if isinstance(anchor, Pose):
                sigmas = _POSE_ANCHOR_SIGMAS
            elif isinstance(anchor, Beacon) and (anchor in in_messages or anchor in root.with_prior):
                sigmas = _BEACON_ANCHOR_SIGMAS
            else:
                return False
            if _in_frame(root.particles, anchor, wanderer.base)[0].var() / 2 > (sigmas * sigma) ** 2:
                return False
    return True


def are_normal(root: Root, poses: Iterable[Pose]) -> bool:
    base = _map_base(root)
    return all(_is_normal(root.particles, pose, base) for pose in poses)


def is_loose(factor: Factor) -> bool:
    return isinstance(factor, Motion) and factor.is_rigid and bool(factor.covariance[2, 2] > _LOOSE_TURN**2)


def _is_forward(root: Root, link: Motion) -> bool:
    return root.serials[link.first] < root.serials[link.second]


def _map_base(root: Root) -> Base:
    """Return the two settled beacons that span the steadiest frame. A survey, or too few of them, gives the world."""
    if sum(isinstance(variable, Beacon) for variable in root.with_prior) > 1:
        return ()
    beacons = root.in_order(settled_in_messages(root) | with_measured_position(root))
    if len(beacons) < 2:
        return ()
    pairs = np.array(list(combinations(range(len(beacons)), 2)))
    places = root.particles.positions(beacons)
    baselines = np.abs(places[pairs[:, 0]] - places[pairs[:, 1]])
    first, second = pairs[(baselines.std(1) / baselines.mean(1)).argmin()]
    return beacons[first], beacons[second]


def _in_frame(particles: Particles, variable: Variable, base: Base) -> tuple[Array, Array]:
    """Return the variable's (count,) positions in the frame, as x + iy, and the turn from the world into it."""
    if not base:
        return particles.position(variable), np.ones(particles.count)
    first, second = particles.positions(base)
    back = np.abs(second - first) / (second - first)
    return (particles.position(variable) - first) * back, back


def _is_normal(particles: Particles, pose: Pose, base: Base) -> bool:
    places, back = _in_frame(particles, pose, base)
    if np.abs((np.exp(1j * particles[pose][:, 2]) * back).mean()) < _LEAST_RESULTANT:
        return False
    return bool(negentropy(whiten(np.array([places.real, places.imag]))[2]).max() < NORMAL_ENOUGH)

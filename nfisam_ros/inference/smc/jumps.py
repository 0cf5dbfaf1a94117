"""Metropolis moves that gradients cannot make: round a ring, across a mirror, from one mode to another."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph import se2
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Anchor, Motion, Ranging, odometry_ends
from nfisam_ros.graph.tree import connected_parts
from nfisam_ros.graph.variables import Array, Beacon, Pose, Scalar, Variable
from nfisam_ros.inference.smc.density import Density
from nfisam_ros.inference.smc.work import evaluation_work
from nfisam_ros.inference.state.beacons import (
    BeaconState,
    beacon_states,
    heading_is_open,
    seen_from,
    settled_in_messages,
    with_measured_position,
)
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.particles import Particles, direction, mirrored
from nfisam_ros.inference.state.pose_mixture import PoseMixture, mixtures_in
from nfisam_ros.inference.state.root import Root, ranges_by_beacon

_LOG_ANGLES = math.log(0.01), math.log(3.0)
"""The spread of a turn is drawn between these, in radians, to suit anything from a short arc to a ring."""
_STRAIGHT_ENOUGH = 0.3
"""The heading may vary by this many radians along a drive. With more, its mirror image would be rejected."""
_CARRIED_ARC = 0.3
"""A beacon's prior must span this many radians of its ring for a joint move to carry the beacon along."""
_ROUGH_PRIOR_SIGMAS = 2.0
"""A prior this many range sigmas wide leaves room for rings and mirror images. A tighter one does not."""
_OBSERVERS_PER_LINE = 16
"""At most this many poses give the line that a beacon is mirrored in. More would hardly change it."""
_MOST_REPEATS = 1.5
"""A sweep evaluates a range for so many beacons' jumps, on average."""
_MOST_SWUNG = 2
"""Paths in one sweep. Each swing moves all later poses, so more of them take turns."""
_SWINGS = 2
"""A path is turned this many times about each kind of centre, since many of the angles drawn do not suit it."""


@dataclass(frozen=True, eq=False)
class JumpTargets:
    """The variables that may have several modes, and what moving them takes."""

    beacons: list[Beacon]
    resolved: set[Beacon]
    """Gradients move these well, and jumps only look for a mode that was lost."""
    carried: list[Beacon]
    """Joint moves carry these along. A narrow prior would refuse all such moves."""
    poses: list[Variable]
    mixtures: list[PoseMixture]
    heard: dict[Variable, list[Ranging]]
    density_of: Callable[..., Density]
    """This gives the product of the target's factors that touch some variables."""
    most_beacons: int
    """In one sweep. An ambiguous range is evaluated for each of its candidates' jumps, so those take turns."""

    @classmethod
    def of(cls, root: Root, factors: Sequence[Factor], density_of: Callable[..., Density]) -> "JumpTargets":
        poses = [pose for pose in root.in_order(root.adrift) if heading_is_open(root.particles[pose])]
        unimodal = settled_in_messages(root) | with_measured_position(root)
        heard: dict[Variable, list[Ranging]] = {beacon: [] for beacon in root.beacons}
        heard |= ranges_by_beacon(factors)
        priors = [factor for factor in factors if isinstance(factor, Anchor) and factor.variable in root.with_prior]
        widths = {prior.variable: math.sqrt(np.trace(prior.covariance)) for prior in priors}
        beacons, carried = [], []
        for beacon in root.beacons:
            width, ranges = widths.get(beacon, math.inf), heard[beacon]
            sigma = min((factor.sigma for factor in ranges), default=math.inf)
            if beacon not in unimodal and width >= _ROUGH_PRIOR_SIGMAS * sigma:
                beacons.append(beacon)
                if width > _CARRIED_ARC * min((abs(factor.distance) for factor in ranges), default=0.0):
                    carried.append(beacon)
        states = beacon_states(root) if beacons else {}
        resolved = {beacon for beacon, state in states.items() if state is not BeaconState.OPEN}
        own = [factor for beacon in beacons for factor in heard[beacon]]
        most = math.ceil(
            len(beacons) * min(_MOST_REPEATS * evaluation_work(dict.fromkeys(own)) / (evaluation_work(own) or 1.0), 1.0)
        )
        return cls(beacons, resolved, carried, poses, mixtures_in(factors), heard, density_of, most or len(beacons))

    @property
    def any(self) -> bool:
        return bool(self.beacons or self.poses)


class Jumps:
    """The jumps of some of a root's particles, which are read back from `particles`.

    The array that it is given is overwritten, so nothing else may share it. The root is only read.
    A proposal is accepted where the log of its density ratio exceeds a random log-ratio threshold.
    """

    def __init__(self, root: Root, particles: Particles, targets: JumpTargets, rng: Generator) -> None:
        self.root, self.particles, self.targets, self.rng = root, particles, targets, rng
        self.count, self.heard, self.density_of = particles.count, targets.heard, targets.density_of

    def sweep(self, only_open: bool = False) -> None:
        """Try each kind of jump on each target. `only_open` skips the resolved beacons."""
        beacons = [beacon for beacon in self.targets.beacons if not (only_open and beacon in self.targets.resolved)]
        if len(beacons) > self.targets.most_beacons:
            beacons = [beacons[index] for index in self.rng.permutation(len(beacons))[: self.targets.most_beacons]]
        for beacon in beacons:
            self._move_beacon(beacon)
        poses = self.targets.poses
        if len(poses) > _MOST_SWUNG:
            poses = [poses[index] for index in self.rng.permutation(len(poses))[:_MOST_SWUNG]]
        for pose in poses:
            self._swing_trajectory(pose)
        for mixture in self.targets.mixtures:
            self._redraw_trajectory(mixture)
        if self.targets.carried:
            shared = {latent for ranges in self.heard.values() for factor in ranges for latent in factor.calibration}
            for scalar in self.particles:
                if isinstance(scalar, Scalar) and scalar in shared:
                    self._stretch_ranges(scalar)

    def _move_beacon(self, beacon: Beacon) -> None:
        """Move one beacon. Given the poses, that costs only its own factors."""
        density, ranges = self.density_of(beacon), self.heard[beacon]
        poses = [f.observer for f in ranges if isinstance(f.observer, Pose)] or self.root.poses
        if not poses:
            return
        places = self.particles.positions(poses[:: 1 + len(poses) // _OBSERVERS_PER_LINE])
        proposals: list[Callable[[Array], tuple[Array, Array]]] = []
        if ranges:
            proposals.append(lambda at: self._on_ring(at, ranges[self.rng.integers(len(ranges))], beacon))
        proposals.append(lambda at: (mirrored(at, places), self._barker_threshold()))
        if beacon not in self.targets.resolved:
            proposals += [
                lambda at: (self._turned(at, places[self.rng.integers(len(places))]), self._metropolis_threshold()),
                lambda at: (at + self._difference_of_two(beacon, poses[len(poses) // 2]), self._metropolis_threshold()),
                lambda at: (mirrored(at, places[self.rng.integers(len(places), size=2)]), self._metropolis_threshold()),
                lambda at: (self._turned(at, places.mean(0)), self._metropolis_threshold()),
            ]
        current, values, at = density(self.particles.array), self.particles[beacon], self.particles.position(beacon)
        for propose in proposals:
            after, threshold = propose(at)
            _place(values, after)
            proposed = density(self.particles.array)
            accepted = proposed - current > threshold
            at, current = np.where(accepted, after, at), np.where(accepted, proposed, current)
            _place(values, at)

    def mirror_map(self, chart: Chart, odometry: Sequence[Motion], target: Density) -> None:
        """Mirror the carried beacons together with the errors of a straight drive's odometry.

        A long path bends to suit the sides that its beacons are on, so that none of them can cross alone.
        """
        turned = np.cumsum([link.measured[2] for link in odometry])
        if not self.targets.carried or len(odometry) < 2 or np.ptp(turned) > _STRAIGHT_ENOUGH:
            return
        local, poses = chart.to_local(self.particles.array), [link.second for link in odometry]
        across = np.array([[chart.rows[pose] + 1, chart.rows[pose] + 2] for pose in poses])
        local[across] = 2 * np.array([link.measured[1:, None] for link in odometry]) - local[across]
        moved = self.particles.holding(chart.to_world(local))
        (start, end), (new_start, new_end) = (each.positions([poses[0], poses[-1]]) for each in (self.particles, moved))
        turn = np.exp(1j * np.angle((end - start) * (new_end - new_start)))
        for beacon in self.targets.carried:
            _place(moved[beacon], new_start + (self.particles.position(beacon) - start).conjugate() * turn)
        self._try(moved, target, target(self.particles.array), self._barker_threshold())

    def _swing_trajectory(self, first: Variable) -> None:
        """Turn the poses from `first` on as one body, with the beacons that only they place."""
        poses = self._path_from(first)
        body = [*poses, *(b for b in self.targets.carried if self.root.serials[b] > self.root.serials[first])]
        # A turn about the other end of one of the body's ranges keeps that range.
        centres = [v for v, ranges in self.heard.items() if v not in body and any(f.observer in body for f in ranges)]
        centres += [f.observer for pose in poses for f in self.heard.get(pose, []) if f.observer not in body]
        density = self.density_of(*body)
        current = density(self.particles.array)
        for options in (centres or poses, poses) * _SWINGS:
            centre, angle = self.particles.position(options[self.rng.integers(len(options))]), self._angles()
            moved, turn = self.particles.holding(self.particles.array.copy()), np.exp(1j * angle)
            for variable in body:
                _place(moved[variable], centre + (moved.position(variable) - centre) * turn)
                moved[variable][:, 2:] += angle[:, None]
            current = self._try(moved, density, current, self._metropolis_threshold())

    def _redraw_trajectory(self, mixture: PoseMixture) -> None:
        """Draw a mixture's pose afresh, and carry the later poses along. This restores the weights of its modes."""
        poses, moved = self._path_from(mixture.pose), self.particles.holding(self.particles.array.copy())
        old, new = self.particles[mixture.pose], mixture.draw(self.particles, self.count, self.rng)
        angle = se2.wrap(new[:, 2] - old[:, 2])
        start, turn = self.particles.position(mixture.pose), np.exp(1j * angle)
        for pose in poses:
            _place(moved[pose], new @ [1, 1j, 0] + (moved.position(pose) - start) * turn)
            moved[pose][:, 2] += angle
        density, log_odds = self.density_of(*poses), mixture.log_density(moved) - mixture.log_density(self.particles)
        self._try(moved, density, density(self.particles.array), self._metropolis_threshold() + log_odds)

    def _path_from(self, first: Variable) -> list[Variable]:
        later = [pose for pose in self.root.poses if self.root.serials[pose] >= self.root.serials[first]]
        return connected_parts(later, filter(odometry_ends, self.root.factors))[0]

    def _stretch_ranges(self, latent: Scalar) -> None:
        """Change the ranges' scale or offset, and move the carried beacons out or in to match."""
        anchors = {b: self.heard[b][len(self.heard[b]) // 2] for b in self.targets.carried if self.heard[b]}
        density = self.density_of(latent, *anchors)
        moved = self.particles.holding(self.particles.array.copy())
        moved[latent][:, 0] += self.particles[latent].std() * self.rng.standard_normal(self.count)
        log_volume = np.zeros(self.count)
        for beacon, factor in anchors.items():
            centre, reading, _ = factor.ring(self.particles)
            stretch = np.abs(factor.ring(moved)[1] / reading)
            _place(moved[beacon], centre + (moved.position(beacon) - centre) * stretch)
            log_volume += 2 * np.log(stretch)
        self._try(moved, density, density(self.particles.array), self._metropolis_threshold() - log_volume)

    def _try(self, moved: Particles, density: Density, current: Array, threshold: Array) -> Array:
        proposed = density(moved.array)
        accepted = proposed - current > threshold
        self.particles = moved.holding(np.where(accepted, moved.array, self.particles.array))
        return np.where(accepted, proposed, current)

    def _metropolis_threshold(self) -> Array:
        """Draw the (count,) log-ratio thresholds of a symmetric proposal, by Metropolis's rule."""
        return -self.rng.standard_exponential(self.count)

    def _barker_threshold(self) -> Array:
        """Draw them by Barker's rule (1965). Metropolis's would always swap equal images, and never even them out."""
        return self.rng.logistic(size=self.count)

    def _angles(self) -> Array:
        return np.asarray(self.rng.standard_normal(self.count) * np.exp(self.rng.uniform(*_LOG_ANGLES, self.count)))

    def _turned(self, at: Array, centre: Array) -> Array:
        return np.asarray(centre + (at - centre) * direction(self._angles()))

    def _difference_of_two(self, beacon: Beacon, pose: Pose) -> Array:
        """Draw the step between two other particles, which often joins two modes (ter Braak, 2006)."""
        cloud = seen_from(self.particles, pose, beacon)
        step = cloud[self.rng.permutation(self.count)] - cloud[self.rng.permutation(self.count)]
        return np.asarray(step * direction(self.particles[pose][:, 2]))

    def _on_ring(self, at: Array, factor: Ranging, beacon: Beacon) -> tuple[Array, Array]:
        """Propose a fresh draw from one range, with its threshold. It can find a mode that no particle is in."""
        centre, slant, squared_rise = factor.ring(self.particles, factor.targets.index(beacon))
        radius = np.sqrt(np.maximum(slant**2 - squared_rise, 0.0))

        def log_proposal(span: Array) -> Array:
            sides = (-0.5 * ((span + sign * radius) / factor.sigma) ** 2 for sign in (-1, 1))
            return np.asarray(np.logaddexp(*sides) - np.log(span))

        drawn = np.abs(radius + factor.sigma * self.rng.standard_normal(self.count))
        after = centre + drawn * direction(2 * np.pi * self.rng.random(self.count))
        return after, self._metropolis_threshold() + log_proposal(drawn) - log_proposal(np.abs(at - centre))


def _place(values: Array, position: Array) -> None:
    values[:, 0], values[:, 1] = position.real, position.imag

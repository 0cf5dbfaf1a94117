"""Metropolis moves that gradients cannot make: round a ring, across a mirror, from one mode to another."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.factors import Factor, Prior, RelativePose, odometry_ends
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.tree import connected_parts
from nfisam_ros.graph.variables import Array, Beacon, Pose, Scalar, Variable
from nfisam_ros.inference.smc.density import Density
from nfisam_ros.inference.state.beacons import (
    classify_beacons,
    committed_beacons,
    heading_is_open,
    seen_from,
    sighted_beacons,
)
from nfisam_ros.inference.state.chart import Chart
from nfisam_ros.inference.state.particles import Particles, direction
from nfisam_ros.inference.state.root import Root, ranges_by_beacon

_LOG_ANGLES = math.log(0.01), math.log(3.0)
"""The spread of a turn is drawn between these, in radians."""
_STRAIGHT_ENOUGH = 0.3
"""Radians by which the heading may vary along a drive."""
_LOOSE_ARC = 0.3
"""Radians of its ring that a beacon's prior must span for a joint move to carry the beacon along."""


@dataclass(frozen=True, eq=False)
class Openings:
    """The variables that may have several modes, and what moving them takes."""

    beacons: list[Beacon]
    resolved: set[Beacon]
    """Gradients move these well, and jumps only look for a mode that was lost."""
    loose: list[Beacon]
    """These take part in joint moves, all of which a narrow prior would refuse."""
    poses: list[Variable]
    heard: dict[Variable, list[Range]]
    density_of: Callable[..., Density]
    """Of the target's factors that touch the variables."""

    @classmethod
    def of(cls, root: Root, factors: Sequence[Factor], density_of: Callable[..., Density]) -> "Openings":
        poses = [pose for pose in root.in_order(root.adrift) if heading_is_open(root.particles[pose])]
        fixed = committed_beacons(root) | sighted_beacons(root)
        heard: dict[Variable, list[Range]] = {beacon: [] for beacon in root.beacons}
        heard |= ranges_by_beacon(factors)
        priors = [factor for factor in factors if isinstance(factor, Prior) and factor.variable in root.with_prior]
        widths = {prior.variable: math.sqrt(np.trace(prior.covariance)) for prior in priors}
        beacons, loose = [], []
        for beacon in root.beacons:
            width, ranges = widths.get(beacon, math.inf), heard[beacon]
            # A rough prior leaves room for rings and mirror images. One as tight as a range does not.
            if beacon not in fixed and width >= 2 * min((factor.sigma for factor in ranges), default=math.inf):
                beacons.append(beacon)
                if width > _LOOSE_ARC * min((abs(factor.distance) for factor in ranges), default=0.0):
                    loose.append(beacon)
        return cls(beacons, classify_beacons(root)[0] if beacons else set(), loose, poses, heard, density_of)


class Jumps:
    """Writes to the root's particles, which nothing else may share."""

    def __init__(self, root: Root, openings: Openings, rng: Generator) -> None:
        self.root, self.rng, self.count = root, rng, root.particles.count
        self.open_beacons, self.resolved, self.open_poses = openings.beacons, openings.resolved, openings.poses
        self.loose_beacons, self.heard, self.density_of = openings.loose, openings.heard, openings.density_of

    def sweep(self, again: bool = False) -> None:
        for beacon in self.open_beacons:
            if not (again and beacon in self.resolved):
                self._move_beacon(beacon)
        for pose in self.open_poses:
            self._swing_trajectory(pose)
        if self.loose_beacons:
            for scalar in self.particles:
                if isinstance(scalar, Scalar):
                    self._stretch_ranges(scalar)

    @property
    def particles(self) -> Particles:
        return self.root.particles

    def _move_beacon(self, beacon: Beacon) -> None:
        """Given the poses, a beacon costs only its own factors."""
        density, ranges = self.density_of(beacon), self.heard[beacon]
        poses = [f.observer for f in ranges if isinstance(f.observer, Pose)] or self.root.poses
        if not poses:
            return
        places = self.particles.positions(poses[:: 1 + len(poses) // 16])
        proposals: list[Callable[[Array], tuple[Array, Array]]] = []
        if ranges:
            proposals.append(lambda at: self._on_ring(at, ranges[self.rng.integers(len(ranges))], beacon))
        proposals.append(lambda at: (_mirrored(at, places), self._even_bar()))
        if beacon not in self.resolved:
            proposals += [
                lambda at: (self._turned(at, places[self.rng.integers(len(places))]), self._bar()),
                lambda at: (at + self._difference_of_two(beacon, poses[len(poses) // 2]), self._bar()),
                lambda at: (_mirrored(at, places[self.rng.integers(len(places), size=2)]), self._bar()),
                lambda at: (self._turned(at, places.mean(0)), self._bar()),
            ]
        current, values, at = density(self.particles.array), self.particles[beacon], self.particles.position(beacon)
        for propose in proposals:
            after, bar = propose(at)
            _place(values, after)
            proposed = density(self.particles.array)
            accepted = proposed - current > bar
            at, current = np.where(accepted, after, at), np.where(accepted, proposed, current)
            _place(values, at)

    def mirror_map(self, chart: Chart, odometry: Sequence[RelativePose], target: Density) -> None:
        """Mirror the loose beacons together with the errors of a straight drive's odometry.

        A long path bends to suit the sides that its beacons are on, so that none of them can cross alone.
        """
        turned = np.cumsum([link.measured[2] for link in odometry])
        if not self.loose_beacons or len(odometry) < 2 or np.ptp(turned) > _STRAIGHT_ENOUGH:
            return
        local, poses = chart.to_local(self.particles.array), [link.second for link in odometry]
        across = np.array([[chart.rows[pose] + 1, chart.rows[pose] + 2] for pose in poses])
        local[across] = 2 * np.array([link.measured[1:, None] for link in odometry]) - local[across]
        moved = self.particles.holding(chart.to_world(local))
        (start, end), (new_start, new_end) = (each.positions([poses[0], poses[-1]]) for each in (self.particles, moved))
        turn = np.exp(1j * np.angle((end - start) * (new_end - new_start)))
        for beacon in self.loose_beacons:
            _place(moved[beacon], new_start + (self.particles.position(beacon) - start).conjugate() * turn)
        self._try(moved, target, target(self.particles.array), self._even_bar())

    def _swing_trajectory(self, first: Variable) -> None:
        """Turn the poses from `first` on as one body, with the beacons that only they place."""
        later = [pose for pose in self.root.poses if self.root.serials[pose] >= self.root.serials[first]]
        poses = connected_parts(later, filter(odometry_ends, self.root.factors))[0]
        body = [*poses, *(b for b in self.loose_beacons if self.root.serials[b] > self.root.serials[first])]
        centres = [target for target in self.heard if self.heard[target] and target not in body]
        density = self.density_of(*body)
        current = density(self.particles.array)
        for options in (centres or poses, poses) * 2:
            centre, angle = self.particles.position(options[self.rng.integers(len(options))]), self._angles()
            moved, turn = self.particles.holding(self.particles.array.copy()), np.exp(1j * angle)
            for variable in body:
                _place(moved[variable], centre + (moved.position(variable) - centre) * turn)
                moved[variable][:, 2:] += angle[:, None]
            current = self._try(moved, density, current, self._bar())

    def _stretch_ranges(self, latent: Scalar) -> None:
        """Change the ranges' scale or offset, and move the loose beacons out or in to match."""
        anchors = {b: self.heard[b][len(self.heard[b]) // 2] for b in self.loose_beacons if self.heard[b]}
        density = self.density_of(latent, *anchors)
        moved = self.particles.holding(self.particles.array.copy())
        moved[latent][:, 0] += self.particles[latent].std() * self.rng.standard_normal(self.count)
        log_volume = np.zeros(self.count)
        for beacon, factor in anchors.items():
            stretch = np.abs(factor.corrected(moved) / factor.corrected(self.particles))
            centre = factor.sensor(self.particles) @ [1, 1j]
            _place(moved[beacon], centre + (moved.position(beacon) - centre) * stretch)
            log_volume += 2 * np.log(stretch)
        self._try(moved, density, density(self.particles.array), self._bar() - log_volume)

    def _try(self, moved: Particles, density: Density, current: Array, bar: Array) -> Array:
        proposed = density(moved.array)
        accepted = proposed - current > bar
        self.root.particles = moved.holding(np.where(accepted, moved.array, self.particles.array))
        return np.where(accepted, proposed, current)

    def _bar(self) -> Array:
        """The gain in log-density that a symmetric proposal must clear, by Metropolis's rule."""
        return -self.rng.standard_exponential(self.count)

    def _even_bar(self) -> Array:
        """By Barker's rule. Metropolis's would swap two equal mirror images every time, and never even them out."""
        return self.rng.logistic(size=self.count)

    def _angles(self) -> Array:
        return np.asarray(self.rng.standard_normal(self.count) * np.exp(self.rng.uniform(*_LOG_ANGLES, self.count)))

    def _turned(self, at: Array, centre: Array) -> Array:
        return np.asarray(centre + (at - centre) * direction(self._angles()))

    def _difference_of_two(self, beacon: Beacon, pose: Pose) -> Array:
        """Differential evolution: the step between two other particles is often the step between two modes."""
        cloud = seen_from(self.particles, pose, beacon)
        step = cloud[self.rng.permutation(self.count)] - cloud[self.rng.permutation(self.count)]
        return np.asarray(step * direction(self.particles[pose][:, 2]))

    def _on_ring(self, at: Array, factor: Range, beacon: Beacon) -> tuple[Array, Array]:
        """A fresh draw from one range, which can find a mode that no particle is in."""
        centre, height = factor.sensor(self.particles) @ [1, 1j], factor.heights[factor.targets.index(beacon)]
        radius = np.sqrt(np.maximum(factor.corrected(self.particles) ** 2 - height**2, 0.0))

        def log_proposal(span: Array) -> Array:
            sides = (-0.5 * ((span + sign * radius) / factor.sigma) ** 2 for sign in (-1, 1))
            return np.asarray(np.logaddexp(*sides) - np.log(span))

        drawn = np.abs(radius + factor.sigma * self.rng.standard_normal(self.count))
        after = centre + drawn * direction(2 * np.pi * self.rng.random(self.count))
        return after, self._bar() + log_proposal(drawn) - log_proposal(np.abs(at - centre))


def _place(values: Array, position: Array) -> None:
    values[:, 0], values[:, 1] = position.real, position.imag


def _mirrored(at: Array, places: Array) -> Array:
    """The reflection in each particle's best line through the places."""
    centre = places.mean(0)
    doubled_direction = np.square(places - centre).sum(0) + 1e-30
    return np.asarray(centre + (at - centre).conjugate() * doubled_direction / np.abs(doubled_direction))

"""Odometry as a measurement of the way from each control point to the next, and as the path's shape between them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.spline import Basis, Knots, blended, resampled
from nfisam_ros.tracking.state import YAW, Sensor, State
from nfisam_ros.tracking.term import Columns, Term

_CREEP = 0.05
"""Metres a second. Odometry that stands is as noisy as if it went so fast."""
_UNSEEN_TURN = 0.5
"""Radians in the root of a second, by which a robot turns while its odometry is silent."""
_HEADING_SECONDS = 3.0
"""A first guess of the heading compares the path with odometry over about so long."""
_GAP_SECONDS, _GAP_PERIODS = 2.0, 3.0
"""Odometry has a gap if it is silent for longer than both, and has moved meanwhile."""


class Steps:
    def __init__(self, odometry: Sequence[Array], knots: Knots) -> None:
        self._knots, self._odometry = knots, list(map(_extrapolated, odometry, knots.spacings))
        self.track = np.zeros((len(knots), 4))
        """Odometry's own pose at each control point."""
        self.is_seen = np.zeros(len(knots), bool)
        """Whether odometry covers the way from each control point to the next."""
        self.robots = [robot for robot, own in enumerate(odometry) if len(own)]
        for robot in self.robots:
            own, part = self._odometry[robot], knots.parts[robot]
            self.track[part] = resampled(knots.centres[part], own[:, 0], own[:, 1:])
            self.is_seen[part][:-1] = _are_covered(knots.centres[part], own) & (np.diff(knots.numbers[part]) == 1)
        self.pairs = np.flatnonzero(self.is_seen)[:, None] + np.arange(2)
        change, yaws = np.diff(self.track[self.pairs], axis=1)[:, 0], self.track[self.pairs, YAW].mean(1)
        self._steps = (change[:, 0] + 1j * change[:, 1]) * np.exp(-1j * yaws)
        self._climbs, self._turns = change[:, 2], change[:, YAW]
        self._way = np.abs(self._steps) + _CREEP * knots.seconds[self.is_seen]
        is_unseen = ~self.is_seen[:-1] & (np.diff(knots.keys) == 1) & np.isin(knots.robots[:-1], self.robots)
        self._unseen = np.flatnonzero(is_unseen)[:, None] + np.arange(2)

    def terms(self, state: State, at: Columns) -> list[Term]:
        pairs, robots, seconds = self.pairs, self._knots.robots[self.is_seen], self._knots.seconds[self.is_seen]
        across, middle, metres, way = np.array([[-1.0, 1.0]]), np.array([0.5, 0.5]), np.abs(self._steps), self._way
        change, scalars = state.path[pairs[:, 1]] - state.path[pairs[:, 0]], state.scalars[robots].T
        # The scale divides the path. On the reading it would shrink the noise too, and so come out small.
        back = np.exp(-1j * (state.path[pairs, YAW] @ middle)) / scalars[Sensor.SCALE]
        step = (change[:, 0] + 1j * change[:, 1]) * back
        terms, left = [], self._steps - step
        for part in (np.real, np.imag):
            parts = [(at.path(pairs, axis), part(unit * back)[:, None] * across) for axis, unit in enumerate((1, 1j))]
            parts += [(at.path(pairs, YAW), part(-0.5j * step))]
            parts += [(at.scalar(robots, Sensor.SCALE), -part(step) / scalars[Sensor.SCALE])]
            terms.append(Term.of("translation_noise", part(left), parts, np.sqrt(way), robots))
        turns = self._turns - scalars[Sensor.TURN_PER_METRE] * metres - scalars[Sensor.TURN_PER_SECOND] * seconds
        parts = [(at.path(pairs, YAW), across), (at.scalar(robots, Sensor.TURN_PER_METRE), metres)]
        parts += [(at.scalar(robots, Sensor.TURN_PER_SECOND), seconds)]
        terms.append(Term.of("rotation_noise", turns - change[:, YAW], parts, np.sqrt(way + abs(self._turns)), robots))
        parts, sigmas = [(at.path(pairs, 2), across)], np.sqrt(way + np.abs(self._climbs))
        terms.append(Term.of("height_noise", self._climbs - change[:, 2], parts, sigmas, robots))
        if len(unseen := self._unseen):
            sigmas = _UNSEEN_TURN * self._knots.seconds[unseen[:, 0]] ** 0.5
            terms.append(
                Term.of("prior", -state.path[unseen, YAW] @ across[0], [(at.path(unseen, YAW), across)], sigmas)
            )
        return terms

    def misses(self, state: State) -> tuple[Array, Array]:
        """By how much the path goes another way than each step says: in metres, and in those of the noise's unit."""
        along, across, *_ = self.terms(state, Columns(state))
        misses = np.hypot(along.residuals, across.residuals)
        return misses * np.sqrt(self._way), misses

    def is_mirrored(self, state: State, robot: int) -> bool:
        """Whether the path bends left where odometry bends right, on the whole."""
        part, lag = self._knots.parts[robot], round(_HEADING_SECONDS / self._knots.spacings[robot]) or 1
        ours, read = (np.diff(each[part][::lag, :2] @ [1, 1j]) for each in (state.path, self.track))
        return bool((ours[1:] * ours[:-1].conj()).imag @ (read[1:] * read[:-1].conj()).imag < 0)

    def detail(self, stamps: Array, robots: Array, basis: Basis) -> tuple[Array, Array, Array]:
        """What odometry adds to the spline: in plan, as a complex number in the spline's axes, in z, and in the yaw."""
        indices, weights, _ = basis
        smooth, is_seen = blended(weights, self.track[indices]), self.is_seen[indices[:, :-1]].all(1)
        read = smooth.copy()
        for robot in self.robots:
            own, odometry = is_seen & (robots == robot), self._odometry[robot]
            read[own] = resampled(stamps[own], odometry[:, 0], odometry[:, 1:])
        x, y, z, yaw = (read - smooth).T
        return (x + 1j * y) * np.exp(-1j * smooth[:, YAW]), z, yaw

    def with_headings(self, state: State) -> State:
        """Those under which odometry goes the way that the path does."""
        path = state.with_width(YAW + 1).path.copy()
        for robot in self.robots:
            part = self._knots.parts[robot]
            ours, read = (np.gradient(each[part, 0] + 1j * each[part, 1]) for each in (path, self.track))
            turns = gaussian_filter1d(ours * read.conj(), _HEADING_SECONDS / self._knots.spacings[robot])
            path[part, YAW] = self.track[part, YAW] + np.unwrap(np.angle(turns))
        return replace(state, path=path)

    def carried_on(self, state: State, since: Array) -> State:
        """With dead reckoning from each robot's stamp on."""
        path = state.path.copy()
        for robot in self.robots:
            part = self._knots.parts[robot]
            last = part.start + max(int(np.searchsorted(self._knots.centres[part], since[robot])) - 1, 0)
            change = self.track[last : part.stop] - self.track[last]
            way = (change[:, 0] + 1j * change[:, 1]) * np.exp(1j * (path[last, YAW] - self.track[last, YAW]))
            path[last : part.stop] = path[last] + np.column_stack([way.real, way.imag, change[:, 2:]])
        return replace(state, path=path)


def _are_covered(centres: Array, odometry: Array) -> Array:
    """For the way from each centre to the next."""
    changes = np.diff(odometry, axis=0)
    is_gap = changes[:, 0] > max(_GAP_SECONDS, _GAP_PERIODS * np.median(changes[:, 0]))
    is_gap &= changes[:, 1:].any(1)
    is_gap[[0, -1]] = False
    gaps = np.cumsum([0, 1, *is_gap.tolist(), 1])
    stamps = odometry[:, 0]
    return np.asarray(gaps[stamps.searchsorted(centres[:-1], "right")] == gaps[stamps.searchsorted(centres[1:]) + 1])


def _extrapolated(odometry: Array, spacing: float) -> Array:
    """With an unwrapped yaw. The outermost control points lie beyond the readings, by less than two knots."""
    if not len(odometry):
        return odometry
    odometry = np.column_stack([odometry[:, :4], np.unwrap(odometry[:, 4])])
    ends = odometry[[0, -1]]
    inside = resampled(ends[:, 0] + [spacing, -spacing], odometry[:, 0], odometry)
    first, last = ends + 2 * (ends - inside)
    first[0], last[0] = ends[:, 0] + [-2 * spacing, 2 * spacing]
    return np.vstack([first, odometry, last])

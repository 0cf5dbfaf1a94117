"""Odometry as a measurement of the way from each control point to the next."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.spline import LONGEST_GAP, Knots, resampled
from nfisam_ros.tracking.state import YAW, Shared, State
from nfisam_ros.tracking.term import Columns, Term

_CREEP = 0.05
"""Metres a second. Odometry that stands is as noisy as if it went so fast."""
_UNSEEN_TURN = 0.5
"""Radians in the root of a second, by which a robot turns while its odometry is silent."""
_HEADING_SECONDS = 3.0
"""A first guess of the heading compares the path with odometry over about so long."""


class Steps:
    def __init__(self, odometry: Array, knots: Knots) -> None:
        self._odometry, self._knots = _extrapolated(odometry, knots.spacing), knots
        stamps = np.concatenate([[-np.inf], self._odometry[:, 0], [np.inf]])
        centres, track = knots.centres, self.track()
        before, after = np.searchsorted(stamps, centres[:-1], "right") - 1, np.searchsorted(stamps, centres[1:])
        self.is_seen = stamps[after] - stamps[before] < LONGEST_GAP * knots.spacing
        """Whether odometry covers the way from each control point to the next."""
        self._pairs = np.flatnonzero(self.is_seen)[:, None] + np.arange(2)
        change, yaws = np.diff(track, axis=0)[self.is_seen], track[self._pairs, YAW].mean(1)
        self._steps = (change[:, 0] + 1j * change[:, 1]) * np.exp(-1j * yaws)
        self._climbs, self._turns = change[:, 2], change[:, YAW]

    def terms(self, state: State, at: Columns) -> list[Term]:
        pairs, scalars, seconds, metres = self._pairs, state.scalars, self._knots.spacing, np.abs(self._steps)
        across, middle = np.array([-1.0, 1.0]), np.array([0.5, 0.5])
        change, way = across @ state.path[pairs], metres + _CREEP * seconds
        # The scale divides the path. On the reading it would shrink the noise too, and so come out small.
        back = np.exp(-1j * (state.path[pairs, YAW] @ middle)) / scalars[Shared.SCALE]
        step = (change[:, 0] + 1j * change[:, 1]) * back
        terms, left = [], self._steps - step
        for part in (np.real, np.imag):
            parts = [(at.path(pairs, axis), np.outer(part(unit * back), across)) for axis, unit in enumerate((1, 1j))]
            parts += [(at.path(pairs, YAW), np.outer(part(-1j * step), middle))]
            parts += [(at.scalar(Shared.SCALE), -part(step) / scalars[Shared.SCALE])]
            terms.append(Term.of("translation_noise", part(left), parts, np.sqrt(way)))
        turns = self._turns - scalars[Shared.TURN_PER_METRE] * metres - scalars[Shared.TURN_PER_SECOND] * seconds
        parts = [(at.path(pairs, YAW), across[None]), (at.scalar(Shared.TURN_PER_METRE), metres)]
        parts += [(at.scalar(Shared.TURN_PER_SECOND), np.array(seconds))]
        terms.append(Term.of("rotation_noise", turns - change[:, YAW], parts, np.sqrt(way + np.abs(self._turns))))
        parts = [(at.path(pairs, 2), across[None])]
        terms.append(Term.of("height_noise", self._climbs - change[:, 2], parts, np.sqrt(way + np.abs(self._climbs))))
        unseen = np.flatnonzero(~self.is_seen & (np.diff(self._knots.numbers) == 1))[:, None] + np.arange(2)
        parts = [(at.path(unseen, YAW), across[None])]
        return [*terms, Term.of("prior", -state.path[unseen, YAW] @ across, parts, _UNSEEN_TURN * seconds**0.5)]

    def track(self) -> Array:
        """Odometry's own pose at each control point."""
        return self._at(self._knots.centres)

    def with_headings(self, state: State) -> State:
        """Those under which odometry goes the way that the path does."""
        track = self.track()
        ours, read = (np.gradient(each[:, 0] + 1j * each[:, 1]) for each in (state.path, track))
        turns = gaussian_filter1d(ours * read.conj(), _HEADING_SECONDS / self._knots.spacing)
        return replace(state, path=np.column_stack([state.path[:, :3], track[:, YAW] + np.unwrap(np.angle(turns))]))

    def carried_on(self, state: State, since: float) -> State:
        """With dead reckoning from that stamp on."""
        path, track = state.path.copy(), self.track()
        last = max(int(np.searchsorted(self._knots.centres, since)) - 1, 0)
        change = track[last:] - track[last]
        way = (change[:, 0] + 1j * change[:, 1]) * np.exp(1j * (path[last, YAW] - track[last, YAW]))
        path[last:] = path[last] + np.column_stack([way.real, way.imag, change[:, 2:]])
        return replace(state, path=path)

    def _at(self, stamps: Array) -> Array:
        known = self._odometry if len(self._odometry) else np.zeros((1, 5))
        return resampled(stamps, known[:, 0], known[:, 1:])


def _extrapolated(odometry: Array, spacing: float) -> Array:
    """The outermost control points lie beyond the readings, by less than two knots."""
    if not len(odometry):
        return odometry
    ends = odometry[[0, -1]]
    inside = resampled(ends[:, 0] + [spacing, -spacing], odometry[:, 0], odometry)
    first, last = ends + 2 * (ends - inside) if np.ptp(ends[:, 0]) > spacing else ends
    return np.vstack([first, odometry, last])

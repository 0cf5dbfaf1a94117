"""Readings and priors as the terms of a least-squares problem."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.kinds import KINDS, RANGE, Kind
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.normal import Normal
from nfisam_ros.tracking.odometry import Steps
from nfisam_ros.tracking.readings import TIMELESS, Readings
from nfisam_ros.tracking.shadows import shadowed
from nfisam_ros.tracking.site import EXACT, Site
from nfisam_ros.tracking.spline import ORDER, Knots
from nfisam_ros.tracking.state import BEACON_WIDTH, YAW, Shared, State
from nfisam_ros.tracking.term import Columns, Part, Term

_HEIGHT_SECONDS = 4.0
"""A tag that has left its level is drawn back with this time constant, critically damped."""
_FLOOR_SIGMA = 0.1
"""Metres under the floor. All of the path counts as one reading, so any real evidence of its height prevails."""
_WIDEST = 1.0
"""In typical ranges. No beacon is further than about this from any guess, whatever the readings leave open."""
_WIDEST_PATH = 30.0
"""The same for each control point. A thousand of them together hold the path as one beacon is held."""


class Group(NamedTuple):
    """The rows that share a kind and a noise."""

    name: str
    kind: Kind
    rows: Array
    sigmas: Array
    basis: tuple[Array, Array, Array]


class Linear(NamedTuple):
    """The whitened problem about a state."""

    jacobian: sparse.csr_array
    residuals: Array
    normal: Normal


class Problem:
    def __init__(self, site: Site, readings: Readings, spacing: float, since: float = TIMELESS) -> None:
        """Earlier readings than `since` only show which beacons are in a shadow."""
        rows, readings = readings.merged(spacing), readings.between(since)
        in_shadow = np.zeros(len(rows), bool)
        in_shadow[rows["kind"] == RANGE] = shadowed(rows[rows["kind"] == RANGE])
        self.site, self.readings, self.rows = site, readings, rows[rows["stamp"] >= since]
        stamps = np.concatenate([readings.of_path["stamp"], readings.odometry[:, 0]])
        # A map from ranges between beacons alone has a path that nothing places.
        self.knots = Knots.covering(stamps if len(stamps) else self.rows["stamp"][-1:], spacing)
        self.steps = Steps(readings.odometry, self.knots) if site.has_odometry else None
        self.groups, kinds, is_stated = [], self.rows["kind"], self.rows["sigma"] > 0
        in_shadow = in_shadow[rows["stamp"] >= since]
        for number, kind in enumerate(KINDS):
            for prefix, is_own in (
                ("", ~(is_stated | in_shadow)),
                ("stated ", is_stated & ~in_shadow),
                ("shadowed ", in_shadow),
            ):
                if len(rows := self.rows[(kinds == number) & is_own]):
                    sigmas = rows["sigma"] if prefix == "stated " else np.ones(len(rows))
                    self.groups.append(Group(prefix + kind.name, kind, rows, sigmas, self.knots.basis(rows["stamp"])))

    def terms(self, state: State, is_held: bool = False) -> list[Term]:
        """A map that `is_held` needs no priors."""
        columns = Columns(state)
        terms = [*self.measured(state), *self._smoothness(state, columns)]
        terms += self.steps.terms(state, columns) if self.steps else []
        return terms if is_held else [*terms, *self._priors(state, columns), *self._gauge(state, columns)]

    def measured(self, state: State) -> list[Term]:
        """One for each of the `groups`."""
        return [self._measured(group, state, Columns(state)) for group in self.groups]

    def tags(self, group: Group, state: State) -> tuple[Array, Array, Array]:
        """Where each row was taken. Then the heading there as a complex number, and the velocity."""
        indices, weights, rates = group.basis
        places = np.einsum("nk,nkd->nd", weights, state.path[indices])
        if not (state.has_yaw and group.kind.is_of_tag):
            return places[:, :3], np.empty(0), np.empty(0)
        facing, velocity = np.exp(1j * places[:, YAW]), np.einsum("nk,nkd->nd", rates, state.path[indices, :3])
        arm = facing * complex(state.scalars[Shared.AHEAD], state.scalars[Shared.LEFT])
        moved = np.column_stack([arm.real, arm.imag, 0 * arm.real]) - state.scalars[Shared.LATENCY] * velocity
        return places[:, :3] + moved, facing, velocity

    def linear(self, terms: Sequence[Term], state: State, noise: Noise) -> Linear:
        slopes, residuals = [], []
        for term in terms:
            _, precisions, means = noise[term.name].weigh(term.residuals)
            slopes.append((term.slopes * np.sqrt(precisions)[:, None]).ravel())
            residuals.append((term.residuals - means) * np.sqrt(precisions))
        lengths = np.concatenate([[0], *(np.full(*term.columns.shape) for term in terms)])
        entries = np.concatenate(slopes), np.concatenate([term.columns.ravel() for term in terms]), np.cumsum(lengths)
        jacobian = sparse.csr_array(entries, shape=(len(lengths) - 1, Columns(state).count))
        normal = Normal(jacobian, state.path.size, ORDER * state.path.shape[1])
        return Linear(jacobian, np.concatenate(residuals), normal)

    def least_precisions(self, state: State, is_held: bool = False) -> Array:
        """They bound what nothing else does, and pull nowhere."""
        path = np.full(state.path.shape, (_WIDEST_PATH * self.site.typical_distance) ** -2)
        path[:, YAW:] = math.pi**-2 / len(path)
        rest = np.full(0 if is_held else len(state.shared), (_WIDEST * self.site.typical_distance) ** -2)
        return np.concatenate([path.ravel(), rest])

    def _measured(self, group: Group, state: State, at: Columns) -> Term:
        rows, (indices, weights, _), (tags, facing, velocity) = group.rows, group.basis, self.tags(group, state)
        beacons = np.vstack([state.beacons, np.zeros(BEACON_WIDTH)])
        value, by_place, *by_ends = group.kind.predict(tags, beacons[rows["first"]], beacons[rows["second"]])
        parts = [(at.path(indices, axis), weights * by_place[:, axis, None]) for axis in range(3)]
        for end, slopes in zip((rows["first"], rows["second"]), by_ends, strict=True):
            if end[0] >= 0:
                parts.append((at.beacon(end[:, None], np.arange(BEACON_WIDTH)), slopes))
        if len(facing):
            by_arm = (by_place[:, 0] + 1j * by_place[:, 1]) / facing
            by_yaw = by_arm.imag * state.scalars[Shared.AHEAD] - by_arm.real * state.scalars[Shared.LEFT]
            parts += (at.path(indices, YAW), weights * by_yaw[:, None]), (at.scalar(Shared.AHEAD), by_arm.real)
            parts += (at.scalar(Shared.LEFT), by_arm.imag), (at.scalar(Shared.LATENCY), -(by_place * velocity).sum(1))
        return Term.of(group.name, rows["value"] - value, parts, group.sigmas)

    def _smoothness(self, state: State, at: Columns) -> Iterator[Term]:
        """White-noise acceleration (Barfoot, Tong and Särkkä, 2014), with a height that comes back to the level."""
        spacing, spans = self.knots.spacing, self.knots.spans[:, None] + np.arange(ORDER)
        if self.steps:  # A prior that odometry does not need would only shrink the path.
            spans = spans[~self.steps.is_seen[spans[:, :-1]].all(1)]
        bend, rate = np.array([1.0, -2.0, 1.0]), spacing / _HEIGHT_SECONDS
        columns = np.vstack([at.path(spans, axis) for axis in range(2)])
        yield Term.of("acceleration", -state.path.ravel()[columns] @ bend, [(columns, bend[None])], spacing**1.5)
        spring = bend + rate * np.array([-1.0, 0.0, 1.0]) + rate**2 * np.array([0.25, 0.5, 0.25])
        parts: tuple[Part, Part] = (at.path(spans, 2), spring[None]), (at.scalar(Shared.LEVEL), -(rate**2))
        below = (state.scalars[Shared.LEVEL] - state.path[spans, 2]) @ spring
        yield Term.of("vertical_acceleration", below, parts, spacing**1.5)
        every = np.arange(len(self.knots))
        if self.steps:  # Odometry gives only changes of height, and the level is where they begin.
            parts = (at.path(every[:1], 2), 1.0), (at.scalar(Shared.LEVEL), -1.0)
            yield Term.of("prior", state.scalars[Shared.LEVEL] - state.path[:1, 2], parts, EXACT)
        if self.site.has_floor:
            under = np.flatnonzero(state.path[:, 2] < 0)
            sigma = _FLOOR_SIGMA * math.sqrt(len(every))
            yield Term.of("prior", -state.path[under, 2], [(at.path(under, 2), 1.0)], sigma)

    def _priors(self, state: State, at: Columns) -> Iterator[Term]:
        site, beacons, scalars, (values, sigmas) = self.site, state.beacons, state.scalars, self.site.given
        is_given = np.isfinite(values) & state.is_placed[:, None]
        is_given[:, 3] = False
        given = np.nonzero(is_given)
        yield Term.of("prior", (values - beacons)[given], [(at.beacon(*given), 1.0)], sigmas[given])
        means, spreads = site.scalar_priors
        yield Term.of("prior", means - scalars, [(at.scalar(np.arange(len(scalars))), 1.0)], spreads)
        own = np.flatnonzero(np.isnan(values[:, 2]) & state.is_placed)
        parts = (at.beacon(own, 2), 1.0), (at.scalar(Shared.LEVEL), -1.0)
        yield Term.of("prior", site.rise[0] + scalars[Shared.LEVEL] - beacons[own, 2], parts, site.rise[1])
        for name, is_free in (("offset_spread", True), ("prior", False)):
            own = np.flatnonzero((np.isnan(values[:, 3]) == is_free) & state.is_placed)
            below = np.nan_to_num(values[own, 3]) + scalars[Shared.OFFSET] - beacons[own, 3]
            parts = (at.beacon(own, 3), 1.0), (at.scalar(Shared.OFFSET), -1.0)
            yield Term.of(name, below, parts, 1.0 if is_free else sigmas[own, 3])

    def _gauge(self, state: State, at: Columns) -> Iterator[Term]:
        """Where nothing ties the map down, it may neither shift nor turn as a whole."""
        own = np.flatnonzero(state.is_placed)
        surveyed, places = self.site.is_surveyed[own], state.beacons[own, :2] @ np.array([1, 1j])
        if self.site.has_fixes or surveyed.sum() > 1 or not len(own):
            return
        arms = places - (places[surveyed] if surveyed.any() else places).mean()
        moves = np.array([1j * arms / (np.abs(arms).max() + EXACT), 1 + 0 * arms, 1j + 0 * arms])
        moves = moves[: 1 if surveyed.any() else 3]
        parts = (at.beacon(own, 0)[None], moves.real), (at.beacon(own, 1)[None], moves.imag)
        yield Term.of("prior", np.zeros(len(moves)), parts, EXACT)


def cost_of(terms: Sequence[Term], noise: Noise) -> float:
    return float(sum(noise[term.name].weigh(term.residuals)[0].sum() for term in terms))

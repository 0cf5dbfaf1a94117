"""Readings and priors as the terms of a least-squares problem."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking import priors
from nfisam_ros.tracking.kinds import BEACON_RANGE, KINDS, OF_CAMERAS, RANGE, ROBOT_RANGE, Kind
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.normal import Normal
from nfisam_ros.tracking.odometry import Steps
from nfisam_ros.tracking.readings import TIMELESS, Readings
from nfisam_ros.tracking.shadows import shadowed
from nfisam_ros.tracking.site import Site
from nfisam_ros.tracking.spline import ORDER, Knots
from nfisam_ros.tracking.state import BEACON_WIDTH, Sensor, State
from nfisam_ros.tracking.stations import Stations
from nfisam_ros.tracking.term import Columns, Term

_PREFIXES = "", "stated ", "shadowed "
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
    stations: Stations
    peers: Stations | None


class Weighed(NamedTuple):
    """A term under its noise, as `Errors.weigh` gives it."""

    term: Term
    costs: Array
    precisions: Array
    means: Array


class Problem:
    def __init__(self, site: Site, readings: Readings, coarser: int = 1, since: Array | None = None) -> None:
        """Readings before their robot's stamp in `since` only show which beacons are in a shadow."""
        rows, since = (
            readings.merged(coarser * site.spacings[0]),
            np.full(len(site.robots), TIMELESS) if since is None else since,
        )
        in_shadow = np.zeros(len(rows), bool)
        in_shadow[rows["kind"] == RANGE] = shadowed(rows.compress(rows["kind"] == RANGE))
        self.site, self.readings, self.coarser = site, readings.since(since), coarser
        self.knots = _knots_of(self.readings, coarser * site.spacings[1])
        is_used, is_peer = rows["stamp"] >= since[rows["robot"]], rows["kind"] == ROBOT_RANGE
        if is_peer.any():
            is_used[is_peer] &= self.knots.covers(rows["stamp"][is_peer], rows["peer"][is_peer])
        self.rows, in_shadow = rows.compress(is_used), in_shadow[is_used]
        odometry = [own[: None if has else 0] for own, has in zip(self.readings.odometry, site.odometers, strict=True)]
        self.steps = Steps(odometry, self.knots) if site.has_odometry else None
        self.start: tuple[State, Array] | None = None
        """A state, and a sigma for each of its control points' numbers, by which each path's start is held there."""
        self._tags: tuple[Array | None, list[Array]] = None, []
        is_camera = (np.isin(site.robots, list(site.scope.cameras)) & site.odometers)[self.rows["robot"]]
        codes = 6 * self.rows["kind"] + 3 * is_camera + np.where(in_shadow & ~is_camera, 2, self.rows["sigma"] > 0)
        self.groups = [
            self._group(self.rows.compress(codes == code), code % 3, code % 6 > 2) for code in np.unique(codes)
        ]

    def with_readings(self, readings: Readings, site: Site | None = None) -> "Problem":
        return Problem(site or self.site, readings, self.coarser)

    def stations(self, stamps: Array, robots: Array, arms: Array | None = None) -> Stations:
        return Stations(self.knots, self.steps, stamps, robots, arms)

    def tags(self, state: State) -> list[Array]:
        """Where each group's rows were taken. A search of the beacons asks again for each of them."""
        if self._tags[0] is not state.path:
            self._tags = state.path, [group.stations.located(state).seen_by(group.kind) for group in self.groups]
        return self._tags[1]

    def terms(self, state: State, is_held: bool = False) -> list[Term]:
        """A map that `is_held` needs no priors."""
        site, at = self.site, Columns(state)
        terms = [*self.measured(state), *priors.of_motion(site, state, self.steps, at)]
        terms += self.steps.terms(state, at) if self.steps else []
        terms += [priors.of_starts(state, *self.start, at)] if self.start else []
        return terms if is_held else [*terms, *priors.of_map(site, state, at), *priors.of_gauge(site, state, at)]

    def measured(self, state: State) -> list[Term]:
        """One for each of the `groups`."""
        return [self._measured(group, state, Columns(state)) for group in self.groups]

    def normal(self, weighed: Sequence[Weighed], state: State, is_held: bool = False) -> Normal:
        (ranks, reach), width, total = self._ranks, state.path.shape[1], Columns(state).count
        places, count = (ranks[:, None] * width + np.arange(width)).ravel(), state.path.size if is_held else total
        return Normal(((each.term, each.precisions) for each in weighed), places, reach * width, count, total)

    def least_precisions(self, state: State, is_held: bool = False) -> Array:
        """They bound what nothing else does, and pull nowhere."""
        path = np.full(state.path.shape, (_WIDEST_PATH * self.site.typical_distance) ** -2)
        path[:, 3:] = math.pi**-2 / np.bincount(self.knots.robots)[self.knots.robots, None]
        rest = np.full(0 if is_held else len(state.shared), (_WIDEST * self.site.typical_distance) ** -2)
        return np.concatenate([path.ravel(), rest])

    @cached_property
    def _ranks(self) -> tuple[Array, int]:
        """Each knot's place in the band, and over how many places a residual reaches.

        Ranges between robots join their paths at each moment, so the knots then go by time.
        """
        if not (joined := [(group.stations.indices, group.peers.indices) for group in self.groups if group.peers]):
            return np.arange(len(self.knots)), ORDER
        ranks = np.argsort(np.argsort(self.knots.centres, kind="stable"))
        reached = [self.knots.spans[:, None] + np.arange(ORDER), *map(np.hstack, joined)]
        return ranks, 1 + max(int(np.ptp(ranks[each], axis=1).max()) for each in reached)

    def _group(self, rows: Array, prefix: int, is_camera: bool) -> Group:
        number, stamps = int(rows["kind"][0]), rows["stamp"]
        kind = OF_CAMERAS.get(number, KINDS[number]) if is_camera else KINDS[number]
        name, sigmas = _PREFIXES[prefix] + kind.name, rows["sigma"] if prefix == 1 else np.ones(len(rows))
        arms = np.column_stack([rows["ahead"], rows["left"], rows["up"]]) if kind.is_of_tag else None
        peers = self.stations(stamps, rows["peer"], np.zeros((len(rows), 3))) if number == ROBOT_RANGE else None
        return Group(name, kind, rows, sigmas, self.stations(stamps, rows["robot"], arms), peers)

    def _measured(self, group: Group, state: State, at: Columns) -> Term:
        rows, tags, peers = group.rows, group.stations.located(state), group.peers and group.peers.located(state)
        beacons, robots = np.vstack([state.beacons, np.zeros(BEACON_WIDTH)]), rows["robot"]
        first = np.column_stack([peers.places, 0 * robots]) if peers else beacons[rows["first"]]
        value, by_place, *by_ends = group.kind.predict(tags.seen_by(group.kind), first, beacons[rows["second"]])
        parts = tags.parts(by_place, at) + (peers.parts(by_ends[0][:, :3], at) if peers else [])
        for end, slopes in zip((rows["first"], rows["second"]), by_ends, strict=True):
            if end[0] >= 0:
                parts.append((at.beacon(end[:, None], np.arange(BEACON_WIDTH)), slopes))
        if peers or (group.kind.has_tag_offset and len(state.scalars) > 1):
            offset = Sensor.PEER_OFFSET if peers else Sensor.TAG_OFFSET
            value = value - state.scalars[robots, offset]
            parts.append((at.scalar(robots, offset), -1.0))
        return Term.of(group.name, rows["value"] - value, parts, group.sigmas, robots)


def weigh(terms: Sequence[Term], noise: Noise) -> list[Weighed]:
    return [Weighed(term, *noise[term.name].of(term.robots).weigh(term.residuals)) for term in terms]


def cost_of(weighed: Sequence[Weighed]) -> float:
    return float(sum(each.costs.sum() for each in weighed))


def gradient_of(weighed: Sequence[Weighed], count: int) -> Array:
    """Downhill."""
    gradient = np.zeros(count)
    for term, _, precisions, means in weighed:
        pulls = term.slopes * (precisions * (term.residuals - means))[:, None]
        gradient += np.bincount(term.columns.ravel(), pulls.ravel(), count)
    return gradient


def jacobian_of(weighed: Sequence[Weighed], count: int) -> sparse.csr_array:
    """Whitened."""
    slopes = np.concatenate([(each.term.slopes * np.sqrt(each.precisions)[:, None]).ravel() for each in weighed])
    columns = np.concatenate([each.term.columns.ravel() for each in weighed])
    lengths = np.concatenate([[0], *(np.full(*each.term.columns.shape) for each in weighed)])
    return sparse.csr_array((slopes, columns, np.cumsum(lengths)), shape=(len(lengths) - 1, count))


def _knots_of(readings: Readings, spacings: Array) -> Knots:
    rows, counts = readings.rows, list(map(len, readings.odometry))
    # A map from ranges between beacons alone has a path that nothing places.
    is_own = (rows["kind"] != BEACON_RANGE) | (not readings.has_path)
    stamps = np.concatenate([rows["stamp"][is_own], *(own[:, 0] for own in readings.odometry)])
    return Knots.covering(stamps, np.append(rows["robot"][is_own], np.repeat(np.arange(len(counts)), counts)), spacings)

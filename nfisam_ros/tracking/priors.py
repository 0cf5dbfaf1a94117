"""The terms that no reading gives: how tags move, where beacons hang, and what holds the map's frame."""

from collections.abc import Iterator

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.odometry import Steps
from nfisam_ros.tracking.site import EXACT, Site
from nfisam_ros.tracking.spline import ORDER
from nfisam_ros.tracking.state import YAW, Sensor, State
from nfisam_ros.tracking.term import Columns, Part, Term

_HEIGHT_SECONDS = 15.0
"""A tag that has left its level is drawn back with this time constant, critically damped."""
_FLOOR_SIGMA = 0.1
"""Metres under the floor. All of a path counts as one reading, so any real evidence of its height prevails."""
_BEND, _SLOPE, _MEAN = np.array([[[1.0, -2.0, 1.0]], [[-1.0, 0.0, 1.0]], [[0.25, 0.5, 0.25]]])


def of_motion(site: Site, state: State, steps: Steps | None, at: Columns) -> Iterator[Term]:
    """White-noise acceleration (Barfoot, Tong and Särkkä, 2014), with a height that comes back to the level."""
    knots = state.knots
    spans = knots.spans[:, None] + np.arange(ORDER)
    if steps:  # A prior that odometry does not need would only shrink the path.
        spans = spans[~steps.is_seen[spans[:, :-1]].all(1)]
    if len(spans):
        robots, seconds = knots.robots[spans[:, 0]], knots.seconds[spans[:, 0]]
        columns, rate = np.vstack([at.path(spans, axis) for axis in range(2)]), seconds[:, None] / _HEIGHT_SECONDS
        bends, sigmas = -state.path.ravel()[columns] @ _BEND[0], seconds**1.5
        yield Term.of("acceleration", bends, [(columns, _BEND)], np.append(sigmas, sigmas), np.append(robots, robots))
        spring = _BEND + rate * _SLOPE + rate**2 * _MEAN
        parts = (at.path(spans, 2), spring), (at.scalar(robots, Sensor.LEVEL), -(rate**2))
        below = ((state.scalars[robots, Sensor.LEVEL, None] - state.path[spans, 2]) * spring).sum(1)
        yield Term.of("vertical_acceleration", below, parts, sigmas, robots)
    if site.has_floor and len(under := np.flatnonzero(state.path[:, 2] < 0)):
        sigmas = _FLOOR_SIGMA * np.sqrt(np.bincount(knots.robots))[knots.robots[under]]
        yield Term.of("prior", -state.path[under, 2], [(at.path(under, 2), 1.0)], sigmas)


def of_starts(state: State, earlier: State, sigmas: Array, at: Columns) -> Term:
    """What the readings before a window say of it. A sigma is infinite where they say nothing."""
    knots, axes = np.nonzero(np.isfinite(sigmas))
    return Term.of(
        "prior", (earlier.path - state.path)[knots, axes], [(at.path(knots, axes), 1.0)], sigmas[knots, axes]
    )


def of_map(site: Site, state: State, at: Columns) -> Iterator[Term]:
    beacons, scalars, (values, sigmas), usual = state.beacons, state.scalars, site.given, site.usual_beacon(state)
    is_given = np.isfinite(values) & state.is_placed[:, None]
    is_given[:, 3] = False
    given = np.nonzero(is_given)
    yield Term.of("prior", (values - beacons)[given], [(at.beacon(*given), 1.0)], sigmas[given])
    means, spreads = site.scalar_priors
    yield Term.of("prior", (means - scalars).ravel(), [(at.scalar(0, np.arange(scalars.size)), 1.0)], spreads.ravel())
    own = np.flatnonzero(np.isnan(values[:, 2]) & state.is_placed)
    parts: tuple[Part, Part] = (at.beacon(own, 2), 1.0), (at.scalar(0, Sensor.LEVEL), -1.0)
    yield Term.of("prior", usual[2] - beacons[own, 2], parts, site.rise[1])
    for name, is_free in (("offset_spread", True), ("prior", False)):
        own = np.flatnonzero((np.isnan(values[:, 3]) == is_free) & state.is_placed)
        below = np.nan_to_num(values[own, 3]) + usual[3] - beacons[own, 3]
        parts = (at.beacon(own, 3), 1.0), (at.scalar(0, Sensor.BEACON_OFFSET), -1.0)
        yield Term.of(name, below, parts, 1.0 if is_free else sigmas[own, 3])
    if site.has_odometry:  # It gives only changes of height, and the level is where they begin.
        robots, firsts = np.unique(state.knots.robots, return_index=True)
        robots, firsts = robots[site.odometers[robots]], firsts[site.odometers[robots]]
        parts = (at.path(firsts, 2), 1.0), (at.scalar(robots, Sensor.LEVEL), -1.0)
        yield Term.of("prior", scalars[robots, Sensor.LEVEL] - state.path[firsts, 2], parts, EXACT)


def of_gauge(site: Site, state: State, at: Columns) -> Iterator[Term]:
    """Where nothing ties the map down, it may neither shift nor turn as a whole."""
    own = np.flatnonzero(state.is_placed)
    surveyed, places = site.is_surveyed[own], state.beacons[own, :2] @ np.array([1, 1j])
    if site.has_fixes or surveyed.sum() > 1:
        return
    if site.odometers[0]:
        axes = np.array([YAW] if surveyed.any() else [0, 1, YAW])
        yield Term.of("prior", np.zeros(len(axes)), [(at.path(0 * axes, axes), 1.0)], EXACT / 10)
    elif len(own):
        arms = places - (places[surveyed] if surveyed.any() else places).mean()
        moves = np.array([1j * arms / (np.abs(arms).max() + EXACT), 1 + 0 * arms, 1j + 0 * arms])
        moves = moves[: 1 if surveyed.any() else 3]
        parts = (at.beacon(own, 0)[None], moves.real), (at.beacon(own, 1)[None], moves.imag)
        yield Term.of("prior", np.zeros(len(moves)), parts, EXACT)

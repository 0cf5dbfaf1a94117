"""Finding a robot that is lost or has mirrored odometry, in a map that the survey or other robots have made."""

from itertools import repeat

import numpy as np

from nfisam_ros.graph.variables import Array
from nfisam_ros.mapping.integrity.findings import POOR_FIT
from nfisam_ros.mapping.learning.camera import Sighting, are_depths
from nfisam_ros.settings.schema import is_learned
from nfisam_ros.tracking.descent import Work, descend, jumps_in, shares_that_fit
from nfisam_ros.tracking.holdings import MIRRORED
from nfisam_ros.tracking.kinds import RANGE
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.readings import Readings
from nfisam_ros.tracking.search import refound
from nfisam_ros.tracking.state import State

_DOUBTFUL_FIT, _LEAST_ROWS = 0.7, 50
_MIRROR_NATS = 30.0
_STEPS = 8
_TELLING_RANGES = 400
_NOISY = 4.0
"""Times the noise of the other robots."""
_WORTHLESS_ODOMETRY = 0.4
"""Metres in the root of a metre."""
_MIRRORED = "has odometry that is the mirror image of the map, as NED is of ENU, and it is used so. Set odometry.axes."


def found_again(
    problem: Problem, state: State, is_known: Array, noise: Noise, rng: np.random.Generator
) -> Work[tuple[State, frozenset[str]]]:
    """The state with better paths for those that miss the known beacons, and those whose odometry needs mirroring."""
    site, mirrored = problem.site, set[str]()
    if is_known.sum() < 3 or not (len(site.robots) > 1 or site.is_surveyed.sum() > 2):
        return state, frozenset()
    known = problem.with_readings(problem.readings.among(is_known))
    fits = shares_that_fit(known, state.on(known.knots), noise)
    for robot, name in enumerate(site.robots):
        may_be_mirrored = bool(problem.steps and site.odometers[robot] and problem.steps.is_mirrored(state, robot))
        if fits[robot] > _DOUBTFUL_FIT and not may_be_mirrored:
            continue
        readings = known.readings.of_robots(np.arange(len(fits)) == robot)
        if len(readings.rows) < _LEAST_ROWS:
            continue
        alone = problem.with_readings(readings)
        kept = yield from descend(alone, state.on(alone.knots), noise, _STEPS, is_held=True)
        best = min(kept, (yield from refound(alone, state, noise, rng)), key=lambda fit: fit.cost)
        if site.odometers[robot]:
            image = problem.with_readings(Readings(readings.rows, [own * MIRRORED for own in readings.odometry]))
            if (fit := (yield from refound(image, state, noise, rng))).cost < best.cost - _MIRROR_NATS:
                best = fit
                mirrored.add(name)
        if best is not kept:
            state = state.with_paths(best.state, np.ones(len(alone.knots), bool)).on(problem.knots)
    return state, frozenset(mirrored)


def cameras_among(problem: Problem) -> frozenset[str]:
    """The robots whose ranges are depths. Each is judged by its first ranges, and one that is found stays so."""
    site, cameras = problem.site, set(problem.site.scope.cameras)
    for robot in problem.steps.robots if problem.steps else ():
        rows, odometry = problem.readings.rows, problem.readings.odometry[robot]
        rows = rows[(rows["robot"] == robot) & (rows["kind"] == RANGE)]
        if site.own_settings[robot].range.foreshortening > 0.5:
            cameras.add(site.robots[robot])
        elif (
            site.robots[robot] not in cameras
            and 0 < len(rows) < _TELLING_RANGES
            and is_learned(site.own_settings[robot].range.foreshortening)
        ):
            places = odometry[:, 1:3] @ [1, 1j]
            way = np.abs(np.diff(places, prepend=places[0])).cumsum()
            at = (np.interp(rows["stamp"], odometry[:, 0], each) for each in (places, np.exp(1j * odometry[:, 4]), way))
            if are_depths(
                map(Sighting, rows["first"].tolist(), rows["value"].tolist(), *at, repeat(site.typical_distance))
            ):
                cameras.add(site.robots[robot])
    return frozenset(cameras)


def faults_of(problem: Problem, state: State, noise: Noise, fits: Array) -> dict[str, str]:
    """By robot, the end of a sentence."""
    site, faults, jumps = problem.site, {}, jumps_in(problem, state, noise)
    hears = np.isin(np.arange(len(fits)), problem.rows["robot"][problem.rows["kind"] == RANGE])
    for robot, name in enumerate(site.robots):
        sigmas, others = noise["range"].sigma, hears & (np.arange(len(fits)) != robot)
        if name in site.scope.mirrored:
            is_tie = 2 * len(site.scope.mirrored) == site.odometers.sum() and not site.is_anchored
            faults[name] = _MIRRORED + " With no survey, it may be the others' that is mirrored." * bool(is_tie)
        elif others.any() and (
            fits[robot] < POOR_FIT or (hears[robot] and sigmas[robot] > _NOISY * np.median(sigmas[others]))
        ):
            faults[name] = "has readings that do not fit the map, so they count little. Check its radio and its units."
        elif site.odometers[robot] and noise["translation_noise"].sigma[robot] > _WORTHLESS_ODOMETRY:
            faults[name] = "has odometry that disagrees with its ranges, so it counts little. Check its axes and units."
        elif robot in jumps:
            metres, stamp = jumps[robot]
            faults[name] = (
                f"was carried, or slipped: at {stamp:.0f} s it went {metres:.1f} m that odometry did not see."
            )
    return faults

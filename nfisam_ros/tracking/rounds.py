"""A round makes a submap's survey anew from all its readings, and takes in the submaps that can join it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.settings import Settings
from nfisam_ros.tracking.belief import belief_of
from nfisam_ros.tracking.descent import Work, shares_that_fit
from nfisam_ros.tracking.faults import cameras_among, faults_of, found_again
from nfisam_ros.tracking.frame import MIRROR
from nfisam_ros.tracking.holdings import Holdings, Scope
from nfisam_ros.tracking.joining import rise_into
from nfisam_ros.tracking.kinds import DIFFERENCE
from nfisam_ros.tracking.motions import Motions
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.problem import Problem
from nfisam_ros.tracking.readings import TIMELESS
from nfisam_ros.tracking.search import refound, search
from nfisam_ros.tracking.site import Site
from nfisam_ros.tracking.spline import Knots
from nfisam_ros.tracking.state import Sensor, State
from nfisam_ros.tracking.submap import Submap
from nfisam_ros.tracking.survey import Survey
from nfisam_ros.tracking.suspects import find_move, without_doubtful

_GUESSES, _LAST_GUESSES = 3, 8
"""Fresh ones, in a round while the map is open, and in the last."""
_SURE_KNOTS, _MOST_GUESSED = 1000, 16
"""A settled map gets a third of them, and none once it has held for so long a path or has so many beacons."""
_GOOD_FIT = 0.9
_CHANCE_SHADOWS = 0.02
"""Noise alone passes for a shadow in at most this share of the ranges."""
_MOVED = "answers from a new place. It may have been moved. It is mapped anew."
_NOT_AS_SURVEYED = "is not where the survey has it. Mend the survey. It is mapped from its readings."

Guest = tuple[Submap, Motions | None]
"""With its motion into the host's frame, or None if its paths are to be found there."""


@dataclass(eq=False)
class Round:
    held: Holdings
    """Its `moved` may grow."""
    settings: Settings
    listed: Mapping[str, KnownBeacon]
    rng: np.random.Generator

    def run(self, host: Submap, guests: Sequence[Guest], is_last: bool) -> Work[Submap]:
        rng, before, scope = self.rng, host.survey, self.held.completed(_joint_scope(host, guests))
        problem = self._problem(scope)
        yield
        if (cameras := cameras_among(problem)) != scope.cameras:  # The map so far is bent.
            scope, before = replace(scope, cameras=cameras), None
            problem, host = self._problem(scope), host if guests or len(scope.robots) > 1 else replace(host, states=())
        noise = first_noise = problem.site.first_noise(problem.readings)
        guesses = _LAST_GUESSES if is_last else _GUESSES
        if before and before.is_settled:
            noise = {name: own.followed_by(first_noise[name]) for name, own in before.noise.items()}
            guesses = guesses // _GUESSES * (len(problem.knots) < _SURE_KNOTS and len(scope.ids) <= _MOST_GUESSED)
        # Odometry gives the path, and from a path each round tries all places of a beacon.
        is_plain = (
            not (problem.site.is_surveyed.any() or problem.site.has_fixes) if not before else before.fit > _GOOD_FIT
        )
        if problem.steps and is_plain and not (problem.rows["kind"] == DIFFERENCE).any():
            guesses = 2 * (is_last and len(scope.ids) <= _MOST_GUESSED) or int(not host.states)
        states = yield from self._starts(problem, host, guests, noise)
        if states:
            known = {
                each for own in (host, *(own for own, by in guests if by)) if own.survey for each in own.survey.known
            }
            is_known = np.isin(scope.ids, list(known)) & states[0].is_placed
            states[0], mirrored = yield from found_again(problem, states[0], is_known, noise, rng)
            scope, states = _handed(problem.site, scope.mirrored ^ mirrored, states)
            if scope != problem.site.scope:
                problem, noise, states = self._problem(scope), first_noise, states[:1]
        whole = problem
        yield
        if states and before and before.is_settled:
            problem = without_doubtful(whole, states[0], noise, rng)
        yield
        fits, noise = yield from search(problem, states, noise, guesses if scope.ids or not states else 0, rng)
        if move := (yield from find_move(whole, fits[0].state.on(whole.knots), noise, rng)):
            self.held = self.held.with_move(scope.ids[move.number], move.since)
            problem = self._problem(scope)
            fits, noise = yield from search(problem, [move.state], first_noise, _GUESSES * (guesses > 0), rng)
        belief, best = (yield from belief_of(problem, fits, noise, rng)), fits[0].state
        moved = {each: since for each, since in self.held.moved.items() if each in scope.ids}
        suspects = {each: _NOT_AS_SURVEYED if since == TIMELESS else _MOVED for each, since in moved.items()}
        shares, is_tdoa = shares_that_fit(problem, best, noise), bool((problem.rows["kind"] == DIFFERENCE).any())
        in_shadow = sum(len(group.rows) for group in problem.groups if group.name == "shadowed range")
        has_shadows = in_shadow > _CHANCE_SHADOWS * len(problem.rows)
        survey = Survey(
            problem.site, belief, noise, shares, is_tdoa, has_shadows, suspects, faults_of(problem, best, noise, shares)
        )
        return Submap(scope, tuple(each.state for each in belief.solutions), survey, placement=host.placement)

    def _problem(self, scope: Scope) -> Problem:
        return Problem(Site.of(self.settings, scope, self.listed, self.held), self.held.readings(scope))

    def _starts(self, problem: Problem, host: Submap, guests: Sequence[Guest], noise: Noise) -> Work[list[State]]:
        """The host's solutions, with the guests' paths and beacons in them."""
        site, states = problem.site, []
        for state in host.states:
            state, is_known = state.with_beacons(host.scope.ids, site.ids), _known_paths(host, site)
            for guest, motions in guests:
                count = len(guest.scope.robots)
                if motions:
                    own = motions.of_state(guest.states[0], rise_into(host, guest)).with_beacons(
                        guest.scope.ids, site.ids
                    )
                    state = state.beside(own).with_beacons(site.ids, site.ids, own.beacons)
                else:
                    none, scalars = np.zeros(0, int), site.scalar_priors[0][len(is_known) :][:count].copy()
                    scalars[:, Sensor.LEVEL] = state.level
                    state = state.beside(
                        State(Knots(np.ones(count), none, none), np.zeros((0, 3)), state.beacons, scalars)
                    )
                is_known += _known_paths(guest, site) if motions else [False] * count
            state = state.with_width(site.width).on(problem.knots)
            readings = problem.readings.of_robots(~np.array(is_known)).among(state.is_placed)
            if readings.has_path:
                found, _ = yield from refound(problem.with_readings(readings), state, noise, self.rng)
                state = state.with_paths(found.with_width(site.width), np.ones(len(found.knots), bool)).on(
                    problem.knots
                )
            states.append(state)
        return states


def _known_paths(submap: Submap, site: Site) -> list[bool]:
    """A path that was fitted before its odometry came has no headings."""
    odometers = [bool(site.odometers[site.robots.index(each)]) for each in submap.scope.robots]
    before = submap.survey.site.odometers if submap.survey else [submap.states[0].has_yaw] * len(odometers)
    return [bool(had or not has) for had, has in zip(before, odometers, strict=True)]


def _joint_scope(host: Submap, guests: Sequence[Guest]) -> Scope:
    robots, mirrored = host.scope.robots, host.scope.mirrored
    for guest, motions in guests:
        robots, mirrored = robots + guest.scope.robots, mirrored | guest.scope.mirrored
        if motions and motions.are_mirrored[0] and guest.survey:
            mirrored ^= {each for each, has in zip(guest.scope.robots, guest.survey.site.odometers, strict=True) if has}
    scopes = [host.scope, *(guest.scope for guest, _ in guests)]
    return Scope(
        robots,
        (),
        any(each.is_main for each in scopes),
        mirrored,
        frozenset().union(*(each.cameras for each in scopes)),
    )


def _handed(site: Site, mirrored: frozenset[str], states: list[State]) -> tuple[Scope, list[State]]:
    """If only odometry tells a map from its mirror image, most robots are taken to be right."""
    with_odometry = frozenset(each for each, has in zip(site.robots, site.odometers, strict=True) if has)
    if 2 * len(mirrored) > len(with_odometry) and not (site.has_fixes or site.is_surveyed.sum() > 2):
        mirrored, states = with_odometry - mirrored, [state.moved(MIRROR, np.zeros(3)) for state in states]
    return replace(site.scope, mirrored=mirrored), states

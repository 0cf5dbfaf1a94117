"""Turning a root of particles into a Gaussian one, and back."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph import se2
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Ranging, ranged_beacon
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Array, Beacon, Variable
from nfisam_ros.inference.elimination.linear_clique import root_as_gaussian, root_chart
from nfisam_ros.inference.gaussian.expanding import CLOUD_SIZE, expand
from nfisam_ros.inference.gaussian.least_squares import Laplace, NotGaussian, cholesky, inverse_of_lower
from nfisam_ros.inference.gaussian.linearisation import Linearisation, can_linearise
from nfisam_ros.inference.gaussian.prediction import WIDEST_TURN, recent_stretches
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.smc.work import move_work
from nfisam_ros.inference.state.beacons import BeaconState, beacon_states
from nfisam_ros.inference.state.leaves import is_beacon_leaf
from nfisam_ros.inference.state.messages import FlowMessage, Message, Quotient
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.pose_mixture import mixtures_in
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.state.surveyed import SurveyedRange
from nfisam_ros.inference.update.allowance import Allowance
from nfisam_ros.inference.update.gaussian_update import GaussianUpdate
from nfisam_ros.inference.update.recovery import Misfits
from nfisam_ros.settings.solver import SolverSettings

FIRST_POSES = 4
"""So short a run is cheap for particles, which make no approximation."""
_MOST_COUPLING = 2.0
"""In nats. Particles keep an open beacon that bends the path more than this, for as long as the root has room."""
_MOST_SPREAD, _FARTHEST_SIGMAS = 1.25, 10.0
"""Under the Gaussian, the particles' mean square may be this a dimension, and none may be so far above that."""
_MANY_DIMENSIONS, _COVERED_SHARE, _FAR_FACTOR = 100, 0.99, 5.0
"""In a larger root the faint curvature of each coordinate adds up to a long tail. Only a mode lies so far beyond it."""


_FARTHEST_MARGINAL_SIGMAS = 7.0
"""A Gaussian that passes is at worst 2.7 times too narrow in one coordinate."""


def has_mountings(factors: Iterable[Factor]) -> bool:
    """Particles are slow to explore a beacon's height and offset, so such a run is Gaussian from its start."""
    return any(isinstance(factor, Ranging) and factor.own_scalars for factor in factors)


def as_particles(root: Root, count: int, rng: Generator) -> Root:
    """Draw a Gaussian root. The open beacons that its poses heard come back, as their ranges may be at fault."""
    particles = Particles.of(root_as_gaussian(root).sample({}, count, rng), count)
    drawn = replace(root.copy(), particles=particles, log_weights=np.zeros(count))
    leaves = [leaf for leaf in root.children if is_beacon_leaf(leaf)]
    drawn.bring_back([leaf.factors[-1] for leaf in leaves if leaf.factors[-1].variables[0] in particles], rng)
    return drawn


def as_gaussian(
    root: Root, misfits: Misfits, settings: SolverSettings, allowance: Allowance, rng: Generator
) -> GaussianUpdate:
    """The update that puts a Gaussian in the place of an unweighted root. Raises `NotGaussian` if none fits."""
    if len(root.serials) - len(root.mapped) <= FIRST_POSES and not has_mountings(root.factors):
        raise NotGaussian("the run has only begun")
    if mixtures_in(root.factors):
        raise NotGaussian("a robot's pose is a mixture")
    # Particles that cannot keep up are worse than a Gaussian that covers them, however curved the path is.
    is_hurried = not allowance.affords(move_work(root.factors))
    if not is_hurried:
        _check_turn(root)
    estimate = replace(
        root.copy(), particles=root.particles.pick(np.zeros(1, int)), log_weights=np.zeros(1), adrift=frozenset()
    )
    # Least squares cannot use these messages, but it can use the factors that they stand for.
    reopened: list[Clique] = []
    while opened := [child for child in estimate.children if isinstance(child.message, FlowMessage | SurveyedRange)]:
        estimate.reopen(opened, None)
        reopened += opened
    if any(isinstance(factor, Message | Quotient) and not can_linearise(factor) for factor in estimate.factors):
        raise NotGaussian("a message cannot be linearised")
    heard = _ranges_of_open_beacons(root, estimate)
    if unmodelled := [factor for factor in estimate.factors if not can_linearise(factor)]:
        cloud = replace(root.copy(), particles=root.particles.pick(rng.choice(root.particles.count, CLOUD_SIZE)))
        cloud.reopen(reopened, rng)
        estimate.swap(expand(unmodelled, estimate.particles, cloud.particles))
    estimate.remove(heard, [factor for ranges in heard.values() for factor in ranges])
    update = GaussianUpdate(estimate, misfits, settings, allowance)
    update.optimise()
    update.fit_open_beacons(heard)
    has_room = len(estimate.poses) + settings.clique_poses < settings.max_root_poses
    if update.coupling > _MOST_COUPLING and has_room and not update.has_open_mountings and not is_hurried:
        raise NotGaussian("an open beacon bends the path")
    _check_covers(estimate, root.particles, is_hurried)
    return update


def _check_turn(root: Root) -> None:
    """This is cheap, and spares a path that is never Gaussian the rest."""
    for first, newest in recent_stretches(root):
        turns = root.particles[newest][:, 2] - root.particles[first][:, 2]
        if se2.wrap(turns - se2.mean_angle(turns)).std() > WIDEST_TURN:
            raise NotGaussian("the heading is too uncertain")


def _ranges_of_open_beacons(root: Root, estimate: Root) -> dict[Beacon, list[Ranging]]:
    """Those of each beacon that the particles have not settled, oldest first."""
    states = beacon_states(root)
    unsettled = [beacon for beacon, state in states.items() if state is not BeaconState.SETTLED]
    heard: dict[Beacon, list[Ranging]] = defaultdict(list)
    others: set[Variable] = set()
    for factor in estimate.touching(unsettled):
        if isinstance(factor, Ranging) and (beacon := factor.ranged_beacon):
            heard[beacon].append(factor)
        else:
            others.update(factor.variables)
    # A leaf holds one prior for each of its beacon's scalars.
    mentions = Counter(v for factor in estimate.factors if not ranged_beacon(factor) for v in factor.variables)
    others.update(beacon for beacon, own in heard.items() if any(mentions[v] > 1 for v in own[0].own_scalars))
    if any(beacon in others and states[beacon] is BeaconState.OPEN for beacon in unsettled):
        raise NotGaussian("an open beacon has a factor that a leaf cannot hold")
    return {b: sorted(ranges, key=lambda f: root.serials[f.observer]) for b, ranges in heard.items() if b not in others}


def _check_covers(estimate: Root, particles: Particles, is_hurried: bool) -> None:
    """A particle that the Gaussian does not cover stands for a mode that would be lost."""
    shared = estimate.particles.only(variable for variable in estimate.particles if variable in particles)
    chart, rows = root_chart(estimate, shared), estimate.particles.rows
    centre, jacobian = chart.linearise(shared.array[:, 0])
    gaussian = Laplace(Linearisation(estimate.factors, rows)(estimate.particles.array[:, 0]))
    slopes = np.zeros((len(jacobian), len(gaussian.step)))
    slopes[:, chart.rows_among(rows)] = jacobian
    loadings = gaussian.loadings(slopes)
    apart = chart.to_local(particles.only(shared).array)[FIRST_ROW:] - centre[:, None]
    if not (_covers_marginals if is_hurried else _covers_jointly)(apart, loadings):
        raise NotGaussian("the particles are not Gaussian")


def _covers_jointly(apart: Array, loadings: Array) -> bool:
    squares: Array = np.square(inverse_of_lower(cholesky(loadings @ loadings.T)) @ apart).sum(0)
    limit = _MOST_SPREAD * len(apart)
    if len(apart) > _MANY_DIMENSIONS:
        return bool(np.quantile(squares, _COVERED_SHARE) <= _FAR_FACTOR * limit)
    return bool(squares.mean() <= limit and squares.max() <= limit + _FARTHEST_SIGMAS * np.sqrt(2 * len(apart)))


def _covers_marginals(apart: Array, loadings: Array) -> bool:
    """This overlooks curved relations, and sees another mode or a Gaussian that is far too narrow."""
    sigmas = np.abs(apart) / np.linalg.norm(loadings, axis=1, keepdims=True)
    return bool(np.quantile(sigmas, _COVERED_SHARE, axis=1).max() <= _FARTHEST_MARGINAL_SIGMAS)

"""Eliminating a wandering stretch of path. Its message is a mixture on its last pose."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Pose
from nfisam_ros.inference.elimination.frames import clique_chart
from nfisam_ros.inference.elimination.mixture_fit import fit_pose_mixture
from nfisam_ros.inference.elimination.wandering import Wanderer
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.smc.stretch import Stretch
from nfisam_ros.inference.state.messages import GaussianMessage
from nfisam_ros.inference.state.pose_mixture import LastPose, PoseMixture
from nfisam_ros.inference.state.root import Root

_STORED_PARTICLES = 256
"""They only pick a sample's mode and start its moves, so a few hundred do."""
_TAIL_POWER = 0.5
"""A particle is stored with odds of its end's density to minus this power, so that light modes and tails have some."""


def stretch_cliques(root: Root, ends: Mapping[Wanderer, Pose], rng: Generator) -> list[Clique]:
    """Eliminate the poses before each end. Only odometry may follow an end, so that its particles follow its message.

    Robots that leave together keep their marginals, and lose what ties them, as in Boyen and Koller (1998).
    """
    cliques, taken = [], set[Factor]()
    for wanderer, end in ends.items():
        clique = _stretch_clique(root, wanderer, end, rng)
        # Each conditional needs a shared range, but the tree must hold it once.
        cliques.append(replace(clique, factors=tuple(factor for factor in clique.factors if factor not in taken)))
        taken.update(clique.factors)
    return cliques


def _stretch_clique(root: Root, wanderer: Wanderer, end: Pose, rng: Generator) -> Clique:
    links = wanderer.links[: wanderer.poses.index(end)]
    poses, separator = [link.first for link in links], [*wanderer.base, end]
    anchors = root.in_order(wanderer.variables.difference(wanderer.poses, separator))
    particles = root.particles.only([*separator, *poses, *anchors])
    chart = clique_chart(particles, wanderer.base, (), root.pivot)
    local, stop = chart.to_local(particles.array), chart.rows[end] + Pose.dim
    message = fit_pose_mixture(chart.restricted(len(separator)), local[stop - Pose.dim : stop].T, rng)
    log_odds = rng.gumbel(size=particles.count) - _TAIL_POWER * message.evaluate(local[FIRST_ROW:stop], False)[0]
    stored = local.take(np.argsort(-log_odds)[:_STORED_PARTICLES], axis=1)
    factors = (*links, *wanderer.others)
    stretch = Stretch(chart, stored, tuple(links), tuple(wanderer.others), message)
    return Clique(tuple(poses), tuple(separator), factors, _senders(root, factors), (stretch,), message)


def last_pose_clique(root: Root, mixture: PoseMixture) -> Clique:
    """Eliminate a pose that only its mixture mentions. That is normalised, so the frame's beacons learn nothing."""
    base, silent = mixture.chart.base, None
    if base:
        chart = mixture.chart.restricted(len(base))
        centre = chart.to_local(root.particles.only(base).array)[FIRST_ROW:].mean(1)
        silent = GaussianMessage(chart, centre, np.zeros(len(centre)), np.zeros((len(centre), len(centre))))
    return Clique((mixture.pose,), base, (mixture,), _senders(root, [mixture]), (LastPose(mixture),), silent)


def _senders(root: Root, factors: Sequence[Factor]) -> tuple[Clique, ...]:
    return tuple(child for child in root.children if child.message in factors)

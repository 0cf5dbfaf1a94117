"""When wandering stretches leave the root, and where they are cut."""

from collections.abc import Collection

from numpy.random import Generator

from nfisam_ros.flows.normality import NORMAL_ENOUGH
from nfisam_ros.graph.roles import Ranging, odometry_ends
from nfisam_ros.graph.tree import connected_parts
from nfisam_ros.graph.variables import Pose, Variable
from nfisam_ros.inference.elimination.regressed_clique import regressed_clique
from nfisam_ros.inference.elimination.splitting import RECENT_POSES
from nfisam_ros.inference.elimination.stretch_clique import last_pose_clique, stretch_cliques
from nfisam_ros.inference.elimination.wandering import Wanderer, anchors_are_placed, are_normal, wanderers
from nfisam_ros.inference.state.beacons import settled_beacons
from nfisam_ros.inference.state.pose_mixture import PoseMixture, mixtures_in
from nfisam_ros.inference.state.root import Root
from nfisam_ros.settings.solver import SolverSettings

_STRETCH_CLIQUES = 2
"""A stretch grows to this many cliques' worth of poses, since each message that is fitted adds its error."""
_MOST_PARTNERS = 8
"""It holds the other robots' poses that it met in the root, and so in every separator. It leaves with this many."""
_SILENT_POSES = 30
"""It leaves altogether once the other robots have gone on by so many poses, so that the root can be Gaussian."""


def due_stretches(root: Root, settings: SolverSettings, needed: Collection[Variable]) -> list[list[Wanderer]]:
    """List those that should leave an unweighted root now. Robots that measured each other leave together."""
    wandering: dict[Variable, Wanderer] = {wanderer.poses[0]: wanderer for wanderer in wanderers(root)}
    if not any(_is_overdue(root, wanderer, settings) for wanderer in wandering.values()):
        return []
    parts = connected_parts([pose for wanderer in wandering.values() for pose in wanderer.poses], root.factors)
    return [
        group
        for part in parts
        if (group := [wandering[pose] for pose in part if pose in wandering])
        and not any(pose in needed for pose in part)
        and any(_is_overdue(root, wanderer, settings) for wanderer in group)
        and all(anchors_are_placed(root, each) for each in group)
        and _partners_stay_placed(root, group)
        # One pose alone is no stretch, and would lose the ranges that leave with the others.
        and (len(group) == 1 or all(wanderer.links for wanderer in group))
    ]


def cut_stretches(root: Root, settings: SolverSettings, needed: Collection[Variable], rng: Generator) -> None:
    """Take the stretches that are due out of an unweighted root."""
    _absorb_mixtures(root, needed)
    for group in due_stretches(root, settings, needed):
        stopped = [wanderer.poses[-1] for wanderer in group if _has_stopped(root, wanderer)]
        ends = {wanderer: _end_of(wanderer, 1 if wanderer.poses[-1] in stopped else RECENT_POSES) for wanderer in group}
        root.attach(*stretch_cliques(root, {each: end for each, end in ends.items() if each.links}, rng))
        for pose in stopped:
            match root.touching([pose]):
                case [PoseMixture() as mixture]:
                    root.attach(last_pose_clique(root, mixture))


def _is_overdue(root: Root, wanderer: Wanderer, settings: SolverSettings) -> bool:
    longest = min(_STRETCH_CLIQUES * settings.clique_poses + RECENT_POSES, settings.max_root_poses)
    if len(wanderer.poses) >= longest or len(wanderer.partners) >= _MOST_PARTNERS or _has_stopped(root, wanderer):
        return True
    # Once the robot is found again, what it measures should go into Gaussian cliques, which lose none of it.
    return len(wanderer.poses) > RECENT_POSES and are_normal(root, wanderer.poses[-RECENT_POSES:])


def _partners_stay_placed(root: Root, group: Collection[Wanderer]) -> bool:
    """A robot that has only ranges and odometry might be left with nothing to hold it when these ranges leave."""
    leaving = {pose for wanderer in group for pose in wanderer.poses}
    partners = {pose for wanderer in group for pose in wanderer.partners}.difference(leaving)
    holding = (factor for factor in root.factors if not isinstance(factor, Ranging) and not odometry_ends(factor))
    held = {variable for factor in holding for variable in factor.variables}
    paths = connected_parts([pose for pose in root.poses if pose not in leaving], filter(odometry_ends, root.factors))
    return all(partners.isdisjoint(path) or not held.isdisjoint(path) for path in paths)


def _has_stopped(root: Root, wanderer: Wanderer) -> bool:
    return root.serials[root.poses[-1]] - root.serials[wanderer.poses[-1]] >= _SILENT_POSES


def _end_of(wanderer: Wanderer, staying: int) -> Pose:
    """So many poses stay if they can, but only odometry may follow the end."""
    measured = {variable for factor in wanderer.others for variable in factor.variables}
    candidates = wanderer.poses[1:][-staying:] or wanderer.poses
    return next((pose for pose in reversed(candidates) if pose in measured), candidates[0])


def _absorb_mixtures(root: Root, needed: Collection[Variable]) -> None:
    """Eliminate each mixture's pose by itself, once it and its neighbours are Gaussian.

    With other poses, its clique could come to lie above the whole tree, where least squares could not reopen it.
    """
    for pose in [mixture.pose for mixture in mixtures_in(root.factors) if mixture.pose not in needed]:
        factors = root.touching([pose])
        poses = {variable for factor in factors for variable in factor.variables if isinstance(variable, Pose)}
        if any(map(odometry_ends, factors)) and pose not in root.poses[-RECENT_POSES:] and are_normal(root, poses):
            clique, negentropy = regressed_clique(root, [pose], settled_beacons(root), lenient=True)
            if negentropy < NORMAL_ENOUGH:
                root.attach(clique)

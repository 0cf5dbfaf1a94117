"""When poses leave the root, and by which kind of flow."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from nfisam_ros.flows.normality import NORMAL_ENOUGH
from nfisam_ros.flows.training import Trainer
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import odometry_ends
from nfisam_ros.graph.tree import connected_parts, eliminate
from nfisam_ros.graph.variables import Beacon, Pose, Variable
from nfisam_ros.inference.elimination.regressed_clique import regressed_clique
from nfisam_ros.inference.elimination.trained_clique import trained_clique
from nfisam_ros.inference.elimination.wandering import held_by_wanderers
from nfisam_ros.inference.smc.moves import rejuvenate
from nfisam_ros.inference.smc.report import MoveRecord
from nfisam_ros.inference.state.beacons import settled_beacons
from nfisam_ros.inference.state.messages import FlowMessage
from nfisam_ros.inference.state.root import Root
from nfisam_ros.settings.solver import SolverSettings

RECENT_POSES = 4
"""These stay in the root, where a late measurement finds them cheaply."""
_ACTIVE_POSES = 60
"""A robot whose last pose is older than this has stopped reporting."""
_MOST_SEPARATOR_POSES = 12
"""A message on more poses would cost each move about as much as the poses that it replaces."""
_PATIENCE_POSES = 48
"""Waiting straightens a curved posterior, but not for ever."""
_HASTY_SAMPLES = 600
"""Some ten for each dimension of a large separator."""
_MOVES_AFTER_REOPENING = 3
"""These take a trained flow's blur out of the poses that were drawn from it."""


def split_is_due(root: Root, settings: SolverSettings, needed: Collection[Variable]) -> bool:
    """Tell whether an unweighted root is past its cap, or has a clique's worth of poses that nothing holds."""
    if len(root.poses) > settings.max_root_poses:
        return True
    if len(root.poses) < settings.clique_poses + RECENT_POSES:
        return False
    kept = {*_chain_ends(root), *needed, *held_by_wanderers(root)}
    return len(_free_poses(root, settled_beacons(root), kept)) >= settings.clique_poses


def split(root: Root, settings: SolverSettings, trainer: Trainer, needed: Collection[Variable]) -> list[MoveRecord]:
    """Move old poses out of an unweighted root, keeping the `needed` ones if it can. Return the moves it made.

    Poses that see an unsettled beacon wait, because a flow would blur it. Past the cap they go all the same.
    """
    if len(root.poses) < min(settings.clique_poses + RECENT_POSES, settings.max_root_poses + 1):
        return []
    settled = settled_beacons(root)
    if moves := _retry_flow(root, settled, trainer):
        settled = settled_beacons(root)
    kept = {*_chain_ends(root), *needed}
    _split_gaussian(root, settled, kept | held_by_wanderers(root), settings)
    if len(root.poses) > settings.max_root_poses:
        staying = set(root.in_order(kept.intersection(root.poses))[-_MOST_SEPARATOR_POSES:])
        if frontals := [pose for pose in root.poses if pose not in staying]:
            root.attach(trained_clique(root, frontals, trainer, may_retry=not moves))
    return moves


def collapse(root: Root, trainer: Trainer, needed: Collection[Variable], deferred: Sequence[Factor]) -> list[Factor]:
    """Make an unweighted root cheap to move, by flows that are fitted in closed form. They blur, and so stay wide.

    Deferred factors leave with their poses, unused until least squares reopens the clique. Returns the others.
    """
    kept = {*_chain_ends(root), *needed}
    staying = set(root.in_order(kept.intersection(root.poses))[-_MOST_SEPARATOR_POSES:])
    if len(frontals := [pose for pose in root.poses if pose not in staying]) < RECENT_POSES:
        return list(deferred)
    clique = trained_clique(root, frontals, in_closed_form(trainer), may_retry=False)
    own = {*clique.frontals, *clique.separator}
    leaving = [factor for factor in deferred if not set(frontals).isdisjoint(factor.variables)]
    root.attach(replace(clique, factors=(*clique.factors, *(f for f in leaving if own.issuperset(f.variables)))))
    return [factor for factor in deferred if factor not in leaving]


def in_closed_form(trainer: Trainer) -> Trainer:
    """One that trains no spline, and asks for few samples."""
    return replace(trainer, settings=replace(trainer.settings, training_samples=_HASTY_SAMPLES, max_iterations=0))


def _chain_ends(root: Root) -> set[Pose]:
    """Return the newest pose of each robot that is still moving."""
    poses = root.poses
    continued = {min(ends, key=root.serials.__getitem__) for f in root.factors if (ends := odometry_ends(f))}
    oldest = root.serials[poses[-1]] - _ACTIVE_POSES
    return {pose for pose in poses if pose not in continued and root.serials[pose] > oldest}


def _free_poses(root: Root, settled: set[Beacon], kept: set[Variable]) -> list[Pose]:
    unsettled = [beacon for beacon in root.beacons if beacon not in settled]
    held = kept.union(*(factor.variables for factor in root.touching(unsettled)))
    return [pose for pose in root.poses[:-RECENT_POSES] if pose not in held]


def _split_gaussian(root: Root, settled: set[Beacon], kept: set[Variable], settings: SolverSettings) -> None:
    """Take cliques from the old end of each stretch of free poses, until one is not Gaussian."""
    for part in connected_parts(_free_poses(root, settled, kept), root.factors):
        for start in range(0, len(part), settings.clique_poses):
            group = part[start : start + settings.clique_poses]
            if len(group) < settings.clique_poses and len(root.poses) <= settings.max_root_poses:
                break
            if sum(isinstance(v, Pose) for v in next(eliminate([group], root.factors))) > _MOST_SEPARATOR_POSES:
                break
            lenient = len(_free_poses(root, settled, kept)) > _PATIENCE_POSES
            clique, negentropy = regressed_clique(root, group, settled, lenient)
            if not negentropy < NORMAL_ENOUGH:
                break
            root.attach(clique)


def _retry_flow(root: Root, settled: set[Beacon], trainer: Trainer) -> list[MoveRecord]:
    """Reopen a trained clique whose beacons have settled, so that it can be eliminated again without the blur."""
    for child in root.children:
        if (
            isinstance(child.message, FlowMessage)
            and child.message.may_retry
            and all(variable in settled for variable in child.separator if isinstance(variable, Beacon))
        ):
            root.reopen([child], trainer.rng)
            return [rejuvenate(root, trainer.rng) for _ in range(_MOVES_AFTER_REOPENING)]
    return []

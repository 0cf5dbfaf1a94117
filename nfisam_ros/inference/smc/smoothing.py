"""Moving the samples of wandering paths on their exact factors, after they were drawn down the tree.

A stretch is drawn given its end alone. Its mixtures are poor in their tails, where later ranges can pull a path,
and its anchors are not the ones that were sampled with it. Windows of several stretches mend both.
"""

from collections.abc import Iterator, Sequence

from numpy.random import Generator

from nfisam_ros.graph.tree import Clique, walk
from nfisam_ros.graph.variables import Array, Pose, Variable
from nfisam_ros.inference.smc.path_moves import exact_factors, move_poses
from nfisam_ros.inference.smc.stretch import Stretch
from nfisam_ros.inference.state.messages import FlowMessage
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.state.surveyed import SurveyedBeacon

_WINDOW_POSES = 100
"""A move costs the square of this. A second sweep, shifted by half of it, frees the ends of the first."""


def is_stretch(clique: Clique) -> bool:
    return isinstance(clique.conditionals[0], Stretch)


def smooth_stretches(root: Root, samples: dict[Variable, Array], rng: Generator) -> None:
    """Replace the samples of the stretches' poses. `samples` must hold every variable of the tree."""
    cliques = list(walk(root.children))
    # A surveyed beacon would pin its observer, so it is integrated out, and drawn again afterwards.
    surveys = [clique for clique in cliques if isinstance(clique.conditionals[0], SurveyedBeacon)]
    opened = [clique for clique in cliques if not isinstance(clique.conditionals[0], SurveyedBeacon)]
    touching = exact_factors(root, opened)
    for poses, base in _paths(root, cliques):
        # A fixed lag may have cut off what a pose measured.
        poses = [pose for pose in poses if all(v in samples for factor in touching[pose] for v in factor.variables)]
        for first in (0, -_WINDOW_POSES // 2) if len(poses) > _WINDOW_POSES else (0,):
            for start in reversed(range(first, len(poses), _WINDOW_POSES)):
                window = poses[max(start, 0) : start + _WINDOW_POSES]
                factors = list(dict.fromkeys(factor for pose in window for factor in touching[pose]))
                samples |= move_poses(window, factors, samples, base, root.pivot, rng)
    for survey in surveys:
        samples |= survey.sample(samples, len(samples[survey.separator[0]]), rng)


def _paths(root: Root, cliques: Sequence[Clique]) -> Iterator[tuple[list[Variable], tuple[Variable, ...]]]:
    """Yield the poses of stretches that continue each other, oldest first, with the beacons that span their frame."""
    # Where robots were too many and too uncertain for stretches, trained flows took them, and blurred their ranges.
    trained = (clique for clique in cliques if isinstance(clique.message, FlowMessage))
    yield root.in_order(v for clique in trained for v in clique.frontals if isinstance(v, Pose)), ()
    stretches = [part for clique in cliques if isinstance(part := clique.conditionals[0], Stretch)]
    starting_at, ends = {each.poses[0]: each for each in stretches}, {each.message.pose for each in stretches}
    for start in [pose for pose in starting_at if pose not in ends]:
        path = [starting_at[start]]
        while path[-1].message.pose in starting_at:
            path.append(starting_at[path[-1].message.pose])
        yield [*(pose for stretch in path for pose in stretch.poses), path[-1].message.pose], path[-1].chart.base

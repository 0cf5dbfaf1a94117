"""Keeping a large survey out of a root of particles, until a beacon is heard for the second time."""

from collections import Counter
from typing import TypeGuard

import numpy as np

from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Anchor, Ranging
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Beacon, Pose
from nfisam_ros.inference.elimination.wandering import is_loose
from nfisam_ros.inference.state.chart import WORLD, Chart
from nfisam_ros.inference.state.messages import Conditional
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.state.surveyed import SurveyedBeacon, SurveyedRange

_SMALL_SURVEY = 8
"""So few beacons add little to a move, next to the poses of the smallest root, so they stay."""
_WIDEST_SURVEY = 0.2
"""While a survey's sigma is under this share of a range, the distance to the beacon is normal."""


def split_unheard(root: Root) -> None:
    """Take out the beacons that only their prior mentions. They are independent of the rest, whatever the weights."""
    priors = [factor for factor in root.factors if _is_survey(factor)]
    if len(priors) <= _SMALL_SURVEY or not root.poses:
        return
    mentions = Counter(variable for factor in root.factors for variable in factor.variables)
    if len(unheard := [prior for prior in priors if mentions[prior.variable] == 1]) > _SMALL_SURVEY:
        root.attach(*map(_prior_as_clique, unheard))


def first_range_leaf(root: Root, factor: Factor) -> Clique | None:
    """Return the clique that takes a surveyed beacon out with its first range, if that has a closed form.

    Its message is as wide as the survey, so the particles need not squeeze into the range's own noise.
    """
    if (
        not isinstance(factor, Ranging)
        or not factor.ranged_beacon
        or len(factor.variables) > 2
        or len(root.with_prior) <= _SMALL_SURVEY + 1
    ):
        return None
    (pose, beacon), (prior, *others) = factor.variables, root.touching(factor.targets)
    if others or not _is_survey(prior) or not isinstance(pose, Pose):
        return None
    if not any(map(is_loose, root.touching([pose]))):
        return None  # On good odometry the root will soon be Gaussian, and least squares needs the beacon itself.
    variance = prior.covariance[0, 0]
    is_round = np.allclose(prior.covariance / variance, np.eye(2))
    if (
        not is_round
        or factor.ring(root.particles)[2].any()
        or not factor.sigma < np.sqrt(variance) < _WIDEST_SURVEY * factor.distance
    ):
        return None
    message = SurveyedRange(Chart((pose,), (), {pose: WORLD}, root.pivot, np.zeros((1, 1))), prior, factor)
    return Clique((beacon,), (pose,), (prior, factor), (), (SurveyedBeacon(message),), message)


def _is_survey(factor: Factor) -> TypeGuard[Anchor]:
    return isinstance(factor, Anchor) and factor.is_modelled and isinstance(factor.variable, Beacon)


def _prior_as_clique(prior: Anchor) -> Clique:
    chart = Chart(prior.variables, (), {prior.variable: WORLD}, prior.mean, np.zeros((0, 1)))
    flow = TriangularFlow(prior.mean, np.linalg.cholesky(prior.covariance), np.zeros(0), np.ones(0), np.zeros((2, 0)))
    return Clique(prior.variables, (), (prior,), (), (Conditional(chart, 0, flow),), None)

"""Eliminating variables by linear algebra, from factors linearised at the root's estimate."""

from collections.abc import Sequence

import numpy as np

from nfisam_ros.flows.triangular import TriangularFlow
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import odometry_ends
from nfisam_ros.graph.tree import Clique
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.inference.gaussian.least_squares import cholesky, inverse_of_lower
from nfisam_ros.inference.gaussian.linearisation import Linearisation
from nfisam_ros.inference.kernels.rows import FIRST_ROW
from nfisam_ros.inference.state.chart import FRAME, WORLD, Chart, Parent
from nfisam_ros.inference.state.messages import Conditional, GaussianMessage
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root

_SHORTEST_BASELINE = 0.25
"""Two beacons span a frame only if they are this far apart, as a share of the clique's size."""


def linear_clique(
    root: Root, frontals: Sequence[Variable], factors: Sequence[Factor], children: Sequence[Clique]
) -> Clique:
    """The clique that eliminates the frontals from the factors, among which are the children's messages."""
    separator = root.in_order({variable for factor in factors for variable in factor.variables}.difference(frontals))
    estimate = root.particles.only([*separator, *frontals])
    chart = _chart(root, estimate, separator, []) if separator else root_chart(root, estimate)
    world = estimate.array[:, 0]
    quadratic, (local, to_world) = Linearisation(factors, estimate.rows)(world), chart.linearise_inverse(world)
    gradient = quadratic.gradient[FIRST_ROW:] @ to_world
    hessian = to_world.T @ quadratic.hessian[FIRST_ROW:, FIRST_ROW:] @ to_world

    size = sum(variable.dim for variable in separator)
    kept, gone = slice(size), slice(size, None)
    # Factoring in reverse order makes the covariance's factor lower triangular, as a flow's scale is.
    scale = np.ascontiguousarray(inverse_of_lower(cholesky(hessian[gone, gone][::-1, ::-1])).T[::-1, ::-1])
    coupling, pull = scale.T @ hessian[gone, kept], gradient[gone] @ scale
    flow = TriangularFlow(local[gone] - scale @ pull, scale, local[kept], np.ones(size), -scale @ coupling)
    message = None
    if separator:
        slope, precision = pull @ coupling - gradient[kept], hessian[kept, kept] - coupling.T @ coupling
        message = GaussianMessage(chart.restricted(len(separator)), local[kept], slope, precision)
    conditional = Conditional(chart, len(separator), flow)
    return Clique(tuple(frontals), tuple(separator), tuple(factors), tuple(children), (conditional,), message)


def root_as_gaussian(root: Root) -> Clique:
    """A root that is one estimate, as a clique that can be sampled."""
    return linear_clique(root, list(root.particles), root.factors, root.children)


def root_chart(root: Root, estimate: Particles) -> Chart:
    """For variables that are given nothing."""
    return _chart(root, estimate, list(estimate), root.factors)


def _chart(root: Root, estimate: Particles, spanning: Sequence[Variable], followed: Sequence[Factor]) -> Chart:
    """Every variable lies in one frame, except that poses hang from each other along the `followed` odometry.

    Hanging suits a path with a free end. A path between two given poses would put all its error into the last step.
    """
    base = _base(root, estimate, spanning)
    previous = {ends[1]: ends[0] for ends in map(odometry_ends, reversed(followed)) if ends}
    parents: dict[Variable, Parent] = {}
    for variable in root.in_order(estimate) if previous else estimate:
        if variable not in base:
            parent = previous.get(Pose(variable))
            parents[variable] = parent if parent is not None and parent in parents else FRAME if base else WORLD
    return Chart.around(estimate, base, parents, root.pivot)


def _base(root: Root, estimate: Particles, spanning: Sequence[Variable]) -> tuple[Variable, ...]:
    """The world among surveyed beacons. Otherwise two beacons, which a pose's heading cannot swing, or else a pose."""
    surveyed = {variable for variable in root.with_prior if isinstance(variable, Beacon)}
    if len(surveyed) > 1 and not surveyed.isdisjoint(estimate):
        return ()
    beacons, poses = ([variable for variable in spanning if isinstance(variable, kind)] for kind in (Beacon, Pose))
    if len(beacons) > 1:
        places = estimate.positions([*beacons, *poses])[:, 0]
        first = int(np.abs(places[: len(beacons)] - places.mean()).argmax())
        distances: Array = np.abs(places - places[first])
        second = int(distances[: len(beacons)].argmax())
        if distances[second] > _SHORTEST_BASELINE * distances.max():
            return beacons[first], beacons[second]
    return tuple(root.in_order(poses)[:1])

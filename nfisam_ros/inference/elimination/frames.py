"""Choosing the frame in which a clique's variables are written."""

from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType

import numpy as np

from nfisam_ros.graph.roles import odometry_ends
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.inference.state.chart import FRAME, WORLD, Chart, Parent
from nfisam_ros.inference.state.messages import GaussianMessage
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root, ranges_by_beacon

Base = tuple[Variable, ...]

_KEPT_BASELINE = 0.5
"""A pair of beacons stays the base while it is this share of the widest, since a change of base is not linear."""


def clique_chart(
    particles: Particles,
    base: Base,
    held: Collection[Variable],
    pivot: Array,
    successors: Mapping[Variable, Pose] = MappingProxyType({}),
) -> Chart:
    """Put each variable in the base's frame, unless a prior holds it to the world or it has a successor."""
    parents: dict[Variable, Parent] = {
        variable: FRAME if base and variable not in held else WORLD for variable in particles if variable not in base
    }
    for pose, successor in successors.items():
        if pose not in held and parents.pop(pose, None) is not None:
            parents[pose] = successor
    return Chart.around(particles, base, parents, pivot)


def successors_of(root: Root, poses: Sequence[Variable], among: Collection[Variable]) -> dict[Variable, Pose]:
    """Find the next pose along the odometry from each, newest first. Seen from there, an open heading drops out."""
    successors: dict[Variable, Pose] = {}
    for ends in filter(None, map(odometry_ends, root.factors)):
        older, newer = sorted(ends, key=root.serials.__getitem__)
        if older in poses and newer in among:
            successors.setdefault(older, newer)
    return {pose: successors[pose] for pose in reversed(root.in_order(successors))}


def candidate_bases(
    root: Root, separator: Sequence[Variable], settled: Collection[Variable], held: Collection[Variable]
) -> list[Base]:
    """List the bases to try, best first. With two beacons, the map keeps its coordinates from clique to clique."""
    usable = [v for v in separator if isinstance(v, Beacon) and v in settled and v not in held]
    heard = ranges_by_beacon(root.factors)
    near = [beacon for beacon in usable if heard[beacon]]
    newest: list[Base] = [(pose,) for pose in [v for v in separator if isinstance(v, Pose)][-1:]]
    surveyed = sum(isinstance(variable, Beacon) for variable in held) >= 2
    others: list[Base] = [(), *newest] if surveyed else [*newest, ()]
    if len(usable) < 2:
        return others

    def baseline(pair: Base) -> float:
        return float(np.abs(root.particles.position(pair[0]) - root.particles.position(pair[1])).mean())

    choices = near if len(near) >= 2 else usable
    places = np.array([root.particles.position(beacon)[0] for beacon in choices])
    first, second = np.unravel_index(np.abs(places[:, None] - places).argmax(), (len(places),) * 2)
    widest = choices[first], choices[second]
    for factor in root.factors:
        if isinstance(factor, GaussianMessage) and len(pair := factor.chart.base) == 2 and set(pair) <= set(usable):
            in_reach = len(near) < 2 or not set(pair).isdisjoint(near)
            is_wide = baseline(pair) > _KEPT_BASELINE * baseline(widest)
            return [pair] if in_reach and is_wide else [widest, pair]
    return [widest, *others]

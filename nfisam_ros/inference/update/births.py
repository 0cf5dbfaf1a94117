"""Drawing a new variable into the root from the first factor that mentions it."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from nfisam_ros.errors import InputError
from nfisam_ros.graph.factors import Factor, Prior, RelativePose, odometry_ends
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.inference.state.beacons import heading_is_open
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.update.agenda import starts_ambiguously

_VAGUE_TURN = 0.5
"""Radians. Odometry this uncertain, as across a gap, does not place a pose."""


def start_variables(root: Root, factor: Factor, missing: Sequence[Variable], rng: Generator) -> tuple[bool, bool]:
    """Returns whether the factor's variables now all exist, and whether it has still to be weighed in."""
    count = root.particles.count
    if isinstance(factor, Prior):
        root.note_prior(factor)
    if not missing:
        return True, True
    if isinstance(factor, Range) and starts_ambiguously(factor, missing):
        for beacon in missing:
            prior = _vague_prior(beacon, factor, root)
            _add(root, beacon, prior, prior.sample(beacon, {}, count, rng))
        return True, True
    (variable,) = missing
    if isinstance(factor, Range) and (height := factor.mounting().height) and len(root.touching([height])) == 1:
        _lower_to_reach(root, factor, height, rng)
    values = factor.sample(variable, root.particles, count, rng)
    if values is None:
        return False, False
    _add(root, variable, factor, values)
    vague = isinstance(factor, RelativePose) and factor.covariance[2, 2] > _VAGUE_TURN**2
    if isinstance(variable, Pose) and (vague or not odometry_ends(factor)) and heading_is_open(values):
        root.adrift |= {variable}
    return True, False


def _lower_to_reach(root: Root, factor: Range, height: Variable, rng: Generator) -> None:
    """A height that only its prior holds is drawn again wherever it is more than the range."""
    particles = root.particles.holding(root.particles.array.copy())
    fits = factor.squared_rise(particles) < factor.corrected(particles) ** 2
    if fits.any():
        particles[height][~fits] = rng.choice(particles[height][fits], (~fits).sum())
    root.particles = particles


def _add(root: Root, variable: Variable, factor: Factor, values: Array) -> None:
    if np.shape(values) != (root.particles.count, variable.dim) or not np.isfinite(values).all():
        wanted = f"{root.particles.count} rows of {variable.dim} finite numbers"
        raise InputError(f"{type(factor).__name__}.sample must give {wanted} for {variable}")
    root.add(variable, values, factor)


def _vague_prior(beacon: Variable, factor: Range, root: Root) -> Prior:
    """A beacon that perhaps did not answer could be anywhere, which is no density. This puts it within earshot."""
    sensor = factor.sensor(root.particles)
    variance = (abs(factor.distance) + 3 * factor.sigma) ** 2 + sensor.var(0).sum()
    return Prior(Beacon(beacon), sensor.mean(0), variance * np.eye(2))

"""Drawing a new variable into the root from the first factor that mentions it."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from nfisam_ros.errors import InputError
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.roles import Anchor, Motion, Ranging, odometry_ends
from nfisam_ros.graph.variables import Array, Beacon, Pose, Variable
from nfisam_ros.inference.state.beacons import heading_is_open
from nfisam_ros.inference.state.particles import Particles
from nfisam_ros.inference.state.root import Root
from nfisam_ros.inference.update.agenda import starts_ambiguously

_VAGUE_TURN = 0.5
"""Radians. Odometry this uncertain, as across a gap, does not place a pose."""


def start_variables(root: Root, factor: Factor, missing: Sequence[Variable], rng: Generator) -> tuple[bool, bool]:
    """Returns whether the factor's variables now all exist, and whether it has still to be weighed in."""
    count = root.particles.count
    if isinstance(factor, Anchor):
        root.note_prior(factor)
    if not missing:
        return True, True
    if isinstance(factor, Ranging) and starts_ambiguously(factor, missing):
        for beacon in missing:
            prior = _vague_prior(beacon, factor, root)
            root.add(beacon, prior.mean + prior.draw_noise(count, rng), prior)
        return True, True
    (variable,) = missing
    if isinstance(factor, Ranging) and (height := factor.mounting().height) and len(root.touching([height])) == 1:
        _lower_to_reach(root, factor, height, rng)
    values = checked_sample(factor, variable, root.particles, rng)
    if values is None:
        return False, False
    root.add(variable, values, factor)
    vague = isinstance(factor, Motion) and factor.covariance[2, 2] > _VAGUE_TURN**2
    if isinstance(variable, Pose) and (vague or not odometry_ends(factor)) and heading_is_open(values):
        root.adrift |= {variable}
    return True, False


def _lower_to_reach(root: Root, factor: Ranging, height: Variable, rng: Generator) -> None:
    """A height that only its prior holds is drawn again wherever it is more than the range."""
    particles = root.particles.holding(root.particles.array.copy())
    _, reading, squared_rise = factor.ring(particles)
    fits = squared_rise < reading**2
    if fits.any():
        particles[height][~fits] = rng.choice(particles[height][fits], (~fits).sum())
    root.particles = particles


def checked_sample(factor: Factor, variable: Variable, particles: Particles, rng: Generator) -> Array | None:
    values = factor.sample(variable, particles, particles.count, rng)
    if values is not None and (np.shape(values) != (particles.count, variable.dim) or not np.isfinite(values).all()):
        wanted = f"{particles.count} rows of {variable.dim} finite numbers"
        raise InputError(f"{type(factor).__name__}.sample must give {wanted} for {variable}")
    return values


def _vague_prior(beacon: Variable, factor: Ranging, root: Root) -> Anchor:
    """A beacon that perhaps did not answer could be anywhere, which is no density. This puts it within earshot."""
    sensor = factor.ring(root.particles)[0]
    variance = (abs(factor.distance) + 3 * factor.sigma) ** 2 + sensor.var()
    return Prior(Beacon(beacon), np.array([sensor.real.mean(), sensor.imag.mean()]), variance * np.eye(2))

"""Learning how alike the beacons' offsets and heights are.

Each beacon begins with wide priors of its own, which cost a large map much of its stiffness. Once settled beacons have
shown that they are alike, further factors narrow those priors to the likeliest spread, as in empirical Bayes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nfisam_ros.frontend.chain import Chain, Likeness
from nfisam_ros.frontend.latents import OWN_OFFSET_SIGMA
from nfisam_ros.frontend.roster import beacon_variable
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.measurement import Factor
from nfisam_ros.graph.odometry import Climb
from nfisam_ros.graph.variables import Array, Samples, Scalar, SquaredHeight
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.inference.state.beacons import BeaconState

_COMMON_HEIGHT = Scalar("common_squared_height")
_COMMON_SIGMA = 50.0
"""Square metres, as wide as any beacon's own prior."""
_GRID = 12
_LEAST_BEACONS = 4
_CLEAR_NATS = 5.0
"""Beacons are taken to be alike once that explains them this much better than the widest spread does."""
_NEGATIVE_SIGMAS, _LEVEL_SHARE = 2.5, 0.3
"""What is left above zero of a height so far below it is about this share as wide."""
_PULLED_SIGMAS = 5.0
"""A stronger pull would be taken for a contradiction. The next round pulls further."""
_MOST_BEACONS = 60
"""In one round. Their covariance comes from samples, and must have far fewer rows than there are of those."""


@dataclass(frozen=True)
class _Kind:
    name: str
    """The field of `Mounting`."""
    least: float
    widest: float
    """The spreads that are tried. Nothing is mounted more alike than the least."""

    @property
    def spreads(self) -> Array:
        return np.geomspace(self.least, self.widest, _GRID)


_OFFSETS, _HEIGHTS = _Kind("offset", 0.01, OWN_OFFSET_SIGMA / 2), _Kind("height", 0.1, 3.0)


def pooling_factors(chain: Chain, posterior: Posterior) -> tuple[list[Factor], Chain]:
    """The factors for the beacons that have settled since the last time, and the chain that has them."""
    states, samples, factors = posterior.beacon_states, posterior.recent, list[Factor]()
    settled = [own for name, own in chain.mountings.items() if states.get(beacon_variable(name)) is BeaconState.SETTLED]
    likeness = dict(chain.likeness)
    for kind in (_OFFSETS, _HEIGHTS):
        before = likeness.get(kind.name, Likeness())
        owned = (getattr(mounting, kind.name) for mounting in settled)
        fresh = [
            v for v in owned if v and v not in before.pooled and (kind is _OFFSETS or isinstance(v, SquaredHeight))
        ]
        if len(fresh := fresh[-_MOST_BEACONS:]) < _LEAST_BEACONS:
            continue
        evidence = _log_evidence(kind, fresh, samples) + np.array(before.log_evidence or 0.0)
        if evidence.max() - evidence[-1] > _CLEAR_NATS:
            factors += _narrowing(kind, fresh, kind.spreads[evidence.argmax()] ** 2, samples)
            likeness[kind.name] = Likeness(before.pooled.union(fresh), tuple(evidence.tolist()))
    heights = [own.height for own in settled[-_MOST_BEACONS:] if isinstance(own.height, SquaredHeight)]
    return [*factors, *filter(None, (_levelling(height, samples) for height in heights))], replace(
        chain, likeness=likeness
    )


def _levelling(height: SquaredHeight, samples: Samples) -> Prior | None:
    """Least squares lets a squared height go below zero, to fit errors that it has no model of. That one is level."""
    mean, sigma = samples[height].mean(), samples[height].std()
    if mean > -_NEGATIVE_SIGMAS * sigma:
        return None
    variance = max((_LEVEL_SHARE * sigma) ** 2, (mean / _PULLED_SIGMAS) ** 2 - sigma**2)
    return Prior(height, np.zeros(1), np.array([[variance]]))


def _log_evidence(kind: _Kind, variables: Sequence[Scalar], samples: Samples) -> Array:
    """Of each spread, up to a constant. The beacons' own priors are taken as flat beside it."""
    values, unknown_mean = np.hstack([samples[variable] for variable in variables]), 0.0
    if kind is _HEIGHTS and _COMMON_HEIGHT in samples:
        values = values - samples[_COMMON_HEIGHT]
    elif kind is _HEIGHTS:
        unknown_mean = _COMMON_SIGMA**2
    variances, axes = np.linalg.eigh(np.cov(values.T) + unknown_mean)
    totals = variances + kind.spreads[:, None] ** 2
    return np.asarray(-0.5 * (np.log(totals) + np.square(values.mean(0) @ axes) / totals).sum(1))


def _narrowing(kind: _Kind, variables: Sequence[Scalar], variance: float, samples: Samples) -> list[Factor]:
    zero, covariance = np.zeros(1), np.array([[variance]])
    if kind is _OFFSETS:
        return [Prior(variable, zero, covariance) for variable in variables]
    first: list[Factor] = (
        [] if _COMMON_HEIGHT in samples else [Prior(_COMMON_HEIGHT, zero, np.array([[_COMMON_SIGMA**2]]))]
    )
    return [*first, *(Climb(_COMMON_HEIGHT, variable, zero, covariance) for variable in variables)]

"""The systematic errors that all of a robot's readings share. Each is one variable, with a parameter that gives it.

Most robots lack most of them, so a term's prior is a spike at its parameter's value and a wide slab.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from nfisam_ros.graph.factors import ProvisionalPrior
from nfisam_ros.graph.odometry import Drift
from nfisam_ros.graph.variables import Scalar
from nfisam_ros.settings import Settings
from nfisam_ros.settings.schema import is_learned

_PULL_OVER_A_RANGE = 0.25
"""Radians. Large sites have large vehicles, which turn wrongly by at most this over a typical range."""
_CERTAIN_NATS = 50.0
_EDGE_OF_VIEW = 0.05
"""The spread of one less the bearing's cosine across a camera's image."""
_ACOUSTIC_SPEED = 300.0
"""Metres a second. Far beacons answer by sound, which takes its time."""


@dataclass(frozen=True, eq=False)
class Term:
    latent: Scalar
    parameter: str
    slab: float
    spike: float
    """Standard deviations, for a robot that has the error and for one that does not."""
    share: float
    """Of robots, those that have it."""
    sign: int = 0
    """The parameter is its set value plus the variable times this. With zero, it is the variable itself."""
    wander: float = 0.0
    """By how much it is taken to change in the root of a second, until that is learned."""
    typical: float = 0.0
    """The middle of the slab, for an error that has one size wherever it is found."""

    @property
    def prior_log_odds(self) -> float:
        return math.log(self.share / (1 - self.share))

    def given(self, settings: Settings) -> float:
        value: float = reduce(getattr, self.parameter.split("."), settings)  # type: ignore[assignment]
        return value

    def is_learned(self, settings: Settings) -> bool:
        return settings.preset == "default" and is_learned(self.given(settings))

    def start(self, settings: Settings) -> float:
        """The variable's value at which the parameter is as it is set."""
        return 0.0 if self.sign else float(self.given(settings))

    def value(self, settings: Settings, estimates: Mapping[Scalar, float]) -> float:
        return estimates.get(self.latent, self.start(settings))

    def as_parameter(self, settings: Settings, value: float) -> float:
        return self.given(settings) + self.sign * value if self.sign else value

    def slab_at(self, typical_distance: float) -> float:
        if self is TURN_PER_METRE:
            return min(self.slab, _PULL_OVER_A_RANGE / typical_distance)
        return self.slab + (self is LATENCY) * typical_distance / _ACOUSTIC_SPEED

    def prior(self, settings: Settings, shift: float, sigma: float) -> ProvisionalPrior:
        return ProvisionalPrior(self.latent, np.array([self.start(settings) + shift]), np.array([[sigma**2]]))

    def slab_shift(self, settings: Settings) -> float:
        """From the spike to the middle of the slab."""
        return self.typical and self.typical - self.start(settings)

    def stand_in(self, settings: Settings, slab: float, log_odds: float, square: float) -> tuple[float, float]:
        """The shift and the sigma of one Gaussian in the place of both parts.

        `log_odds` is the readings' evidence for the slab, and `square` the mean square that the term has under that.
        """
        odds = math.exp(self.prior_log_odds + min(log_odds, _CERTAIN_NATS))
        if self.typical and odds > 1:
            return self.slab_shift(settings), slab
        return 0.0, min(math.sqrt(self.spike**2 + odds * square), slab)


ODOMETRY_SCALE = Term(Scalar("odometry_scale"), "odometry.scale", 0.05, 2e-4, 0.5)
"""A wheel's radius, or an optical flow's gain, is known to about 5 %."""
TURN_PER_METRE = Term(Scalar("odometry_turn_per_metre"), "odometry.turn_per_metre", 0.015, 1e-6, 0.5)
"""As from wheels that differ by 1 %."""
TURN_PER_SECOND = Term(Scalar("odometry_turn_per_second"), "odometry.turn_per_second", 0.005, 1e-6, 0.5, wander=1e-6)
"""The bias of a cheap gyro."""
AHEAD = Term(Scalar("tag_ahead"), "sensor.x", 0.3, 0.002, 0.3, sign=1)
LEFT = Term(Scalar("tag_left"), "sensor.y", 0.3, 0.002, 0.15, sign=1)
LATENCY = Term(Scalar("range_latency"), "range.time_offset", 0.25, 0.002, 0.3, sign=-1, wander=3e-4)
PATTERN_COS = Term(Scalar("range_pattern_cos"), "range.pattern_cos", 0.2, 0.002, 0.1)
PATTERN_SIN = Term(Scalar("range_pattern_sin"), "range.pattern_sin", 0.2, 0.002, 0.1)
FORESHORTENING = Term(Scalar("range_foreshortening"), "range.foreshortening", 0.2, 1e-4, 1e-4, typical=1.1)
"""It would leave nothing of a radio's first ranges, so it takes strong evidence."""

OF_ODOMETRY = ODOMETRY_SCALE, TURN_PER_METRE, TURN_PER_SECOND
OF_THE_TAG = AHEAD, LEFT, LATENCY, PATTERN_COS, PATTERN_SIN, FORESHORTENING
"""In the order of `TagErrors`."""
TERMS = {term.latent: term for term in (*OF_ODOMETRY, *OF_THE_TAG)}
DRIFT = Drift(*(term.latent for term in OF_ODOMETRY))


def drift_values(settings: Settings, estimates: Mapping[Scalar, float]) -> list[float]:
    """Odometry's scale and its two false turns: the estimate where there is one, and otherwise the setting."""
    return [term.value(settings, estimates) for term in OF_ODOMETRY]


def bearing_variance(settings: Settings, estimates: Mapping[Scalar, float], distance: float) -> float:
    """Of the errors that depend on the bearing, for a beacon whose bearing is not known yet."""
    cos, sin, share = (term.value(settings, estimates) for term in (PATTERN_COS, PATTERN_SIN, FORESHORTENING))
    return 2 * (cos**2 + sin**2) + (_EDGE_OF_VIEW * share * distance) ** 2


def learns_odometry_scale(settings: Settings, is_surveyed: bool) -> bool:
    """One ruler must be trusted: the survey, or else the ranges, or else odometry."""
    return ODOMETRY_SCALE.is_learned(settings) and (is_surveyed or not settings.range.estimate_scale)

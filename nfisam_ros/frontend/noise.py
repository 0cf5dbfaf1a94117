"""The noise of ranges and of odometry: what is given, what has been learned, and where learning begins."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nfisam_ros.frontend.backlog import Keyframe, PlacedRange
from nfisam_ros.frontend.track import Waypoint
from nfisam_ros.graph.ranges import NullHypothesis
from nfisam_ros.graph.variables import Array
from nfisam_ros.settings import Settings
from nfisam_ros.settings.schema import is_learned

_FIRST_SIGMA_SHARE = 0.01
"""Of the typical range. Until it is learned, a far acoustic beacon is taken to be metres off."""
_BLOCKED_SHARE = 0.7
"""Of the outliers, until it is learned. The others are wild."""
_BLOCKED_SPREAD = 0.6
"""Of a blocked reading's mean excess, as its standard deviation."""
SHADOWED_WEIGHT = 0.98
"""The belief that a range in a shadow is blocked. It outweighs one good fit, and not a long run of them."""


class Split(NamedTuple):
    """A variance that is `fixed + weight * learned`."""

    fixed: float
    weight: float


@dataclass(frozen=True)
class Outliers:
    """A blocked path reads somewhat long. A reflection or a fault reads anything, though mostly too long."""

    blocked: NullHypothesis
    wild_weight: float

    @classmethod
    def assumed(cls, settings: Settings, sigma: float) -> "Outliers":
        probability, excess = settings.range.outlier_probability, settings.range.blocked_excess or 2 * sigma
        blocked = NullHypothesis(_BLOCKED_SHARE * probability, max(3 * sigma, _BLOCKED_SPREAD * excess), float(excess))
        return cls(blocked, (1 - _BLOCKED_SHARE) * probability)

    def of(self, placed: PlacedRange, sigma: float, is_shadowed: bool = False) -> list[NullHypothesis]:
        blocked = (
            replace(self.blocked, weight=SHADOWED_WEIGHT * (1 - self.wild_weight)) if is_shadowed else self.blocked
        )
        wild_sigma = max(0.5 * placed.distance, 0.3 * placed.typical_distance, 10 * sigma)
        return [blocked, NullHypothesis(self.wild_weight, wild_sigma, 0.4 * placed.distance)]


@dataclass(frozen=True)
class Noise:
    """What has been learned. It holds only where the settings leave a value to be learned."""

    shared_variance: float | None = None
    """Of the error that a beacon's readings from one stretch have in common. None until it is learned."""
    white_variance: float = 0.0
    """Of the error that each reading has for itself."""
    noisier: Mapping[str, float] = field(default_factory=dict)
    """By id, the beacons whose shared variance is clearly larger, and by what factor."""
    lasting: Mapping[str, float] = field(default_factory=dict)
    """By their kernels, the variances of the errors that last over several stretches."""
    lasting_variance: float = 0.0
    """Independent errors of this variance would tell as little over one pass as those do."""
    place_errors: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """By id, the metres by which errors that come back on every lap may displace a beacon, and its whole spread in the
    window that showed that."""
    outliers: Outliers | None = None
    shadowed: frozenset[PlacedRange] = frozenset()
    translation: float = 1.0
    rotation: float = 1.0
    height: float = 1.0
    """The variances of odometry's position, yaw and height, over those that the settings begin with."""
    wander: Mapping[str, float] = field(default_factory=dict)
    """The same for the steps of each term that wanders."""
    are_depths: bool = False
    """Whether raw odometry has shown the ranges to be foreshortened."""

    def first_variance(self, settings: Settings, typical_distance: float) -> float:
        return max(settings.range.sigma, _FIRST_SIGMA_SHARE * typical_distance) ** 2

    def reading_sigma(self, settings: Settings, typical_distance: float) -> float:
        """Of one reading whose message states none."""
        if not is_learned(settings.range.sigma):
            return settings.range.sigma
        if self.shared_variance is None:
            return float(np.sqrt(self.first_variance(settings, typical_distance)))
        others = self.white_variance + sum(self.lasting.values())
        return float(np.sqrt(self.shared_variance + others * is_learned(settings.range.correlation)))

    def range_split(self, settings: Settings, placed: PlacedRange) -> Split:
        """How the variance of an averaged range depends on `shared_variance`."""
        correlation, count = settings.range.correlation, placed.count
        if is_learned(correlation):
            return (
                Split(placed.sigma**2 / count, 1 - 1 / count)
                if placed.sigma
                else Split(self.white_variance / count, 1.0)
            )
        share = correlation + (1 - correlation) / count
        return Split(placed.sigma**2 * share, 0.0) if placed.sigma else Split(0.0, share)

    def range_variance(self, settings: Settings, placed: PlacedRange) -> float:
        split, shared = self.range_split(settings, placed), self.shared_variance
        if shared is None:
            shared = placed.sigma**2 or self.first_variance(settings, placed.typical_distance)
        shared *= max(self.noisier.get(beacon_id, 1.0) for beacon_id in placed.beacon_ids)
        variance = min(split.fixed + split.weight * shared, placed.sigma**2 or np.inf)
        return variance + self.lasting_variance * is_learned(settings.range.correlation)

    def null_hypotheses(self, settings: Settings, placed: PlacedRange, sigma: float) -> list[NullHypothesis]:
        probability = settings.range.outlier_probability
        if not probability:
            return []
        learned = self.outliers if is_learned(probability) else None
        return (learned or Outliers.assumed(settings, sigma)).of(placed, sigma, placed in self.shadowed)

    def odometry_factors(self, settings: Settings) -> tuple[float, float, float]:
        """`translation`, `rotation` and `height`, with 1 for whichever is given."""
        odometry = settings.odometry
        given = odometry.translation_noise, odometry.rotation_noise, odometry.height_noise
        translation, rotation, height = (
            own if is_learned(value) else 1.0
            for own, value in zip((self.translation, self.rotation, self.height), given, strict=True)
        )
        return (1.0, 1.0, height) if odometry.use_twist_covariance else (translation, rotation, height)

    def motion_parts(self, settings: Settings, keyframe: Keyframe) -> tuple[Array, Array]:
        """The covariance of the motion to a keyframe, as the parts from translation and from rotation."""
        if keyframe.translation_variance is None:
            return np.zeros((3, 3)), keyframe.covariance
        translation, rotation, _ = self.odometry_factors(settings)
        translated = keyframe.translation_variance * np.diag([1.0, 1.0, 0.0])
        return translation * translated, rotation * (keyframe.covariance - translated)

    def drift_between(self, settings: Settings, first: Waypoint, second: Waypoint) -> tuple[float, float]:
        """The variance that odometry adds to each of x and y, and to yaw."""
        return first.drift_to(second, *self.odometry_factors(settings)[:2])

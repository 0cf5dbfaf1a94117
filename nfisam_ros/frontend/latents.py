"""The variables of the ranges' scale and offsets and of each beacon's mounting, and their priors."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.frontend.terms import learns_odometry_scale
from nfisam_ros.graph.factors import Prior
from nfisam_ros.graph.mounting import HalfNormalPrior, Mounting
from nfisam_ros.graph.variables import Altitude, Pose, Scalar, SquaredHeight
from nfisam_ros.settings import Settings
from nfisam_ros.settings.schema import is_learned

SCALE, OFFSET = Scalar("range_scale"), Scalar("range_offset")

_SCALE_SIGMA, _OFFSET_SIGMA = 0.1, 0.5
OWN_OFFSET_SIGMA = 0.3
"""Metres by which the antenna delays of uncalibrated UWB radios differ."""
TAG_OFFSET_SIGMA = 0.15
"""Metres by which one robot's tags differ from the offset that they share."""
_HEIGHT_SHARE, _HEIGHT_LIMITS = 1 / 3, (2.0, 7.0)
"""A beacon hangs about this share of the typical range above the floor, within these metres. A flying or diving robot
has no ceiling."""
_FIRM_SURVEY = 0.005
"""A survey whose sigma is under this share of its extent holds the scale to about 1 %."""
_HEAD_ROOM = 1.0
"""Metres. Beacons more often hang above a robot that takes off than below it."""


def altitude_of(pose: Pose) -> Altitude:
    return Altitude.of("Z", pose.number)


def learns(settings: Settings) -> bool:
    """The published algorithm takes the sensors as they are described."""
    return settings.preset == "default"


def range_latents(settings: Settings) -> tuple[Scalar | None, Scalar | None]:
    """The scale and the offset that all ranges share."""
    given = settings.range
    has_offset = given.estimate_offset or (
        is_learned(given.offset) and not settings.beacons.offsets and learns(settings)
    )
    return SCALE if given.estimate_scale else None, OFFSET if has_offset else None


def scale_is_loose(settings: Settings, listed: Mapping[str, KnownBeacon]) -> bool:
    """Whether both scales are learned, and the survey is too coarse to keep them from growing together.

    Noise is in metres and is set a little high, so a map that is larger all over seems to fit better.
    """
    surveyed = [known for known in listed.values() if known.position]
    if not (surveyed and settings.range.estimate_scale and learns_odometry_scale(settings, is_surveyed=True)):
        return False
    extent = np.hypot(*np.ptp(np.array([known.position for known in surveyed]), axis=0))
    return bool(np.median([known.sigma for known in surveyed]) > _FIRM_SURVEY * extent)


def given_mounting(settings: Settings, known: KnownBeacon) -> tuple[float | None, float | None]:
    """The beacon's height and offset: its own if that is exact, or else the one for all, or else None."""
    rows = (
        (known.height, known.height_sigma, settings.beacons.z),
        (known.offset, known.offset_sigma, settings.beacons.offsets),
    )

    def given(own: float | None, sigma: float, common: tuple[float, ...]) -> float | None:
        if own is not None and not (sigma and learns(settings)):
            return own
        return common[0] if len(common) == 1 else None

    return given(*rows[0]), given(*rows[1])


def base_height(level: float, given: float | None, mounting: Mounting) -> float:
    """The height that the mounting's own counts from. A beacon that has neither is level with a planar robot's tag."""
    if mounting.height:
        return level if isinstance(mounting.height, SquaredHeight) else 0.0
    return level if given is None else given


def shared_prior(latent: Scalar, listed: Mapping[str, KnownBeacon]) -> Prior:
    """A map that has learned its offsets leaves only this tag's to be found."""
    if latent == SCALE:
        return _prior(latent, 1.0, _SCALE_SIGMA)
    return _prior(
        latent, 0.0, TAG_OFFSET_SIGMA if any(each.offset_sigma for each in listed.values()) else _OFFSET_SIGMA
    )


def tag_offset_of(tag: str) -> Scalar:
    """It takes the place of the shared offset in that tag's ranges."""
    return Scalar(f"range_offset_{tag}")


def mounting_of(beacon_id: str, has_height: bool, has_offset: bool, flies: bool) -> Mounting:
    """The variables of a beacon whose height or offset is not known."""
    height = Scalar(f"height_{beacon_id}") if flies else SquaredHeight(f"squared_height_{beacon_id}")
    return Mounting(None if has_height else height, None if has_offset else Scalar(f"offset_{beacon_id}"))


def mounting_priors(
    mounting: Mounting, known: KnownBeacon, typical_distance: float, tag_height: float
) -> Iterator[Prior]:
    lowest, highest = _HEIGHT_LIMITS
    sigma = max(_HEIGHT_SHARE * typical_distance, lowest)
    if mounting.height and known.height is not None:
        mean, sigma = known.height, known.height_sigma
        if isinstance(mounting.height, SquaredHeight):
            mean, sigma = (mean - tag_height) ** 2, sigma * math.hypot(2 * (mean - tag_height), 2 * sigma)
        yield _prior(mounting.height, mean, sigma)
    elif isinstance(mounting.height, SquaredHeight):
        yield HalfNormalPrior(mounting.height, np.zeros(1), np.array([[min(sigma, highest) ** 4]]))
    elif mounting.height:
        yield _prior(mounting.height, tag_height + _HEAD_ROOM, sigma)
    if mounting.offset:
        yield _prior(mounting.offset, known.offset or 0.0, known.offset_sigma or OWN_OFFSET_SIGMA)


def _prior(latent: Scalar, mean: float, sigma: float) -> Prior:
    return Prior(latent, np.array([mean]), np.array([[sigma**2]]))

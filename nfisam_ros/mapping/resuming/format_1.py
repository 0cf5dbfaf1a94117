"""A checkpoint of format 1 holds no parameters, but its factors and its map give some of them away."""

import math
from dataclasses import replace

import numpy as np

from nfisam_ros.frontend.chain import Chain
from nfisam_ros.frontend.latents import OFFSET, SCALE
from nfisam_ros.frontend.roster import KnownBeacon, beacon_id_of, beacon_variable
from nfisam_ros.frontend.terms import OF_ODOMETRY
from nfisam_ros.graph.factors import RelativePose
from nfisam_ros.graph.mounting import Mounting
from nfisam_ros.graph.ranges import Range
from nfisam_ros.graph.tree import walk
from nfisam_ros.graph.variables import Beacon
from nfisam_ros.inference.posterior import Posterior
from nfisam_ros.mapping.checkpoint import SavedSettings
from nfisam_ros.mapping.resuming.refusal import Refusal
from nfisam_ros.mapping.resuming.survey import tolerance
from nfisam_ros.settings import Settings
from nfisam_ros.settings.schema import Learned

_COPIED_SIGMAS = 3.0
_LEAST_RANGES = 30
_TAG_METRES, _TAG_SHARE = 0.1, 0.25
"""Among so many ranges, one was taken this near to its keyframe: within so many metres, plus this share of a step."""


def guess_settings(
    settings: Settings, listed: dict[str, KnownBeacon], chain: Chain, posterior: Posterior
) -> SavedSettings:
    """Today's parameters, but for what its factors and its map show was otherwise."""
    _check_tag(settings, posterior)
    recent, changes = posterior.recent, dict[str, object]()
    if SCALE in recent:
        # A scale that is the inferred one, in whatever unit, has been copied from this very run.
        inferred, unit = recent[SCALE], 10.0 ** round(math.log10(settings.range.scale))
        is_copy = _is_copy(settings.range.scale / unit, 1.0, inferred.mean(), inferred.std())
        changes |= {"range.estimate_scale": True, "range.scale": unit if is_copy else settings.range.scale}
    if OFFSET in recent:
        is_copy = _is_copy(settings.range.offset, 0.0, recent[OFFSET].mean(), recent[OFFSET].std())
        changes |= {"range.offset": Learned(0.0 if is_copy else settings.range.offset)}
    changes |= {term.parameter: "auto" for term in OF_ODOMETRY if term.latent in recent}
    return SavedSettings.of(settings.with_values(changes), _guess_survey(settings, listed, chain, posterior))


def with_given_mountings(chain: Chain, heard: list[str], settings: Settings, posterior: Posterior) -> Chain:
    """An older checkpoint's beacons have the heights that its factors hold."""
    plain = {
        beacon_id_of(Beacon(target)): float(height) + settings.sensor.z
        for factor in _factors(posterior)
        if isinstance(factor, Range) and not factor.altitude
        for target, height in zip(factor.targets, factor.heights, strict=True)
    }
    mapped = [beacon_id for beacon_id in heard if beacon_variable(beacon_id) in posterior.recent]
    mountings = {beacon_id: chain.mountings.get(beacon_id, Mounting()) for beacon_id in mapped}
    given = {each: (plain[each], None) for each, own in mountings.items() if each in plain and not own.variables}
    return replace(chain, mountings=mountings, given=given)


def _is_copy(value: float, start: float, inferred: float, sigma: float) -> bool:
    return abs(value - inferred) < min(_COPIED_SIGMAS * sigma + 0.005, abs(value - start))


def _factors(posterior: Posterior) -> list[object]:
    return [*posterior.root.factors, *(factor for clique in walk(posterior.root.children) for factor in clique.factors)]


def _guess_survey(
    settings: Settings, listed: dict[str, KnownBeacon], chain: Chain, posterior: Posterior
) -> dict[str, KnownBeacon]:
    """A beacon with a prior was surveyed: where today's survey has it if the map agrees, and else where the map has."""
    surveyed = [
        variable for variable in chain.with_prior if isinstance(variable, Beacon) and variable in posterior.recent
    ]
    if not surveyed:
        return (
            listed
            if settings.start.pose and not any(beacon_variable(each) in posterior.recent for each in listed)
            else {}
        )
    guessed = {}
    for beacon in surveyed:
        cloud, known = posterior.recent[beacon], listed.get(beacon_id_of(beacon), KnownBeacon())
        mean, sigma = cloud.mean(0), float(cloud.std(0).max())
        agrees = known.position and math.dist(known.position, mean) < tolerance(math.hypot(sigma, known.sigma))
        guessed[beacon_id_of(beacon)] = known if agrees else KnownBeacon((mean[0], mean[1]), sigma)
    return guessed


def _check_tag(settings: Settings, posterior: Posterior) -> None:
    factors, tag = _factors(posterior), (settings.sensor.x, settings.sensor.y)
    offsets = np.array([factor.sensor_offset for factor in factors if isinstance(factor, Range)])
    steps = [math.hypot(*factor.measured[:2]) for factor in factors if isinstance(factor, RelativePose)]
    if len(offsets) < _LEAST_RANGES or not steps:
        return
    if np.linalg.norm(offsets - tag, axis=1).min() > _TAG_METRES + _TAG_SHARE * np.median(steps):
        raise Refusal(f"sensor.x and sensor.y are {tag[0]:g} and {tag[1]:g}, but its tag was elsewhere", "them")

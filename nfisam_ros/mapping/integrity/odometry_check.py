"""Whether odometry and the ranges disagree as a whole: by a mirror image, or by their scale."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.roster import any_surveyed
from nfisam_ros.frontend.terms import DRIFT
from nfisam_ros.graph.variables import Array
from nfisam_ros.mapping.integrity.fits import Ranges, locate_beacon, squared_scale
from nfisam_ros.mapping.integrity.history import STRETCH, History
from nfisam_ros.mapping.integrity.survey_check import SurveyedTrack
from nfisam_ros.mapping.integrity.view import MOST_RANGES, AttachedRange, View, evenly, tolerance

_CLEAR_ODDS = 3
_LEAST_TELLING = 8
_MOST = 0.75
_GROSS_RATIO = 1.35
"""Raw odometry's own drift can make a scale seem off by less. The solver learns such a one."""
_FARTHEST_FINE = 1.5
"""Beyond this the prior holds the solver's ratio back, and raw odometry gives the better number."""
_WIDEST_ERROR = 0.1
"""Of a squared scale, for the fit to one beacon to count."""
_LEAST_FITS = 2
_WORN_TYRES = 0.06
"""Worn or soft tyres explain a ratio of up to so much, which is learned without a word."""
_SURE_SIGMAS, _SURE_BEYOND = 3.0, 0.04
"""The ratio must also be known to exceed what a sound wheel is usually off by."""
_STEADY_SHARE = 0.01
"""By so much the ratio may change from one look to the next."""
_LEAST_SLOPE = 0.025
"""The ranges' scale against the map's counts as one within this, which shadows can give."""
_LEAST_PAIRS, _AGREEING_BEACONS = 50, 3
_SOUND_STRETCH, _SOUND_SHARE = 0.1, 0.65
"""An estimate whose scale is this near odometry's, and which fits this share of the ranges, rules a gross ratio out."""
_MEASURED_ERROR = 0.003
"""Of the smoothed path's length, over several typical ranges."""
_LONG_STRETCH = 5.0
"""In typical ranges. Odometry that reads in feet must go so far for the bearings to tell a scale."""
_LOOKS_A_STRETCH = 4
_BACKING_OFF, _LONGEST_WAIT = 0.1, 10.0
"""A convention holds for a whole run. So a look waits for this share of the way so far, up to so many stretches."""


@dataclass
class MirrorCheck:
    """A track and its mirror image are both laid among the surveyed beacons. After a turn only one of them fits."""

    is_cleared: bool = False

    def is_mirrored(self, view: View, stretch: Sequence[AttachedRange]) -> bool:
        if self.is_cleared or (track := SurveyedTrack.of(view, stretch)) is None or track.is_straight:
            return False
        ranges, plain, mirrored = track.ranges, track.excess(), track.excess(is_mirrored=True)
        self.is_cleared = _is_better(ranges, plain, mirrored)
        return _is_better(ranges, mirrored, plain)


@dataclass
class ScaleCheck:
    """Ratios are the ranges' metres to one of odometry's, both with their settings applied."""

    is_doubtful: bool = False
    """Whether the latest look hinted at a wrong scale, which makes every beacon look wrong too."""
    _last_gross: float = 1.0
    _last_fine: float = 1.0

    def gross_ratio(
        self, view: View, stretch: Sequence[AttachedRange], longer: Sequence[AttachedRange]
    ) -> float | None:
        """From raw odometry, since the solver cannot follow so wrong a scale. Two looks running must agree."""
        if stretch and _is_sound(view, stretch):
            self._last_gross = 1.0
            return None
        logs, telling = max(
            ((_log_scales(view, each), each) for each in (stretch, longer)), key=lambda own: len(own[0])
        )
        if len(logs) < _LEAST_FITS:
            return None
        middle, limit = float(np.median(logs)), math.log(_GROSS_RATIO)
        ratio = math.exp(middle) if abs(middle) > limit and np.mean(np.abs(logs - middle) < limit) >= _MOST else 1.0
        ratio = 1.0 if ratio == 1.0 or _fits_unscaled(view, telling) else ratio
        before, self._last_gross = self._last_gross, ratio
        return ratio if ratio != 1.0 and before != 1.0 and abs(math.log(ratio / before)) < limit else None

    def fine_ratio(self, view: View, history: Sequence[AttachedRange]) -> float | None:
        """The ranges against the map, which differ only among surveyed beacons, times the map against odometry."""
        slope = _slope(view, evenly(history, 5 * MOST_RANGES))
        self.is_doubtful = bool(slope) or self._last_gross != 1.0
        stretch, error = _stretch(view, history)
        ratio = max(stretch, 1e-9) * (1 + slope)
        is_sure = abs(math.log(ratio)) > max(_WORN_TYRES, _SURE_BEYOND + _SURE_SIGMAS * error)
        # While the solver is still on its way to a far scale, the number would mislead.
        before, self._last_fine = self._last_fine, ratio
        is_steady = abs(ratio / before - 1) < _STEADY_SHARE and abs(math.log(ratio)) < math.log(_FARTHEST_FINE)
        return ratio if is_sure and is_steady and self._last_gross == 1.0 else None


@dataclass
class OdometryMonitor:
    """When the two checks look, and what is told of them. Its numbers are metres along the track."""

    mirror: MirrorCheck = field(default_factory=MirrorCheck)
    scale: ScaleCheck = field(default_factory=ScaleCheck)
    _began_at: float = math.inf
    _looked_at: float = 0.0
    _looked_closely_at: float = 0.0

    def check(self, view: View, history: History, report: Report, is_urgent: bool) -> None:
        metres, length = history.ranges[-1].observation.at.metres, STRETCH * view.typical_distance
        self._began_at = min(self._began_at, metres)
        wait = min(max(length / _LOOKS_A_STRETCH, _BACKING_OFF * (metres - self._began_at)), _LONGEST_WAIT * length)
        is_due = metres - self._looked_at >= wait
        if not (is_due or is_urgent):
            return
        stretch, self._looked_at = history.latest_stretch(view), metres if is_due else self._looked_at
        if "mirror" in report.faults:
            # No range is used under this fault, so a false alarm must be able to end.
            if is_due and not self.mirror.is_mirrored(view, stretch) and self.mirror.is_cleared:
                report.clear_fault("mirror", "The odometry fits the survey again, and the ranges are used again.")
        elif "gross scale" in report.faults:
            if is_due and _is_sound(view, stretch):
                report.clear_fault("gross scale", "The scales of the ranges and of odometry agree after all.")
        elif is_due and (ratio := self.scale.gross_ratio(view, stretch, history.latest_stretch(view, _LONG_STRETCH))):
            report.fault("gross scale", _scale_warning(ratio, view, is_learned=False))
        elif any_surveyed(view.sensors.listed) and self.mirror.is_mirrored(view, stretch):
            axes = "ned" if view.sensors.settings.odometry.axes != "ned" else "enu"
            report.fault(
                "mirror",
                "The odometry looks mirrored against the survey, as north-east-down (NED) odometry is. No range is "
                f"used. Set odometry.axes to {axes}, or see whether the survey has x and y the wrong way round.",
            )
        elif is_due and metres - self._looked_closely_at >= length / 2:
            self._looked_closely_at = metres
            if ratio := self.scale.fine_ratio(view, history.latest_stretch(view, math.inf)):
                report.fault("scale", _scale_warning(ratio, view, is_learned=True))


def _scale_warning(ratio: float, view: View, is_learned: bool) -> str:
    settings = view.sensors.settings
    outcome = "The map takes the ranges' scale, or a survey's" if is_learned else "The map may be wrong"
    return (
        f"The scales of the ranges and of odometry differ: the ranges make the drive about {ratio:.3g} times as long. "
        f"{outcome}. If odometry is right, set range.scale to {settings.range.scale / ratio:.3g}. "
        f"If the ranges are, set odometry.scale to {settings.odometry.scale * ratio:.3g}."
    )


def _by_beacon(ranges: Sequence[AttachedRange]) -> list[list[AttachedRange]]:
    by_beacon = defaultdict(list)
    for each in ranges:
        by_beacon[each.beacon_id].append(each)
    return [own for beacon_id, own in by_beacon.items() if beacon_id]


def _log_scales(view: View, stretch: Sequence[AttachedRange]) -> Array:
    """Of each beacon whose ranges tell one."""
    fits = [squared_scale(view.raw(own)) for own in _by_beacon(stretch) if len(own) >= _LEAST_TELLING]
    return np.asarray(np.log([square for square, error in fits if error < _WIDEST_ERROR * square]) / 2)


def _fits_unscaled(view: View, stretch: Sequence[AttachedRange]) -> bool:
    """Whether the beacons have places that explain their ranges with no change of scale."""
    fits = []
    for own in _by_beacon(stretch):
        if len(own) >= _LEAST_TELLING:
            ranges = view.raw(evenly(own, MOST_RANGES))
            excess = locate_beacon(ranges, view.place_of(own[0].beacon_id)[1]).excess(ranges)
            fits += (np.abs(excess) < tolerance(ranges.sigmas)).tolist()
    return bool(np.mean(fits) >= _SOUND_SHARE)


def _is_sound(view: View, stretch: Sequence[AttachedRange]) -> bool:
    """Open beacons can be anywhere, so only an estimate with a resolved one says anything."""
    resolved = [each for each in evenly(stretch, MOST_RANGES) if view.is_resolved(each.beacon_id)]
    if not resolved or abs(_stretch(view, stretch)[0] - 1) > _SOUND_STRETCH:
        return False
    return bool(np.mean(view.residuals(resolved).miss == 0) >= _SOUND_SHARE)


def _is_better(ranges: Ranges, excess: Array, other: Array) -> bool:
    """Shadows count against both alike, so only the ranges that one of the two fits are compared."""
    fits, other_fits = ranges.fit(excess), ranges.fit(other)
    won, lost = (fits & ~other_fits).sum(), (other_fits & ~fits).sum()
    return ranges.are_explained(excess) and won >= _LEAST_TELLING + _CLEAR_ODDS * lost


def _slope(view: View, history: Sequence[AttachedRange]) -> float:
    """How the residuals grow with the distance. It is zero unless the beacons agree.

    Each beacon's is Theil and Sen's median over pairs of its ranges.
    """
    slopes = []
    for own in _by_beacon(history):
        if view.is_resolved(own[0].beacon_id):
            residuals, _, spans = view.residuals(own)
            further = spans - spans[:, None]
            if (is_apart := further > view.typical_distance / 3).sum() >= _LEAST_PAIRS:
                slopes.append(np.median((residuals - residuals[:, None])[is_apart] / further[is_apart]))
    if len(slopes) < _AGREEING_BEACONS:
        return 0.0
    slope, error = float(np.median(slopes)), float(np.std(slopes, ddof=1) / math.sqrt(len(slopes)))
    return max(slope, -0.9) if abs(slope) > max(_LEAST_SLOPE, _SURE_SIGMAS * error) else 0.0


def _stretch(view: View, history: Sequence[AttachedRange]) -> tuple[float, float]:
    """The map's metres to one of odometry's, and the standard error."""
    given, recent = view.sensors.settings.odometry.scale, view.posterior.recent
    if DRIFT.scale and DRIFT.scale in recent:
        return float(recent[DRIFT.scale].mean() / given), float(recent[DRIFT.scale].std() / given)
    firsts = [later for earlier, later in pairwise(history) if later.pose != earlier.pose]
    if len(firsts) < 2 * _LEAST_TELLING:
        return 1.0, math.inf
    # Steps of several poses, so that noise adds next to nothing to their length.
    read, smoothed = (np.abs(tags[4:] - tags[:-4]) for tags in (view.raw(firsts).tags, view.tags(firsts)[0]))
    return float(smoothed.sum() / (read.sum() + 1e-9)), _MEASURED_ERROR

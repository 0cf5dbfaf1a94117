"""What the tracker knows after an update."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nfisam_ros.frontend.geodesy import Origin
from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.tracking.belief import Belief
from nfisam_ros.tracking.frame import is_handed_by_rule
from nfisam_ros.tracking.kinds import DIFFERENCE
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.readings import Readings
from nfisam_ros.tracking.site import Site
from nfisam_ros.tracking.spline import ORDER, Knots
from nfisam_ros.tracking.state import YAW, Shared, State

_LEAST_TDOA_BEACONS = 5
_LEAST_WAY = 0.5
"""In typical ranges. A shorter walk shows each beacon from one side only."""
_POOR_FIT = 0.45
_CLUSTER_SHARE = 0.4
_KNOWN_METRES, _KNOWN_SHARE, _KNOWN_YAW = 0.5, 0.05, 0.3
"""The tag is known within so many metres or this share of the typical range, and within so many radians."""
_FAR_SHARE = 0.1
"""Of the typical range. Solutions whose paths differ by more are worth a word."""


@dataclass(frozen=True, eq=False)
class Tag:
    """At one stamp, in the map. With odometry it is the point that odometry tracks."""

    stamp: float
    position: Array
    velocity: Array
    yaw: float | None
    """None without odometry."""
    samples: Array
    """Rows of x, y, z, perhaps the yaw, and then the velocity, from all solutions."""
    covariance: Array
    """Of those columns, about the values here. The other solutions count, as the tag may be in one of them."""
    map_T_odom: Array | None = None
    odom_height: float = 0.0
    """The z of odometry's origin in the map."""

    def after(self, seconds: float) -> "Tag":
        """At a constant velocity."""
        carried = np.eye(len(self.covariance))
        carried[:3, -3:] = seconds * np.eye(3)
        position, covariance = self.position + seconds * self.velocity, carried @ self.covariance @ carried.T
        return replace(self, stamp=self.stamp + seconds, position=position, covariance=covariance)


@dataclass(frozen=True, eq=False)
class Survey:
    """The map, as the latest round has left it."""

    site: Site
    belief: Belief
    noise: Noise
    fit: float
    """The share of that round's readings that fit."""
    has_only_differences: bool
    suspects: Mapping[str, str] = field(default_factory=dict)

    @property
    def state(self) -> State:
        return self.belief.solutions[0].state

    @property
    def clouds(self) -> dict[str, Array]:
        """By id, joint samples of x, y, z and the offset."""
        return dict(zip(self.site.ids, self.belief.clouds.swapaxes(0, 1), strict=True))

    @property
    def unresolved(self) -> list[str]:
        return [each for each, is_open in zip(self.site.ids, self.belief.is_open, strict=True) if is_open]

    @property
    def beacons(self) -> dict[str, KnownBeacon]:
        """As the next run takes them. An open one has no place."""
        beacons, unresolved = dict(self.site.listed), self.unresolved
        for beacon_id, cloud in self.clouds.items():
            (x, y, z, offset), spreads = cloud.mean(0).tolist(), cloud.std(0).tolist()
            found = KnownBeacon((x, y), float(np.hypot(*spreads[:2]) / 2**0.5), z, offset, *spreads[2:])
            beacons[beacon_id] = KnownBeacon() if beacon_id in unresolved else found
        return beacons

    @cached_property
    def calibration(self) -> dict[str, float]:
        """What was learned, by name."""
        noise, scalars, site = self.noise, self.state.scalars.tolist(), self.site
        values = {f"motion.{name}": noise[name].sigma for name in ("acceleration", "vertical_acceleration")}
        if site.has_odometry:
            for which in (Shared.SCALE, Shared.TURN_PER_METRE, Shared.TURN_PER_SECOND):
                values[f"odometry.{which.name.lower()}"] = scalars[which]
            values |= {f"odometry.{name}": noise[name].sigma for name in ("translation_noise", "rotation_noise")}
            values |= {"sensor.x": scalars[Shared.AHEAD], "sensor.y": scalars[Shared.LEFT]}
            values["range.time_offset"] = site.settings.range.time_offset - scalars[Shared.LATENCY]
        for name in ("range", "tdoa", "beacon_range", "fix"):
            if (errors := noise[name]).sigma != errors.usual:
                values |= {f"{name}.sigma": errors.sigma, f"{name}.outlier_probability": errors.blocked + errors.wild}
        for beacon_id, cloud in self.clouds.items():
            for name, own in (("height", cloud[:, 2]), ("offset", cloud[:, 3])):
                values |= {f"beacon.{beacon_id}.{name}": own.mean(), f"beacon.{beacon_id}.{name}_sigma": own.std()}
        return values

    @cached_property
    def troubles(self) -> list[str]:
        """Sentences, each with what would help. Empty if all is well."""
        troubles = [f"Beacon {beacon_id!r} {text}" for beacon_id, text in self.suspects.items()]
        if self.fit < _POOR_FIT:
            troubles.append("Under half of the readings fit the map. Check their unit, their ids and any survey.")
        return [*troubles, *filter(None, [self._why_open() or self._why_loose(), self._why_two_paths()])]

    @property
    def is_settled(self) -> bool:
        """Whether fresh guesses are unlikely to find another map."""
        return not (self.unresolved or self._why_loose()) and self.fit >= _POOR_FIT

    @property
    def frame(self) -> str:
        """A sentence on what has fixed the frame."""
        site, surveyed = self.site, int(self.site.is_surveyed.sum())
        if site.has_fixes or surveyed > 2:
            return f"The map is in the frame of the {'fixes' if site.has_fixes else 'survey'}."
        order = sorted(zip((~site.is_surveyed).tolist(), site.ids, strict=True))
        first, second = (repr(order[index % len(order)][1]) for index in range(2))
        rules = [f"its origin under {first}", f"x from {first} towards {second}"][surveyed:]
        if is_handed_by_rule(site):
            side = "right" if site.settings.map.mirror else "left"
            rules.append(f"the beacon furthest from their line on its {side}, which map.mirror changes")
        return f"The map has {', '.join(rules)}." if rules else "The map is in the frame of the survey."

    def _why_open(self) -> str:
        if not (unresolved := self.unresolved):
            return ""
        site, path = self.site, self.state.path
        if self.has_only_differences and len(site.ids) < _LEAST_TDOA_BEACONS and not site.has_odometry:
            remedy = "TDoA alone cannot survey so few. Add a beacon, odometry, ranges between them, or a survey."
        elif np.ptp(path[:, :2], axis=0).max() < _LEAST_WAY * site.typical_distance:
            remedy = "Carry the tag round the site, with turns."
        else:
            remedy = "Take the tag nearer to them and past them on both sides, or survey them."
        return f"The readings do not yet tell where these beacons are: {', '.join(unresolved)}. {remedy}"

    def _why_loose(self) -> str:
        """From far away, a wider cluster with a flatter walk gives nearly the same readings."""
        extent = np.ptp(self.state.beacons[:, :2], axis=0).max()
        if self.site.is_surveyed.sum() > 2 or extent > _CLUSTER_SHARE * self.site.typical_distance:
            return ""
        return (
            "The beacons lie close together beside the ranges, so the map may be further off than its spread says. "
            "Survey them, or hang them round the site."
        )

    def _why_two_paths(self) -> str:
        paths = [each.state.path[:, :3] for each in self.belief.solutions]
        apart = np.max([np.quantile(np.abs(path - paths[0]), 0.9, axis=0) for path in paths], 0)
        if self.unresolved or apart.max() < _FAR_SHARE * self.site.typical_distance:
            return ""
        if apart.argmax() == 2:
            return "The tag may be above or below the beacons. Hang one at another height, or set sensor.z."
        return "Two paths fit the readings, as when the beacons or the fixes lie on one line. Add one off that line."


@dataclass(frozen=True, eq=False)
class Estimate:
    """A snapshot that any thread may read. Its stamps are on the readings' clock."""

    survey: Survey
    states: Sequence[State]
    """The survey's solutions, with their paths up to now."""
    ends: Array | None
    """Samples of the last control points. None if no reading has placed the tag."""
    latest: float
    shift: float
    """The tracker's clock less the readings'. `latest` is on the tracker's."""
    origin: Origin | None
    track: Array
    """Odometry's newest row in it, or no row."""
    arrivals: Sequence[float] = ()
    """Of the readings that this update took in."""

    @property
    def stamp(self) -> float:
        return self.latest - self.shift if self.ends is not None else 0.0

    @cached_property
    def stamps(self) -> Array:
        """Of `path`."""
        knots = self.states[0].knots
        middles = np.minimum((knots.numbers[knots.spans] + 0.5) * knots.spacing, self.latest)
        return np.asarray(middles[: 0 if self.ends is None else None] - self.shift)

    @cached_property
    def path(self) -> Array:
        """Rows of x, y, z and the yaw, which is zero without odometry."""
        state = self.states[0]
        path = state.knots.at(state.path, self.stamps + self.shift)
        return np.pad(path, ((0, 0), (0, YAW + 1 - path.shape[1])))

    @cached_property
    def tag(self) -> Tag | None:
        """At the newest reading."""
        if self.ends is None:
            return None
        state = self.states[0]
        last = Knots(state.knots.spacing, state.knots.numbers[-ORDER:])
        _, (weights,), (rates,) = last.basis(np.array([self.latest]))
        place, velocity = weights @ state.path[-ORDER:], rates @ state.path[-ORDER:, :3]
        samples = np.hstack([weights @ self.ends, rates @ self.ends[..., :3]])
        apart = samples - np.append(place, velocity)
        apart[:, YAW:-3] = se2.wrap(apart[:, YAW:-3])
        yaw = float(se2.wrap(place[YAW])) if state.has_yaw else None
        return Tag(self.stamp, place[:3], velocity, yaw, samples, apart.T @ apart / len(apart))

    @cached_property
    def advice(self) -> str:
        """What is unknown of the tag, and what to do. Empty if nothing is."""
        variances = self.tag.covariance.diagonal() if self.tag else np.full(6, np.inf)
        if variances[:2].sum() > max(_KNOWN_METRES, _KNOWN_SHARE * self.survey.site.typical_distance) ** 2:
            return "The tag's place is unknown. Take it round the site, where more beacons answer."
        return "The robot's heading is unknown. Drive a metre or two." * bool(variances[YAW:-3].sum() > _KNOWN_YAW**2)


def has_only_differences(held: Readings) -> bool:
    return bool((held.rows["kind"] == DIFFERENCE).all())

"""A map as a round has left it, and what there is to say of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nfisam_ros.frontend.roster import KnownBeacon
from nfisam_ros.graph.variables import Array
from nfisam_ros.mapping.integrity.findings import POOR_FIT
from nfisam_ros.tracking.belief import Belief
from nfisam_ros.tracking.frame import is_handed_by_rule, ranked, rule_of
from nfisam_ros.tracking.noise import Noise
from nfisam_ros.tracking.site import Site
from nfisam_ros.tracking.state import Sensor, State

_LEAST_TDOA_BEACONS = 5
_LEAST_WAY = 0.5
"""In typical ranges. A shorter walk shows each beacon from one side only."""
_CLUSTER_SHARE = 0.4
_FAR_SHARE = 0.1
"""Of the typical range. Solutions whose paths differ by more are worth a word."""


@dataclass(frozen=True, eq=False)
class Survey:
    site: Site
    belief: Belief
    noise: Noise
    fits: Array
    """The share of each robot's readings that fit."""
    has_differences: bool
    has_shadows: bool
    suspects: Mapping[str, str] = field(default_factory=dict)
    faults: Mapping[str, str] = field(default_factory=dict)
    """What is wrong with a beacon, by its id, and with a robot, by its name."""

    @property
    def fit(self) -> float:
        return float(np.median(self.fits))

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
    def known(self) -> dict[str, tuple[Array, float]]:
        """The four numbers and the radius of each beacon that has one place in this frame."""
        site, usual, known = self.site, self.site.usual_beacon(self.state), {}
        for beacon_id, each in site.listed.items() if site.is_anchored else ():
            if each.position:
                known[beacon_id] = np.array([*each.position, each.height or usual[2], usual[3]]), each.sigma
        own = zip(site.ids, self.state.beacons, self.belief.radii.tolist(), self.belief.is_open, strict=True)
        return known | {beacon_id: (row, radius) for beacon_id, row, radius, is_open in own if not is_open}

    def sensors_of(self, robot: int) -> dict[str, float]:
        """What was learned, by name."""
        noise, scalars, site = self.noise, self.state.scalars[robot].tolist(), self.site
        if site.odometers[robot]:
            drifts = Sensor.SCALE, Sensor.TURN_PER_METRE, Sensor.TURN_PER_SECOND
            values = {f"odometry.{which.name.lower()}": scalars[which] for which in drifts}
            values |= {f"odometry.{name}": noise[name].sigma[robot] for name in ("translation_noise", "rotation_noise")}
            values |= {"sensor.x": scalars[Sensor.AHEAD], "sensor.y": scalars[Sensor.LEFT]}
            values["range.time_offset"] = site.own_settings[robot].range.time_offset - scalars[Sensor.LATENCY]
        else:
            values = {f"motion.{name}": noise[name].sigma[robot] for name in ("acceleration", "vertical_acceleration")}
        for name in ("range", "tdoa", "beacon_range", "robot_range", "fix"):
            if (sigma := noise[name].sigma[robot]) != noise[name].usual[robot]:
                outliers = noise[name].blocked[robot] + noise[name].wild[robot]
                values |= {f"{name}.sigma": sigma, f"{name}.outlier_probability": outliers}
        return values

    @cached_property
    def calibration(self) -> dict[str, float]:
        """What was learned of the beacons, and of a robot that is alone."""
        values = self.sensors_of(0) if len(self.site.robots) == 1 else {}
        for beacon_id, cloud in self.clouds.items():
            for name, own in (("height", cloud[:, 2]), ("offset", cloud[:, 3])):
                values |= {f"beacon.{beacon_id}.{name}": own.mean(), f"beacon.{beacon_id}.{name}_sigma": own.std()}
        return values

    @cached_property
    def findings(self) -> dict[str, str]:
        """A sentence for each beacon and robot that is at fault, by a name for the fault."""
        findings = {f"beacon {each}": f"Beacon {each!r} {text}" for each, text in self.suspects.items()}
        for robot, text in self.faults.items():
            findings[f"robot {robot} {text.split(',')[0]}"] = f"{robot_called(robot)} {text}"
        return findings

    @cached_property
    def troubles(self) -> list[str]:
        """Sentences, each with what would help. Empty if all is well."""
        troubles = list(self.findings.values())
        if self.fit < POOR_FIT:
            troubles.append("Under half of the readings fit the map. Check their unit, their ids and any survey.")
        return [*troubles, *filter(None, [self._why_open() or self._why_loose(), self._why_two_paths()])]

    @cached_property
    def is_settled(self) -> bool:
        """Whether fresh guesses are unlikely to find another map."""
        # Odometry carries the path from the beacons that are resolved to the others.
        is_rigid = not self.unresolved or (self.site.has_odometry and (~self.belief.is_open).sum() > 2)
        return bool(is_rigid and not self._why_loose() and self.fit >= POOR_FIT)

    @property
    def frame(self) -> str:
        """A sentence on what has fixed the frame."""
        site, surveyed = self.site, int(self.site.is_surveyed.sum())
        if site.has_fixes or surveyed > 2:
            return f"The map is in the frame of the {'fixes' if site.has_fixes else 'survey'}."
        if rule_of(site) == "start":
            return f"The map begins as the odometry frame of {repr(site.robots[0]) if site.robots[0] else 'the robot'}."
        order = ranked(site) or [0]
        first, second = (repr([*site.ids, ""][order[index % len(order)]]) for index in range(2))
        rules = [f"its origin under {first}", f"x from {first} towards {second}"][surveyed:]
        if is_handed_by_rule(site):
            side = "right" if site.settings.map.mirror else "left"
            rules.append(f"the beacon furthest from their line on its {side}, which map.mirror changes")
        return f"The map has {', '.join(rules)}." if rules else "The map is in the frame of the survey."

    def _why_open(self) -> str:
        if not (unresolved := self.unresolved):
            return ""
        site, path = self.site, self.state.path
        if self.has_differences and len(site.ids) < _LEAST_TDOA_BEACONS and not site.has_odometry:
            remedy = "TDoA alone cannot survey so few. Add a beacon, odometry, ranges between them, or a survey."
        elif np.ptp(path[:, :2], axis=0).max() < _LEAST_WAY * site.typical_distance:
            remedy = f"{'Drive' if site.has_odometry else 'Carry the tag'} round the site, with turns."
        else:
            remedy = "Take the tag nearer to them and past them on both sides, or survey them."
        return f"The readings do not yet tell where these beacons are: {', '.join(unresolved)}. {remedy}"

    def _why_loose(self) -> str:
        """From far away, a wider cluster with a flatter walk gives nearly the same readings."""
        site = self.site
        if site.has_odometry or site.is_surveyed.sum() > 2 or not site.ids:
            return ""
        if np.ptp(self.state.beacons[:, :2], axis=0).max() > _CLUSTER_SHARE * site.typical_distance:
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


def robot_called(name: str) -> str:
    return f"Robot {name!r}" if name else "The robot"

"""Settings of a node that takes several robots."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase

from nfisam_ros.errors import InputError
from nfisam_ros.settings.schema import setting

_OVERRIDE = re.compile(r"\s*([^=\s]+)/((?:range|odometry|sensor|tags|input)\.\w+)\s*:?=(.*)")


@dataclass(frozen=True)
class FleetSettings:
    robots: tuple[str, ...] = setting((), "Namespaces of the robots that have odometry. A * stands for any text.")
    tags: tuple[str, ...] = setting((), "Namespaces of the tags that have none. One that fits both lists is a tag.")
    overrides: tuple[str, ...] = setting(
        (), "What differs for some of them, as in drone*/odometry.axes=ned or R2/sensor.z=0.4."
    )

    def __post_init__(self) -> None:
        if bad := [each for each in self.overrides if not _OVERRIDE.fullmatch(each)]:
            raise InputError(
                f"fleet.overrides has {bad[0]!r}. Write ROBOT/NAME=VALUE, with a parameter of range, odometry, "
                "sensor, tags or input"
            )

    @property
    def is_on(self) -> bool:
        return bool(self.robots or self.tags)

    def has(self, robot: str) -> bool:
        return _fits(robot, self.robots + self.tags)

    def values_of(self, robot: str) -> dict[str, object]:
        """By dotted name, what differs for this robot."""
        values: dict[str, object] = {"input.use_odometry": False} if _fits(robot, self.tags) else {}
        return values | {name: value for robots, name, value in self.assignments if _fits(robot, (robots,))}

    @property
    def assignments(self) -> list[tuple[str, str, str]]:
        found = filter(None, map(_OVERRIDE.fullmatch, self.overrides))
        return [(each[1], each[2], each[3].strip()) for each in found]


def _fits(robot: str, patterns: tuple[str, ...]) -> bool:
    """One that is in several recordings is called ROBOT@RECORDING."""
    return any(
        fnmatchcase(name, pattern.strip("/")) for pattern in patterns for name in (robot, robot.partition("@")[0])
    )

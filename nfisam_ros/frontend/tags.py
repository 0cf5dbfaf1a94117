"""Where on the robot the tag is that took a range."""

import reprlib
from dataclasses import dataclass, field

from nfisam_ros.frontend.averaging import Point
from nfisam_ros.frontend.measurements import RangeReading
from nfisam_ros.frontend.report import Report
from nfisam_ros.frontend.track import Waypoint
from nfisam_ros.settings import Settings
from nfisam_ros.settings.schema import is_learned

_MOST_TAGS = 16
_TELLING_READINGS = 3
"""A name that comes less often may be a garbled one."""


def lever_at(at: Waypoint, place: Point | None, settings: Settings, has_climbed: bool) -> Point:
    """Ahead, left and up from the robot to the tag, in level axes. With no place of its own, the tag is `sensor`.

    Odometry's body may be a camera that is mounted askew, so a place in its frame is turned even on a flat floor.
    """
    sensor = settings.sensor.x, settings.sensor.y, settings.sensor.z
    return at.turned(*(place or sensor)) if place or has_climbed else sensor


def listed_place(tag: str, settings: Settings) -> Point | None:
    sensor, tags = settings.sensor, settings.tags
    if tag not in tags.ids or not (tags.x or tags.y or tags.z):
        return None
    pairs = (tags.x, sensor.x), (tags.y, sensor.y), (tags.z, sensor.z)
    x, y, z = (own[tags.ids.index(tag)] if own else common for own, common in pairs)
    return x, y, z


def listed_offset(tag: str, settings: Settings) -> float:
    tags = settings.tags
    return tags.offsets[tags.ids.index(tag)] if tags.offsets and tag in tags.ids else 0.0


@dataclass
class Tags:
    report: Report
    placed: dict[str, Point] = field(default_factory=dict)
    _unplaced: dict[str, dict[str, int]] = field(default_factory=dict)
    """By beacon, how often each tag without a place has heard it."""

    def place_of(self, reading: RangeReading, settings: Settings) -> Point | None:
        """From `tags`, or else from the robot's description. None if `sensor` holds."""
        sensor, tags = settings.sensor, settings.tags
        is_set = any(metres and not is_learned(metres) for metres in (sensor.x, sensor.y, sensor.z))
        described = reading.tag_place if sensor.from_tf and not is_set else None
        if place := listed_place(reading.tag, settings) or described:
            if reading.tag in self.placed or len(self.placed) < _MOST_TAGS:
                self.placed[reading.tag] = place
            return place
        if tags.ids and reading.tag not in tags.ids:
            self.report.warn_once(
                "unlisted tag",
                f"The tag {reprlib.repr(reading.tag)} is not in tags.ids, so it is taken to be at sensor.x, y and z.",
            )
        return None

    def forget(self, beacon_id: str) -> None:
        self._unplaced.pop(beacon_id, None)

    def note_unplaced(self, tag: str, beacon_id: str) -> None:
        """Some drivers name the frame after the beacon, so only two names for one beacon show two tags."""
        heard = self._unplaced.setdefault(beacon_id, {})
        if tag and (tag in heard or len(heard) < _MOST_TAGS):
            heard[tag] = heard.get(tag, 0) + 1
        if len(names := [name for name, count in heard.items() if count >= _TELLING_READINGS]) > 1:
            self.report.warn_once(
                "several tags",
                f"The ranges are from several tags, {' and '.join(map(reprlib.repr, sorted(names)))}, which are all "
                "taken to be at one place. Give their places in tags.ids and tags.x, y and z, or in /tf_static.",
            )

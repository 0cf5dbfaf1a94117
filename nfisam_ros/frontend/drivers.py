"""Turns any driver's message into ranges. It reads attributes only, so rclpy's and rosbags' messages both do."""

import math
import re
from collections.abc import Sequence
from difflib import get_close_matches
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.averaging import Point
from nfisam_ros.frontend.measurements import DifferenceReading, RangeReading, seconds_of
from nfisam_ros.settings.input import BEACON_RANGE, InputSettings

_STEP = re.compile(r"([A-Za-z]\w*)(?:\[(\d*)\])?", re.ASCII)
_FARTHEST_TAG = 1000.0
"""Metres from the robot's origin, as for sensor.x."""
_PLACE_DECIMALS = 3
"""Ranges are thinned by their tag's place, so rounding errors must not make each place a new one."""


class FieldPath:
    """A path such as `data`, `covariance[0]` or `nodes[].dis`, where `[]` stands for each element."""

    def __init__(self, setting: str, path: str) -> None:
        self.label = f"input.{setting} {path!r}"
        steps = [_STEP.fullmatch(step) for step in path.strip().split(".")]
        if not all(steps) or path.count("[]") > 1:
            raise InputError(f"{self.label} is not a field path such as range, covariance[0] or nodes[].dis")
        self.steps = [(step[1], step[2]) for step in steps if step]
        self.walks_array = "[]" in path

    def values(self, message: Any) -> list[Any]:
        values = [message]
        for name, index in self.steps:
            values = [self._field(value, name) for value in values]
            if index is not None:
                values = [element for value in values for element in self._elements(value, name, index)]
        return values

    def spread(self, message: Any, count: int) -> list[Any]:
        """One value for each of `count` ranges. A field outside the array holds for all of them."""
        values = self.values(message)
        if self.walks_array and len(values) != count:
            raise InputError(f"{self.label} gives {len(values)} values for {count} ranges")
        return values if self.walks_array else values * count

    def number(self, value: Any) -> float:
        if not isinstance(value, Real):
            raise self._wrong_kind(value, "a number")
        return float(value)

    def text(self, value: Any) -> str:
        if isinstance(value, str):
            return value.replace("\0", "").strip()
        if isinstance(value, bool | np.bool_):
            return str(value).lower()
        if isinstance(value, bytes) and len(value) == 1:  # rclpy's form of a `byte` field
            return str(value[0])
        if not isinstance(value, Real):
            raise self._wrong_kind(value, "a number or a string")
        return str(value).removesuffix(".0")

    def _field(self, value: Any, name: str) -> Any:
        if hasattr(value, name):
            return getattr(value, name)
        # Ports to ROS 2 had to rename fields such as anchorId, and old bags keep the old names.
        if hasattr(value, camel_case := re.sub("_([a-z])", lambda match: match[1].upper(), name)):
            return getattr(value, camel_case)
        if _is_array(value):
            raise InputError(f"{self.label}: write [] after the array that holds {name!r}")
        fields = _field_names(value)
        nearest = "".join(f" Did you mean {match!r}?" for match in get_close_matches(name, fields, 1))
        kind = type(value).__name__.rpartition("__")[2]
        raise InputError(f"{self.label}: {kind} has no field {name!r}, only {', '.join(fields) or 'a value'}.{nearest}")

    def _elements(self, value: Any, name: str, index: str) -> list[Any]:
        if not _is_array(value):
            raise InputError(f"{self.label}: {name!r} is not an array")
        if index and int(index) >= len(value):
            raise InputError(f"{self.label}: {name!r} has only {len(value)} elements")
        return [value[int(index)]] if index else list(value)

    def _wrong_kind(self, value: Any, wanted: str) -> InputError:
        found = "an array: add []" if _is_array(value) else f"a {type(value).__name__.rpartition('__')[2]}"
        return InputError(f"{self.label} must lead to {wanted}, but leads to {found}")


class RangeMapping:
    """The `input` settings, applied. Settings or messages that do not fit raise InputError."""

    def __init__(self, settings: InputSettings) -> None:
        self.settings = settings
        self.message_type = full_type_name(settings.message_type)
        self.topics = tuple(dict.fromkeys(settings.topics))
        self._is_own_type = self.message_type == BEACON_RANGE
        self._range = FieldPath("range_field", settings.range_field)
        self._id = FieldPath("id_field", settings.id_field) if settings.id_source == "field" else None
        self._reference = FieldPath("reference_field", settings.reference_field) if settings.reference_field else None
        self._filter = FieldPath("filter_field", settings.filter_field) if settings.filter_field else None
        self._tag = FieldPath("tag_field", settings.tag_field) if settings.tag_field else None
        place = settings.tag_place_field.strip()
        self._place = [FieldPath("tag_place_field", f"{place}.{axis}") for axis in "xyz" if place]
        self._wildcards = [topic_pattern(f"/{name.lstrip('/')}") for name in self.topics if "*" in name]
        self._patterns = [_id_pattern(pattern) for pattern in settings.id_patterns]
        self._noise = None
        if settings.variance_field:
            self._noise = FieldPath("variance_field", settings.variance_field)
        elif settings.sigma_field or self._is_own_type:
            self._noise = FieldPath("sigma_field", settings.sigma_field or "sigma")
        self._check()

    def readings(self, message: Any, topic: str, arrival: float) -> list[RangeReading]:
        """Bad distances pass, for the front end to drop and count. Without a header the stamp is 0."""
        distances = [self._range.number(value) for value in self._range.values(message)]
        count, stamp, unit = len(distances), _stamp(message), self.settings.metres_per_unit
        candidates = tuple(filter(None, map(self._range.text, message.candidate_ids))) if self._is_own_type else ()
        rows = zip(
            self._ids(message, topic, count),
            distances,
            self._sigmas(message, count),
            self._tags(message, topic, count),
            self._places(message, count),
            self._passes_filter(message, count),
            strict=True,
        )
        return [
            RangeReading(stamp, beacon_id, unit * distance, unit * sigma, candidates, arrival, tag, place)
            for beacon_id, distance, sigma, tag, place, passes in rows
            if passes
        ]

    def differences(self, message: Any, topic: str, arrival: float) -> list[DifferenceReading]:
        """For a driver with an `input.reference_field`."""
        assert self._reference
        count = len(self._range.values(message))
        references = compress(self._reference.spread(message, count), self._passes_filter(message, count))
        return [
            DifferenceReading(own.stamp, own.beacon_id, self._reference.text(other), own.distance, own.sigma, arrival)
            for own, other in zip(self.readings(message, topic, arrival), references, strict=True)
        ]

    def id_in_topic(self, topic: str) -> str | None:
        """None if the topic's name fits none of `input.id_patterns`."""
        if not self._patterns:
            return topic.strip("/")
        name = "/" + topic.strip("/")
        return next((match[1] for pattern in self._patterns if (match := pattern.search(name))), None)

    def _ids(self, message: Any, topic: str, count: int) -> list[str]:
        if self._id:
            ids = [self._id.text(value) for value in self._id.spread(message, count)]
        elif self.settings.id_source == "index":
            ids = [str(index) for index in range(count)]
        elif self.settings.id_source == "none":
            ids = [""] * count
        elif (found := self.id_in_topic(topic)) is not None:
            ids = [found] * count
        else:
            raise InputError(f"topic {topic} fits none of input.id_patterns {list(self.settings.id_patterns)}")
        return ["" if beacon_id in self.settings.unknown_ids else beacon_id for beacon_id in ids]

    def _tags(self, message: Any, topic: str, count: int) -> list[str]:
        if self._tag:
            return [self._tag.text(value) for value in self._tag.spread(message, count)]
        names_beacon = self._id and self._id.steps[-1][0] == "frame_id"
        frame = "" if names_beacon else getattr(getattr(message, "header", None), "frame_id", "")
        return [frame.lstrip("/") or self._tag_in_topic(topic)] * count

    def _tag_in_topic(self, topic: str) -> str:
        """What the wildcard stands for, unless that is the beacon. Otherwise two tags would pass for one."""
        matches = (pattern.search(f"/{topic.lstrip('/')}") for pattern in self._wildcards)
        found = next(filter(None, matches), None)
        return "/".join(found.groups()) if found and self.settings.id_source != "topic" else ""

    def _places(self, message: Any, count: int) -> list[Point | None]:
        """A driver that does not know the place leaves it at zero."""
        if not self._place:
            return [None] * count
        axes = [
            [round(path.number(each), _PLACE_DECIMALS) for each in path.spread(message, count)] for path in self._place
        ]
        if not all(abs(metres) <= _FARTHEST_TAG for axis in axes for metres in axis):
            raise InputError(f"input.tag_place_field must lead to a place within {_FARTHEST_TAG:g} m of the robot")
        return [(x, y, z) if x or y or z else None for x, y, z in zip(*axes, strict=True)]

    def _sigmas(self, message: Any, count: int) -> list[float]:
        """Drivers fill an unknown noise with 0, -1 or NaN. All of those become 0, which means `range.sigma`."""
        if not self._noise:
            return [0.0] * count
        power = 0.5 if self.settings.variance_field else 1.0
        noises = map(self._noise.number, self._noise.spread(message, count))
        return [noise**power if 0 < noise < math.inf else 0.0 for noise in noises]

    def _passes_filter(self, message: Any, count: int) -> list[bool]:
        if not self._filter:
            return [True] * count
        wanted = self.settings.filter_value.strip().casefold()
        return [self._filter.text(value).casefold() == wanted for value in self._filter.spread(message, count)]

    def _check(self) -> None:
        settings = self.settings
        if not (self.topics and all(self.topics) and settings.odometry_topic):
            raise InputError("input.topics and input.odometry_topic must each name a topic")
        if "*" in settings.odometry_topic:
            raise InputError("input.odometry_topic names one topic, so it cannot hold a *")
        if settings.sigma_field and settings.variance_field:
            raise InputError("set input.sigma_field or input.variance_field, not both")
        if bool(settings.filter_field) != bool(settings.filter_value):
            raise InputError("input.filter_field and input.filter_value go together: set both or neither")
        if settings.id_patterns and settings.id_source != "topic":
            raise InputError("input.id_patterns needs input.id_source: topic")
        if settings.id_source == "index" and not self._range.walks_array:
            raise InputError(f"input.id_source index needs an array, but {self._range.label} has no []")
        for path in (self._id, self._reference, self._tag, self._noise, self._filter, *self._place):
            if path and path.walks_array and not self._range.walks_array:
                raise InputError(f"{path.label} walks an array, but {self._range.label} does not")


def full_type_name(name: str) -> str:
    """ROS 1's `package/Name` is ROS 2's `package/msg/Name`."""
    if not (match := re.fullmatch(r"(\w+)/(?:msg/)?(\w+)", name.strip(), re.ASCII)):
        raise InputError(f"input.message_type {name!r} is not of the form package/msg/Name")
    return f"{match[1]}/msg/{match[2]}"


def topic_pattern(name: str) -> re.Pattern[str]:
    """It matches up to the end of a topic's name, with a group for each *."""
    return re.compile("([^/]+)".join(map(re.escape, name.split("*"))) + "$")


def _id_pattern(pattern: str) -> re.Pattern[str]:
    """It matches whole parts of a name, so that n_{id}/n_7 does not take n_1/n_70."""
    if pattern.count("{id}") != 1:
        raise InputError(f"input.id_patterns {pattern!r} must hold {{id}} once")
    before, after = map(re.escape, pattern.strip("/").split("{id}"))
    return re.compile(f"/{before}([^/]+){after}(?:/|$)")


def _stamp(message: Any) -> float:
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return seconds_of(stamp) if stamp is not None and hasattr(stamp, "sec") else 0.0


def _is_array(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray) and not isinstance(value, str)


def _field_names(message: Any) -> list[str]:
    if hasattr(message, "get_fields_and_field_types"):
        return list(message.get_fields_and_field_types())
    return [name for name in getattr(message, "__dataclass_fields__", ()) if name[0].islower()]

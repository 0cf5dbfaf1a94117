"""One typed configuration for Python, the command line and ROS parameters."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from difflib import get_close_matches
from functools import reduce
from typing import Any, get_type_hints

from nfisam_ros.errors import InputError
from nfisam_ros.settings.fleet import FleetSettings
from nfisam_ros.settings.frontend import (
    BeaconSettings,
    KeyframeSettings,
    OdometrySettings,
    RangeSettings,
    SensorSettings,
    StartSettings,
    TagSettings,
)
from nfisam_ros.settings.input import InputSettings
from nfisam_ros.settings.map import MapSettings
from nfisam_ros.settings.node import NodeSettings
from nfisam_ros.settings.schema import Description, Learned, coerce, is_learned, setting
from nfisam_ros.settings.solver import FlowSettings, SolverSettings


@dataclass(frozen=True)
class Settings:
    preset: str = setting("default", "The fast sampler, or the algorithm as published.", choices=("default", "paper"))
    device: str = setting("auto", "Where flows are trained: auto, cpu, cuda or cuda:N.")
    seed: int = setting(0, "Seed of every random draw.", minimum=0, maximum=2**63 - 1)
    range: RangeSettings = field(default_factory=RangeSettings)
    odometry: OdometrySettings = field(default_factory=OdometrySettings)
    sensor: SensorSettings = field(default_factory=SensorSettings)
    tags: TagSettings = field(default_factory=TagSettings)
    beacons: BeaconSettings = field(default_factory=BeaconSettings)
    start: StartSettings = field(default_factory=StartSettings)
    keyframe: KeyframeSettings = field(default_factory=KeyframeSettings)
    input: InputSettings = field(default_factory=InputSettings)
    node: NodeSettings = field(default_factory=NodeSettings)
    solver: SolverSettings = field(default_factory=SolverSettings)
    flow: FlowSettings = field(default_factory=FlowSettings)
    map: MapSettings = field(default_factory=MapSettings)
    fleet: FleetSettings = field(default_factory=FleetSettings)

    def __post_init__(self) -> None:
        for name, value in self.values().items():
            coerce(name, value, _DESCRIPTIONS[name])
        if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", self.device):
            raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {self.device!r}")
        for _, name, value in self.fleet.assignments:
            try:
                replace(self, fleet=FleetSettings()).with_values({name: value})
            except InputError as error:
                raise InputError(f"fleet.overrides: {error}") from None

    def of_robot(self, robot: str) -> "Settings":
        """With what `fleet` says of it."""
        values = self.fleet.values_of(robot)
        return replace(self, fleet=FleetSettings()).with_values(values) if values else self

    def with_values(self, values: Mapping[str, Any]) -> "Settings":
        """A copy with these dotted names changed. Text and numbers are converted to each setting's type."""
        changes: dict[str, dict[str, Any]] = {"": {}}
        for name, value in values.items():
            if is_dataclass(vars(self).get(name)) and not value:
                continue  # A section whose lines are all commented out.
            if name not in _DESCRIPTIONS:
                raise InputError(f"unknown parameter {name!r}; the nearest is {_nearest_name(name)}")
            section, _, key = name.rpartition(".")
            changes.setdefault(section, {})[key] = coerce(name, value, _DESCRIPTIONS[name])
        top = changes.pop("")
        return replace(self, **top, **{name: replace(getattr(self, name), **keys) for name, keys in changes.items()})

    def with_live(self, other: "Settings") -> "Settings":
        """A copy with the other's values of the settings that a running node takes."""
        return self.with_values({name: value for name, value in other.held().items() if _DESCRIPTIONS[name].live})

    def values(self) -> dict[str, Any]:
        """By dotted name, in the types that ROS parameters and JSON hold."""
        plain: dict[type, type] = {tuple: list, Learned: float}
        return {name: plain.get(type(value), lambda same: same)(value) for name, value in self.held().items()}

    def as_written(self) -> dict[str, Any]:
        """As `values`, but with `auto` for what is left to be learned, so that reading them back pins nothing."""
        return self.values() | dict.fromkeys(self.learned, "auto")

    def held(self) -> dict[str, Any]:
        """By dotted name, as they are held. Given to `with_values`, what is to be learned stays so."""
        return {name: reduce(getattr, name.split("."), self) for name in _DESCRIPTIONS}

    @property
    def learned(self) -> list[str]:
        """The names of the settings that are left to be learned."""
        return [name for name, value in self.held().items() if is_learned(value)]

    def starting_from(self, values: Mapping[str, float]) -> "Settings":
        """A copy whose learning begins at these values. Settings that are set stay as they are."""
        return self.with_values({name: Learned(values[name]) for name in self.learned if name in values})

    @property
    def is_for_tracker(self) -> bool:
        """Whether a node's inputs are other than one robot's odometry and ranges."""
        own = self.input
        others = own.reference_field, own.tdoa_topic, own.beacon_range_topic, own.fix_topic, own.navsat_topic
        return any(others) or bool(own.map_topic) or self.fleet.is_on or not own.use_odometry

    @staticmethod
    def describe() -> dict[str, Description]:
        return dict(_DESCRIPTIONS)


def _described(section: Any, prefix: str) -> Iterator[tuple[str, Description]]:
    kinds = get_type_hints(section)
    for each in fields(section):
        if is_dataclass(kinds[each.name]):
            yield from _described(kinds[each.name], f"{each.name}.")
        else:
            yield prefix + each.name, replace(each.metadata["description"], kind=kinds[each.name])


def _nearest_name(name: str) -> str:
    """A name that only lacks its section is nearer than any misspelling."""
    in_a_section = [known for known in _DESCRIPTIONS if known.endswith(f".{name}")]
    return get_close_matches(name.lower()[:100], in_a_section or _DESCRIPTIONS, 1, 0.0)[0]


_DESCRIPTIONS = dict(_described(Settings, ""))

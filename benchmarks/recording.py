"""A real recording, with what its user and what an oracle are told of it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from nfisam_ros.frontend.attitude import rotation
from nfisam_ros.frontend.measurements import OdometryReading
from nfisam_ros.frontend.tags import listed_place
from nfisam_ros.graph import se2
from nfisam_ros.graph.variables import Array
from nfisam_ros.io.logs import Log, write_log
from nfisam_ros.settings import Settings


class Sensors(NamedTuple):
    """In the units of the settings. Only the oracle is told these, which are round figures for a whole data set."""

    range_sigma: float
    translation_noise: float
    rotation_noise: float
    range_scale: float = 1.0
    has_wheels: bool = True
    """Then odometry's scale and its drift in yaw are unknown."""


@dataclass(frozen=True)
class Recording:
    log: Log
    sensors: Sensors
    tags: dict[str, Any] = field(default_factory=dict)
    """The settings that place its tags on the robot."""
    is_surveyed: bool = True
    """Otherwise the log's beacons are only a fit along the true path."""

    def write(self, folder: Path) -> None:
        """As CSV logs, with a robot.yaml for `--config` if the tags have places."""
        write_log(self.log, folder)
        if self.tags:
            parameters = {"/**": {"ros__parameters": self.tags}}
            (folder / "robot.yaml").write_text(yaml.safe_dump(parameters, default_flow_style=None))

    def levers(self) -> Array:
        """For each range, the way from the robot to its tag in odometry's axes."""
        settings, ranges = Settings().with_values(self.tags), self.log.ranges
        sensor = settings.sensor.x, settings.sensor.y, settings.sensor.z
        places = {tag: listed_place(tag, settings) or sensor for tag in {reading.tag for reading in ranges}}
        attitudes = attitudes_at(np.array([reading.stamp for reading in ranges]), self.log.odometry)
        return np.einsum("nij,nj->ni", attitudes, [places[reading.tag] for reading in ranges])


def track_of(odometry: list[OdometryReading]) -> Array:
    """Rows of time, x, y, z and a yaw that is not wrapped."""
    rows = np.array([(each.stamp, *each.pose[:2], each.height, each.pose[2]) for each in odometry])
    return np.column_stack([rows[:, :4], np.unwrap(rows[:, 4])])


def interpolated(stamps: Array, track: Array) -> Array:
    """The columns that follow the track's times."""
    return np.column_stack([np.interp(stamps, track[:, 0], column) for column in track.T[1:]])


def attitudes_at(stamps: Array, odometry: list[OdometryReading]) -> Array:
    """Rotation matrices. Readings are so close together that these may be interpolated entry by entry."""
    rows = np.array([(each.stamp, *rotation(each.pose[2], *each.tilt).ravel()) for each in odometry])
    return interpolated(stamps, rows).reshape(-1, 3, 3)


def integrated(stamps: Array, speeds: Array, turn_rates: Array) -> list[OdometryReading]:
    """Each speed and turn rate holds up to its stamp."""
    seconds = np.diff(stamps, prepend=stamps[0])
    yaws = np.cumsum(turn_rates * seconds)
    places = np.cumsum(speeds * seconds * np.exp(1j * (yaws - turn_rates * seconds / 2)))
    return list(map(OdometryReading, stamps.tolist(), np.column_stack([places.real, places.imag, se2.wrap(yaws)])))


def first_of_each(seconds: float, stamps: Array) -> Array:
    """The index of the first stamp in each period."""
    return np.unique(stamps // seconds, return_index=True)[1]

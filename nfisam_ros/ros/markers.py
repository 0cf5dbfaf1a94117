"""What RViz draws of an estimate."""

import colorsys
import math
import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from geometry_msgs.msg import Vector3
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker

from nfisam_ros.background import give_way
from nfisam_ros.graph.variables import Array, Pose
from nfisam_ros.mapping.estimate import Estimate

Drawing = tuple[Marker, Array]
"""A marker and its (n, 3) points."""
Colour = tuple[float, float, float]

_NO_POINTS = np.empty((0, 3))
_ROBOT, _POSES, _PATH = (1.0, 1.0, 1.0), (0.6, 0.6, 0.6), (0.9, 0.9, 0.9)
_WARNING, _WARNING_COLUMNS = (1.0, 0.25, 0.2), 36
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_LEAST_BELIEF = 0.02
_POINTS_OF_A_KIND = 25_000
"""The resolved beacons share so many points, and so do the open ones. Together that is 1.2 MB a message."""
_LEAST_POINTS = 200
"""Fewer would not show an open beacon's ring, or its lighter side."""
_DOTS_ACROSS, _DOTS_BETWEEN_BEACONS = 120, 30
"""A dot is this much smaller than the map, and than the beacons' typical spacing, so that labels do not overlap."""
_SPACE_WIDTH = 0.4
"""Of the text's height, which is a little less than a letter's width."""


class Figure(NamedTuple):
    """A robot's path, and samples of where it is. Only one of a fleet has a name."""

    name: str
    path: Array
    cloud: Array


@dataclass(frozen=True)
class Scene:
    """All points are rows of x, y and z."""

    robots: Sequence[Figure]
    clouds: Mapping[str, Array]
    unresolved: Collection[str]
    suspects: Mapping[str, str]
    troubles: str
    """Those that are of no beacon."""
    trail: Array = field(default_factory=_NO_POINTS.copy)
    """Samples of the latest poses."""
    estimate: Estimate | None = None
    """Its latest ranges are drawn too."""


def beacon_colour(beacon_id: str, saturation: float = 0.55) -> Colour:
    """From the id alone, so it is the same in every run. Ids that count up get hues far apart."""
    number = int.from_bytes(beacon_id.encode(), "big") % 1_000_003
    return colorsys.hsv_to_rgb(number * _GOLDEN_RATIO % 1, saturation, 1.0)


def erase_all(header: Header) -> Drawing:
    return Marker(header=header, action=Marker.DELETEALL), _NO_POINTS


def _points_by_beacon(scene: Scene, most: int) -> dict[str, int]:
    unresolved = set(scene.unresolved)
    resolved = scene.clouds.keys() - unresolved
    counts = {beacon_id: _POINTS_OF_A_KIND // len(resolved) for beacon_id in resolved}
    counts |= {beacon_id: max(_POINTS_OF_A_KIND // len(unresolved), _LEAST_POINTS) for beacon_id in unresolved}
    return {beacon_id: min(count, most) for beacon_id, count in counts.items()}


def _text_size(height: float) -> Vector3:
    """RViz 2 takes x for the width of a space. Without it, a space is as wide as in text that is a metre high."""
    return Vector3(x=_SPACE_WIDTH * height, z=height)


def _lifted(cloud: Array, heights: Array | float) -> Array:
    return np.column_stack([cloud[:, :2], np.broadcast_to(heights, len(cloud))])


def _beacon_cloud(estimate: Estimate, beacon_id: str) -> Array:
    give_way()
    return _lifted(estimate.posterior.recent[estimate.beacons[beacon_id]], estimate.beacon_height(beacon_id))


def _pose_cloud(estimate: Estimate, pose: Pose, count: int) -> Array:
    samples, altitude = estimate.posterior.recent, estimate.sensors.chain.altitude(pose)
    return _lifted(samples[pose][:count], samples[altitude][:count, 0] if altitude and altitude in samples else 0.0)


class Painter:
    """Draws the estimates of one run. It remembers where the labels were, so that they do not hop about."""

    def __init__(self) -> None:
        self._anchors: dict[str, Array] = {}

    def draw(self, header: Header, estimate: Estimate, cloud_points: int) -> list[Drawing]:
        path = _lifted(estimate.path[1], estimate.heights_and_tilts[:, 0])
        clouds = {beacon_id: _beacon_cloud(estimate, beacon_id) for beacon_id in estimate.beacons}
        poses = [variable for variable in estimate.posterior.recent if isinstance(variable, Pose)]
        trail = np.vstack([_pose_cloud(estimate, pose, max(cloud_points // len(poses), 1)) for pose in poses])
        robot, suspects = _pose_cloud(estimate, estimate.pose, cloud_points), estimate.health.suspects
        by_robot = replace(estimate.health, suspects={k: v for k, v in suspects.items() if k not in clouds})
        figures, troubles = [Figure("", path, robot)], " ".join(by_robot.troubles)
        scene = Scene(figures, clouds, set(estimate.unresolved), suspects, troubles, trail, estimate)
        return self.paint(header, scene, cloud_points)

    def paint(self, header: Header, scene: Scene, cloud_points: int) -> list[Drawing]:
        """Each drawing replaces all of the one before, so no marker goes stale."""
        clouds = scene.clouds
        self._anchors = {beacon_id: self._anchor(scene, beacon_id, cloud) for beacon_id, cloud in clouds.items()}
        places = np.vstack([_NO_POINTS, *self._anchors.values(), *(each.path for each in scene.robots[::-1])])
        places = places if len(places) else np.zeros((1, 3))
        extent = max(float(np.ptp(places, axis=0).max()), 1.0)
        dot = extent / max(_DOTS_ACROSS, _DOTS_BETWEEN_BEACONS * len(clouds) ** 0.5)
        shown = _points_by_beacon(scene, cloud_points)
        drawings = [erase_all(header)]

        def add(namespace: str, kind: int, colour: Colour, alpha: float, size: Vector3, points: Array) -> Marker:
            rgba = ColorRGBA(r=colour[0], g=colour[1], b=colour[2], a=alpha)
            marker = Marker(header=header, ns=namespace, id=len(drawings), type=kind, color=rgba, scale=size)
            drawings.append((marker, points))
            return marker

        point, line = Vector3(x=dot, y=dot), Vector3(x=dot / 2)

        def write(namespace: str, text: str, colour: Colour, dots: float, at: Array) -> None:
            label = add(namespace, Marker.TEXT_VIEW_FACING, colour, 1.0, _text_size(dots * dot), _NO_POINTS)
            label.text, place = text, label.pose.position
            place.x, place.y, place.z = map(float, at)

        for beacon_id, cloud in clouds.items():
            give_way()
            colour = beacon_colour(beacon_id)
            add("beacons", Marker.POINTS, colour, 0.8, point, cloud[: shown[beacon_id]])
            write("labels", beacon_id, colour, 8, self._anchors[beacon_id] + (0, 8 * dot, 0))
        if len(scene.trail):
            add("poses", Marker.POINTS, _POSES, 0.5, point, scene.trail[-cloud_points:])
        for name, path, cloud in scene.robots:
            give_way()
            colour = beacon_colour(name, saturation=1.0) if name else _ROBOT
            if len(cloud):
                add("robot", Marker.POINTS, colour, 0.8, point, cloud[-cloud_points:])
            if name and len(cloud):
                write("labels", name, colour, 6, (path if len(path) else cloud)[-1] + (0, 6 * dot, 0))
            if len(path) > 1:
                add("trajectory", Marker.LINE_STRIP, colour if name else _PATH, 1.0, line, path)
        for beacon_id, belief, ends in self._rays(scene.estimate) if scene.estimate else ():
            add("ranges", Marker.LINE_LIST, beacon_colour(beacon_id), belief, line, ends)
        for text, above, lines in self._warnings(scene, places[-1]):
            write("warnings", text, _WARNING, 4, above - (0, 4 * dot * (lines + 1), 0))
        return drawings

    def _warnings(self, scene: Scene, robot: Array) -> Iterator[tuple[str, Array, float]]:
        """Each text, the point that it stands below, and half its lines. What has no place goes by the robot."""
        suspects = scene.suspects
        notes = [(f"{each} {text}", self._anchors[each]) for each, text in suspects.items() if each in self._anchors]
        for text, above in [*notes, (scene.troubles, robot)]:
            if lines := textwrap.wrap(text, _WARNING_COLUMNS):
                yield "\n".join(lines), above, len(lines) / 2

    def _anchor(self, scene: Scene, beacon_id: str, cloud: Array) -> Array:
        """A point on the cloud. The mean of a ring or of a mirror pair lies off it."""
        give_way()
        if beacon_id not in scene.unresolved:
            return np.median(cloud, axis=0)
        return cloud[np.square(cloud - self._anchors.get(beacon_id, cloud[0])).sum(1).argmin()]

    def _rays(self, estimate: Estimate) -> Iterator[tuple[str, float, Array]]:
        """From the tag towards each candidate, as long as measured: one that does not fit ends off its beacon."""
        for used, beliefs in zip(estimate.latest_ranges, estimate.beliefs(estimate.latest_ranges), strict=True):
            factor, samples = used.factor, estimate.posterior.recent
            altitude = samples[factor.altitude].mean() if factor.altitude else 0.0
            # The factor's heights are those that the beacons' own count from, above the tag.
            tag_height = altitude + estimate.sensors.height(used.beacon_ids[0], {}) - factor.heights[0]
            tag = np.append(estimate.tag_position(used), tag_height)
            for index, (beacon_id, belief) in enumerate(zip(used.beacon_ids, beliefs, strict=True)):
                if belief >= _LEAST_BELIEF:
                    way, length = self._anchors[beacon_id] - tag, factor.ring(samples, index)[1].mean()
                    end = tag + way * length / max(math.hypot(*way), 1e-9)
                    yield beacon_id, min(float(belief), 1.0), np.array([tag, end])

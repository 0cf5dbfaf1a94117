"""Which robots of a fleet some topics belong to. The node and bags share this."""

import re
from collections.abc import Iterable

from nfisam_ros.frontend.drivers import topic_pattern
from nfisam_ros.frontend.other_messages import other_sources
from nfisam_ros.settings import Settings


def robots_among(topics: Iterable[str], settings: Settings) -> list[str]:
    """Those that `fleet` names, and those that fit its patterns and have one of a robot's topics.

    The topics' names are relative to the fleet's own namespace.
    """
    robots = {each.strip("/") for each in settings.fleet.robots + settings.fleet.tags if not re.search(r"[*?[]", each)}
    by_namespace: dict[str, list[str]] = {}
    for topic in topics:
        namespace, _, rest = topic.strip("/").partition("/")
        by_namespace.setdefault(namespace, []).append(rest)
    for robot, own in by_namespace.items():
        if settings.fleet.has(robot) and any(map(_has_inputs(settings.of_robot(robot)).fullmatch, own)):
            robots.add(robot)
    return sorted(robots)


def _has_inputs(settings: Settings) -> re.Pattern[str]:
    names = [*settings.input.topics, *(source.topic for source in other_sources(settings))]
    names += [settings.input.odometry_topic] * settings.input.use_odometry
    return re.compile("|".join(topic_pattern(name).pattern for name in names))

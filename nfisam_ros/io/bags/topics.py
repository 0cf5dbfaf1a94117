"""Which of a bag's topics are the robot's odometry and its ranges. A bag is given as its types by topic."""

from collections.abc import Mapping, Sequence
from itertools import compress

from nfisam_ros.errors import InputError
from nfisam_ros.frontend.drivers import RangeMapping, topic_pattern
from nfisam_ros.frontend.frames import ODOMETRY, TRANSFORMS, odometry_sources
from nfisam_ros.frontend.other_messages import Source
from nfisam_ros.io.text import suggestion
from nfisam_ros.settings.input import InputSettings

_MOST_LISTED = 40
_FLEET = " If they are of several robots, set fleet.robots to '*'."


def choose_topics(
    types: Mapping[str, str], mapping: RangeMapping, may_lack_ranges: bool = False
) -> tuple[str, list[str]]:
    """The odometry topic, if one is used, and the range topics. One message names all that is yet to be chosen."""
    settings, problems = mapping.settings, []
    chosen = [] if settings.use_odometry else [""]
    may_lack_ranges = may_lack_ranges or bool(settings.tdoa_topic or settings.beacon_range_topic)
    needs_ranges = mapping.message_type in types.values() or not may_lack_ranges
    for choose in compress((_odometry_topics, _range_topics), (settings.use_odometry, needs_ranges)):
        try:
            chosen += choose(types, mapping)
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\nAlso, ".join(problems))
    return chosen[0], chosen[1:]


def source_topic(types: Mapping[str, str], source: Source) -> str:
    if not (candidates := sorted(topic for topic, kind in types.items() if kind == source.message_type)):
        raise InputError(
            f"it has no {source.message_type} for {source.setting}. Its topics are:{_listing_by_type(types)}"
        )
    # Another topic of poses is no stand-in for this one.
    name = source.topic if find_topic(source.topic, candidates) else "/" + source.topic.lstrip("/")
    return _pick(source.setting, [name], candidates, source.message_type)[0]


def find_topics(name: str, topics: Sequence[str]) -> list[str]:
    """Several only for a name with a *. A relative name may also be in a namespace, if only one has it."""
    pattern, by_namespace = topic_pattern("/" + name.lstrip("/")), dict[str, list[str]]()
    for topic in topics:
        if found := pattern.search(absolute := "/" + topic.lstrip("/")):
            by_namespace.setdefault(absolute[: found.start()], []).append(topic)
    is_elsewhere = len(by_namespace) == 1 and not name.startswith("/")
    return next(iter(by_namespace.values())) if is_elsewhere else by_namespace.get("", [])


def find_topic(name: str, topics: Sequence[str]) -> str | None:
    return found[0] if len(found := find_topics(name, topics)) == 1 else None


def static_topics(types: Mapping[str, str], odometry_topic: str) -> list[str]:
    """Each robot of a fleet may have a /tf_static in its namespace, with the same frames. Then ours is the nearest."""
    found = [topic for topic, kind in types.items() if kind in TRANSFORMS and topic.endswith("tf_static")]
    ours = [topic for topic in found if odometry_topic.startswith(topic.removesuffix("tf_static"))]
    return [max(ours, key=len)] if ours else found


def _odometry_topics(types: Mapping[str, str], mapping: RangeMapping) -> list[str]:
    """A topic that is named may be of any kind. One that is not is an Odometry, if the bag has one."""
    name, sources = mapping.settings.odometry_topic, odometry_sources(types)
    if not sources:
        hint = "For a tag with no odometry, set input.use_odometry to false."
        raise InputError(f"it has no {ODOMETRY}, poses or /tf. {hint} Its topics are:{_listing_by_type(types)}")
    proper = [topic for topic in sources if types[topic] == ODOMETRY]
    if found := find_topic(name, proper) or find_topic(name, odometry_sources(types, is_named=True)):
        return [found]
    if proper and not name.startswith("/"):
        return _pick("input.odometry_topic", [name], proper, ODOMETRY)
    return _pick("input.odometry_topic", [name], sources, "odometry")


def _range_topics(types: Mapping[str, str], mapping: RangeMapping) -> list[str]:
    """Ports of a driver often rename its package and keep its messages, so the message's own name is enough."""
    wanted = mapping.message_type
    candidates = sorted(topic for topic, kind in types.items() if kind == wanted) or sorted(
        topic for topic, kind in types.items() if kind.rpartition("/")[2] == wanted.rpartition("/")[2]
    )
    if not candidates:
        others = {topic: kind for topic, kind in types.items() if kind != ODOMETRY}
        raise InputError(
            f"it has no {wanted} messages. Give your driver's file from config/drivers as --config, "
            f"or set input.message_type and the other input parameters. Its topics are:{_listing_by_type(others)}"
        )
    if mapping.settings.id_patterns and mapping.topics == InputSettings.topics:
        if fitting := [topic for topic in candidates if mapping.id_in_topic(topic) is not None]:
            return fitting
        raise InputError(f"none of its {wanted} topics fits input.id_patterns:{_listing(candidates)}")
    return _pick("input.topics", mapping.topics, candidates, wanted)


def _pick(setting: str, names: Sequence[str], candidates: list[str], kind: str) -> list[str]:
    """An absolute name is never replaced by another topic."""
    if found := [topic for name in names for topic in find_topics(name, candidates)]:
        return list(dict.fromkeys(found))
    if len(candidates) == 1 and not any(name.startswith("/") for name in names):
        return candidates
    if names[0].startswith("/"):
        cause = f"it has no {kind} messages on {', '.join(names)}{suggestion(names[0], candidates) or '.'}"
    else:
        cause = f"it has {len(candidates)} topics of {kind}." + _FLEET * (
            len(find_topics(f"/*/{names[0]}", candidates)) > 1
        )
    raise InputError(f"{cause} Set {setting} from these:{_listing(candidates)}")


def _listing_by_type(types: Mapping[str, str]) -> str:
    groups: dict[str, list[str]] = {}
    for topic, kind in sorted(types.items()):
        groups.setdefault(kind, []).append(topic)
    more = {kind: f" and {len(topics) - 3} more" * (len(topics) > 3) for kind, topics in groups.items()}
    return _listing([f"{kind}: {', '.join(topics[:3])}{more[kind]}" for kind, topics in sorted(groups.items())])


def _listing(lines: Sequence[str]) -> str:
    rest = [f"and {len(lines) - _MOST_LISTED} more"] * (len(lines) > _MOST_LISTED)
    return "".join(f"\n  {line}" for line in [*lines[:_MOST_LISTED], *rest] or ["none"])

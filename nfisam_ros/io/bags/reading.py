"""A bag's messages as readings, by the same rules as the node's."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

from nfisam_ros.errors import InputError, cause_of
from nfisam_ros.frontend.drivers import RangeMapping
from nfisam_ros.frontend.frames import ODOMETRY, RobotFrames
from nfisam_ros.frontend.namespaces import robots_among
from nfisam_ros.frontend.other_messages import Source, other_sources
from nfisam_ros.io.bags.files import Bag, open_bag
from nfisam_ros.io.bags.part import ZSTD_MAGIC, Topic, decompressed
from nfisam_ros.io.bags.topics import choose_topics, find_topic, find_topics, source_topic, static_topics
from nfisam_ros.io.bags.types import types_of
from nfisam_ros.io.logs import Log
from nfisam_ros.io.text import MAX_LINES
from nfisam_ros.settings import Settings

MAX_READINGS = MAX_LINES


def read_bag(path: Path | str, settings: Settings) -> Log:
    """All that is whole is read. Each reading's arrival is the time at which the bag recorded it."""
    reader = None
    try:
        with ExitStack() as stack:
            reader = _Reader(bag := open_bag(Path(path), stack), settings)
            log = _read_fleet(bag, settings) if settings.fleet.is_on else reader.read()
    except InputError as error:
        raise InputError("\nAlso, ".join([f"{path}: {error}", *(reader.losses() if reader else [])])) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    log.warnings[:0] = [f"{path}: {loss}" for loss in reader.losses()]
    return log


def bag_topics(path: Path) -> dict[str, str]:
    """The type of each topic that has messages."""
    try:
        with ExitStack() as stack:
            return {topic.name: topic.message_type for part in open_bag(path, stack).parts for topic in part.counts()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_fleet(bag: Bag, settings: Settings) -> Log:
    topics, logs = {topic.name for part in bag.parts for topic in part.counts()}, dict[str, Log]()
    for robot in robots_among(topics, settings):
        try:
            logs[robot] = _Reader(bag, settings.of_robot(robot), robot, is_first=not logs).read()
        except InputError as error:
            raise InputError(f"robot {robot}: {error}") from None
    if not logs:
        raise InputError("no namespace in it fits fleet.robots or fleet.tags and has a robot's topics")
    whole = Log([], [], robots=logs, topics=[topic for log in logs.values() for topic in log.topics])
    whole.warnings = [f"{robot}: {warning}" for robot, log in logs.items() for warning in log.warnings]
    whole.dropped = dict(sum((Counter(log.dropped) for log in logs.values()), Counter[str]()))
    return whole


class _Reader:
    def __init__(self, bag: Bag, settings: Settings, robot: str = "", is_first: bool = False) -> None:
        """A fleet's robot has only the topics in its namespace and the transforms, and may lack ranges."""
        self._robot, self._is_first = robot, is_first
        self._bag, self._mapping, self._frames = bag, RangeMapping(settings.input), RobotFrames(settings)
        self._sources = other_sources(settings)
        self._counts = [part.counts() for part in bag.parts]
        self._decoder = cache(self._make_decoder)
        self._causes: dict[str, str] = {}
        """By topic, why its first bad message was dropped."""
        self._dropped, self._began = 0, 0.0
        self._ends: dict[Path, float] = {}

    def read(self) -> Log:
        counts = sum(self._counts, Counter[Topic]())
        types = {topic.name: topic.message_type for topic in counts}
        sources = self._sources
        if self._robot:
            # Ranges between beacons are no robot's, so the first reads them wherever they are.
            shared = self._mapping.settings.beacon_range_topic * self._is_first
            types = {
                name: kind
                for name, kind in types.items()
                if f"/{self._robot}/" in f"/{name}" or name.startswith("/tf") or name == shared
            }
            sources = [source for source in sources if find_topic(source.topic, list(types))]
        odometry_topic, range_topics = choose_topics(types, self._mapping, may_lack_ranges=bool(self._robot))
        others = {source_topic(types, source): source for source in sources}
        log = Log([], [], topics=[*filter(None, [odometry_topic]), *range_topics, *others])
        if sum(count for topic, count in counts.items() if topic.name in log.topics) > MAX_READINGS:
            raise InputError(f"its topics hold more messages than the limit of {MAX_READINGS:,}")
        self._each(static_topics(types, odometry_topic), lambda message, *_: self._frames.add_static(message))
        self._fill(log, odometry_topic, others)
        if types.get(odometry_topic, ODOMETRY) != ODOMETRY and not find_topic(
            self._mapping.settings.odometry_topic, [odometry_topic]
        ):
            source = f"{odometry_topic}, from {self._frames.odom_frame or 'its frame'} to {self._frames.body_frame}"
            log.warnings.append(f"the bag has no {ODOMETRY}, so the odometry is taken from {source}")
        if len(self._mapping.topics) > 1:
            absent = [name for name in self._mapping.topics if not find_topics(name, range_topics)]
            log.warnings += [f"the bag has no ranges on {name}" for name in absent]
        log.dropped = {"unreadable_message": self._dropped} if self._dropped else {}
        log.warnings += [f"dropped unreadable messages, the first on {cause}" for cause in self._causes.values()]
        return log

    def losses(self) -> Iterator[str]:
        yield from self._bag.losses
        for part, counts in zip(self._bag.parts, self._counts, strict=True):
            if part.damage:
                span = f", up to {self._ends[part.path] - self._began:.1f} s" if part.path in self._ends else ""
                whole = f"Its {counts.total():,} whole messages are read{span}, and any others are lost"
                yield f"{part.path.name} is not whole: {part.damage}. {whole}"
        if (absent := self._bag.stated_count - sum(counts.total() for counts in self._counts)) > 0:
            yield f"{absent:,} of the {self._bag.stated_count:,} messages that its metadata.yaml counts are lost"

    def _fill(self, log: Log, odometry_topic: str, others: Mapping[str, Source]) -> None:
        """If all messages of a kind are bad, the cause is the error."""
        range_topics = [topic for topic in log.topics if topic != odometry_topic]
        frames, settings = self._frames, self._mapping.settings

        def add(message: Any, topic: str, arrival: float) -> None:
            if topic == odometry_topic:
                body, readings = frames.body_frame, frames.readings(message, arrival)
                if hasattr(message, "transforms") and frames.body_frame != body:
                    log.odometry.clear()
                log.odometry += readings
            elif topic in others:
                log.others += others[topic].readings(message, arrival)
            elif settings.reference_field:
                log.others += self._mapping.differences(message, topic, arrival)
            elif len(log.ranges) <= MAX_READINGS:
                log.ranges += self._mapping.readings(message, topic, arrival)

        self._each(log.topics, add)
        log.odometry += frames.flush()
        if len(log.ranges) > MAX_READINGS:
            raise InputError(f"it holds more ranges than the limit of {MAX_READINGS:,}")
        if odometry_topic and not log.odometry:
            raise InputError(self._causes.get(odometry_topic, f"{odometry_topic} has no odometry"))
        if not (log.ranges or log.others or (self._robot and log.odometry)):
            condition = f" with {settings.filter_field} equal to {settings.filter_value}" * bool(settings.filter_field)
            causes = (self._causes[topic] for topic in range_topics if topic in self._causes)
            raise InputError(next(causes, f"there is no range{condition} on {', '.join(range_topics)}"))
        log.ranges = list(map(frames.placed, log.ranges))

    def _each(self, topics: Collection[str], take: Callable[[Any, str, float], None]) -> None:
        """A bad message is dropped and counted, as the node would."""
        for part in self._bag.parts if topics else ():
            for topic, recorded, data in part.messages(topics):
                decode, arrival = self._decoder(topic), recorded / 1e9
                self._began, self._ends[part.path] = min(self._began or arrival, arrival), arrival
                try:
                    is_compressed = not topic.is_ros1 and data.startswith(ZSTD_MAGIC)
                    message = decode(decompressed(data, "zstd") if is_compressed else data, topic.message_type)
                    take(message, topic.name, arrival)
                except Exception as error:  # Damaged bytes fail in many ways inside the generated decoders.
                    self._dropped += 1
                    self._causes.setdefault(topic.name, f"{topic.name}: {cause_of(error)}")

    def _make_decoder(self, topic: Topic) -> Callable[[bytes, str], Any]:
        types = types_of(topic, self._mapping.settings.definitions)
        return types.deserialize_ros1 if topic.is_ros1 else types.deserialize_cdr

"""The definitions of a bag's messages, which sqlite3 bags up to Humble do not hold."""

import os
from collections.abc import Iterator
from pathlib import Path

from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, TypesysError, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from nfisam_ros.errors import InputError
from nfisam_ros.io.bags.part import Topic
from nfisam_ros.io.text import read_text
from nfisam_ros.settings.input import BEACON_RANGE, INTER_BEACON_RANGE, RANGE_DIFFERENCE

# msg/ is not there in an installation without ROS. A test holds the two equal.
BEACON_RANGE_FIELDS = "std_msgs/Header header\nstring beacon_id\nstring[] candidate_ids\nfloat64 range\nfloat64 sigma"
_OF_TWO_BEACONS = "std_msgs/Header header\nstring beacon_id\nstring {}\nfloat64 {}\nfloat64 sigma"
OTHER_FIELDS = {
    RANGE_DIFFERENCE: _OF_TWO_BEACONS.format("reference_id", "difference"),
    INTER_BEACON_RANGE: _OF_TWO_BEACONS.format("other_id", "range"),
}
_IDL_SEPARATOR = "=" * 80 + "\nIDL: "


def standard_types() -> Typestore:
    types = get_typestore(Stores.ROS2_HUMBLE)
    for name, fields in {BEACON_RANGE: BEACON_RANGE_FIELDS, **OTHER_FIELDS}.items():
        types.register(get_types_from_msg(fields, name))
    return types


def types_of(topic: Topic, definitions: str) -> Typestore:
    """Only this topic's definition is parsed, so a faulty one elsewhere in the bag does no harm."""
    text = topic.definition
    if not text.strip():
        types = standard_types()
        _register_from_files(types, topic.message_type, definitions)
        return types
    types = get_typestore(Stores.EMPTY)
    try:
        if topic.is_idl:
            sections = [section.partition("\n")[2] for section in text.split(_IDL_SEPARATOR)[1:]] or [text]
            types.register({name: fields for idl in sections for name, fields in get_types_from_idl(idl).items()})
        else:
            types.register(get_types_from_msg(text, topic.message_type))
    except (TypesysError, SyntaxError):
        raise InputError(f"its definition of {topic.message_type}, for {topic.name}, is not valid") from None
    return types


def _register_from_files(types: Typestore, name: str, definitions: str) -> None:
    if name in types.fielddefs:
        return
    path = next(_definition_files(name, definitions), None)
    if not path:
        raise InputError(
            f"the bag does not hold the definition of {name}; source the driver's workspace, "
            "or set input.definitions to a folder with its .msg files"
        )
    try:
        parsed = get_types_from_msg(read_text(path), name)
    except TypesysError:
        raise InputError(f"{path} is not a valid message definition") from None
    types.register(parsed)
    for _, field in parsed[name][1]:
        element = field if field[0] == Nodetype.BASE or field[0] == Nodetype.NAME else field[1][0]
        if element[0] == Nodetype.NAME:
            _register_from_files(types, element[1], definitions)


def _definition_files(name: str, definitions: str) -> Iterator[Path]:
    package, _, message = name.partition("/msg/")
    if definitions:
        # Drivers for both versions of ROS keep a folder of messages for each.
        found = Path(definitions).expanduser().rglob(f"{message}.msg")
        yield from sorted(found, key=lambda path: (package not in path.parts, "ros1" in path.parent.name, path))
    for prefix in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
        yield from Path(prefix, "share", package).glob(f"msg*/{message}.msg")

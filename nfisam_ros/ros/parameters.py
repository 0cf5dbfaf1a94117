"""The settings as ROS parameters."""

import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, get_args

import yaml
from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from nfisam_ros.errors import InputError
from nfisam_ros.io.parameter_files import doubtful_lists, is_section_for, read_sections, values_for
from nfisam_ros.ros.qos import PREFIX as QOS_PREFIX
from nfisam_ros.settings import Settings
from nfisam_ros.settings.schema import Description

NODE_NAME = "nfisam"
NODE_DEFAULTS = {"solver.lag_poses": 1000}
"""Where the node differs from the library: it runs without end, so its memory needs a bound."""
_ROS_OWN = ("use_sim_time", "start_type_description_service", QOS_PREFIX)


def declare_settings(node: Node) -> Settings:
    """The defaults, with the values that the node was started with. What is left to be learned reads `auto`."""
    descriptions, values = Settings.describe(), dict(NODE_DEFAULTS)
    # rclpy's public way to see these, declaring them all automatically, fails on an empty list.
    for name, parameter in node._parameter_overrides.items():
        if name in descriptions:
            values[name] = parameter.value
        elif not name.startswith(_ROS_OWN):
            try:
                Settings().with_values({name: parameter.value})
            except InputError as error:  # No more than a warning: a file may be shared with other nodes.
                node.get_logger().warning(str(error))
    settings = Settings().with_values(values)
    for name, value in settings.as_written().items():
        _declare(node, name, value, descriptions[name])
    for warning in [*doubtful_lists(values), *_missed_sections(node, sys.argv)]:
        node.get_logger().warning(warning)
    return settings


def changed(settings: Settings, parameters: Sequence[Parameter]) -> Settings:
    return settings.with_values({each.name: each.value for each in parameters if not each.name.startswith(_ROS_OWN)})


def with_tolerant_files(arguments: Sequence[str], folder: Path) -> list[str]:
    """The command line, with each parameter file swapped for a copy that holds this node's values as text, under /**.

    ROS's own parser refuses `[0, 1.5]` and a byte-order mark, and reads the id `010` as 8. It also gathers all files
    by section before it applies any, so that with two sections an early file can beat a later one, or a `-p`.
    """
    arguments, node_name = list(arguments), _full_name(arguments)
    for index in range(1, len(arguments)):
        if arguments[index - 1] == "--params-file":
            values = values_for(read_sections(arguments[index]), node_name)
            # ROS's parser loses its place after an empty mapping.
            typed = {name: _typed(name, value) for name, value in values.items() if value != {}}
            document = {"/**": {"ros__parameters": typed}}
            copy = folder / f"{index}-{Path(arguments[index]).name}"
            copy.write_text(yaml.dump(document, Dumper=_Dumper, allow_unicode=True, sort_keys=False), "utf-8")
            arguments[index] = str(copy)
    return arguments


def _full_name(arguments: Sequence[str]) -> str:
    """The name that the node will have. Of several rules, ROS takes the first, and the namespace's after the name's."""

    def remapped(special: str, node: str, default: str) -> str:
        rules = (re.fullmatch(f"(?:{re.escape(node)}:)?{special}:=(.*)", each) for each in arguments)
        return next((rule[1] for rule in rules if rule), default)

    name = remapped("__(?:node|name)", NODE_NAME, NODE_NAME)
    return f"{remapped('__ns', name, '').rstrip('/')}/{name}"


class _Dumper(yaml.SafeDumper):
    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, '"')


_Dumper.add_representer(str, _Dumper.represent_str)


def _typed(name: str, value: Any) -> Any:
    """All that a file gives is text, but ROS's own switches must stay booleans and numbers."""
    if name.startswith(_ROS_OWN) and isinstance(value, str):
        with suppress(yaml.YAMLError):
            return yaml.safe_load(value)
    return list(value) if isinstance(value, list) else value


def _missed_sections(node: Node, arguments: Sequence[str]) -> Iterator[str]:
    """ROS skips a section for another node's name in silence, even if it holds our parameters."""
    for path in (value for option, value in pairwise(arguments) if option == "--params-file"):
        with suppress(InputError):
            for section, values in read_sections(path).items():
                is_ours = any("." in name and name in Settings.describe() for name in values)
                if is_ours and not is_section_for(section, name := node.get_fully_qualified_name()):
                    yield f"{path}: the section {section} is skipped, since this node is {name}. Call it /** for any."


def _declare(node: Node, name: str, value: Any, description: Description) -> None:
    descriptor = _descriptor(description)
    if value != []:
        node.declare_parameter(name, value, descriptor, ignore_override=True)
        return
    # rclpy takes any empty list for bytes, unless it is set with its type.
    is_text = get_args(description.kind)[0] is str
    kind = Parameter.Type.STRING_ARRAY if is_text else Parameter.Type.DOUBLE_ARRAY
    node.declare_parameter(name, descriptor=ParameterDescriptor(dynamic_typing=True), ignore_override=True)
    node.set_parameters([Parameter(name, kind, [])])
    descriptor.type = kind.value
    node.set_descriptor(name, descriptor)


def _descriptor(description: Description) -> ParameterDescriptor:
    """Dynamic typing lets `1` through for `1.0`, and a number for `auto`. `Settings` checks the type."""
    live, low, high = description.live, description.minimum, description.maximum
    descriptor = ParameterDescriptor(description=description.text, read_only=not live, dynamic_typing=live)
    if description.choices:
        descriptor.additional_constraints = f"one of {', '.join(description.choices)}"
    elif low is not None and description.kind is int:
        descriptor.integer_range = [IntegerRange(from_value=int(low), to_value=int(high or sys.maxsize))]
    elif low is not None:
        top = sys.float_info.max if high is None else float(high)
        descriptor.floating_point_range = [FloatingPointRange(from_value=float(low), to_value=top)]
    return descriptor

"""The settings as ROS parameters."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from nfisam_ros.errors import InputError
from nfisam_ros.io.text import read_text
from nfisam_ros.settings import Settings
from nfisam_ros.settings.schema import Description
from nfisam_ros.settings.yaml_text import parse_yaml

NODE_DEFAULTS = {"solver.lag_poses": 1000}
"""Where the node differs from the library: it runs without end, so its memory needs a bound."""
_ROS_OWN = ("use_sim_time", "start_type_description_service", "qos_overrides.")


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
        node.declare_parameter(name, value, _descriptor(descriptions[name]), ignore_override=True)
    return settings


def changed(settings: Settings, parameters: Sequence[Parameter]) -> Settings:
    return settings.with_values({each.name: each.value for each in parameters if not each.name.startswith(_ROS_OWN)})


def with_tolerant_files(arguments: Sequence[str], folder: Path) -> list[str]:
    """The command line, with each parameter file swapped for a copy that holds our values as text.

    ROS's own parser refuses `[0, 1.5]` and a byte-order mark, and reads the id `010` as 8.
    """
    arguments = list(arguments)
    for index in range(1, len(arguments)):
        if arguments[index - 1] == "--params-file":
            text = read_text(Path(arguments[index]))
            document = parse_yaml(text, arguments[index])
            copy = folder / f"{index}-{Path(arguments[index]).name}"
            copy.write_text(yaml.dump(_quoted(document), Dumper=_Dumper, allow_unicode=True, sort_keys=False), "utf-8")
            arguments[index] = str(copy)
    return arguments


class _Dumper(yaml.SafeDumper):
    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, '"')


_Dumper.add_representer(str, _Dumper.represent_str)


def _quoted(value: Any, name: str = "") -> Any:
    """All that `parse_yaml` gives is text, but ROS's own switches must stay booleans."""
    if isinstance(value, dict):
        return {key: _quoted(item, key) for key, item in value.items()}
    if name in _ROS_OWN and isinstance(value, str):
        with suppress(yaml.YAMLError):
            return yaml.safe_load(value)
    return list(value) if isinstance(value, list) else value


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

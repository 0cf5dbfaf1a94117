"""The node's own parameter file, read without ROS."""

import re
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.io.text import Warn, ignore, read_text
from nfisam_ros.settings import Settings
from nfisam_ros.settings.yaml_text import parse_yaml

_MOST_ENTRIES = 10_000
_PARAMETERS = ".ros__parameters."
_DECIMAL_COMMA = re.compile(r"[^.\[]*\d,\d[^.]*")


def read_parameter_file(path: str | Path, warn: Warn = ignore) -> dict[str, Any]:
    """Dotted names and their values, for `Settings.with_values`. Names may be nested or dotted.

    They are taken from the wildcard sections and then from that of `nfisam`, or of the file's only node.
    A file with no `ros__parameters` holds the names alone.
    """
    nodes = read_sections(path)
    wildcards = [node for node in nodes if node.endswith("*")]
    named = [node for node in nodes if node not in wildcards]
    ours = [node for node in named if node.rpartition("/")[2] == "nfisam"] or ([] if wildcards else named)
    if len(ours) > 1:
        raise InputError(f"{path} has parameters for {' and '.join(ours)}; keep one, named nfisam or /**")
    if skipped := [node for node in named if node not in ours]:
        warn(f"{path}: only the sections nfisam and /** are read, so these are skipped: {', '.join(skipped)}")
    values = {name: value for node in [*wildcards, *ours] for name, value in nodes[node].items()}
    for warning in doubtful_lists(values):
        warn(f"{path}: {warning}")
    return {name: value for name, value in values.items() if not name.startswith(("use_sim_time", "qos_overrides."))}


def read_sections(path: str | Path) -> dict[str, dict[str, Any]]:
    """The dotted names and values for each node. Those outside any `ros__parameters` are for the node ""."""
    document = parse_yaml(read_text(Path(path)), str(path))
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold names and values, as in `range.sigma: 0.1`")
    entries = list(islice(_flattened(document, ""), _MOST_ENTRIES + 1))
    if len(entries) > _MOST_ENTRIES:
        raise InputError(f"{path} holds more than {_MOST_ENTRIES} parameters")
    nodes: dict[str, dict[str, Any]] = {}
    for dotted, value in entries:
        node, _, name = f".{dotted}".rpartition(_PARAMETERS)
        if not name.endswith("ros__parameters"):
            nodes.setdefault(node.lstrip(".").replace(".", "/"), {})[name.lstrip(".")] = value
    if "" in nodes and len(nodes) > 1:
        raise InputError(f"{path}: {min(nodes[''])} is outside ros__parameters; check its indentation")
    return nodes


def is_section_for(section: str, node_name: str) -> bool:
    """By ROS's wildcards, for a node's full name. Names outside any section are for every node."""
    parts = {"**": "(/[^/]+)*", "*": "/[^/]+"}
    pattern = "".join(parts.get(part, re.escape(f"/{part}")) for part in section.split("/") if part)
    return not section or bool(re.fullmatch(pattern, node_name))


def values_for(sections: Mapping[str, Mapping[str, Any]], node_name: str) -> dict[str, Any]:
    """A section that names the node wins over one for any node, wherever it stands."""
    ours = sorted((each for each in sections if is_section_for(each, node_name)), key=lambda each: each[-1:] != "*")
    return {name: value for section in ours for name, value in sections[section].items()}


def doubtful_lists(values: Mapping[str, Any]) -> Iterator[str]:
    """A warning for each list of numbers that may have been meant as one number with a decimal comma."""
    described = Settings.describe()
    for name, value in values.items():
        is_numbers = name in described and described[name].kind == tuple[float, ...]
        if is_numbers and isinstance(value, str) and _DECIMAL_COMMA.fullmatch(value):
            yield (
                f"{name}: {value} is read as the list [{', '.join(map(str.strip, value.split(',')))}]. "
                "A decimal needs a point, as in 2.5"
            )


def _flattened(mapping: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value

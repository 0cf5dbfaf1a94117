"""The node's own parameter file, read without ROS."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.io.text import read_text
from nfisam_ros.settings.yaml_text import parse_yaml

_MOST_ENTRIES = 10_000
_PARAMETERS = ".ros__parameters."


def read_parameter_file(path: str | Path) -> dict[str, Any]:
    """Dotted names and their values, for `Settings.with_values`. Names may be nested or dotted.

    They are taken from the wildcard sections and then from that of `nfisam`, or of the file's only node.
    A file with no `ros__parameters` holds the names alone.
    """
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
    wildcards = [node for node in nodes if node.endswith("*")]
    named = [node for node in nodes if node not in wildcards]
    ours = [node for node in named if node.rpartition("/")[2] == "nfisam"] or ([] if wildcards else named)
    if len(ours) > 1:
        raise InputError(f"{path} has parameters for {' and '.join(ours)}; keep one, named nfisam or /**")
    values = {name: value for node in [*wildcards, *ours] for name, value in nodes[node].items()}
    return {name: value for name, value in values.items() if not name.startswith(("use_sim_time", "qos_overrides."))}


def _flattened(mapping: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value

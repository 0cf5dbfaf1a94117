"""Imports point one way. Those inside functions count too."""

import ast
import re
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "nfisam_ros"
# Each part may import only those before it.
LAYERS = (
    *("errors", "loading", "background", "jit", "settings", "graph", "flows", "inference", "frontend", "io"),
    *("mapping", "mapper", "tracking", "offline", "evaluation", "report", "cli", "ros"),
)
ROS = re.compile(r"(rclpy|rosidl\w*|launch\w*|tf2\w*|ament\w*|\w+_(msgs|srvs|interfaces)|nfisam_ros\.msg)(\.|$)")
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                member = f"{node.module}.{alias.name}"
                yield member if member in FILES or ROS.match(member) else node.module


IMPORTS = [(module, imported) for module, path in FILES.items() for imported in imported_by(path)]
OWN_IMPORTS = [(module, imported) for module, imported in IMPORTS if imported in FILES]


def cycle_in(edges):
    graph = defaultdict(set)
    for start, end in edges:
        if start != end:
            graph[start].add(end)
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return None


def cut(module, depth):
    return ".".join(module.split(".")[: depth + 1])


@pytest.mark.parametrize("depth", range(1, max(module.count(".") for module in FILES) + 1))
def test_no_packages_or_modules_import_each_other(depth):
    assert cycle_in((cut(module, depth), cut(imported, depth)) for module, imported in OWN_IMPORTS) is None


def test_no_part_imports_a_later_one():
    layer = {"nfisam_ros": -1} | {f"nfisam_ros.{name}": at for at, name in enumerate(LAYERS)}
    assert {cut(module, 1) for module in FILES} == set(layer)
    assert [edge for edge in OWN_IMPORTS if layer[cut(edge[0], 1)] < layer[cut(edge[1], 1)]] == []


def test_no_engine_asks_for_the_class_of_a_measurement():
    kinds = r"\b(Range|Bearing|Prior|HalfNormalPrior|RelativePose|RelativePosition|DriftingOdometry|Climb)\b"
    engines = [path.read_text() for path in (PACKAGE / "inference").rglob("*.py")]
    assert [line for text in engines for line in re.findall(rf"isinstance\([^()]*{kinds}|case {kinds}", text)] == []


def test_only_the_node_imports_ros():
    assert {cut(module, 1) for module, imported in IMPORTS if ROS.match(imported)} == {"nfisam_ros.ros"}

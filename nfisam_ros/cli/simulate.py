"""Simulate a robot among range beacons, as a graph, a CSV log or a ROS 2 bag.

The defaults are those of the NF-iSAM publication. Graphs and CSV logs carry their ground truth.
"""

import argparse
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.flaws import FLAWS
from nfisam_ros.evaluation.simulator import SITES, WORLDS, World


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, help="a .fg file, or a folder for a log or a bag")
    parser.add_argument("--format", choices=("fg", "csv", "bag"), help="default: fg for a .fg file, otherwise csv")
    parser.add_argument("--world", choices=WORLDS, default="manhattan", help="the world that the options below change")
    parser.add_argument("--size", type=float, metavar="X", help="of a plant or a tunnel (default: 1)")
    group = parser.add_argument_group("the world, with manhattan's values")
    for entry in fields(World):
        about, option = entry.metadata["description"], f"--{entry.name.replace('_', '-')}"
        text = f"{about.text} ({entry.default})"
        if isinstance(entry.default, bool):
            group.add_argument(option, action=argparse.BooleanOptionalAction, help=text)
        elif entry.name == "flaws":
            kinds = "; ".join(f"{name}: {meaning}" for name, meaning in FLAWS.items()).replace("%", "%%")
            group.add_argument(option, nargs="+", choices=FLAWS, metavar="FLAW", help=f"{about.text} {kinds}")
        else:
            metavar = None if about.choices else "N"
            group.add_argument(
                option, type=type(entry.default), choices=about.choices or None, metavar=metavar, help=text
            )


def run(args: argparse.Namespace) -> None:
    from nfisam_ros.io.bags import write_bag
    from nfisam_ros.io.graph_records import MAX_POSES
    from nfisam_ros.io.graphs import write_graph
    from nfisam_ros.io.logs import write_log

    given = {entry.name: value for entry in fields(World) if (value := getattr(args, entry.name)) is not None}
    is_graph = args.out.suffix.lower() == ".fg"
    world = replace(_named_world(args.world, args.size, is_graph), **given | {"flaws": tuple(args.flaws or ())})
    if (args.format and is_graph != (args.format == "fg")) or args.out.suffix.lower() in (".pyfg", ".csv", ".bag"):
        raise InputError(f"--out {args.out}: a graph needs a name that ends in .fg, and a log or a bag needs a folder")
    if is_graph:
        if world.pose_count > MAX_POSES:
            raise InputError(f"{world.pose_count:,} poses are more than the {MAX_POSES:,} that a graph may have")
        graph = world.graph()
        write_graph(graph, args.out)
        print(f"Wrote {len(graph.poses)} poses and {len(graph.factors)} factors to {args.out}")
        return
    log = world.log()
    if not log.ranges:
        raise InputError("the robot took no range: raise --reach or --range-rate")
    (write_bag if args.format == "bag" else write_log)(log, args.out)
    print(f"Wrote {len(log.odometry)} odometry readings and {len(log.ranges)} ranges to {args.out}")
    print("Its noise:", _as_options(world.parameters()))
    if world.flaws or world.climb:
        print("Its flaws:", _as_options(world.flaw_parameters(), digits=4))
    if tags := world.tag_parameters():
        print("Its tags:", _as_options(tags, digits=6))


def _as_options(parameters: Mapping[str, Any], digits: int = 3) -> str:
    def text(value: Any) -> str:
        if isinstance(value, list):
            return f"'[{','.join(map(text, value))}]'"
        return value if isinstance(value, str) else f"{value:.{digits}g}"

    return " ".join(f"--set {name}={text(value)}" for name, value in parameters.items())


def _named_world(name: str, size: float | None, is_graph: bool) -> World:
    if name in SITES:
        return SITES[name](1.0 if size is None else size, for_log=not is_graph)
    if size is not None:
        raise InputError(f"--size is for --world {' or '.join(SITES)}: change the others with --columns and --rows")
    return WORLDS[name]

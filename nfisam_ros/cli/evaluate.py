"""Score a run against ground truth and against a reference, and print the scores as JSON."""

import argparse
import json
from pathlib import Path
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="a folder that solve or reference wrote")
    parser.add_argument("--truth", type=Path, metavar="INPUT", help="the graph or CSV log that was solved")
    parser.add_argument("--reference", type=Path, help="another run, or an .npz file of <step>/<variable> samples")


def run(args: argparse.Namespace) -> None:
    from nfisam_ros.evaluation import metrics, scoring
    from nfisam_ros.io.graphs import Graph
    from nfisam_ros.io.results import read_run

    result = read_run(args.run)
    source, truth = scoring.read_truth(args.truth, result) if args.truth else (None, {})
    graph = source if isinstance(source, Graph) else None
    scores: dict[str, Any] = {**scoring.errors(source, result)} if source else {}
    if graph:
        scores["energy"] = metrics.energy(graph.factors, result.samples)
    if args.reference:
        scores["reference"] = scoring.distances(scoring.read_steps(args.run), scoring.read_steps(args.reference), graph)
    if result.associations:
        theirs = read_run(args.reference).associations if args.reference and args.reference.is_dir() else []
        scores["associations"] = scoring.association_scores(result.associations, truth, theirs)
    if "update_seconds" in result.report:
        scores["seconds_an_update"] = scoring.seconds_an_update(result.report)
    rounded = json.loads(json.dumps(scores), parse_float=lambda number: round(float(number), 5))
    print(json.dumps(rounded, indent=2))

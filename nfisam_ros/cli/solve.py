"""Solve a graph, a folder of CSV logs or a ROS bag, or several recordings of one site.

Ground truth in or beside the input is used for the printed error and the picture, never by the solver.
"""

import argparse
import math
import statistics
import webbrowser
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from nfisam_ros.cli.options import add_open_option, add_settings_options, positive_int, settings_from
from nfisam_ros.errors import InputError
from nfisam_ros.loading import loading

if TYPE_CHECKING:
    from nfisam_ros.io.graphs import Graph
    from nfisam_ros.io.logs import Log
    from nfisam_ros.io.results import Run
    from nfisam_ros.settings import Settings

_SAME_FRAME = 3.0
"""Metres by which a survey may differ from the true beacons, and still be in their frame."""
_MOST_SAMPLES = 100_000
_COMPILING = "Compiling the solver's kernels. This takes up to a minute, and later runs load them from a cache."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        type=Path,
        nargs="+",
        metavar="INPUT",
        help="a .fg or .pyfg graph, a folder of CSV logs, or a ROS 1 or ROS 2 bag; several recordings make one map",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    parser.add_argument("--step", type=positive_int, default=5, metavar="N", help="poses per update (default: 5)")
    parser.add_argument("--seed", type=int, metavar="S", help="seed of every random draw (default: 0)")
    parser.add_argument("--save-steps", action="store_true", help="also write the samples after each update")
    parser.add_argument(
        "--samples", type=positive_int, default=1000, metavar="N", help="joint samples to write (default: 1000)"
    )
    parser.add_argument("--preset", choices=("default", "paper"), help="the fast sampler, or the published algorithm")
    add_open_option(parser)
    add_settings_options(parser)


def run(args: argparse.Namespace) -> None:
    from nfisam_ros.io.inputs import read_inputs
    from nfisam_ros.io.results import PAGE, PICTURE, run_folder, write_run
    from nfisam_ros.io.text import file_errors

    if args.samples > _MOST_SAMPLES:
        raise InputError(f"--samples must be at most {_MOST_SAMPLES:,}")
    settings = settings_from(args, seed=args.seed, preset=args.preset)
    with run_folder(args.out) as folder:
        # All that can be refused is, before the solver is imported.
        source = read_inputs(args.inputs, settings)
        result = _solve_with_progress(source, settings, args, folder)
        with loading():
            from nfisam_ros.cli.summary import summary
            from nfisam_ros.evaluation.plots import plot_run
            from nfisam_ros.evaluation.scoring import errors, ground_truth
            from nfisam_ros.report.page import write_page
            from nfisam_ros.report.site import SiteView
            from nfisam_ros.report.verdict import verdict_of

        truth = ground_truth(source, result.stamps, result.robots)
        result.report = {"input": _named(args), **errors(source, result), **result.report}
        verdict, title = verdict_of(site := SiteView(result)), ", ".join(each.name for each in args.inputs)
        result.report["verdict"] = [verdict.headline, *(each.text for each in verdict.findings)]
        write_run(folder, result)
        in_true_frame = _is_in_true_frame(source, settings, result)
        with file_errors(args.out / PICTURE, "write"):
            plot_run(result, folder / PICTURE, truth=truth, align=not in_true_frame, title=title)
        write_page(site, verdict, truth, not in_true_frame, title, folder / PAGE)
    print("\n".join(summary(result, verdict, args.out, in_true_frame)))
    if args.open:
        webbrowser.open((args.out / PAGE).absolute().as_uri())


def _named(args: argparse.Namespace) -> str:
    return ", ".join(map(str, args.inputs))


def _solve_with_progress(source: "Graph | Log", settings: "Settings", args: argparse.Namespace, folder: Path) -> "Run":
    with loading():
        from nfisam_ros.cli.progress import Progress
        from nfisam_ros.inference.kernels.compilation import before_compiling
        from nfisam_ros.io.results import BEACON_MAP, write_step
        from nfisam_ros.offline import Step, solve

    def on_step(step: Step) -> None:
        if step.samples is not None:
            write_step(folder, step.index, step.samples)
        progress.advance_to(step.done)
        progress.warn(step.warnings)

    outputs = {"sample_count": args.samples, "sample_steps": args.save_steps, "map_file": folder / BEACON_MAP}
    with closing(Progress()) as progress, before_compiling(lambda: progress.note(_COMPILING)):
        try:
            result = solve(
                source, settings, args.step, on_step, on_progress=progress.advance_to, for_report=True, **outputs
            )
        except InputError as error:
            raise InputError(f"solving {_named(args)}: {error}") from None
        progress.advance_to(1.0)
        progress.warn(result.report["warnings"][progress.warnings :])
    return result


def _is_in_true_frame(source: "Graph | Log", settings: "Settings", result: "Run") -> bool:
    """Only priors tie an estimate to the frame of its truth."""
    from nfisam_ros.frontend.measurements import FixReading, GeodeticFixReading
    from nfisam_ros.graph.variables import Beacon
    from nfisam_ros.io.graphs import Graph

    if isinstance(source, Graph):
        return not source.gauge_priors
    # A survey that is a map from another run has that run's frame.
    places = ((result.samples.get(Beacon(f"L{name}")), at) for name, at in source.beacons.items())
    apart = [math.dist(cloud.mean(0), at[:2]) for cloud, at in places if cloud is not None]
    if settings.beacons.file and apart and statistics.median(apart) > _SAME_FRAME:
        return False
    has_fixes = any(
        isinstance(each, FixReading | GeodeticFixReading)
        for own in (source, *source.robots.values())
        for each in own.others
    )
    return bool(has_fixes or settings.beacons.x or settings.beacons.file or settings.start.pose)

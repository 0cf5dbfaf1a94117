"""Solve a graph, a folder of CSV logs or a ROS bag.

Ground truth in or beside the input is used for the printed error and the picture, never by the solver.
"""

import argparse
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from nfisam_ros.cli.options import add_settings_options, positive_int, settings_from
from nfisam_ros.errors import InputError
from nfisam_ros.loading import loading

if TYPE_CHECKING:
    from nfisam_ros.io.graphs import Graph
    from nfisam_ros.io.logs import Log
    from nfisam_ros.io.results import Run
    from nfisam_ros.settings import Settings

_MOST_SAMPLES = 100_000
_COMPILING = "Compiling the solver's kernels. This takes up to a minute, and later runs load them from a cache."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", type=Path, metavar="INPUT", help="a .fg or .pyfg graph, a folder of CSV logs, or a ROS 1 or ROS 2 bag"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    parser.add_argument("--step", type=positive_int, default=5, metavar="N", help="poses per update (default: 5)")
    parser.add_argument("--seed", type=int, metavar="S", help="seed of every random draw (default: 0)")
    parser.add_argument("--save-steps", action="store_true", help="also write the samples after each update")
    parser.add_argument(
        "--samples", type=positive_int, default=1000, metavar="N", help="joint samples to write (default: 1000)"
    )
    parser.add_argument("--preset", choices=("default", "paper"), help="the fast sampler, or the published algorithm")
    add_settings_options(parser)


def run(args: argparse.Namespace) -> None:
    from nfisam_ros.io.inputs import read_input
    from nfisam_ros.io.results import PICTURE, run_folder, write_run
    from nfisam_ros.io.text import file_errors

    if args.samples > _MOST_SAMPLES:
        raise InputError(f"--samples must be at most {_MOST_SAMPLES:,}")
    settings = settings_from(args, seed=args.seed, preset=args.preset)
    with run_folder(args.out) as folder:
        # All that can be refused is, before the solver is imported.
        source = read_input(args.input, settings)
        result = _solve_with_progress(source, settings, args, folder)
        with loading():
            from nfisam_ros.cli.summary import summary
            from nfisam_ros.evaluation.plots import plot_run
            from nfisam_ros.evaluation.scoring import errors, ground_truth

        truth = ground_truth(source, result.stamps)
        result.report = {"input": str(args.input), **errors(source, result), **result.report}
        write_run(folder, result)
        in_true_frame = _is_in_true_frame(source, settings)
        with file_errors(args.out / PICTURE, "write"):
            plot_run(result, folder / PICTURE, truth=truth, align=not in_true_frame, title=args.input.name)
    print("\n".join(summary(result, args.out, in_true_frame)))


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
            result = solve(source, settings, args.step, on_step, on_progress=progress.advance_to, **outputs)
        except InputError as error:
            raise InputError(f"solving {args.input}: {error}") from None
        progress.advance_to(1.0)
        progress.warn(result.report["warnings"][progress.warnings :])
    return result


def _is_in_true_frame(source: "Graph | Log", settings: "Settings") -> bool:
    """Only priors tie an estimate to the frame of its truth."""
    from nfisam_ros.frontend.measurements import FixReading, GeodeticFixReading
    from nfisam_ros.io.graphs import Graph

    if isinstance(source, Graph):
        return not source.gauge_priors
    has_fixes = any(isinstance(each, FixReading | GeodeticFixReading) for each in source.others)
    return bool(has_fixes or settings.beacons.x or settings.beacons.file or settings.start.pose)

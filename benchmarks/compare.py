"""Accuracy, calibration, time and memory beside their targets, beside GTSAM and beside the paper preset."""

import argparse
import platform
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import psutil
from bearings import BareBearing, surveyed_drive
from cases import Case, built_in_cases, folder_cases
from gaussian_root import SCENES, exact_run, scores, solver_steps
from measures import coverage_levels, exact_scores, peak_memory, shape_spread, six_pose_seconds
from peer import blind_isam2, patient_isam2
from watch import Watch

from nfisam_ros.cli.options import add_settings_options, positive_int, settings_from
from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.isam2 import oracle
from nfisam_ros.evaluation.metrics import energy, rmse
from nfisam_ros.evaluation.simulator import WORLDS, World, plant
from nfisam_ros.graph.bearing import Bearing
from nfisam_ros.graph.ranges import Range
from nfisam_ros.inference.kernels.compilation import compile_kernels
from nfisam_ros.offline import POSES_PER_UPDATE, solve

Target = TypeVar("Target")
Row = tuple[str, str, str, str, str]
COLUMNS = "Case", "Figure", "Target", "Measured", "Beside it"

# By the start of a case's name.
ERROR_OVER_ORACLE = {"plaza": 1.15, "manhattan": 1.25, "corridor": 1.5, "warehouse": 2.0}
ENERGY_OVER_ORACLE = {"plaza": 0.05, "plant": 0.05, "tunnel": 0.05}
MIRROR_WEIGHTS = {"corridor": (0.35, 0.65), "tunnel": (0.4, 0.6)}
KEEP_TRUE_MODES = ("warehouse", "plant")
SITE_TIME_OVER_ISAM2 = {"plant": 8.0, "tunnel": 15.0}
# By the whole name.
TIME_OVER_ISAM2 = {"plaza1": 2.5, "warehouse": 5.0}
PAPER_MMD = {"small": 0.060, "small_ambiguous": 0.093, "lawnmower": 0.128}
"""What the authors' own code reached on their graphs of these names."""
PAPER_ERROR = {"plaza2": lambda _: 1.0, "plaza2_ambiguous60": lambda _: 1.0, "manhattan136": lambda best: 3 * best}

BLIND_SEEDS = range(10)
LARGE_PLANT_BEACONS = plant(2).beacons
"""A plant with more is held to its growth in time and memory, and not to iSAM2's time."""
NODE_RUNS = (
    ("plaza2", 10, "keeps up"),
    ("plaza2", 1, "95 % of ranges within 0.25 s"),
    *((site, 5, "updates at most 0.5 s apart for 95 % of the time") for site in ("plant", "tunnel")),
)


class Benchmark:
    """Each part yields rows of the table."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.settings = args, settings_from(args)
        self.seeded = [self.settings.with_values({"seed": seed}) for seed in args.seeds]
        built_in = built_in_cases(args.cache, args.world_seed)
        cases = folder_cases(args.graphs, args.exact or args.graphs, args.cache) if args.graphs else built_in
        self._plaza1 = next(case for case in (*cases, *built_in) if case.name == "plaza1")
        self._plants = [case for case in cases if case.name.startswith("plant")]
        self._seconds_a_pose: dict[str, float] = {}
        self.cases = [case for case in cases if not args.cases or case.name in args.cases]
        if unknown := set(args.cases) - {case.name for case in cases}:
            raise InputError(f"there is no case {min(unknown)}: choose from {', '.join(case.name for case in cases)}")

    def exact(self) -> Iterator[Row]:
        for case in (case for case in self.cases if case.is_small):
            ours = [exact_scores(case.graph, case.exact_steps, settings) for settings in self.seeded]
            theirs = exact_scores(case.graph, case.exact_steps, None)
            for key in ("marginal_mmd", "energy_gap"):
                figure = f"{key}, mean of {theirs['steps']} steps"
                yield _row(case.name, figure, [scores[key] for scores in ours], 0.03, f"iSAM2 {theirs[key]:.3g}")

    def gaussian(self) -> Iterator[Row]:
        """The graphs of `exact` are so short that particles solve them. These are not."""
        for name, scene in SCENES.items():
            graph = scene.graph(self.args.world_seed)
            exact, again = (exact_run(graph, self.args.cache, seed) for seed in (0, 1))
            runs = [solver_steps(graph, settings) for settings in self.seeded]
            yield _row(name, f"steps with a Gaussian root, of {len(exact)}", map(len, runs), None)
            ours = [scores(graph, run, exact) for run in runs]
            for figure, floor in scores(graph, {poses: again[poses] for poses in runs[0]}, exact).items():
                means, worst = [np.mean(run[figure]) for run in ours], max(max(run[figure], default=0) for run in ours)
                beside = f"worst {worst:.3f}; a second exact run has {np.mean(floor):.3f}, worst {max(floor):.3f}"
                yield _row(name, f"{figure}, mean of {len(floor)}", means, None, beside)

    def large(self) -> Iterator[Row]:
        for case in self.cases:
            if not case.is_small:
                yield from self._large_case(case)

    def paper(self) -> Iterator[Row]:
        """On the published graphs, or on those that are named. A large one takes minutes."""
        seeded = [settings.with_values({"preset": "paper"}) for settings in self.seeded]
        for case in (case for case in self.cases if self.args.cases or case.name in (*PAPER_MMD, *PAPER_ERROR)):
            if case.is_small:
                runs = [exact_scores(case.graph, case.exact_steps, settings) for settings in seeded]
                for key, target in (
                    ("marginal_mmd", PAPER_MMD.get(case.name)),
                    ("energy_gap", None),
                    ("seconds", None),
                ):
                    yield _row(case.name, f"preset paper: {key}", [scores[key] for scores in runs], target)
                continue
            graph, default = case.graph, solve(case.graph, self.seeded[0])
            runs, best = [solve(graph, settings) for settings in seeded], rmse(oracle(graph), graph.truth)
            errors, target = [rmse(run.samples, graph.truth) for run in runs], PAPER_ERROR.get(case.name)
            yield _row(
                case.name, "preset paper: aligned RMSE, m", errors, target and target(best), f"oracle {best:.3f}"
            )
            spreads = [shape_spread(run.samples) / shape_spread(default.samples) for run in runs]
            yield _row(case.name, "preset paper: spread of the map's shape over the default's", spreads, None)
            seconds = [np.mean(run.report["update_seconds"]) for run in runs]
            unit = np.median([blind_isam2(self._plaza1.graph, POSES_PER_UPDATE, seed).seconds for seed in BLIND_SEEDS])
            figure, beside = "preset paper: an update over iSAM2 on plaza1", f"{np.mean(seconds):.3g} s; {unit:.3g} s"
            yield _row(case.name, figure, np.divide(seconds, unit), 20 if case.name == "plaza2" else None, beside)

    def calibration(self) -> Iterator[Row]:
        name, isam2 = f"{self.args.worlds} simulated worlds", coverage_levels(self.args.worlds, None)
        ours = [coverage_levels(self.args.worlds, settings) for settings in self.seeded]
        for kind, levels in isam2.items():
            shares = [float(np.mean(np.less(run[kind], 0.9))) for run in ours]
            beside = f"iSAM2 {np.mean(np.less(levels, 0.9)):.2f}; chance alone gives ± {0.3 / len(levels) ** 0.5:.3f}"
            yield _row(name, f"truth in the 90 % region, {kind}", shares, (0.85, 0.95), beside)

    def memory(self) -> Iterator[Row]:
        for case in self.cases:
            if case.name == "plaza1" or _is_large_plant(case):
                imports, kernels, peak = peak_memory(case.graph, self.seeded[0])
                beside = f"the imports take {imports:.0f}; loading the kernels is {kernels - imports:.0f} of the figure"
                target = 150 if case.name == "plaza1" else 500
                yield _row(case.name, "peak MB above the imports", [peak - imports], target, beside)

    def start(self) -> Iterator[Row]:
        seconds = [six_pose_seconds(World(poses=6, seed=seed).graph()) for seed in self.args.seeds]
        yield _row("six poses", "CPU seconds of nfisam solve, warm cache", seconds, 2.5)

    def flat(self) -> Iterator[Row]:
        graph = replace(WORLDS["warehouse"], beacons=4, reach=np.inf, ranges_per_pose=1, poses=self.args.poses).graph()
        ratios, early = [], []
        for settings in self.seeded:
            # The first tenth resolves the beacons, and its cost would hide any growth.
            tenths = np.array_split(solve(graph, settings, sample_count=10).report["update_seconds"], 10)
            early.append(np.concatenate(tenths[1:3]).mean())
            ratios.append(np.concatenate(tenths[-2:]).mean() / early[-1])
        figure = "update_seconds, last fifth over the 10 to 30 % stretch"
        yield _row(f"{len(graph.poses)} poses", figure, ratios, 1.3, f"early updates take {np.mean(early):.3g} s")

    def bearing(self) -> Iterator[Row]:
        compile_kernels()
        for kind in (Bearing, BareBearing):
            runs = [
                [solve(surveyed_drive(each, settings.seed), settings).report for each in (Range, kind)]
                for settings in self.seeded
            ]
            shares = [np.mean([size is None for size in own["effective_sample_size"]]) for _, own in runs]
            yield _row(kind.__name__, "share of updates with a Gaussian root", shares, (0.95, 1.0))
            ratios = [own["solve_seconds"] / ranged["solve_seconds"] for ranged, own in runs]
            yield _row(kind.__name__, "time over that with ranges", ratios, 3)

    def node(self) -> Iterator[Row]:
        """In processes of their own, since nothing else here needs ROS."""
        for log, speed, target in NODE_RUNS:
            command = [sys.executable, str(Path(__file__).with_name("live.py")), log, "--speed", str(speed)]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            lines = done.stdout.splitlines() if done.returncode == 0 else ["FAILED", *done.stderr.splitlines()[-1:]]
            yield f"the node on {log}", f"{speed} times real time", target, "; ".join(lines), ""

    def _large_case(self, case: Case) -> Iterator[Row]:
        graph, name, best = case.graph, case.name, oracle(case.graph)
        dimensions, best_error = sum(variable.dim for variable in graph.variables), rmse(best, graph.truth)
        # Samples of a Gaussian lie half a nat a dimension above its peak.
        best_energy = energy(graph.factors, best) + dimensions / 2
        step = 1 if name.startswith("corridor") else POSES_PER_UPDATE
        blind_errors, blind_seconds, _ = np.array([blind_isam2(graph, step, seed) for seed in BLIND_SEEDS]).T
        patient, trained, unresolved = patient_isam2(graph, step), [], []
        errors, gaps, seconds, watches = [], [], [], [Watch(graph, step) for _ in self.seeded]
        for settings, watch in zip(self.seeded, watches, strict=True):
            run = solve(graph, settings, step, watch)
            watch.finish(run.samples)
            # The mean of a beacon that is rightly on two sides is on neither.
            open_beacons = run.report["unresolved_beacons"]
            errors.append(
                rmse({v: s for v, s in run.samples.items() if v not in open_beacons}, graph.truth) / best_error
            )
            unresolved.append(len(open_beacons))
            gaps.append(abs(energy(graph.factors, run.samples) - best_energy) / dimensions)
            seconds.append(run.report["solve_seconds"] - watch.seconds)
            trained.append(run.report["cliques"].get("trained", 0))
        self._seconds_a_pose[name] = float(np.median(seconds)) / len(graph.poses)
        beside = f"oracle {best_error:.3f} m; blind iSAM2 {np.median(blind_errors) / best_error:.3g}, its median"
        yield _row(name, "aligned RMSE over the oracle's", errors, _by_prefix(ERROR_OVER_ORACLE, name), beside)
        yield _row(name, "beacons that are still open, and not in that error", unresolved, None)
        beside = f"it leaves out {patient.missing_beacons} of {case.beacons} beacons; {patient.seconds:.3g} s"
        beside = beside if np.isfinite(patient.error) else "it aborts"
        yield _row(name, "patient iSAM2's aligned RMSE over the oracle's", [patient.error / best_error], None, beside)
        yield _row(name, "time over patient iSAM2's", np.divide(seconds, patient.seconds), None)
        yield _row(name, "cliques with trained splines", trained, None)
        yield _row(name, "energy from the oracle's, a dimension", gaps, _by_prefix(ENERGY_OVER_ORACLE, name))
        if bounds := _by_prefix(MIRROR_WEIGHTS, name):
            figure = "each side's weight" if name.startswith("tunnel") else "mirror weights before the turn"
            yield _row(name, figure, [weight for watch in watches for weight in watch.mirror_weights], bounds)
        if name.startswith(KEEP_TRUE_MODES):
            yield _row(name, "beacons that ever lost the true mode", [len(watch.lost) for watch in watches], 0)
        isam2 = np.nanmedian(blind_seconds)
        beside = f"{np.median(seconds):.3g} s; blind iSAM2 {isam2:.3g} s"
        target = None if _is_large_plant(case) else TIME_OVER_ISAM2.get(name, _by_prefix(SITE_TIME_OVER_ISAM2, name))
        yield _row(name, f"time over iSAM2's, step {step}", np.divide(seconds, isam2), target, beside)
        if _is_large_plant(case):
            yield self._growth(case, seconds)

    def _growth(self, case: Case, seconds: list[float]) -> Row:
        """Compare with the smallest plant among the cases, or with the simulator's if all are above size 1."""
        base = min(self._plants, key=lambda each: each.beacons)
        if base.beacons > plant().beacons:
            base = Case("the simulator's plant", plant().graph)
        if base.name not in self._seconds_a_pose:
            spent = [solve(base.graph, settings).report["solve_seconds"] for settings in self.seeded]
            self._seconds_a_pose[base.name] = float(np.median(spent)) / len(base.graph.poses)
        unit = self._seconds_a_pose[base.name]
        ratios = np.divide(seconds, len(case.graph.poses) * unit)
        return _row(case.name, "time a pose over that at size 1", ratios, 2, f"{base.name}: {1000 * unit:.3g} ms")


PARTS = ("exact", "gaussian", "large", "calibration", "memory", "start", "flat", "bearing", "paper", "node")


def _is_large_plant(case: Case) -> bool:
    return case.name.startswith("plant") and case.beacons > LARGE_PLANT_BEACONS


def _by_prefix(targets: dict[str, Target], name: str) -> Target | None:
    return next((target for prefix, target in targets.items() if name.startswith(prefix)), None)


def _row(
    case: str, figure: str, values: Iterable[float], target: float | tuple[float, float] | None, beside: str = ""
) -> Row:
    """A target is met only if every value meets it."""
    numbers = np.array(list(values) or [np.nan], float)
    measured = " to ".join(dict.fromkeys(f"{value:.3g}" for value in (numbers.min(), numbers.max())))
    if target is None:
        return case, figure, "", measured, beside
    low, high = target if isinstance(target, tuple) else (-np.inf, target)
    verdict = "met" if ((low <= numbers) & (numbers <= high)).all() else "MISSED"
    return case, figure, f"≤ {high:g}" if low == -np.inf else f"{low:g} to {high:g}", f"{measured}, {verdict}", beside


def _print(cells: Iterable[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="?", type=Path, help="a folder of graphs, or the NF-iSAM repository")
    parser.add_argument("--exact", type=Path, metavar="DIR", help="where NAME.npz, the exact posteriors, are kept")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], metavar="S", help="of the solver (default: 0)")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="default: all")
    parser.add_argument("--cases", nargs="+", default=[], metavar="NAME", help="only these graphs")
    parser.add_argument("--worlds", type=positive_int, default=100, help="for calibration (default: 100)")
    parser.add_argument("--poses", type=positive_int, default=6000, help="for flat (default: 6000)")
    parser.add_argument("--world-seed", type=int, default=0, metavar="S", help="of the simulated graphs (default: 0)")
    parser.add_argument("--cache", type=Path, default=Path("out/exact"), help="for exact posteriors, once made")
    add_settings_options(parser)
    args = parser.parse_args(argv)
    try:
        benchmark = Benchmark(args)
        print(f"{platform.machine()}, {psutil.cpu_count()} cores, Python {platform.python_version()}", end=". ")
        print(f"Lowest to highest over seeds {', '.join(map(str, args.seeds))}.\n")
        _print(COLUMNS)
        _print(["---"] * len(COLUMNS))
        for part in args.parts:
            for row in getattr(benchmark, part)():
                _print(row)
    except InputError as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()

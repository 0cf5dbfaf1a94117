"""Sweeps what the NF-iSAM publication sweeps, and plots error and time. Run it again to resume."""

import argparse
import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from nfisam_ros.cli.options import add_settings_options, positive_int, settings_from
from nfisam_ros.errors import InputError
from nfisam_ros.evaluation.metrics import energy, rmse
from nfisam_ros.evaluation.reference import reference_solver, solve_with
from nfisam_ros.evaluation.simulator import World
from nfisam_ros.io.tables import write_table
from nfisam_ros.io.text import file_errors, write_text
from nfisam_ros.offline import solve
from nfisam_ros.settings import Settings

SWEEPS: dict[str, list[float]] = {
    "range_sigma": [0.5, 1.0, 2.0, 4.0, 8.0],
    "odometry_noise": [0.25, 0.5, 1.0, 2.0, 4.0],
    "ambiguous": [0.0, 0.2, 0.4, 0.6, 0.8],
    "flow.bins": [3, 5, 9, 15, 25],
    "flow.hidden_units": [2, 4, 8, 16, 32],
    "flow.training_samples": [250, 500, 1000, 2000, 4000],
}
"""`odometry_noise` multiplies the published standard deviations."""
SOLVERS = ("default", "isam2", "paper")
SCORES = {
    "aligned_rmse": "aligned RMSE (m)",
    "excess_energy": "energy above the truth's, a dimension",
    "seconds": "solve time (s)",
}
# By default so short a run never leaves the root, and then no flow would be trained.
_SMALL_CLIQUES = {"solver.clique_poses": 3, "solver.max_root_poses": 6}


@dataclass(frozen=True)
class Trial:
    sweep: str
    value: float
    solver: str
    world: World
    settings: Settings

    def scores(self, folder: Path) -> dict[str, float]:
        """Kept under a hash of all that they depend on, so a changed option never finds stale ones."""
        inputs = json.dumps([self.solver, asdict(self.world), self.settings.values()], sort_keys=True)
        path = folder / f"{hashlib.sha256(inputs.encode()).hexdigest()[:16]}.json"
        if not path.exists():
            write_text(path.with_suffix(".part"), json.dumps(self._run()))
            path.with_suffix(".part").replace(path)
        return dict(json.loads(path.read_text()))

    def _run(self) -> dict[str, float]:
        graph = self.world.graph()
        solver = reference_solver("isam2", self.settings.seed) if self.solver == "isam2" else None
        try:
            run = solve_with(solver, graph) if solver else solve(graph, self.settings, 1)
        except InputError as error:
            tqdm.write(f"{self.solver} failed at {self.sweep} = {self.value}, seed {self.world.seed}: {error}")
            return dict.fromkeys(SCORES, np.nan)
        # The truth is a draw from the true posterior, so good samples have about its energy.
        excess = energy(graph.factors, run.samples) - energy(graph.factors, graph.truth)
        dimensions = sum(variable.dim for variable in graph.variables)
        scores = rmse(run.samples, graph.truth), excess / dimensions, run.report["solve_seconds"]
        return dict(zip(SCORES, scores, strict=True))


def trials(args: argparse.Namespace) -> Iterator[Trial]:
    """Seed by seed, so that an interrupted sweep is complete for the first seeds."""
    base = settings_from(args)
    for seed in range(args.seeds or (1 if args.quick else 6)):
        world = World(seed=seed, poses=args.poses)
        for sweep in args.sweeps:
            for value in SWEEPS[sweep][:: 4 if args.quick else 1]:
                is_flow = sweep.startswith("flow.")
                own: dict[str, Any] = {"seed": seed} | (_SMALL_CLIQUES | {sweep: value} if is_flow else {})
                for solver in (solver for solver in args.solvers if solver != "isam2" or not is_flow):
                    settings = base.with_values(own | {"preset": "paper" if solver == "paper" else "default"})
                    yield Trial(sweep, value, solver, world if is_flow else _varied(world, sweep, value), settings)


def plot(results: list[tuple[Trial, dict[str, float]]], path: Path) -> None:
    """A dot for each seed, and a line through the medians."""
    sweeps = list(dict.fromkeys(trial.sweep for trial, _ in results))
    figure = Figure((1 + 3 * len(sweeps), 9), layout="constrained")
    grid = figure.subplots(len(SCORES), len(sweeps), sharex="col", sharey="row", squeeze=False)
    for row, (score, label) in zip(grid, SCORES.items(), strict=True):
        row[0].set(ylabel=label, yscale="symlog" if score == "excess_energy" else "log")
        for axes, sweep in zip(row, sweeps, strict=True):
            for colour, solver in enumerate(SOLVERS):
                if own := [(t.value, got[score]) for t, got in results if (t.sweep, t.solver) == (sweep, solver)]:
                    values, scores = np.array(own).T
                    medians = [np.ma.median(np.ma.masked_invalid(scores[values == at])) for at in np.unique(values)]
                    axes.plot(values, scores, ".", color=f"C{colour}", alpha=0.4)
                    axes.plot(np.unique(values), medians, color=f"C{colour}", label=solver)
            axes.set(xlabel=sweep)
            axes.label_outer()
    grid[0, 0].legend()
    with file_errors(path, "write"):
        figure.savefig(path, dpi=120)


def _varied(world: World, sweep: str, value: float) -> World:
    sigmas = ("forward_sigma", "sideways_sigma", "yaw_sigma")
    changes: dict[str, Any] = {name: value * getattr(world, name) for name in sigmas}
    return replace(world, **(changes if sweep == "odometry_noise" else {sweep: value}))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/sweep"), help="default: out/sweep")
    parser.add_argument("--quick", action="store_true", help="one seed, and only the ends of each sweep")
    parser.add_argument("--sweeps", nargs="+", choices=SWEEPS, default=list(SWEEPS), help="default: all")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS[:2], help="default: all but paper")
    parser.add_argument("--seeds", type=positive_int, metavar="N", help="how many (default: 6)")
    parser.add_argument("--poses", type=positive_int, default=16, metavar="N", help="of each run (default: 16)")
    add_settings_options(parser)
    args = parser.parse_args(argv)
    try:
        if not (planned := list(trials(args))):
            raise InputError("iSAM2 has no flows to sweep")
        results = [(trial, trial.scores(args.out / "trials")) for trial in tqdm(planned, disable=None)]
        rows = ((t.sweep, t.value, t.solver, t.world.seed, *scores.values()) for t, scores in results)
        write_table(args.out / "sweep.csv", ["sweep", "value", "solver", "seed", *SCORES], rows)
        plot(results, args.out / "sweep.png")
    except InputError as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "interrupted: the same command resumes\n")
    print(f"Wrote sweep.csv and sweep.png to {args.out}")


if __name__ == "__main__":
    main()
